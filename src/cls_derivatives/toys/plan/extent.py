"""How far a scan must reach, judged from the profile likelihood."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from ...arrays import Floats
from ...errors import FitError, InputError
from ...fitting.experiment import Experiment
from ...fitting.experiment.expectation import last_allowed
from ...fitting.experiment.response import turns
from ...likelihood import POI, with_poi
from ..statistics import statistic_values

#: Less room below zero than this many times the scale of s is not scanned.
_NO_ROOM = 0.01
#: A rise of the NLL beyond which nothing is left to scan: twenty standard deviations.
_WALL = 200.0


def reach_without_signal(experiment: Experiment) -> float:
    """The s that data without signal typically exclude at six standard deviations."""
    return top_of_scan(experiment.expecting(), 1e-5)


def lowest_s(experiment: Experiment) -> float:
    engine = experiment.engine
    if experiment.blind or experiment.continued:
        return 0.0
    lowest = min(max(experiment.s_min, engine.parameters.lower[POI]), 0.0)
    if lowest > -_NO_ROOM * experiment.step:
        return 0.0
    start = engine.setup.start
    here, up, down = (
        engine.cells(with_poi(start, s)) for s in (0.0, experiment.step, max(-experiment.step, lowest))
    )
    if (up - here) @ (down - here) > 0:
        raise InputError(
            f"Negative {experiment.poi} adds signal as positive does. Give it a lower limit of 0."
        )
    return float(lowest)


def highest_s(experiment: Experiment) -> float:
    """The upper limit of s, or less if a signal that takes events away leaves none there."""
    upper = float(experiment.parameters.upper[POI])
    good = experiment.expectation.s_max(experiment.engine.setup.start, experiment.step, experiment.linear)
    if good >= upper:
        return upper

    def is_within_reach(s: float) -> bool:
        try:
            record = experiment.fit([s]).record
        except FitError:
            return False
        return bool(record.profile[0, 0] < record.nll_zero[0] + _WALL)

    # Nuisance parameters may make up for the signal, for a while.
    good, bad = 0.999 * good, max(2 * good, experiment.step)
    while is_within_reach(bad):
        if bad >= min(upper, 1e6 * experiment.step):
            return upper
        good, bad = bad, 2 * bad
    return min(last_allowed(lambda s: is_within_reach(s / 0.999), good, bad, 12), upper)


def bottom_of_scan(experiment: Experiment, lower: float) -> float:
    if lower == 0:
        return 0.0
    s = np.unique(np.maximum(-experiment.profile_step * 1.25 ** np.arange(30), lower * 0.999))
    far = s[_signed_roots(experiment, s) >= 4.2]
    return float(far[-1] if len(far) else s[0])


def top_of_scan(experiment: Experiment, reach: float) -> float:
    """Where the asymptotic formulae put the end of both the observed and the +2σ curve."""
    upper = highest_s(experiment)
    s, roots = np.zeros(1), _signed_roots(experiment, np.zeros(1))
    for _ in range(12):
        more = np.unique(np.minimum((s[-1] or experiment.profile_step) * 1.25 ** np.arange(1, 11), upper))
        try:
            s, roots = np.r_[s, more], np.r_[roots, _signed_roots(experiment, more)]
        except FitError:
            # An efficiency that can reach zero levels the profile off, until fits at a huge s fail.
            if len(s) < 21 or abs(roots[-1] - roots[-11]) > 0.01:
                raise
            break
        margin = _margin(roots, reach)
        if margin.max() >= 0:
            return _first_zero(experiment, s, margin, reach)
        # An uncertain efficiency gives a tail that hardly falls; it is followed only so far.
        nearly = s[margin > -2]
        if experiment.linear and not len(nearly) and len(s) > 11:
            if roots[0] < 0 and not experiment.blind:
                # An efficiency near zero can explain a deficit at any s. The expected limits lie higher.
                return top_of_scan(experiment.expecting(), reach)
            # If the last ten values have added little, the profile has levelled off.
            nearly = s[(roots < 0.7 * roots[-1]) & (1.25 * roots[-11] < roots[-1] < -1)]
        if s[-1] >= upper or (len(nearly) and s[-1] > 4 * nearly[0]):
            return float(min(4 * nearly[0], upper) if len(nearly) else upper)
    if roots[-1] < min(roots[0], 0.0) - 1:
        # The signal levels off, perhaps after it has become large enough for a limit.
        return float(s[np.argmax(roots < 0.98 * roots[-1] + 0.02 * roots[0])])
    raise InputError(
        f"The data do not limit {experiment.poi}: the likelihood is still high at {s[-1]:.3g}. "
        "Can a free parameter of the background imitate the signal?"
    )


def unexcluded_ranges(experiment: Experiment, reach: float) -> list[Floats]:
    """For a signal that falls again: fine grids over the s that are not deeply excluded. Else empty."""
    s = experiment.response.non_monotonic_grid
    if not len(s):
        return []
    s = np.r_[0.0, s]
    events = experiment.response.events(s)
    first = turns(events)[0]
    # Fits deep in the excluded region are not needed, and may fail.
    usual = np.interp([experiment.step, experiment.best_fit[POI]], s, events).max()
    fitted = np.flatnonzero(events < 1e3 * usual)
    record = experiment.fit(s[fitted]).record

    def strength(at: Floats) -> Floats:
        return np.interp(at, s, events)

    roots = statistic_values("q", record, s[fitted], experiment.step, strength=strength)
    allowed = np.zeros(len(s), dtype=bool)
    allowed[fitted] = _margin(roots[0], reach) < 0.5
    if not allowed[first:].any():
        return []
    allowed |= np.r_[allowed[1:], False] | np.r_[False, allowed[:-1]]
    ends = np.flatnonzero(np.diff(np.r_[False, allowed, False]))
    return [s[a:b] for a, b in zip(ends[::2], ends[1::2], strict=True)]


def _signed_roots(experiment: Experiment, s: Floats) -> Floats:
    return statistic_values("q", experiment.fit(s).record, s, experiment.step)[0]


def _margin(roots: Floats, reach: float) -> Floats:
    """How far each s is beyond the goal, in standard deviations. The first root is that at zero."""
    depth = 0.7 - ndtri(reach)
    return np.minimum(-roots - depth, roots[0] - roots - depth - 1.0)


def _first_zero(experiment: Experiment, s: Floats, margin: Floats, reach: float) -> float:
    k = int(np.argmax(margin >= 0))
    if not experiment.linear and margin[k] - margin[k - 1] > 1.5:
        s = np.r_[0.0, np.linspace(s[k - 1], s[k], 20)[1:]]
        margin = _margin(_signed_roots(experiment, s), reach)
    return float(np.interp(0, np.maximum.accumulate(margin), s))
