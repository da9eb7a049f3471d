"""One Newton step under the bounds and the guards against a negative density.

The step minimises g·p + p·H·p / 2 over the parameters from `first` on, in natural steps. The
constraints are taken in one at a time, through the dual problem (Lawson and Hanson's method).
"""

from __future__ import annotations

import math

from ..arrays import Floats
from .jit import inlined, routine
from .native import FitMemory

# Rows of FitMemory.vectors and FitMemory.matrices.
GRADIENT, STEP, FREE_STEP, ROOM_BELOW, ROOM_ABOVE, TRIAL, OLD_GRADIENT, MISFIT, VECTORS = range(9)
CURVATURE, CORRECTION, FACTOR, MATRICES = range(4)
_SLACK = 1e-9


@inlined
def factorise(a: Floats, first: int, size: int) -> bool:
    """In place, a = L D Lᵀ: L below the diagonal, and 1 / D on it."""
    # Column by column, and two rows at a time: no product waits for the one before it.
    for k in range(first, size):
        if not a[k, k] > 0:
            return False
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
    return True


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


@inlined
def _most_violated(vectors: Floats, guards: Floats, first: int, guarded: bool) -> int:
    """Lower bounds are numbered first, then upper bounds, then guards; -1 if all hold."""
    size = vectors.shape[1]
    worst, found = _SLACK, -1
    for i in range(first, size):
        if vectors[ROOM_BELOW, i] - vectors[STEP, i] > worst:
            worst, found = vectors[ROOM_BELOW, i] - vectors[STEP, i], i
        if vectors[STEP, i] - vectors[ROOM_ABOVE, i] > worst:
            worst, found = vectors[STEP, i] - vectors[ROOM_ABOVE, i], size + i
    for r in range(len(guards) if guarded else 0):
        value = guards[r, 0]
        if value < math.inf:
            for i in range(first, size):
                value += guards[r, 1 + i] * vectors[STEP, i]
            if -value > worst:
                worst, found = -value, 2 * size + r
    return found


@inlined
def find_step(memory: FitMemory, first: int, guarded: bool) -> float:
    """Needs H factorised. Returns the sum of the guards' multipliers; NaN if no step meets them all."""
    vectors = memory.vectors
    size = vectors.shape[1]
    vectors[STEP, 0] = 0.0
    for i in range(first, size):
        vectors[STEP, i] = -vectors[GRADIENT, i]
    solve(memory.matrices[FACTOR], first, size, vectors[STEP])
    for r in range(len(memory.guards) if guarded else 0):
        memory.guards[r, size + 1] = 0.0
    if _most_violated(vectors, memory.guards, first, guarded) < 0:
        return 0.0
    return _constrain(memory, first, guarded)


@routine
def _constrain(memory: FitMemory, first: int, guarded: bool) -> float:
    vectors, guards, active, normals, duals = (
        memory.vectors,
        memory.guards,
        memory.active,
        memory.normals,
        memory.duals,
    )
    size = vectors.shape[1]
    for i in range(size):
        vectors[FREE_STEP, i] = vectors[STEP, i]
    n = 0
    for _ in range(4 * size + 20):
        which = _most_violated(vectors, guards, first, guarded)
        for k in range(n):
            # What is left of an active constraint's violation is rounding.
            if active[k] == which:
                which = -1
        if which < 0 or n == len(active):
            break
        # normals[0] holds the constraint's gradient a, normals[1] holds H⁻¹a; a·p ≥ bound.
        for i in range(first, size):
            if which >= 2 * size:
                normals[0, n, i] = guards[which - 2 * size, 1 + i]
            else:
                normals[0, n, i] = (which == i) - (which == size + i)
            normals[1, n, i] = normals[0, n, i]
        if which >= 2 * size:
            bound = -guards[which - 2 * size, 0]
        else:
            bound = vectors[ROOM_BELOW, which] if which < size else -vectors[ROOM_ABOVE, which - size]
        solve(memory.matrices[FACTOR], first, size, normals[1, n])
        for i in range(first, size):
            bound -= normals[0, n, i] * vectors[FREE_STEP, i]
        active[n], duals[0, n], duals[1, n] = which, 0.0, bound
        n = _balance(memory, first, n + 1)
        if n < 0:
            return math.nan
        for i in range(first, size):
            vectors[STEP, i] = vectors[FREE_STEP, i]
            for k in range(n):
                vectors[STEP, i] += duals[0, k] * normals[1, k, i]
    force = 0.0
    for k in range(n):
        missed, reach = duals[1, k], 1.0 + abs(duals[1, k])
        for i in range(first, size):
            missed -= normals[0, k, i] * (vectors[STEP, i] - vectors[FREE_STEP, i])
        if missed > 1e-7 * reach:
            return math.nan
        if active[k] >= 2 * size:
            guards[active[k] - 2 * size, size + 1] = duals[0, k]
            force += duals[0, k]
    return force


@inlined
def _balance(memory: FitMemory, first: int, n: int) -> int:
    """Sets the multipliers (duals[0]), dropping constraints that would pull. Returns how many are left."""
    active, normals, gram, duals = memory.active, memory.normals, memory.gram, memory.duals
    size = normals.shape[2]
    while n > 0:
        for k in range(n):
            duals[2, k] = duals[1, k]
            for m in range(k + 1):
                total = 0.0
                for i in range(first, size):
                    total += normals[0, k, i] * normals[1, m, i]
                gram[k, m] = total
            gram[k, k] *= 1 + 1e-13
        if not factorise(gram, 0, n):
            return -1
        solve(gram, 0, n, duals[2])
        share, drop = 1.0, -1
        for k in range(n):
            if duals[2, k] < 0 and duals[0, k] <= share * (duals[0, k] - duals[2, k]):
                share, drop = duals[0, k] / (duals[0, k] - duals[2, k]), k
        for k in range(n):
            duals[0, k] += share * (duals[2, k] - duals[0, k])
        if drop < 0:
            break
        n -= 1
        active[drop], duals[0, drop], duals[1, drop] = active[n], duals[0, n], duals[1, n]
        for i in range(first, size):
            normals[0, drop, i], normals[1, drop, i] = normals[0, n, i], normals[1, n, i]
    return n
