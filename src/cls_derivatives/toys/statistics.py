"""The test statistics. Each is larger for more signal-like data, so CLs+b = P(T ≤ T observed)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arrays import Floats
from ..fitting.spec import DEFICIT, EXCESS, OVER_LOWEST, OVER_ZERO, Toys

STATISTICS = ("R", "Q", "q", "qtilde")
#: Orders outcomes for unified intervals, the most extreme first. It gives no CLs.
UNIFIED = "unified"
#: The room below zero that a deficit is granted, in the scale of s. A fit with more room is not affected.
ROOM = 0.05


def depends_on_s(statistic: str) -> bool:
    return statistic != "R"


def statistic_values(
    statistic: str,
    toys: Toys,
    s: Floats,
    step: float,
    room: float = ROOM,
    strength: Callable[[Floats], Floats] = np.asarray,
    scale: Floats | float = 1.0,
) -> Floats:
    """A row a toy, and a column for each tested s; a single column for R. In standard deviations, roughly.

    `strength` says which of two values of s is the larger signal, where that is not simply the larger s.
    `scale` stretches ln Q / s at each s, where its spread would be lost in the tolerance for ties.
    """
    best, lowest, zero = toys.best_fit[:, None], toys.nll_best[:, None], toys.nll_zero[:, None]
    # A deficit whose fit stops at a bound counts for what it would gain with a little room below zero.
    fall = np.maximum(-step * toys.score[:, None], 0.0)
    reach = np.minimum(fall, room)
    least = reach * (fall - reach / 2)
    held = least > np.maximum(zero - lowest, 0.0)
    against_zero = np.where(held, -np.sqrt(2 * least), _signed_root(best, zero - lowest))
    if statistic == "R":
        return against_zero
    with np.errstate(divide="ignore", invalid="ignore"):
        if statistic == UNIFIED:
            return _signed_root(-np.ones(1), toys.profile - np.where(best < 0, zero, lowest))
        above = strength(best) - strength(s)
        if statistic == "q":
            return np.where(s == 0, against_zero, _signed_root(above, toys.profile - lowest))
        # ln Q / s, whose limit at s = 0 is the score. q-tilde needs it only up to there.
        own = slice(None) if statistic == "Q" else s <= 0
        per_s = np.where(s[own] == 0, toys.score[:, None], (zero - toys.profile[:, own]) / s[own])
        per_s *= np.broadcast_to(scale * step, s.shape)[own]
        if statistic == "Q":
            return np.arcsinh(per_s)
        # For s > 0, the signed root of q-tilde. As s falls to zero that orders deficits by their score
        # and puts them below every excess; keeping this order continues the curve to negative s.
        deficit = (best < 0) | held
        above[deficit[:, 0]] = -1.0
        values = _signed_root(above, toys.profile - np.where(deficit, zero, lowest))
        values[:, own] = np.where(deficit, _below_zero(per_s), values[:, own])
        return values


def thresholds(
    statistic: str, observed: Floats, s: Floats, step: float, room: float, scale: Floats | float
) -> Floats:
    """`statistic_values` undone, for the `observed` value at each tested s; see `ToySpec.thresholds`."""
    if not depends_on_s(statistic):
        observed = np.where(s == 0, observed, 0.0)
    rises, none = np.full((len(s), 2, 2), -np.inf), -np.inf
    with np.errstate(all="ignore"):
        rise, per_slope = observed**2 / 2, -np.where(s == 0, 1.0, s) / (scale * step)
        if statistic in ("R", "q"):
            rises[:, :, OVER_LOWEST] = np.where(depends_on_s(statistic) | (s == 0), rise, none)[:, None]
            fall = np.where(-observed < room, -observed, rise / room + room / 2)
            rises[:, DEFICIT, OVER_ZERO] = np.where((s == 0) & (observed < 0), fall / step, none)
        elif statistic == "Q":
            rises[:, :, OVER_ZERO] = (np.sinh(observed) * per_slope)[:, None]
        elif statistic == UNIFIED:
            rises[:, EXCESS, OVER_LOWEST] = rises[:, DEFICIT, OVER_ZERO] = rise
        else:
            per_s = np.where(observed < -0.01, observed, -1e-4 / observed - 0.02)
            rises[:, EXCESS, OVER_LOWEST] = np.where((s <= 0) & (observed < -1e-3), none, rise)
            deficit = np.where(s > 0, rise, per_s * per_slope)
            rises[:, DEFICIT, OVER_ZERO] = np.where(observed >= 0, none, deficit)
    rises = np.where(np.isnan(rises), np.inf, rises)
    return np.r_[np.where((s == 0)[:, None, None], none, rises), rises[s == 0]]


def tie_width(value: Floats, nll_error: float) -> Floats:
    """How far from `value` a statistic may be and still count as equal to it."""
    with np.errstate(invalid="ignore"):
        return np.fmax(np.sqrt(value**2 + 4 * nll_error) - np.abs(value), 3e-5)


def _signed_root(sign: Floats, gain: Floats) -> Floats:
    return np.copysign(np.sqrt(2 * np.maximum(gain, 0.0)), sign)


def _below_zero(per_s: Floats) -> Floats:
    """A rising map onto the negative numbers, which is the identity for clear deficits."""
    return np.where(per_s < -0.01, per_s, -1e-4 / (0.02 + np.maximum(per_s, -0.01)))
