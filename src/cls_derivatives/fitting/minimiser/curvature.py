"""The curvature that a step uses: Gauss and Newton's, plus a correction learnt from the steps so far.

The correction is a matrix. For a model with rows, where that would be too large, it is a list of secants.
"""

# mypy: disable-error-code="misc"
from __future__ import annotations

from ...arrays import Floats
from ...compiler.jit import inlined, routine
from ...compiler.lanes import (
    WIDTH,
    add_multiple,
    dot,
    largest,
    load,
    most,
    set_multiple,
    spread,
    store,
    total,
)
from ..native import (
    CAUTION,
    CORRECTION,
    CURVATURE,
    FACTOR,
    GRADIENT,
    MISFIT,
    NEW_GRADIENT,
    OLD_GRADIENT,
    STEP,
    FitMemory,
    Model,
    has_rows,
)
from .cholesky import factorise, solve
from .elimination import bend_of_s, eliminate, least_damping, reduce, substitute
from .secants import remember, rewind, unwind

#: Secants are learnt only from steps with a smaller p·H·p. Over longer ones the curvature itself changes.
_SHORT = 0.05


@inlined
def lagrangian(memory: FitMemory, row: int) -> None:
    """Sets `vectors[row]` to the gradient less what the guards bear."""
    guards = memory.guards
    set_multiple(memory.vectors[row], 1.0, memory.vectors[GRADIENT])
    for r in range(len(guards.force) if memory.search.guarded else 0):
        if guards.force[r] > 0 and guards.value[r] < 1e300:
            add_multiple(memory.vectors[row], -guards.force[r], guards.gradient[r])


@inlined
def learn(model: Model, memory: FitMemory) -> None:
    """Reads the curvature at the end of an accepted step, and learns from the step what it lacks."""
    search, matrices, scale = memory.search, memory.matrices, model.structure.step
    if has_rows(memory):
        set_multiple(memory.vectors[CAUTION], 0.5, memory.vectors[CAUTION])
        if search.accepted > 1 and search.length**2 * search.bend < _SHORT:
            remember(memory, _change_of_gradient(memory))
        else:
            search.secants = 0
        return
    if search.kinked:
        # The stiffness fades, in case the minimum does not lie on the kink after all.
        _fade(model, memory)
    elif search.accepted > 2:
        _update_correction(model, memory)
    for i in range(model.structure.dense):
        for j in range(i + 1):
            matrices[CURVATURE, i, j] = memory.parts.block[i, j] * scale[i] * scale[j]


@inlined
def _change_of_gradient(memory: FitMemory) -> Floats:
    lagrangian(memory, MISFIT)
    add_multiple(memory.vectors[MISFIT], -1.0, memory.vectors[OLD_GRADIENT])
    return memory.vectors[MISFIT]


@inlined
def _fade(model: Model, memory: FitMemory) -> None:
    for i in range(model.structure.dense):
        for j in range(i + 1):
            memory.matrices[CORRECTION, i, j] *= 0.7


@inlined
def _begin_correction(model: Model, memory: FitMemory) -> None:
    for i in range(0 if memory.search.corrected else model.structure.dense):
        for j in range(i + 1):
            memory.matrices[CORRECTION, i, j] = 0.0
    memory.search.corrected = True


@routine
def _update_correction(model: Model, memory: FitMemory) -> None:
    """Powell's symmetric update, which unlike a rank-one update is never large."""
    matrices, step, scale = memory.matrices, memory.vectors[STEP], model.structure.step
    first, size, misfit = memory.search.first, model.structure.dense, _change_of_gradient(memory)
    _begin_correction(model, memory)
    for i in range(first, size):
        misfit[i] /= memory.search.length
        for j in range(first, size):
            a, b = max(i, j), min(i, j)
            mean = (matrices[CURVATURE, a, b] + memory.parts.block[a, b] * scale[a] * scale[b]) / 2
            misfit[i] -= (mean + matrices[CORRECTION, a, b]) * step[j]
    overlap, square = dot(misfit, step), dot(step, step)
    for i in range(first, size):
        for j in range(first, i + 1):
            both = misfit[i] * step[j] + misfit[j] * step[i]
            matrices[CORRECTION, i, j] += (both - overlap / square * step[i] * step[j]) / square


