"""Small symmetric systems, over the rows and columns from `first` up to `size`. An entry may be a vector."""

from __future__ import annotations

from typing import Any

from ...arrays import Floats
from ...compiler.jit import inlined
from ...likelihood import POI


@inlined
def first_slot(free: Floats) -> int:
    """Of a fit's matrices. Most fits have s fixed, and save time by leaving its row and column out."""
    return 0 if free[POI] else POI + 1


@inlined
def decouple(a: Floats, i: int) -> None:
    """Makes row and column i those of the identity, so that a fixed parameter gets no step."""
    for j in range(len(a)):
        a[i, j] = a[j, i] = 0.0
    a[i, i] = 1.0


@inlined
def factorise(a: Floats, first: int, size: int) -> Any:
    """In place, a = L D Lᵀ: L below the diagonal, and 1 / D on it. Returns whether D is positive."""
    positive = True
    # Column by column, and two rows at a time: no product waits for the one before it.
    for k in range(first, size):
        positive &= a[k, k] > 0
        column = a[k]
        column[k] = 1 / column[k]
        for i in range(k + 1, size):
            column[i] = a[i, k]
            a[i, k] *= column[k]
        for i in range(k + 1, size - 1, 2):
            one, two = a[i], a[i + 1]
            factor_one, factor_two = one[k], two[k]
            for j in range(k + 1, i + 1):
                one[j] -= factor_one * column[j]
                two[j] -= factor_two * column[j]
            two[i + 1] -= factor_two * column[i + 1]
        if (size - k) % 2 == 0:
            one = a[size - 1]
            for j in range(k + 1, size):
                one[j] -= one[k] * column[j]
    return positive


@inlined
def solve(a: Floats, first: int, size: int, x: Floats) -> None:
    for k in range(first, size):
        known = x[k]
        x[k] = known * a[k, k]
        for i in range(k + 1, size):
            x[i] -= a[i, k] * known
    for k in range(size - 1, first, -1):
        known = x[k]
        for i in range(first, k):
            x[i] -= a[k, i] * known
