"""The bounds that a parameter gets from its role, and how they give way to its constraint."""

from __future__ import annotations

import math
from typing import NamedTuple

#: A bound within this many standard deviations of a constraint's centre cuts into it.
REACH = 4.0
#: Where a shape is defined at all. A tail's (n / α)^n overflows soon after the largest power.
_DOMAINS = {"q": (1.0001, 2.9999), "power": (0.01, 140.0), "threshold": (0.01, math.inf)}


class Measured(NamedTuple):
    """What a constraint says of one parameter."""

    centre: float
    sigma_low: float
    sigma_high: float

    def reach(self, sigmas: float = REACH) -> tuple[float, float]:
        return self.centre - sigmas * self.sigma_low, self.centre + sigmas * self.sigma_high

    def share_beyond(self, bound: float, side: str) -> float:
        """Of the split normal, below a "lower" bound or above an "upper" one."""
        sigma = self.sigma_low if bound < self.centre else self.sigma_high
        tail = math.erfc(abs(bound - self.centre) / sigma / math.sqrt(2))
        tail *= sigma / (self.sigma_low + self.sigma_high)
        return tail if (bound < self.centre) == (side == "lower") else 1 - tail


def default_bounds(role: str, start: float, measured: Measured | None, signed: bool) -> tuple[float, float]:
    """`signed` says that the model still makes sense if a yield or a fraction leaves its usual range."""
    if start < 0 and role.endswith("threshold"):
        mirrored = measured and Measured(-measured.centre, measured.sigma_high, measured.sigma_low)
        lower, upper = default_bounds(role, -start, mirrored, signed)
        return -upper, -lower
    if start < 0:
        return -math.inf, math.inf
    role = role.removeprefix("signed ")
    lower, upper = {
        "yield": (0.0, math.inf),
        "positive": (0.0, math.inf),
        "fraction": (0.0, 1.0),
        "q": (min(1.001, start), max(2.999, start)),
        "width": (start / 100, math.inf),
        "threshold": (min(0.1, start / 2), max(20.0, 2 * start)),
        "power": (min(0.1, start / 2), max(80.0, 1.1 * start)),
    }[role]
    if measured is None:
        return lower, upper
    low, high = measured.reach()
    if role in ("yield", "positive", "fraction"):
        return -math.inf if signed and low < lower else lower, math.inf if signed and high > upper else upper
    least, most = _DOMAINS.get(role, (measured.centre / 100 if measured.centre > 0 else lower, math.inf))
    return min(lower, max(low, least)), max(upper, min(high, most))
