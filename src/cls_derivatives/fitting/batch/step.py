"""Eight Newton steps under the bounds and the positivity constraints; compare `minimiser.step`."""

# mypy: disable-error-code="misc"
from __future__ import annotations

from ...arrays import Floats
from ...compiler.jit import inlined, routine
from ...compiler.lanes import any_of, where
from ...likelihood import POI
from ..kernels.batch import SLOPES
from ..minimiser.cholesky import factorise, solve
from ..minimiser.elimination import least_damping
from ..native import CompiledModel, copy
from .native import (
    MOST_ACTIVE,
    Batch,
    Lanes,
)
from .positivity import probe_after

_SLACK = 1e-9


@routine
def learn(batch: Batch, first: int) -> None:
    """Notes how the gradient has changed on the way to the trial values."""
    state, vectors = batch.state, batch.vectors
    for i in range(len(batch.gradient)):
        move, change = batch.trial[i] - vectors.position[i], batch.gradient[i] - vectors.old_gradient[i]
        vectors.move[i] = where(state.busy, move if i >= first else 0.0, vectors.move[i])
        vectors.change[i] = where(state.busy, change if i >= first else 0.0, vectors.change[i])
    state.corrected = where(state.busy, dot(vectors.move, vectors.change) > 0, state.corrected)


@routine
def _correct(batch: Batch, first: int) -> None:
    """By one BFGS update. Gauss and Newton's curvature is far off where the model cannot fit the data."""
    matrix, wanted = batch.factor, batch.state.corrected
    move, change, response = batch.vectors.move, batch.vectors.change, batch.vectors.response
    response[POI] = 0.0
    for i in range(first, len(move)):
        response[i] = matrix[i, i] * move[i]
        for j in range(first, i):
            response[i] += matrix[i, j] * move[j]
            response[j] += matrix[i, j] * move[i]
    seen, expected = 1 / dot(move, change), 1 / dot(move, response)
    for i in range(first, len(move)):
        more, less = change[i] * seen, response[i] * expected
        for j in range(first, i + 1):
            matrix[i, j] += where(wanted, more * change[j] - less * response[j], 0.0)


@inlined
def factorise_curvature(model: CompiledModel, batch: Batch, first: int) -> Lanes:
    """Returns whether it is positive definite."""
    size = len(batch.gradient)
    for i in range(first, size):
        ours, theirs = batch.factor[i], batch.curvature[i]
        for j in range(first, i):
            ours[j] = theirs[j]
        ours[i] = theirs[i] + least_damping(batch.state.nll) * model.structure.per_scale[i] ** 2
    if any_of(batch.state.corrected):
        _correct(batch, first)
    return factorise(batch.factor, first, size)


@routine
def apply_inverse(batch: Batch, first: int, expected: bool, x: Floats) -> None:
    """Replaces x by H⁻¹x."""
    if expected:
        solve(batch.expected[first], first, len(x), x)
    else:
        solve(batch.factor, first, len(x), x)


@inlined
def set_unconstrained_step(batch: Batch, first: int, expected: bool) -> None:
    step = batch.vectors.proposal
    step[POI] = 0.0
    for i in range(first, len(step)):
        step[i] = -batch.gradient[i]
    apply_inverse(batch, first, expected, step)


@routine
def constrain(model: CompiledModel, batch: Batch, first: int, expected: bool, wanted: Lanes) -> Lanes:
    """Takes in what the proposal violates, one at a time. Returns whether that led to the best step.

    It does not if too many hold the step back, or if one that was taken in would pull.
    Sets the state's multiplier, and its bend to what the constraints add to that.
    """
    state, active, step = batch.state, batch.active, batch.vectors.proposal
    state.multiplier, state.bend, found = 0.0, 0.0, True
    for n in range(MOST_ACTIVE + 1):
        violated, which = _most_violated(model, batch, first)
        wanted &= violated
        if n == MOST_ACTIVE or not any_of(wanted):
            break
        if n == 0:
            copy(step, batch.vectors.unconstrained_step)
        _activate(model, batch, first, where(wanted, which, -1.0), n)
        apply_inverse(batch, first, expected, active.response[n])
        found &= _balance(batch, n + 1) | ~wanted
        multiplier = bend = 0.0
        for i in range(first, len(step)):
            moved = batch.vectors.unconstrained_step[i]
            for k in range(n + 1):
                moved += active.multiplier[k] * active.response[k, i]
            step[i] = where(wanted, moved, step[i])
        for k in range(n + 1):
            multiplier += active.multiplier[k] * active.is_positivity[k]
            bend += active.multiplier[k] * dot(active.normal[k], step)
        state.multiplier, state.bend = (
            where(wanted, multiplier, state.multiplier),
            where(wanted, bend, state.bend),
        )
    return found & ~wanted


@inlined
def dot(a: Floats, b: Floats) -> Lanes:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@inlined
def _most_violated(model: CompiledModel, batch: Batch, first: int) -> tuple[Lanes, Lanes]:
    """Whether any is, and which: a parameter's bound, by its number; or after those, a probe."""
    structure, step, worst, which = model.structure, batch.vectors.proposal, _SLACK, -1.0
    for i in range(first, len(step)):
        end = batch.trial[i] + step[i]
        beyond = max(structure.lower[i] - end, end - structure.upper[i]) * structure.per_scale[i]
        worst, which = max(worst, beyond), where(beyond > worst, float(i), which)
    for p in range(len(batch.probes.value) if any_of(batch.state.keeps_positive & batch.state.busy) else 0):
        beyond = where(batch.state.keeps_positive, -probe_after(batch, p, step, first), 0.0)
        worst, which = max(worst, beyond), where(beyond > worst, float(len(step) + p), which)
    return worst > _SLACK, which


@inlined
def _activate(model: CompiledModel, batch: Batch, first: int, which: Lanes, n: int) -> None:
    """Makes a constraint, a·p ≥ bound, the n-th active one."""
    structure, active, probes, normal = model.structure, batch.active, batch.probes, batch.active.normal[n]
    size, bound = len(normal), 0.0
    normal[POI] = 0.0
    for i in range(first, size):
        low, unit = batch.trial[i] + batch.vectors.proposal[i] < structure.lower[i], structure.per_scale[i]
        room = where(low, structure.lower[i] - batch.trial[i], batch.trial[i] - structure.upper[i])
        normal[i], bound = (
            where(which == i, where(low, unit, -unit), 0.0),
            where(which == i, room * unit, bound),
        )
    for p in range(len(probes.value)):
        chosen = which == size + p
        for i in range(first, size if any_of(chosen) else 0):
            normal[i] = where(chosen, probes.out[p, SLOPES + i] * probes.per_typical[p], normal[i])
        bound = where(chosen, -probes.value[p], bound)
    copy(normal, active.response[n])
    active.shortfall[n], active.is_positivity[n] = (
        bound - dot(normal, batch.vectors.unconstrained_step),
        which >= size,
    )


@inlined
def _balance(batch: Batch, n: int) -> Lanes:
    """Sets the multipliers. Returns whether all of them push."""
    active = batch.active
    for k in range(n):
        active.multiplier[k] = active.shortfall[k]
        for m in range(k + 1):
            active.gram[k, m] = dot(active.normal[k], active.response[m])
    pushing = factorise(active.gram, 0, n)
    solve(active.gram, 0, n, active.multiplier)
    for k in range(n):
        pushing &= active.multiplier[k] >= 0
    return pushing
