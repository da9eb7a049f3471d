"""Eight Newton steps under the bounds and the guards; compare `engine.step`."""

# mypy: disable-error-code="misc"
from __future__ import annotations

from ...arrays import Floats
from ...compiler.jit import inlined, routine
from ...compiler.lanes import any_of, where
from ..kernels.batch import SLOPES
from ..minimiser.cholesky import factorise, solve
from ..minimiser.elimination import least_damping
from ..native import Model, copy
from .guards import guard_after
from .native import (
    CHANGE,
    FREE_STEP,
    MOST_ACTIVE,
    MOVE,
    OLD_GRADIENT,
    POSITION,
    PROPOSAL,
    RESPONSE,
    Eight,
    Octet,
)

_SLACK = 1e-9


@routine
def learn(octet: Octet, first: int) -> None:
    """Notes how the gradient has changed on the way to the trial values."""
    search, vectors = octet.search, octet.vectors
    for i in range(len(octet.gradient)):
        move, change = octet.trial[i] - vectors[POSITION, i], octet.gradient[i] - vectors[OLD_GRADIENT, i]
        vectors[MOVE, i] = where(search.busy, move if i >= first else 0.0, vectors[MOVE, i])
        vectors[CHANGE, i] = where(search.busy, change if i >= first else 0.0, vectors[CHANGE, i])
    search.corrected = where(search.busy, dot(vectors[MOVE], vectors[CHANGE]) > 0, search.corrected)


@routine
def _correct(octet: Octet, first: int) -> None:
    """By one BFGS update. Gauss and Newton's curvature is far off where the model cannot fit the data."""
    matrix, wanted = octet.factor, octet.search.corrected
    move, change, response = octet.vectors[MOVE], octet.vectors[CHANGE], octet.vectors[RESPONSE]
    response[0] = 0.0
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
def factorise_curvature(model: Model, octet: Octet, first: int) -> Eight:
    """Returns whether it is positive definite."""
    size = len(octet.gradient)
    for i in range(first, size):
        ours, theirs = octet.factor[i], octet.curvature[i]
        for j in range(first, i):
            ours[j] = theirs[j]
        ours[i] = theirs[i] + least_damping(octet.search.nll) * model.structure.per_step[i] ** 2
    if any_of(octet.search.corrected):
        _correct(octet, first)
    return factorise(octet.factor, first, size)


@routine
def apply_inverse(octet: Octet, first: int, expected: bool, x: Floats) -> None:
    """Replaces x by H⁻¹x."""
    if expected:
        solve(octet.expected[first], first, len(x), x)
    else:
        solve(octet.factor, first, len(x), x)


@inlined
def set_free_step(octet: Octet, first: int, expected: bool) -> None:
    step = octet.vectors[PROPOSAL]
    step[0] = 0.0
    for i in range(first, len(step)):
        step[i] = -octet.gradient[i]
    apply_inverse(octet, first, expected, step)


@routine
def constrain(model: Model, octet: Octet, first: int, expected: bool, wanted: Eight) -> Eight:
    """Takes in what the proposal violates, one at a time. Returns whether that led to the best step.

    It does not if too many hold the step back, or if one that was taken in would pull.
    Sets the search's force, and its bend to what the constraints add to that.
    """
    search, active, step = octet.search, octet.active, octet.vectors[PROPOSAL]
    search.force, search.bend, found = 0.0, 0.0, True
    for n in range(MOST_ACTIVE + 1):
        violated, which = _most_violated(model, octet, first)
        wanted &= violated
        if n == MOST_ACTIVE or not any_of(wanted):
            break
        if n == 0:
            copy(step, octet.vectors[FREE_STEP])
        _activate(model, octet, first, where(wanted, which, -1.0), n)
        apply_inverse(octet, first, expected, active.response[n])
        found &= _balance(octet, n + 1) | ~wanted
        force = bend = 0.0
        for i in range(first, len(step)):
            moved = octet.vectors[FREE_STEP, i]
            for k in range(n + 1):
                moved += active.force[k] * active.response[k, i]
            step[i] = where(wanted, moved, step[i])
        for k in range(n + 1):
            force += active.force[k] * active.is_guard[k]
            bend += active.force[k] * dot(active.normal[k], step)
        search.force, search.bend = where(wanted, force, search.force), where(wanted, bend, search.bend)
    return found & ~wanted


@inlined
def dot(a: Floats, b: Floats) -> Eight:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@inlined
def _most_violated(model: Model, octet: Octet, first: int) -> tuple[Eight, Eight]:
    """Whether any is, and which: a parameter's bound, by its number; or after those, a guard."""
    structure, step, worst, which = model.structure, octet.vectors[PROPOSAL], _SLACK, -1.0
    for i in range(first, len(step)):
        end = octet.trial[i] + step[i]
        beyond = max(structure.lower[i] - end, end - structure.upper[i]) * structure.per_step[i]
        worst, which = max(worst, beyond), where(beyond > worst, float(i), which)
    for p in range(len(octet.probes.value) if any_of(octet.search.guarded & octet.search.busy) else 0):
        beyond = where(octet.search.guarded, -guard_after(octet, p, step, first), 0.0)
        worst, which = max(worst, beyond), where(beyond > worst, float(len(step) + p), which)
    return worst > _SLACK, which


@inlined
def _activate(model: Model, octet: Octet, first: int, which: Eight, n: int) -> None:
    """Makes a constraint, a·p ≥ bound, the n-th active one."""
    structure, active, probes, normal = model.structure, octet.active, octet.probes, octet.active.normal[n]
    size, bound = len(normal), 0.0
    normal[0] = 0.0
    for i in range(first, size):
        low, unit = octet.trial[i] + octet.vectors[PROPOSAL, i] < structure.lower[i], structure.per_step[i]
        room = where(low, structure.lower[i] - octet.trial[i], octet.trial[i] - structure.upper[i])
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
    active.shortfall[n], active.is_guard[n] = bound - dot(normal, octet.vectors[FREE_STEP]), which >= size


@inlined
def _balance(octet: Octet, n: int) -> Eight:
    """Sets the multipliers. Returns whether all of them push."""
    active = octet.active
    for k in range(n):
        active.force[k] = active.shortfall[k]
        for m in range(k + 1):
            active.gram[k, m] = dot(active.normal[k], active.response[m])
    pushing = factorise(active.gram, 0, n)
    solve(active.gram, 0, n, active.force)
    for k in range(n):
        pushing &= active.force[k] >= 0
    return pushing
