"""The curvature that a step uses: Gauss and Newton's, plus a correction learnt from the steps so far."""

from __future__ import annotations

from ..arrays import Floats
from .jit import inlined, routine
from .native import FitMemory, Model
from .step import CORRECTION, CURVATURE, FACTOR, GRADIENT, MISFIT, OLD_GRADIENT, STEP, factorise

#: Keeps a parameter on which nothing depends from making the curvature singular.
_DAMPING = 1e-6


@inlined
def lagrangian(memory: FitMemory, first: int, guarded: bool, row: int) -> None:
    vectors, guards = memory.vectors, memory.guards
    size = vectors.shape[1]
    for i in range(first, size):
        vectors[row, i] = vectors[GRADIENT, i]
    for r in range(len(guards) if guarded else 0):
        if guards[r, size + 1] > 0:
            for i in range(first, size):
                vectors[row, i] -= guards[r, size + 1] * guards[r, 1 + i]


@inlined
def take(
    model: Model,
    memory: FitMemory,
    first: int,
    length: float,
    learn: bool,
    corrected: bool,
    guarded: bool,
    kinked: bool,
) -> bool:
    """Reads the kernel's output, and learns from the last step what the Gauss-Newton curvature lacks."""
    vectors, matrices, out, scale = memory.vectors, memory.matrices, memory.out, model.parameters[2]
    size = len(scale)
    for i in range(size):
        vectors[GRADIENT, i] = out[1 + i] * scale[i]
    if kinked:
        # The stiffness fades, in case the minimum does not lie on the kink after all.
        for i in range(first, size if corrected else 0):
            for j in range(first, i + 1):
                matrices[CORRECTION, i, j] *= 0.7
    elif learn:
        lagrangian(memory, first, guarded, MISFIT)
        for i in range(first, size):
            vectors[MISFIT, i] = (vectors[MISFIT, i] - vectors[OLD_GRADIENT, i]) / length
            for j in range(first, size):
                a, b = max(i, j), min(i, j)
                matrices[CORRECTION, a, b] = matrices[CORRECTION, a, b] if corrected else 0.0
                mean = (matrices[CURVATURE, a, b] + out[1 + size + a * size + b] * scale[a] * scale[b]) / 2
                vectors[MISFIT, i] -= (mean + matrices[CORRECTION, a, b]) * vectors[STEP, j]
        overlap = step = 0.0
        for i in range(first, size):
            overlap += vectors[MISFIT, i] * vectors[STEP, i]
            step += vectors[STEP, i] ** 2
        # Powell's symmetric update, which unlike a rank-one update is never large.
        for i in range(first, size):
            for j in range(first, i + 1):
                both = vectors[MISFIT, i] * vectors[STEP, j] + vectors[MISFIT, j] * vectors[STEP, i]
                matrices[CORRECTION, i, j] += (
                    both - overlap / step * vectors[STEP, i] * vectors[STEP, j]
                ) / step
    for i in range(size):
        for j in range(i + 1):
            matrices[CURVATURE, i, j] = out[1 + size + i * size + j] * scale[i] * scale[j]
    return corrected if kinked else learn


@inlined
def factorise_curvature(curvature: Floats, memory: FitMemory, first: int, corrected: bool) -> bool:
    """Drops the correction, and then adds damping, until the matrix is positive definite."""
    matrices, size = memory.matrices, len(curvature)
    damping = _DAMPING
    for attempt in range(40):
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
            corrected = attempt < 3
            for i in range(first, size):
                for j in range(first, i + 1):
                    matrices[CORRECTION, i, j] *= 0.7
        else:
            damping *= 10
    return corrected


@routine
def stiffen(model: Model, memory: FitMemory, first: int, length: float, corrected: bool) -> bool:
    """After a step that overshot, adds the curvature that it met. False if there was little.

    A clipped template puts kinks in the NLL. Shorter steps would zigzag across one and stall; these
    follow it.
    """
    vectors, matrices, size = memory.vectors, memory.matrices, memory.vectors.shape[1]
    excess = known = 0.0
    for i in range(first, size):
        expected = 0.0
        for j in range(first, size):
            a, b = max(i, j), min(i, j)
            matrices[CORRECTION, a, b] = matrices[CORRECTION, a, b] if corrected else 0.0
            expected += (matrices[CURVATURE, a, b] + matrices[CORRECTION, a, b]) * vectors[STEP, j]
        met = (memory.out[1 + i] * model.parameters[2, i] - vectors[GRADIENT, i]) / length
        vectors[MISFIT, i] = met - expected
        excess += vectors[MISFIT, i] * vectors[STEP, i]
        known += expected * vectors[STEP, i]
    # A far larger excess is the wall of a logarithm, which says nothing of the curvature here.
    if not 0.5 * known < excess < 100 * known:
        return False
    for i in range(first, size):
        for j in range(first, i + 1):
            matrices[CORRECTION, i, j] += vectors[MISFIT, i] * vectors[MISFIT, j] / excess
    return True
