"""A model's data and curves, ready to draw."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ...arrays import Floats
from ...inputs.events.blinding import hidden_bins, hidden_cells, hidden_events
from ...likelihood import Parameters, Spectrum
from ...likelihood.formula import Evaluator, NotCompilable
from ..tracing.reach import Reach
from ..tracing.regions import in_terms_of
from ..tracing.shapes import Shapes, conditions_of
from ..tracing.tracing import Tracer
from .channels import ZfitChannel, evaluating
from .pdfs import goes_event_by_event

#: By the number of observables: the points of a curve, and the panels over each other observable.
_POINTS, _PANELS = (400, 400, 200), (0, 64, 12)


class ZfitComponents:
    """The `Components` of a loss. Its channels are made only when they are asked for."""

    def __init__(self, channels: Callable[[], Sequence[ZfitChannel]]) -> None:
        self._channels = functools.cache(channels)

    def spectra(self, values: Mapping[str, float]) -> list[Spectrum]:
        return spectra(self._channels(), values)

    def yields(self, values: Mapping[str, float]) -> dict[tuple[str, str], float]:
        with _at(channels := self._channels(), values):
            return {
                (channel.name, label): size for channel in channels for label, size in channel.sizes.items()
            }


def _at(
    channels: Sequence[ZfitChannel], values: Mapping[str, float]
) -> contextlib.AbstractContextManager[None]:
    parameters = [p for channel in channels for p in channel.model.get_params(floating=None, is_yield=None)]
    return evaluating({p: float(values[p.name]) for p in parameters if p.name in values})


def spectra(channels: Sequence[ZfitChannel], values: Mapping[str, float]) -> list[Spectrum]:
    """Every observable of every channel, with the named parameters at these values for the while."""
    found = []
    with _at(channels, values):
        for channel in channels:
            given = conditions_of(channel.model)
            if given and (channel.observed is None or not len(channel.observed)):
                continue
            with contextlib.suppress(NotCompilable):
                found += [_spectrum(channel, k) for k, a in enumerate(channel.axes) if a.name not in given]
    return found


def _spectrum(channel: ZfitChannel, k: int) -> Spectrum:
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
        channel.name,
        axis.label,
        edges.tolist(),
        None if counts is None or blank.all() else np.where(blank, np.array(None), counts).tolist(),
        None if x is None else x.tolist(),
        np.sum(list(curves.values()), axis=0).tolist(),
        {label: curve.tolist() for label, curve in curves.items()},
        list(axis.hidden) if axis.hidden and hidden.any() else None,
        None if variances is None else np.sqrt(variances).tolist(),
        projection=axis.name if len(channel.axes) > 1 else "",
    )


def _summed(channel: ZfitChannel, k: int, bins: Floats) -> Floats:
    sizes = [len(axis.edges) - 1 for axis in channel.axes]
    return np.moveaxis(bins.reshape(sizes), k, 0).reshape(sizes[k], -1).sum(axis=1)


def _counts(channel: ZfitChannel, k: int) -> tuple[Floats | None, Floats | None]:
    """And their variances, if the events have weights."""
    observed, weights = channel.observed, channel.weights
    if observed is None:
        return None, None
    if channel.is_binned:
        return _summed(channel, k, observed), None if weights is None else _summed(channel, k, weights)
    x, edges = observed.reshape(-1, len(channel.axes))[:, k], channel.axes[k].edges
    variances = None if weights is None else np.histogram(x, edges, weights=weights**2)[0]
    return np.histogram(x, edges, weights=weights)[0].astype(float), variances


def _projected(channel: ZfitChannel, k: int, x: Floats, windows: list) -> dict[str, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(4)
    lines, volume = [], np.ones(())
    for n, axis in enumerate(channel.axes):
        panels = np.linspace(*axis.window, _PANELS[len(channel.axes) - 1] + 1)
        ends = np.unique(np.clip(np.r_[panels, np.ravel(axis.parts), axis.hidden or ()], *axis.window))
        line = np.ravel(ends[:-1, None] + np.outer(np.diff(ends), nodes + 1) / 2)
        lengths = np.outer(np.diff(ends), weights).ravel()
        if n == k:
            line, lengths = x, np.ones(len(x))
        elif axis.name in conditions_of(channel.model) and channel.observed is not None:
            # The model says nothing of this observable, so it is averaged over the observed values.
            shares, lengths = (np.arange(len(line)) + 0.5) / len(line), np.ones(len(line))
            line = np.quantile(channel.observed[:, n], shares, method="inverted_cdf")
        lines.append(line)
        volume = np.multiply.outer(volume, lengths)
    columns = [grid.ravel() for grid in np.meshgrid(*lines, indexing="ij")]
    seen, sizes, found = ~hidden_events(columns, windows), channel.sizes, {}
    for label, y in _densities(channel, np.transpose(columns)).items():
        whole, part = (
            np.moveaxis(own.reshape(volume.shape) * volume, k, 0).reshape(len(x), -1).sum(axis=1)
            for own in (y, y * seen)
        )
        # The known yield makes up for a rule that is coarse beside a narrow peak.
        found[label] = part * (sizes[label] / (np.trapezoid(whole, x) or 1.0))
    return found


def _densities(channel: ZfitChannel, x: Floats) -> dict[str, Floats]:
    """Each component's at the rows of x, in any unit. By its formula, where zfit would take minutes."""
    if not goes_event_by_event(channel.model):
        return channel.expected(x)
    nothing, found = np.zeros(0), {}
    fixed = Reach(Parameters([], nothing, nothing, nothing))
    for label, pdf in channel.components.items():
        density = in_terms_of(Shapes(Tracer([]), [], fixed).density(pdf), pdf.obs, channel.model.obs)
        found[label] = np.broadcast_to(Evaluator([density])(nothing, x=x)[0], len(x))
    return found
