"""The fit to one toy: Gauss-Newton steps with a secant correction, bounds, guards and a line search."""

from __future__ import annotations

import math

from ..arrays import Floats
from .curvature import factorise_curvature, lagrangian, stiffen, take
from .guards import set_guards
from .jit import inlined, larger, routine
from .native import Data, FitMemory, Model, evaluate
from .step import (
    CURVATURE,
    FACTOR,
    GRADIENT,
    OLD_GRADIENT,
    ROOM_ABOVE,
    ROOM_BELOW,
    STEP,
    TRIAL,
    find_step,
)

# How a fit begins: from near its minimum; from the model's start values, with the kernel's output
# for them already in memory (their expected curvature makes a far better first step than the
# observed one); or as a second try.
WARM, COLD, RETRY = range(3)


@routine
def minimise(
    model: Model, data: Data, memory: FitMemory, values: Floats, first: int, begin: int, lowest: float
) -> float:
    """Moves `values[first:]` to the minimum, and returns the NLL there.

    The NLL is infinite if no values make the density non-negative, and NaN if the fit failed.
    Afterwards `vectors[GRADIENT, 0]` is the derivative with respect to s, per natural step.
    """
    vectors, matrices, out, size = memory.vectors, memory.matrices, memory.out, len(values)
    trial = vectors[TRIAL]
    for i in range(size):
        trial[i] = values[i]
    # Looking for dips costs about as much as an evaluation, so it waits until one is likely.
    guarded, corrected, kinked = begin == RETRY, False, False
    accepted, radius, length = 0, 2.0 if begin == RETRY else 16.0, 1.0
    nll = merit = descent = violation = 0.0
    weight = 1.0
    for evaluation in range(600 if begin == RETRY else 150):
        if evaluation > 0 or begin != COLD:
            evaluate(model, model.fit, trial, data, out)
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
        rise = out[0] + weight * violation - merit
        expected = accepted == 0 and begin == COLD
        if accepted == 0 or (finite and rise <= 1e-4 * length * descent + 1e-14 * abs(merit)):
            nll = out[0]
            _set_room(model, vectors)
            corrected = take(model, memory, first, length, accepted > 2, corrected, guarded, kinked)
            for i in range(size):
                values[i] = trial[i]
            accepted += 1
        elif finite and accepted > 2 and stiffen(model, memory, first, length, corrected):
            corrected = kinked = True
            violation = set_guards(model, memory, values) if guarded else 0.0
        else:
            shrink = 0.5 * length * descent / (length * descent - rise) if finite else 0.3
            length *= min(max(shrink, 0.1), 0.5)
            if -length * descent < 1e-3 * model.tolerance:
                # At the limit of rounding no step helps, though little is to be gained.
                return nll if -descent < (1e-2 if begin == RETRY else 1e-3) else math.nan
            _advance(model, vectors, values, length)
            continue
        while True:
            corrected = factorise_curvature(
                model.information if expected else matrices[CURVATURE], memory, first, corrected
            )
            force = find_step(memory, first, guarded)
            if math.isnan(force):
                return math.inf if first == 1 and violation > 0 else math.nan
            slope, bend, longest = _along_step(memory, first)
            # A statistic needs only relative precision, so a fit far above the `lowest` NLL may end sooner.
            tolerance = model.tolerance * min(larger(4 * (nll - lowest), 1.0), 20.0)
            done = not expected and max(abs(slope), bend) < 2 * tolerance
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
        lagrangian(memory, first, guarded, OLD_GRADIENT)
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
