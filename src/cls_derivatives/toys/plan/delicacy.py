"""Whether a scan needs precise fits, judged by its pilot toys, which had them."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from ...fitting.engine import Engine
from ...fitting.spec import PILOT, Toys, stream_key
from .plan import Plan

#: With less than this between a statistic's -2σ and -1σ outcomes at every s, the fits' errors would mix them.
_CROWDED = 0.1
#: A toy is astray if its statistic is off by this much, at an s where it has at least this weight.
_ASTRAY, _WEIGHTY = 0.01, 0.1
#: A rare toy has a second minimum, on which any two fits may disagree.
_MOST_ASTRAY = 1


def is_delicate(engine: Engine, plan: Plan, pilot: Toys) -> bool:
    return not plan.discrete and (_is_crowded(plan, pilot) or _quick_fits_stray(engine, plan, pilot))


def _is_crowded(plan: Plan, pilot: Toys) -> bool:
    """As where the signal reaches beyond the background, so that deficits all but tie."""
    toys = pilot.fitted().without_helpers(plan.spec.helpers)
    levels, background = ndtr([-2, -1]), toys.weight[:, plan.zero]
    for name in plan.edges:
        low, high = np.quantile(plan.values(name, toys), levels, 0, weights=background, method="inverted_cdf")
        # R gives no bands if it serves only the χ², so its crowd matters only if the data are in it.
        matters = name != "R" or not plan.r_for_chi2 or plan.observed["R"][0, 0] < high[0] + _CROWDED
        if matters and np.all(high < low + _CROWDED):
            return True
    return False


def _quick_fits_stray(engine: Engine, plan: Plan, pilot: Toys) -> bool:
    """Whether the short cuts of octets put toys on the wrong side of the data."""
    if not engine.takes_short_cuts:
        return False
    numbers = np.arange(len(pilot.point))
    quick = engine.toys(plan.spec_for_counting, stream_key(0, PILOT), numbers, pilot.point, False)
    weight = pilot.without_helpers(plan.spec.helpers).weight[:, : len(plan.s)]
    weighty, astray = weight + weight[:, [plan.zero]] > _WEIGHTY, np.zeros(len(numbers), dtype=bool)
    for name, (_, observed) in plan.observed.items():
        with np.errstate(invalid="ignore"):
            ours, exact = (plan.values(name, toys) - observed for toys in (quick, pilot))
            astray |= np.any(weighty & (ours * exact < 0) & (np.abs(ours - exact) > _ASTRAY), axis=1)
    return bool(np.count_nonzero(astray) > _MOST_ASTRAY)
