"""The fit to one toy: Gauss-Newton steps with a secant correction, bounds, guards and a line search."""

from __future__ import annotations

import math

from ..arrays import Floats
from .guards import set_guards
from .jit import inlined, routine
from .native import Data, FitMemory, Model, evaluate
from .step import (
    CORRECTION,
    CURVATURE,
    FACTOR,
    GRADIENT,
    MISFIT,
    OLD_GRADIENT,
    ROOM_ABOVE,
    ROOM_BELOW,
    STEP,
    TRIAL,
    factorise,
    find_step,
)

# How a fit begins: from near its minimum; from the model's start values, with the kernel's output
# for them already in memory (their expected curvature makes a far better first step than the
# observed one); or as a second try.
WARM, COLD, RETRY = range(3)
#: Keeps a parameter on which nothing depends from making the curvature singular.
_DAMPING = 1e-6


@routine
def minimise(model: Model, data: Data, memory: FitMemory, values: Floats, first: int, begin: int) -> float:
    """Moves `values[first:]` to the minimum, and returns the NLL there.

    The NLL is infinite if no values make the density non-negative, and NaN if the fit failed.
    Afterwards `vectors[GRADIENT, 0]` is the derivative with respect to s, per natural step.
    """
    vectors, matrices, out, size = memory.vectors, memory.matrices, memory.out, len(values)
    trial = vectors[TRIAL]
    for i in range(size):
        trial[i] = values[i]
    # Looking for dips costs about as much as an evaluation, so it waits until one is likely.
    guarded, corrected = begin == RETRY, False
    accepted, radius, length = 0, 2.0 if begin == RETRY else 16.0, 1.0
    nll = merit = descent = violation = 0.0
    weight = 1.0
    for evaluation in range(600 if begin == RETRY else 80):
        if evaluation > 0 or begin != COLD:
            evaluate(model.fit, trial, data, out)
        check = out[0]
        for i in range(first, size):
            check += out[1 + i] * 0.0 + out[1 + size + i * size + i] * 0.0
        finite = math.isfinite(check)
        if not finite and accepted == 0:
            if evaluation > 20 or not _restore(model, memory, first):
                return math.inf if set_guards(model, memory, trial) > 0 else math.nan
            guarded = True
            continue
        if guarded and finite:
            violation = set_guards(model, memory, trial)
        if accepted > 0:
            rise = out[0] + weight * violation - merit
            if not (finite and rise <= 1e-4 * length * descent + 1e-14 * abs(merit)):
                shrink = 0.5 * length * descent / (length * descent - rise) if finite else 0.3
                length *= min(max(shrink, 0.1), 0.5)
                if -length * descent < 1e-3 * model.tolerance:
                    # At a kink, or at the limit of rounding, no step helps though little is to be gained.
                    return nll if -descent < 1e-3 or begin == RETRY else math.nan
                _advance(model, vectors, values, length)
                continue
        nll = out[0]
        corrected = _take(model, memory, first, length, accepted > 2, corrected, guarded)
        for i in range(size):
            values[i] = trial[i]
        expected = accepted == 0 and begin == COLD
        accepted += 1
        while True:
            corrected = _factorise(
                model.information if expected else matrices[CURVATURE], memory, first, corrected
            )
            force = find_step(memory, first, guarded)
            if math.isnan(force):
                return math.inf if first == 1 and violation > 0 else math.nan
            slope, bend, longest = _along_step(memory, first)
            done = not expected and max(abs(slope), bend) < 2 * model.tolerance
            if guarded:
                break
            s = values[0] + vectors[STEP, 0] * model.parameters[2, 0]
            near = first == 0 and s < model.safe
            if not (near or ((done or accepted % 6 == 0) and (s < 0 or model.signed))):
                break
            violation = set_guards(model, memory, values)
            guarded = near or violation > 0
            if not guarded:
                break
        if done:
            _advance(model, vectors, values, 1.0)
            for i in range(size):
                values[i] = trial[i]
                vectors[GRADIENT, 0] += matrices[CURVATURE, i, 0] * vectors[STEP, i]
            return nll + slope + bend / 2
        weight = max(1.3 * force, (weight + 1.3 * force) / 2, 1.0)
        merit, descent = nll + weight * violation, slope - weight * violation
        if expected and -descent < 2 * model.tolerance:
            # Nothing to gain from the first step; look again with the observed curvature.
            begin, accepted = WARM, 0
            continue
        length = min(1.0, radius / longest)
        radius *= 3.0 if length < 1 else 1.0
        _lagrangian(memory, first, guarded, OLD_GRADIENT)
        _advance(model, vectors, values, length)
    return math.nan


