"""What must hold of every answer. Each failure is a warning that names its likely cause."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from ...results.result import BANDS, LEVELS, Limit, Result
from ..make.tally import Tally
from ..plan import Plan
from ..statistics import depends_on_s
from .bands import distributions

_MANY_TIED = 0.05


def failed_checks(plan: Plan, tally: Tally, result: Result) -> list[str]:
    limits = [] if result.rises_again else result.limits() + result.expected_limits()
    found = [
        *_bands(limits),
        *_nested(result),
        *_levels(limits),
        *_floor(plan, limits),
        *_ties(plan, tally, result.name),
    ]
    if missing := [f"{band:+d}σ" for band in BANDS if band not in result.bands]:
        found.append(f"the expected curve at {', '.join(missing)} rests on too few toys to be given.")
    return [f"A check of the result from {result.name} failed: {text}" for text in found]


def _below(one: Limit, other: Limit) -> bool:
    return one.value < other.value * (1 - 1e-3) - 3 * np.hypot(one.error, other.error)


def _bands(limits: list[Limit]) -> list[str]:
    bands = [limit for limit in limits if limit.band is not None and limit.cl == max(LEVELS)]
    return [
        f"the expected limit at {high.band:+d}σ, {high.value:.4g}, is below that at {low.band:+d}σ, "
        f"{low.value:.4g}. The statistic does not order the outcomes as their limits do; try another."
        for low, high in pairwise(bands)
        if _below(high, low)
    ][:1]


def _nested(result: Result) -> list[str]:
    """Where CLs rises again: whatever a band excludes, the one below it must too."""
    p_value_curves, level = result.curves.full_expected, 1 - max(LEVELS)
    return [
        f"the expected range at {high:+d}σ reaches beyond that at {low:+d}σ. The signal's shape changes "
        f"along {result.poi}, and the statistic does not order the outcomes for all of it; Q does."
        for low, high in pairwise(sorted(p_value_curves))
        for s in [p_value_curves[high].s]
        if np.any(
            (p_value_curves[high](s) + 4 * p_value_curves[high].error(s) < level)
            & (p_value_curves[low](s) - 4 * p_value_curves[low].error(s) > level)
        )
    ][:1]


def _levels(limits: list[Limit]) -> list[str]:
    by_level = {(limit.estimator, limit.band, limit.cl): limit for limit in limits}
    return [
        f"the {limit.estimator} limit at {limit.cl:.0%}, {limit.value:.4g}, is not above that at "
        f"{lower.cl:.0%}. The curve drops in a step there, as where toys tie or fits fail."
        for limit in limits
        if limit.cl == max(LEVELS)
        and (lower := by_level.get((limit.estimator, limit.band, min(LEVELS))))
        and limit.value <= lower.value
    ][:1]


def _floor(plan: Plan, limits: list[Limit]) -> list[str]:
    if not len(plan.floor):
        return []
    sizes, floor = plan.strength(plan.s)[plan.zero :], plan.floor[plan.zero :]
    return [
        f"the expected limit at {limit.band:+d}σ is {events:.3g} signal events, fewer than the "
        f"{-np.log1p(-limit.cl):.3g} that zero events allow. The toys do not stand for outcomes without "
        "signal, as when a nuisance parameter sits at a limit or the efficiency is very uncertain."
        for limit in limits
        if limit.band is not None
        and (events := np.interp(plan.strength(np.array(limit.value + 4 * limit.error)), sizes, floor))
        < -0.99 * np.log1p(-limit.cl)
    ][:1]


def _ties(plan: Plan, tally: Tally, statistic: str) -> list[str]:
    """Toys at a bound have the statistic zero, and none lies below them."""
    shares = distributions(plan, statistic, tally.sums[statistic].sum(axis=0, keepdims=True))[1][0]
    below, up_to = shares[:2, plan.zero]
    lowest = plan.edges[statistic][plan.zero if depends_on_s(statistic) else 0, 0]
    if not (abs(lowest) < 0.02 and up_to - below > _MANY_TIED and below < 1e-3):
        return []
    cause = (
        "The signal has no effect near zero that could order them; try qtilde."
        if plan.room
        else "These toys were planned by a version that did not order such toys; run again with --fresh."
    )
    return [
        f"{up_to - below:.0%} of the toys without signal tie, with their best fit at the lower bound of "
        f"{plan.poi}. That makes the limits of deficits too weak. {cause}"
    ]
