"""One Newton step under the bounds and the positivity constraints.

The step minimises g·p + p·H·p / 2, in scaled units. The constraints are taken in one at a time, through
the dual problem (Lawson and Hanson's method).
"""

# mypy: disable-error-code="misc"
from __future__ import annotations

import math

from ...compiler.jit import inlined, routine
from ...compiler.lanes import WIDTH, add_multiple, clear, dot, largest, load, most, set_multiple, spread
from ..native import ActiveSet, CompiledModel, FitMemory
from .cholesky import factorise, solve
from .curvature import apply_inverse

_SLACK = 1e-9


@inlined
def find_step(model: CompiledModel, memory: FitMemory) -> bool:
    """Sets the step, its slope, bend and multiplier, once H is factorised. False if no step is allowed."""
    state, step, gradient = memory.state, memory.vectors.step, memory.vectors.gradient
    set_multiple(step, -1.0, gradient)
    apply_inverse(model, memory, step)
    for r in range(len(memory.positivity.multiplier) if state.keeps_positive else 0):
        memory.positivity.multiplier[r] = 0.0
    state.multiplier = state.bend = 0.0
    if _most_violated(memory) >= 0 and not _constrain(model, memory):
        return False
    # H p is -g, plus what the constraints push.
    state.slope = dot(gradient, step)
    state.bend -= state.slope
    return math.isfinite(state.bend)


@inlined
def _most_violated(memory: FitMemory) -> int:
    """Lower bounds are numbered first, then upper bounds, then positivity constraints; -1 if all hold."""
    step, below, above = memory.vectors.step, memory.vectors.room_below, memory.vectors.room_above
    size, positivity = len(step), memory.positivity
    beyond = spread(_SLACK)
    for i in range(0, size, WIDTH):
        beyond = most(most(load(below, i) - load(step, i), load(step, i) - load(above, i)), beyond)
    worst, found = largest(beyond), -1
    for i in range(size if worst > _SLACK else 0):
        if below[i] - step[i] == worst:
            found = i
        if step[i] - above[i] == worst:
            found = size + i
    for r in range(len(positivity.value) if memory.state.keeps_positive else 0):
        if positivity.value[r] < math.inf:
            value = positivity.value[r] + dot(step, positivity.gradient[r])
            if -value > worst:
                worst, found = -value, 2 * size + r
    return found


@routine
def _constrain(model: CompiledModel, memory: FitMemory) -> bool:
    state, active = memory.state, memory.active
    step, unconstrained = memory.vectors.step, memory.vectors.unconstrained_step
    set_multiple(unconstrained, 1.0, step)
    n = 0
    for _ in range(4 * len(step) + 20):
        which = _most_violated(memory)
        for k in range(n):
            # What is left of an active constraint's violation is rounding.
            if active.which[k] == which:
                which = -1
        if which < 0 or n == len(active.which):
            break
        _activate(model, memory, which, n)
        n = _balance(active, n + 1)
        if n < 0:
            return False
        set_multiple(step, 1.0, unconstrained)
        for k in range(n):
            add_multiple(step, active.multiplier[k], active.response[k])
    for k in range(n):
        along = dot(active.normal[k], step)
        missed = active.shortfall[k] - (along - dot(active.normal[k], unconstrained))
        if missed > 1e-7 * (1.0 + abs(active.shortfall[k])):
            return False
        state.bend += active.multiplier[k] * along
        if active.which[k] >= 2 * len(step):
            memory.positivity.multiplier[active.which[k] - 2 * len(step)] = active.multiplier[k]
            state.multiplier += active.multiplier[k]
    return True


@inlined
def _activate(model: CompiledModel, memory: FitMemory, which: int, n: int) -> None:
    """Makes a constraint, a·p ≥ bound, the n-th active one."""
    vectors, active, normal = memory.vectors, memory.active, memory.active.normal[n]
    size = len(normal)
    clear(normal)
    if which < size:
        normal[which], bound = 1.0, vectors.room_below[which]
    elif which < 2 * size:
        normal[which - size], bound = -1.0, -vectors.room_above[which - size]
    else:
        set_multiple(normal, 1.0, memory.positivity.gradient[which - 2 * size])
        bound = -memory.positivity.value[which - 2 * size]
    set_multiple(active.response[n], 1.0, normal)
    apply_inverse(model, memory, active.response[n])
    active.which[n], active.multiplier[n] = which, 0.0
    active.shortfall[n] = bound - dot(normal, vectors.unconstrained_step)


@inlined
def _balance(active: ActiveSet, n: int) -> int:
    """Sets the multipliers, dropping constraints that would pull. Returns how many are left."""
    multiplier, balanced, gram = active.multiplier, active.balanced, active.gram
    while n > 0:
        for k in range(n):
            balanced[k] = active.shortfall[k]
            for m in range(k + 1):
                gram[k, m] = dot(active.normal[k], active.response[m])
            gram[k, k] *= 1 + 1e-13
        if not factorise(gram, 0, n):
            return -1
        solve(gram, 0, n, balanced)
        share, drop = 1.0, -1
        for k in range(n):
            if balanced[k] < 0 and multiplier[k] <= share * (multiplier[k] - balanced[k]):
                share, drop = multiplier[k] / (multiplier[k] - balanced[k]), k
        for k in range(n):
            multiplier[k] += share * (balanced[k] - multiplier[k])
        if drop < 0:
            break
        n -= 1
        active.which[drop], active.shortfall[drop] = active.which[n], active.shortfall[n]
        multiplier[drop] = multiplier[n]
        set_multiple(active.normal[drop], 1.0, active.normal[n])
        set_multiple(active.response[drop], 1.0, active.response[n])
    return n
