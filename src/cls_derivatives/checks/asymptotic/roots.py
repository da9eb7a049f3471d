"""Root finding for functions of s whose every value costs a fit, and which are cheaper in batches."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.interpolate import PchipInterpolator

from ...arrays import Floats

#: Gives a row for each of several functions, in standard deviations. NaN is unknown.
Functions = Callable[[Floats], Floats]
#: Stands for infinity, where s is impossible.
_WALL = 1e3
#: Further out, rounding errors would give a flat likelihood roots.
_DOUBLINGS = 14
_ROUNDS = 40


def bracketing(functions: Functions, start: float, step: float, end: float) -> Floats:
    """Values from `start` towards `end`, ever further apart, until all the functions are positive."""
    s = np.zeros(0)
    for doubling in range(_DOUBLINGS):
        more = start + step * 2.0**doubling * np.array([1.0, 1.4])
        s = np.r_[s, np.clip(more, min(start, end), max(start, end))]
        # Where a fit fails, those further out would too.
        if s[-1] == end or not np.any(functions(s[-2:])[:, -1] <= 0):
            break
    return np.unique(s)


def negative_ranges(functions: Functions, s: Floats, near: float) -> list[list[tuple[float, float]]]:
    """For each function, the ranges within `s` where it is below zero. An end beyond `s` is infinite.

    Each round evaluates the functions at all the roots that interpolation gives so far. A root is
    settled once a value within `near` of zero is known; interpolation then leaves a small part of that.
    """
    s = np.unique(s)
    for done in range(_ROUNDS):
        values = np.clip(functions(s), -_WALL, _WALL)
        known = ~np.isnan(values).any(axis=0)
        if known.sum() < 2:
            return [[(-np.inf, np.inf)] for _ in values]
        found = [_roots(s[known], row, near, bisect=done > 2) for row in values[:, known]]
        wanted = np.setdiff1d([value for _, more in found for value in more], s)
        if not len(wanted):
            break
        s = np.union1d(s, wanted)
    ranges = []
    for (roots, _), row in zip(found, values[:, known], strict=True):
        ends = [-np.inf] * bool(row[0] < 0) + roots + [np.inf] * bool(row[-1] < 0)
        ranges.append(list(zip(ends[::2], ends[1::2], strict=True)))
    return ranges


def _roots(s: Floats, values: Floats, near: float, bisect: bool) -> tuple[list[float], list[float]]:
    """One for each change of sign; and the values of s that would improve those still in doubt."""
    curve, roots, wanted = PchipInterpolator(s, values), [], []
    for k in np.flatnonzero(np.diff(values < 0)):
        low, high, sizes = s[k], s[k + 1], np.abs(values[k : k + 2])
        if sizes.max() == _WALL:
            # Only the possible side says anything.
            roots.append(float(s[k + np.argmin(sizes)]))
            tries = np.linspace(low, high, 6)[1:-1].tolist()
        else:
            # PCHIP is monotonic between two points, so it can be read backwards.
            fine = np.linspace(low, high, 400)[:: 1 if values[k] < 0 else -1]
            roots.append(float(np.interp(0.0, curve(fine), fine)))
            tries = [roots[-1], (low + high) / 2][: 1 + bisect]
        is_near = sizes.min() < near and sizes.max() < _WALL
        if not is_near and high - low > 1e-5 * max(abs(low), abs(high), 1e-3 * np.median(np.diff(s))):
            wanted += tries
    return roots, wanted