@inlined
def _advance(model: Model, vectors: Floats, values: Floats, length: float) -> None:
    for i in range(len(values)):
        moved = values[i] + length * vectors[STEP, i] * model.parameters[2, i]
        if vectors[STEP, i] != 0:
            moved = min(max(moved, model.parameters[0, i]), model.parameters[1, i])
        vectors[TRIAL, i] = moved


@inlined
def _set_room(model: Model, vectors: Floats) -> None:
    for i in range(vectors.shape[1]):
        per_step = 1 / model.parameters[2, i]
        vectors[ROOM_BELOW, i] = (model.parameters[0, i] - vectors[TRIAL, i]) * per_step
        vectors[ROOM_ABOVE, i] = (model.parameters[1, i] - vectors[TRIAL, i]) * per_step


@inlined
def _lagrangian(memory: FitMemory, first: int, guarded: bool, row: int) -> None:
    vectors, guards = memory.vectors, memory.guards
    size = vectors.shape[1]
    for i in range(first, size):
        vectors[row, i] = vectors[GRADIENT, i]
    for r in range(len(guards) if guarded else 0):
        if guards[r, size + 1] > 0:
            for i in range(first, size):
                vectors[row, i] -= guards[r, size + 1] * guards[r, 1 + i]


@inlined
def _take(
    model: Model, memory: FitMemory, first: int, length: float, learn: bool, corrected: bool, guarded: bool
) -> bool:
    """Reads the kernel's output, and learns from the last step what the Gauss-Newton curvature lacks."""
    vectors, matrices, out, scale = memory.vectors, memory.matrices, memory.out, model.parameters[2]
    size = len(scale)
    _set_room(model, vectors)
    for i in range(size):
        vectors[GRADIENT, i] = out[1 + i] * scale[i]
    if learn:
        _lagrangian(memory, first, guarded, MISFIT)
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
    return learn


@inlined
def _factorise(curvature: Floats, memory: FitMemory, first: int, corrected: bool) -> bool:
    """Drops the correction, and then adds damping, until the matrix is positive definite."""
    matrices, size = memory.matrices, len(curvature)
    damping = _DAMPING
    for attempt in range(40):
        for i in range(first, size):
            for j in range(first, i + 1):
                matrices[FACTOR, i, j] = curvature[i, j] + (matrices[CORRECTION, i, j] if corrected else 0.0)
            # Where the NLL is a straight line, a free step of millions would cost the constraints their digits.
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


@inlined
def _along_step(memory: FitMemory, first: int) -> tuple[float, float, float]:
    """g·p, p·H·p and the largest component of p."""
    vectors, factor = memory.vectors, memory.matrices[FACTOR]
    slope = bend = longest = 0.0
    for i in range(first, len(factor)):
        slope += vectors[GRADIENT, i] * vectors[STEP, i]
        longest = max(longest, abs(vectors[STEP, i]))
        total = vectors[STEP, i]
        for k in range(i + 1, len(factor)):
            total += factor[k, i] * vectors[STEP, k]
        bend += total * total / factor[i, i]
    return slope, bend, longest


@routine
def _restore(model: Model, memory: FitMemory, first: int) -> bool:
    """Moves the trial values the shortest way to where the density is positive."""
    vectors, guards = memory.vectors, memory.guards
    size = vectors.shape[1]
    if not set_guards(model, memory, vectors[TRIAL]) > 0:
        return False
    _set_room(model, vectors)
    for i in range(size):
        vectors[GRADIENT, i] = 0.0
        for j in range(size):
            memory.matrices[FACTOR, i, j] = i == j
    for r in range(len(guards)):
        if guards[r, 0] < 0:
            guards[r, 0] = 1.01 * guards[r, 0] - 1e-3
    if math.isnan(find_step(memory, first, True)):
        return False
    _advance(model, vectors, vectors[TRIAL], 1.0)
    return True
