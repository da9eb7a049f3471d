"""Whether a scan needs precise fits, judged by its pilot toys, which had them."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from ...fitting.engine import Engine
from ...fitting.spec import PILOT, Toys, stream_key
from .plan import Plan

#: With less than this between a statistic's -2σ and -1σ outcomes at every s, the fits' errors would mix them.
_CROWDED = 0.1
#: A toy is misplaced if its statistic is off by this much, at an s where it has at least this weight.
_TOLERANCE, _LEAST_WEIGHT = 0.01, 0.1
#: A rare toy has a second minimum, on which any two fits may disagree.
_MOST_MISPLACED = 1


def needs_precise_fits(engine: Engine, plan: Plan, pilot: Toys) -> bool:
    return not plan.discrete and (_is_crowded(plan, pilot) or _rough_fits_mislead(engine, plan, pilot))


def _is_crowded(plan: Plan, pilot: Toys) -> bool:
    """As where the signal reaches beyond the background, so that deficits all but tie."""
    toys = pilot.fitted().without_importance_points(plan.spec.importance_points)
    levels, background = ndtr([-2, -1]), toys.weight[:, plan.zero]
    for name in plan.edges:
        low, high = np.quantile(plan.values(name, toys), levels, 0, weights=background, method="inverted_cdf")
        # R gives no bands if it serves only the χ², so its crowd matters only if the data are in it.
        matters = name != "R" or not plan.r_for_chi2 or plan.observed["R"][0, 0] < high[0] + _CROWDED
        if matters and np.all(high < low + _CROWDED):
            return True
    return False


def _rough_fits_mislead(engine: Engine, plan: Plan, pilot: Toys) -> bool:
    """Whether the rough fits of SIMD batches put toys on the wrong side of the data."""
    if not engine.takes_short_cuts:
        return False
    numbers = np.arange(len(pilot.point))
    rough = engine.toys(plan.spec_for_counting, stream_key(0, PILOT), numbers, pilot.point, False)
    weight = pilot.without_importance_points(plan.spec.importance_points).weight[:, : len(plan.s)]
    relevant, misplaced = weight + weight[:, [plan.zero]] > _LEAST_WEIGHT, np.zeros(len(numbers), dtype=bool)
    for name, (_, observed) in plan.observed.items():
        with np.errstate(invalid="ignore"):
            ours, exact = (plan.values(name, toys) - observed for toys in (rough, pilot))
            misplaced |= np.any(relevant & (ours * exact < 0) & (np.abs(ours - exact) > _TOLERANCE), axis=1)
    return bool(np.count_nonzero(misplaced) > _MOST_MISPLACED)
