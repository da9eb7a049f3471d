"""Ranges of s from a p-value that falls and rises: those excluded, and unified confidence intervals."""

from __future__ import annotations

import math
from dataclasses import dataclass

from .curves.p_value_curve import PValueCurve


@dataclass(frozen=True)
class Range:
    """From `low` to `high`, with their errors. An end is None where the range is open: the scan has none.

    `band` is None if observed, else the number of σ from the median.
    """

    cl: float
    low: float | None
    high: float | None
    low_error: float | None
    high_error: float | None
    band: int | None = None

    def __str__(self) -> str:
        ends = ((self.low, self.low_error), (self.high, self.high_error))
        return " to ".join("open" if end is None else f"{end:.5g} ± {error:.2g}" for end, error in ends)


def excluded_ranges(p_values: PValueCurve, cl: float, band: int | None) -> list[Range]:
    return [_range(p_values, cl, *ends, band) for ends in p_values.stretches(1 - cl, below=True)]


def unified_interval(p_values: PValueCurve, cl: float) -> Range:
    """From the first to the last s that is accepted. Gaps are filled, as Feldman and Cousins do."""
    accepted = p_values.stretches(1 - cl, below=False) or [(-math.inf, math.inf)]
    found = _range(p_values, cl, accepted[0][0], accepted[-1][1], None)
    if p_values.s[0] == 0 and p_values(0.0) >= 1 - cl:
        return Range(cl, 0.0, found.high, 0.0, found.high_error)
    return found


def _range(p_values: PValueCurve, cl: float, low: float, high: float, band: int | None) -> Range:
    (first, first_error), (last, last_error) = (
        (end, p_values.crossing_error(end)) if math.isfinite(end) else (None, None) for end in (low, high)
    )
    return Range(cl, first, last, first_error, last_error, band)
