"""Ranges of s from a p-value that falls and rises: those excluded, and unified confidence intervals."""

from __future__ import annotations

import math
from dataclasses import dataclass

from .curves.course import Course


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


def excluded_ranges(course: Course, cl: float, band: int | None) -> list[Range]:
    return [_range(course, cl, *ends, band) for ends in course.stretches(1 - cl, below=True)]


def unified_interval(course: Course, cl: float) -> Range:
    """From the first to the last s that is accepted. Gaps are filled, as Feldman and Cousins do."""
    accepted = course.stretches(1 - cl, below=False) or [(-math.inf, math.inf)]
    found = _range(course, cl, accepted[0][0], accepted[-1][1], None)
    if course.s[0] == 0 and course(0.0) >= 1 - cl:
        return Range(cl, 0.0, found.high, 0.0, found.high_error)
    return found


def _range(course: Course, cl: float, low: float, high: float, band: int | None) -> Range:
    (first, first_error), (last, last_error) = (
        (end, course.crossing_error(end)) if math.isfinite(end) else (None, None) for end in (low, high)
    )
    return Range(cl, first, last, first_error, last_error, band)
