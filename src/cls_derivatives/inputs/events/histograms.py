"""Histograms: read from files, filled from events, and brought to a channel's bins."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...arrays import Array, Floats
from ...errors import InputError
from .files import OpenFiles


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

    def without(self, bins: Array) -> Binned:
        """With nothing in the bins that are flagged."""
        variances = None if self.variances is None else np.where(bins, 0.0, self.variances)
        return Binned(self.edges, np.where(bins, 0.0, self.counts), variances)


def filled(values: Floats, weights: Floats | None, edges: Floats) -> Binned:
    index, size = np.searchsorted(edges, values, side="right") - 1, len(edges) - 1
    counts = np.bincount(index, weights, size).astype(float)
    variances = counts if weights is None else np.bincount(index, weights**2, size).astype(float)
    return Binned(edges, counts, variances)


def numbered(counts: Floats, variances: Floats | None = None) -> Binned:
    """Bins in several observables as one row, in which the last observable runs fastest."""
    return Binned(
        np.arange(counts.size + 1.0), counts.ravel(), None if variances is None else variances.ravel()
    )


def jointly_filled(values: Floats, weights: Floats | None, edges: Sequence[Floats]) -> Binned:
    index = [np.searchsorted(own, x, side="right") - 1 for own, x in zip(edges, values.T, strict=True)]
    shape = [len(own) - 1 for own in edges]
    return filled(np.ravel_multi_index(index, shape) + 0.5, weights, np.arange(np.prod(shape) + 1.0))


@dataclass(frozen=True)
class Stored:
    """A histogram of any number of observables, as a file has it."""

    edges: list[Floats]
    counts: Floats
    variances: Floats
    #: The content of the underflow and overflow bins.
    flow: float

    def along(self, axis: int) -> Binned:
        others = tuple(k for k in range(self.counts.ndim) if k != axis)
        return Binned(self.edges[axis], self.counts.sum(axis=others), self.variances.sum(axis=others))

    def rebinned(self, edges: Sequence[Floats], what: str) -> Binned:
        both = np.array([self.counts, self.variances])
        for axis, own in enumerate(edges):
            at = self.along(axis).positions(own, what)
            both = np.add.reduceat(both.take(range(at[-1]), axis + 1), at[:-1], axis + 1)
        return Binned(edges[0], *both) if len(edges) == 1 else numbered(*both)


def read_histogram(files: OpenFiles, paths: list[Path], name: str, unit_factors: Sequence[float]) -> Stored:
    """The sum over the files. There is a factor for each observable."""
    edges: list[Floats] = []
    counts, variances, size = [], [], len(unit_factors)
    inner = (slice(1, -1),) * size
    for path in paths:
        with files.picked(path, name, "histogram" if size == 1 else f"{size}D histogram") as histogram:
            own = [np.asarray(histogram.axis(k).edges(), dtype=float) * u for k, u in enumerate(unit_factors)]
            counts.append(np.asarray(histogram.values(flow=True), dtype=float))
            variances.append(np.asarray(histogram.variances(flow=True), dtype=float))
        for a, b in zip(own, edges, strict=False):
            if a.shape != b.shape or not np.allclose(a, b, rtol=1e-6, atol=0):
                raise InputError(f"The histogram '{name}' has other bins in {path} than in {paths[0]}.")
        if not np.isfinite(counts[-1][inner]).all():
            raise InputError(f"The histogram '{name}' in {path} has NaN or infinite contents.")
        edges = own
    total = np.sum(counts, axis=0)
    outside = total.copy()
    outside[inner] = 0.0
    return Stored(edges, total[inner], np.sum(variances, axis=0)[inner], float(np.nansum(outside)))
