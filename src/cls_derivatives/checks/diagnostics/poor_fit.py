"""A goodness-of-fit test without toys, which every run makes. Its p-value errs on the high side."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc, gammainc, gammaincc, ndtri

from ...arrays import Floats
from ...fitting.compiled import CompiledEngine
from ...fitting.experiment import Experiment
from ...likelihood import FLOOR, POI
from .goodness_of_fit import bins_of, constraints_deviance

_POOR_FIT = 1e-3
#: A wrong yield or a broad bump shows best in few bins, so each channel's are also merged into this many.
_MERGED = (1, 4, 16)


def poor_fit(experiment: Experiment) -> list[str]:
    """A warning if the best fit with s ≥ 0 does not describe the data."""
    if experiment.blind:
        return []
    fit = experiment.fit()
    p = quick_p_value(experiment, fit.best if fit.best[POI] >= 0 else fit.zero)
    if not p < _POOR_FIT:
        return []
    shown = f"= {p:.1g}" if p > 1e-12 else "< 1e-12"
    return [
        f"The model describes the data poorly: a quick goodness-of-fit test gives p {shown}. Limits and "
        "significances assume a right model. Check its fixed parameters, its constraints and its shapes."
    ]


def quick_p_value(experiment: Experiment, values: Floats) -> float:
    """The smallest p-value of χ² tests in several binnings, times their number (Bonferroni).

    `values` are fitted to the data. No degree of freedom is taken off for that, which can only raise p.
    """
    engine, constraints = experiment.engine, experiment.constraints
    data, centres, controls = engine.observed()
    channels, cells = [], 0
    for c, (bins, expected) in enumerate(zip(*bins_of(engine, values), strict=True)):
        cells += len(expected)
        if not (isinstance(engine, CompiledEngine) and engine.channels[c].conditional):
            shape = [len(own) + 1 for own in bins.edges] if bins.edges else [bins.count]
            channels.append(np.reshape([bins.counts(data[c]), bins.shares @ expected], (2, *shape)))
    if not channels:
        return 1.0
    finest = np.hstack([own.reshape(2, -1) for own in channels])
    size = finest.shape[1]
    # A constraint's pull adds a degree of freedom only if the fit saw more of the data than these bins.
    pulls = float(np.sum(constraints_deviance(constraints, values, centres, controls)))
    tests = [(_chi2(*finest) + pulls, size + min(len(centres) + len(controls), cells - size))]
    for groups in _MERGED:
        merged = np.hstack([_merged(own, groups) for own in channels])
        if merged.shape[1] < size:
            tests.append((_chi2(*merged), merged.shape[1]))
    if trends := [z for own in channels for z in _trends(own)]:
        tests.append((float(np.sum(np.square(trends))), len(trends)))
    return min(len(tests) * min(float(chdtrc(dof, max(chi2, 0.0))) for chi2, dof in tests), 1.0)


def _projected(channel: Floats, axis: int) -> Floats:
    return np.moveaxis(channel, axis, 1).reshape(2, channel.shape[axis], -1).sum(axis=2)


def _ranks(means: Floats) -> Floats:
    """The share of the expected events that lies below each bin's middle."""
    return (np.cumsum(means) - means / 2) / (means.sum() * (1 + 1e-9) + FLOOR)


def _trends(channel: Floats) -> Iterator[float]:
    """For each axis, the events' mean rank in standard deviations: the test that sees a wrong slope best."""
    for axis in range(1, channel.ndim):
        counts, means = _projected(channel, axis)
        # Where one bin holds most events, the others' would have tails longer than a Gaussian's.
        if counts.sum() >= 1 and 0 < means.max() < 0.4 * means.sum():
            offsets = _ranks(means) - 0.5
            yield counts @ offsets / np.sqrt(counts.sum() * np.average(offsets**2, weights=means))


def _merged(channel: Floats, groups: int) -> Floats:
    """Counts and means, with neighbours added up so that each axis has bins of about equal means."""
    for axis in range(1, channel.ndim):
        group = np.floor(groups * _ranks(_projected(channel, axis)[1]))
        channel = np.add.reduceat(channel, np.unique(group, return_index=True)[1], axis)
    return channel.reshape(2, math.prod(channel.shape[1:]))


def _chi2(counts: Floats, means: Floats) -> float:
    """From each count's exact Poisson tail (its mid-p), so that it also holds for a fraction of an event."""
    means = np.maximum(means, FLOOR)
    above, below = ((tail(counts, means) + tail(counts + 1, means)) / 2 for tail in (gammainc, gammaincc))
    return float(np.sum(ndtri(np.minimum(above, below)) ** 2))
