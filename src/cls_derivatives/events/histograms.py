"""Histograms: read from TH1s, filled from events, and brought to a channel's bins."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..arrays import Array, Floats
from ..errors import InputError
from .files import opened, pick


@dataclass(frozen=True)
class Binned:
    edges: Floats
    counts: Floats
    #: Sums of squared weights; None for numbers given in the config.
    variances: Floats | None = None

    @property
    def has_area(self) -> bool:
        """Whether the contents add up to more than zero, so that they can be scaled to a yield."""
        return bool(self.counts.sum() > 1e-9 * np.abs(self.counts).sum())

    def positions(self, edges: Floats | tuple[float, float], what: str) -> Array:
        """Which of its own edges these are."""
        wanted = np.asarray(edges)
        above = np.clip(np.searchsorted(self.edges, wanted), 1, len(self.edges) - 1)
        nearest = above - (wanted - self.edges[above - 1] < self.edges[above] - wanted)
        # Edges that were once single precision are a little off.
        off = np.abs(self.edges[nearest] - wanted) > 1e-3 * np.diff(self.edges).min()
        if off.any():
            raise InputError(
                f"{wanted[off][0]:g} is not a bin edge of {what}, whose {len(self.counts)} bins span "
                f"{self.edges[0]:g} to {self.edges[-1]:g}; the nearest is {self.edges[nearest][off][0]:g}. "
                "Change the range or bins, or set 'unit_factor' if the units differ (GeV against MeV?)."
            )
        if np.any(np.diff(nearest) == 0):
            raise InputError(f"The bins asked for are narrower than those of {what}.")
        return nearest

    def rebinned(self, edges: Floats, what: str) -> Binned:
        at = self.positions(edges, what)

        def merged(values: Floats) -> Floats:
            return np.add.reduceat(values[: at[-1]], at[:-1])

        return Binned(edges, merged(self.counts), None if self.variances is None else merged(self.variances))


def filled(values: Floats, weights: Floats | None, edges: Floats) -> Binned:
    index, size = np.searchsorted(edges, values, side="right") - 1, len(edges) - 1
    counts = np.bincount(index, weights, size).astype(float)
    variances = counts if weights is None else np.bincount(index, weights**2, size).astype(float)
    return Binned(edges, counts, variances)


def read_histogram(paths: list[Path], name: str, unit_factor: float) -> tuple[Binned, float]:
    """The sum over the files, and the content of the underflow and overflow bins."""
    edges, counts, variances = np.empty(0), [], []
    for path in paths:
        with opened(path) as file:
            histogram = pick(file, path, name, "histogram")
            own = np.asarray(histogram.axis().edges(), dtype=float) * unit_factor
            counts.append(np.asarray(histogram.values(flow=True), dtype=float))
            variances.append(np.asarray(histogram.variances(flow=True), dtype=float))
        if len(edges) and (own.shape != edges.shape or not np.allclose(own, edges, rtol=1e-6, atol=0)):
            raise InputError(f"The histogram '{name}' has other bins in {path} than in {paths[0]}.")
        if not np.isfinite(counts[-1][1:-1]).all():
            raise InputError(f"The histogram '{name}' in {path} has NaN or infinite contents.")
        edges = own
    total = np.sum(counts, axis=0)
    return Binned(edges, total[1:-1], np.sum(variances, axis=0)[1:-1]), float(np.nansum(total[[0, -1]]))