@routine
def stiffen(model: Model, memory: FitMemory) -> bool:
    """After a step that overshot, adds the curvature that it met. False if there was little.

    A clipped template puts kinks in the NLL. Shorter steps would zigzag across one and stall; these
    follow it.
    """
    search, matrices, step, misfit = (
        memory.search,
        memory.matrices,
        memory.vectors[STEP],
        memory.vectors[MISFIT],
    )
    set_multiple(misfit, 1.0, memory.vectors[NEW_GRADIENT])
    add_multiple(misfit, -1.0, memory.vectors[GRADIENT])
    excess = dot(misfit, step) / search.length - search.bend
    # A far larger excess is the wall of a logarithm, which says nothing of the curvature here.
    if not 0.5 * search.bend < excess < 100 * search.bend:
        return False
    if has_rows(memory):
        if search.bend < _SHORT:
            remember(memory, misfit)
        return bool(search.bend < _SHORT)
    _begin_correction(model, memory)
    first, size = search.first, model.structure.dense
    for i in range(first, size):
        misfit[i] /= search.length
        for j in range(first, size):
            a, b = max(i, j), min(i, j)
            misfit[i] -= (matrices[CURVATURE, a, b] + matrices[CORRECTION, a, b]) * step[j]
    excess = dot(misfit, step)
    for i in range(first, size):
        for j in range(first, i + 1):
            matrices[CORRECTION, i, j] += misfit[i] * misfit[j] / excess
    search.kinked = True
    return True


@routine
def blame(model: Model, memory: FitMemory) -> None:
    """After a step that failed, stiffens the parameters that did most to spoil it, for the next few steps.

    Among hundreds there are always a few with wild effects, and those must not shorten everyone's steps.
    """
    vectors, worst, check = memory.vectors, spread(0.0), spread(0.0)
    for i in range(0, vectors.shape[1], WIDTH):
        harm = (load(vectors[NEW_GRADIENT], i) - load(vectors[GRADIENT], i)) * load(vectors[STEP], i)
        # Beyond a negative density, signs mean nothing.
        harm = most(harm, 0.0) if memory.out[0] < 1e300 else most(harm, 0.0 - harm)
        store(vectors[MISFIT], i, harm)
        worst, check = most(harm, worst), check + harm
    for i in range(0, vectors.shape[1] if 0 < total(check) < 1e300 else 0, WIDTH):
        caution, share = load(vectors[CAUTION], i), load(vectors[MISFIT], i) * (1 / largest(worst))
        store(vectors[CAUTION], i, caution + 3.0 * share * (caution + 1.0))


@inlined
def is_cautious(memory: FitMemory) -> bool:
    """Whether `blame` still holds the step back, so that it promises too little."""
    step, held = memory.vectors[STEP], spread(0.0)
    for i in range(0, len(step), WIDTH):
        held += load(memory.vectors[CAUTION], i) * load(step, i) * load(step, i)
    return bool(total(held) > 0.3 * abs(memory.search.bend) + 1e-14)


@inlined
def factorise_curvature(model: Model, memory: FitMemory) -> None:
    """Drops the correction, and then adds damping, until the matrix is positive definite."""
    search, matrices = memory.search, memory.matrices
    first, size, curvature = search.first, model.structure.dense, matrices[CURVATURE]
    damping = least_damping(search.nll)
    if has_rows(memory):
        eliminate(model, memory)
    elif search.expected:
        curvature = model.information
    for attempt in range(40):
        corrected = search.corrected
        for i in range(first, size):
            for j in range(first, i + 1):
                matrices[FACTOR, i, j] = curvature[i, j] + (matrices[CORRECTION, i, j] if corrected else 0.0)
            # On a straight NLL, a free step of millions would cost the constraints their digits.
            steep = 1e-3 * min(abs(memory.vectors[GRADIENT, i]), 1e3)
            matrices[FACTOR, i, i] += damping + steep + 1e-12 * abs(curvature[i, i])
        if factorise(matrices[FACTOR], first, size):
            break
        if corrected:
            # Along a valley the correction is negative; keep as much of it as the matrix can bear.
            search.corrected = attempt < 3
            _fade(model, memory)
        else:
            damping *= 10


@inlined
def apply_inverse(model: Model, memory: FitMemory, x: Floats) -> None:
    """Replaces x by H⁻¹x."""
    if memory.search.restoring:
        return
    if has_rows(memory):
        _apply_inverse_with_rows(model, memory, x)
    else:
        solve(memory.matrices[FACTOR], memory.search.first, model.structure.dense, x)


@routine
def _apply_inverse_with_rows(model: Model, memory: FitMemory, x: Floats) -> None:
    unwind(memory, x)
    reduce(model, memory, x)
    solve(memory.matrices[FACTOR], memory.search.first, model.structure.dense, x)
    substitute(model, memory, x)
    rewind(memory, x)


@inlined
def change_of_slope_in_s(model: Model, memory: FitMemory) -> float:
    """Over the whole of the step."""
    if has_rows(memory):
        return bend_of_s(model, memory)
    change = 0.0
    for i in range(model.structure.dense):
        change += memory.matrices[CURVATURE, i, 0] * memory.vectors[STEP, i]
    return change
