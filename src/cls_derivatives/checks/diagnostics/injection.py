"""The limits to expect if there is a signal."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicSpline

from ...arrays import Floats
from ...fitting.experiment import Experiment
from ...results.diagnostics import InjectedLimit, Injection
from ...results.result import BANDS, LEVELS
from ...toys.plan import Request
from ...toys.plan.extent import top_of_scan
from ...toys.plan.points import Segment, with_shifted_priors
from ...toys.statistics import depends_on_s, tie_width
from .discovery import signal_needed, significances
from .sampling import Sampler, band_outcomes, ordered, shares_up_to, spec_at, with_error
from .variants import asimov_discovery, expecting_signal

#: Standard deviations between points, and the most points below the signal that are of any use.
_SPACING, _MOST_BELOW = 0.5, 24


def inject(experiment: Experiment, statistics: Sequence[str], s: float, sampler: Sampler) -> Injection:
    limits, toys = _limits(experiment, statistics, s, sampler.branch(0))
    needed = [signal_needed(experiment, float(sigmas), sampler.branch(sigmas)) for sigmas in (3, 5)]
    expected = significances(experiment, s, sampler.branch(1))
    return Injection(s, toys, limits, expected, asimov_discovery(experiment, s)[0], needed)


def _limits(
    experiment: Experiment, statistics: Sequence[str], injected: float, sampler: Sampler
) -> tuple[list[InjectedLimit], int]:
    """At each s, CLs of the outcomes that lie at the bands' quantiles when the signal is `injected`."""
    typical, engine = expecting_signal(experiment, injected), experiment.engine
    segment = Segment.between(typical, 0.0, top_of_scan(typical, 1e-3))
    s = np.union1d(segment.points(_SPACING, Request(statistics, [injected]), []), [0.0, injected])
    s = np.union1d(s, np.concatenate([_between(*pair) for pair in pairwise(s[3:])]))
    s = np.r_[0.0, s[max(int(np.searchsorted(s, injected)) - _MOST_BELOW, 1) :]]
    tested = s if any(map(depends_on_s, statistics)) else s[:0]
    spec = spec_at(experiment, typical.spec(s, tested, False).truth, list(tested), reweight=True)
    toys = sampler.sample(engine, with_shifted_priors(typical, spec, segment))
    true, limits = toys.weight[:, np.searchsorted(s, injected)], []
    for name in statistics:
        values = ordered(experiment, name, toys, s)
        heights = []
        for k in range(1, len(s)):
            column = values[:, k if depends_on_s(name) else 0]
            if k == 1 or depends_on_s(name):
                outcomes, chosen = band_outcomes(column, true, engine.nll_error)
            edges = outcomes + tie_width(outcomes, engine.nll_error)
            clsb, clb = shares_up_to(edges, column, toys.weight[:, k], toys.weight[:, 0])
            with np.errstate(divide="ignore", invalid="ignore"):
                heights.append(np.take_along_axis(np.log(clb / clsb), chosen, axis=1))
        by_band = np.transpose([0 * chosen, *heights])
        limits += [
            InjectedLimit(name, cl, band, *with_error(_crossings(s, rows, -np.log(1 - cl))))
            for cl in LEVELS
            for band, rows in zip(BANDS, by_band, strict=True)
        ]
    return limits, len(toys.status)


def _between(low: float, high: float) -> Floats:
    """Points for a tail that hardly falls, as with an uncertain efficiency, where a σ is a long way in s."""
    return np.geomspace(low, high, int(np.ceil(np.log(high / low) / np.log(1.4))) + 1)[1:-1]


def _crossings(s: Floats, heights: Floats, level: float) -> Floats:
    """Where each row of -ln CLs reaches the level, by a spline through the points round it. Else NaN."""
    above = int(np.argmax(heights[0] >= level))
    near = np.arange(max(above - 3, 0), min(above + 3, len(s)))
    near = near[np.isfinite(heights[:, near]).all(axis=0)]
    if above == 0 or len(near) < 2:
        return np.full(len(heights), np.nan)
    fine = np.linspace(s[near[0]], s[near[-1]], 200)
    curves = np.maximum.accumulate(CubicSpline(s[near], heights[:, near], axis=1)(fine), axis=1)
    return np.array([np.interp(level, curve, fine, left=np.nan, right=np.nan) for curve in curves])
