"""A model's data and curves, ready to draw."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..arrays import Floats
from ..events.blinding import hidden_bins, hidden_cells, hidden_events
from ..posteriors.analysis import Spectrum
from .build import BuiltModel
from .channels import Channel, evaluating

#: By the number of observables: the points of a curve, and the panels over each other observable.
_POINTS, _PANELS = (400, 400, 200), (0, 64, 12)


def spectra(built: BuiltModel, values: Mapping[str, float]) -> list[Spectrum]:
    """Every observable of every channel, with the named parameters at these values for the while."""
    parameters = built.loss.get_params(floating=None, is_yield=None)
    with evaluating({p: float(values[p.name]) for p in parameters if p.name in values}):
        return [_spectrum(channel, k) for channel in built.channels for k in range(len(channel.axes))]


def _spectrum(channel: Channel, k: int) -> Spectrum:
    """The projection onto one observable. If only others have blind windows, it is of what lies outside."""
    axis, x = channel.axes[k], None
    edges, windows = axis.edges, [None if axis.hidden else other.hidden for other in channel.axes]
    if channel.is_binned:
        seen = ~hidden_cells([other.edges for other in channel.axes], windows)
        curves = {label: _summed(channel, k, y * seen) for label, y in channel.expected().items()}
    else:
        x = np.linspace(edges[0], edges[-1], _POINTS[len(channel.axes) - 1])
        widths = np.diff(edges)[np.searchsorted(edges[1:-1], x, side="right")]
        densities = channel.expected(x) if len(channel.axes) == 1 else _projected(channel, k, x, windows)
        curves = {label: density * widths for label, density in densities.items()}
    counts, variances = _counts(channel, k)
    hidden = hidden_bins(edges, axis.hidden) if axis.hidden else np.zeros(len(edges) - 1, dtype=bool)
    blank = hidden | ~axis.open_bins
    return Spectrum(
        channel.name if len(channel.axes) == 1 else f"{channel.name}, {axis.name}",
        axis.label,
        edges.tolist(),
        None if counts is None or blank.all() else np.where(blank, np.array(None), counts).tolist(),
        None if x is None else x.tolist(),
        np.sum(list(curves.values()), axis=0).tolist(),
        {label: curve.tolist() for label, curve in curves.items()},
        list(axis.hidden) if axis.hidden and hidden.any() else None,
        None if variances is None else np.sqrt(variances).tolist(),
    )


def _summed(channel: Channel, k: int, bins: Floats) -> Floats:
    sizes = [len(axis.edges) - 1 for axis in channel.axes]
    return np.moveaxis(bins.reshape(sizes), k, 0).reshape(sizes[k], -1).sum(axis=1)


def _counts(channel: Channel, k: int) -> tuple[Floats | None, Floats | None]:
    """And their variances, if the events have weights."""
    observed, weights = channel.observed, channel.weights
    if observed is None:
        return None, None
    if channel.is_binned:
        return _summed(channel, k, observed), None if weights is None else _summed(channel, k, weights)
    x, edges = observed.reshape(-1, len(channel.axes))[:, k], channel.axes[k].edges
    variances = None if weights is None else np.histogram(x, edges, weights=weights**2)[0]
    return np.histogram(x, edges, weights=weights)[0].astype(float), variances


def _projected(channel: Channel, k: int, x: Floats, windows: list) -> dict[str, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(4)
    lines, volume = [], np.ones(())
    for n, axis in enumerate(channel.axes):
        panels = np.linspace(*axis.window, _PANELS[len(channel.axes) - 1] + 1)
        ends = np.unique(np.clip(np.r_[panels, np.ravel(axis.parts), axis.hidden or ()], *axis.window))
        lines.append(x if n == k else np.ravel(ends[:-1, None] + np.outer(np.diff(ends), nodes + 1) / 2))
        volume = np.multiply.outer(
            volume, np.ones(len(x)) if n == k else np.outer(np.diff(ends), weights).ravel()
        )
    columns = [grid.ravel() for grid in np.meshgrid(*lines, indexing="ij")]
    seen, sizes, found = ~hidden_events(columns, windows), channel.sizes, {}
    for label, y in channel.expected(np.transpose(columns)).items():
        whole, part = (
            np.moveaxis(own.reshape(volume.shape) * volume, k, 0).reshape(len(x), -1).sum(axis=1)
            for own in (y, y * seen)
        )
        # The known yield makes up for a rule that is coarse beside a narrow peak.
        found[label] = part * (sizes[label] / (np.trapezoid(whole, x) or 1.0))
    return found
