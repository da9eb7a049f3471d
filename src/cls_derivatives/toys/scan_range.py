"""How far a scan must reach, judged from the profile likelihood."""

from __future__ import annotations

import copy

import numpy as np
from scipy.special import ndtri

from ..arrays import Floats
from ..errors import InputError
from .expectation import moved
from .experiment import Experiment
from .statistics import statistic_values


def reach_without_signal(experiment: Experiment) -> float:
    """The s that data without signal typically exclude at six standard deviations."""
    expecting = copy.copy(experiment)
    expecting.blind = True
    return top_of_scan(expecting, 1e-5)


def lowest_s(experiment: Experiment) -> float:
    engine = experiment.engine
    lowest = min(max(experiment.s_min, engine.parameters.lower[0]), 0.0)
    if experiment.blind or lowest > -1e-6 * experiment.step:
        return 0.0
    start = engine.terrain.start
    here, up, down = (
        engine.cells(moved(start, 0, s)) for s in (0.0, experiment.step, max(-experiment.step, lowest))
    )
    if (up - here) @ (down - here) > 0:
        raise InputError(
            f"Negative {experiment.poi} adds signal as positive does. Give it a lower limit of 0."
        )
    return float(lowest)


def _signed_roots(experiment: Experiment, s: Floats) -> Floats:
    return statistic_values("q", experiment.fit(s).record, s, experiment.step)[0]


def top_of_scan(experiment: Experiment, reach: float) -> float:
    """Where the asymptotic formulae put the end of both the observed and the +2σ curve."""
    upper, depth = experiment.parameters.upper[0], 0.7 - ndtri(reach)
    s, roots = np.zeros(1), _signed_roots(experiment, np.zeros(1))
    for _ in range(12):
        more = np.unique(np.minimum((s[-1] or experiment.step) * 1.25 ** np.arange(1, 11), upper))
        s, roots = np.r_[s, more], np.r_[roots, _signed_roots(experiment, more)]
        # How far each s is beyond the goal, in standard deviations.
        margin = np.minimum(-roots - depth, roots[0] - roots - depth - 1.0)
        if margin.max() >= 0:
            return float(np.interp(0, np.maximum.accumulate(margin), s))
        # An uncertain efficiency gives a tail that hardly falls; it is followed only so far.
        nearly = s[margin > -2]
        if s[-1] >= upper or (len(nearly) and s[-1] > 4 * nearly[0]):
            return float(min(4 * nearly[0], upper) if len(nearly) else upper)
    raise InputError(
        f"The data do not limit {experiment.poi}: the likelihood is still high at {s[-1]:.3g}. "
        "Can a free parameter of the background imitate the signal?"
    )


def bottom_of_scan(experiment: Experiment, lower: float) -> float:
    if lower == 0:
        return 0.0
    s = np.unique(np.maximum(-experiment.step * 1.25 ** np.arange(30), lower * 0.999))
    far = s[_signed_roots(experiment, s) >= 4.2]
    return float(far[-1] if len(far) else s[0])
