"""One fit: start, propose a step, test for the end, and accept the step or shorten it."""

# mypy: disable-error-code="misc"
from __future__ import annotations

import math

from ...arrays import Floats
from ...compiler.jit import inlined, routine
from ...compiler.lanes import (
    WIDTH,
    clear,
    if_less,
    largest,
    least,
    load,
    most,
    set_multiple,
    spread,
    store,
    total,
)
from ..native import (
    CAUTION,
    GRADIENT,
    NEW_GRADIENT,
    OLD_GRADIENT,
    POSITION,
    ROOM_ABOVE,
    ROOM_BELOW,
    STEP,
    TRIAL,
    Data,
    FitMemory,
    Model,
    copy,
    evaluate,
    has_rows,
    point_at,
)
from .curvature import (
    blame,
    change_of_slope_in_s,
    factorise_curvature,
    is_cautious,
    lagrangian,
    learn,
    stiffen,
)
from .positivity import has_negative_row, set_guards
from .step import find_step

# How a fit begins: as a second try; from near its minimum; or, with the kernel's output for its values
# already in memory, from near or from afar. From afar, the expected curvature makes a far better first
# step than the observed one.
RETRY, WARM, NEAR, COLD = range(4)
#: From this far below zero, in units of the typical density, the way back is worse than a new start.
_FAR_BELOW = 0.5
_PATIENCE = 20


@routine
def minimise(
    model: Model, data: Data, memory: FitMemory, values: Floats, first: int, begin: int, lowest: float
) -> float:
    """Moves `values[first:]` to the minimum, and returns the NLL there.

    The NLL is infinite if no values make the density non-negative, and NaN if the fit failed.
    If it failed because it `strayed`, the values are unchanged.
    Afterwards `memory.search.slope_in_s` is that at the minimum.
    """
    search, nll = memory.search, math.nan
    _reset(model, memory, values, first, begin)
    if not _start(model, data, memory, begin >= NEAR):
        return math.inf if set_guards(model, memory, TRIAL) > 0 else math.nan
    while search.evaluations < (600 if begin == RETRY else 150):
        strayed = search.strayed
        if not _propose(model, memory, lowest):
            if search.strayed and not strayed:
                return math.nan
            nll = math.inf if first == 1 and search.violation > 0 else math.nan
            break
        if _is_done(model, memory, lowest):
            nll = _finish(model, memory)
            break
        if not _accept_or_shorten(model, data, memory):
            # At the limit of rounding no step helps, though little is to be gained.
            nll = search.nll if -_descent(memory) < (1e-2 if begin == RETRY else 1e-3) else math.nan
            break
        if search.nll > search.rival and _is_hopeless(model, memory):
            nll = math.inf
            break
        if _is_crawling(model, memory):
            nll = search.nll
            break
    copy(point_at(model, memory, POSITION), values)
    return nll


@inlined
def _reset(model: Model, memory: FitMemory, values: Floats, first: int, begin: int) -> None:
    search, order = memory.search, model.structure.order
    for i in range(len(order)):
        memory.vectors[TRIAL, i] = values[order[i]]
    clear(memory.vectors[CAUTION])
    search.first, search.evaluations, search.accepted, search.secants = first, 0, 0, 0
    search.guarded, search.expected = begin == RETRY or search.strayed, begin == COLD
    search.corrected = search.kinked = False
    search.checked_at, search.checked_nll = 0, math.inf
    search.violation, search.weight, search.radius = 0.0, 1.0, 2.0 if begin == RETRY else 16.0


@inlined
def _start(model: Model, data: Data, memory: FitMemory, evaluated: bool) -> bool:
    """Accepts the first values at which the NLL is finite. False if none were found."""
    search = memory.search
    while not _try(model, data, memory, evaluated):
        search.guarded, evaluated = True, False
        if search.evaluations > 21 or not _restore(model, memory):
            return False
    _accept(model, memory)
    return True


@inlined
def _propose(model: Model, memory: FitMemory, lowest: float) -> bool:
    """Finds a step. False if none keeps within the bounds and the guards, or if the fit has just strayed."""
    search = memory.search
    while True:
        factorise_curvature(model, memory)
        if not find_step(model, memory):
            return False
        if not search.guarded and _needs_guards(model, memory, lowest):
            search.guarded, search.strayed = True, search.violation > _FAR_BELOW and search.accepted > 1
            if search.strayed:
                return False
            continue
        if has_rows(memory) and _is_done(model, memory, lowest) and is_cautious(memory):
            set_multiple(memory.vectors[CAUTION], 0.1, memory.vectors[CAUTION])
            continue
        search.weight = max(1.3 * search.force, (search.weight + 1.3 * search.force) / 2, 1.0)
        if not search.expected or -_descent(memory) >= 2 * model.tolerance:
            return True
        # Nothing to gain from the first step; look again with the observed curvature.
        search.expected = False


@inlined
def _needs_guards(model: Model, memory: FitMemory, lowest: float) -> bool:
    """If so, they are set."""
    search = memory.search
    s = memory.vectors[POSITION, 0] + memory.vectors[STEP, 0] * model.structure.step[0]
    near = search.first == 0 and s < model.safe
    due = search.accepted % 6 == 0 or _is_done(model, memory, lowest)
    unseen = len(model.structure.other_channels) > 0 and due and (s < 0 or model.signed)
    if near or unseen or has_negative_row(memory):
        search.violation = set_guards(model, memory, POSITION)
    return near or search.violation > 0


@inlined
def _is_done(model: Model, memory: FitMemory, lowest: float) -> bool:
    search = memory.search
    # A statistic needs only relative precision, so a fit far above the `lowest` NLL may end sooner.
    # Hundreds of parameters leave flat stretches, though, on which it must not end.
    tolerance = model.tolerance * min(most(4 * (search.nll - lowest), 1.0), 3.0 if has_rows(memory) else 20.0)
    return not search.expected and max(abs(search.slope), search.bend) < 2 * tolerance


@inlined
def _is_crawling(model: Model, memory: FitMemory) -> bool:
    """Along a kink or an endless valley, steps never stop promising. Then what many have gained counts."""
    search = memory.search
    if search.evaluations < search.checked_at + 25:
        return False
    gain, search.checked_nll, search.checked_at = (
        search.checked_nll - search.nll,
        search.nll,
        search.evaluations,
    )
    return abs(gain) < max(model.tolerance, 1e-4) and -_descent(memory) < 1e-2


@inlined
def _is_hopeless(model: Model, memory: FitMemory) -> bool:
    """Whether a multi-start is falling back into the known minimum, or has long stayed above it."""
    search = memory.search
    distance = abs(point_at(model, memory, POSITION)[search.rival_parameter] - search.rival_at)
    return distance < search.rival_reach or search.evaluations > _PATIENCE


@inlined
def _finish(model: Model, memory: FitMemory) -> float:
    """Takes the last step unseen, and adds what it should gain."""
    search = memory.search
    _advance(model, memory, POSITION, 1.0)
    search.slope_in_s += change_of_slope_in_s(model, memory)
    return search.nll + search.slope + search.bend / 2


@inlined
def _accept_or_shorten(model: Model, data: Data, memory: FitMemory) -> bool:
    """Moves along the step, or learns why not. False if no part of the step helps."""
    search, descent = memory.search, _descent(memory)
    merit = search.nll + search.weight * search.violation
    _limit_length(memory)
    lagrangian(memory, OLD_GRADIENT)
    search.expected, violation = False, search.violation
    while True:
        _advance(model, memory, TRIAL, search.length)
        finite = _try(model, data, memory, False)
        rise = memory.out[0] + search.weight * search.violation - merit
        if finite and rise <= 1e-4 * search.length * descent + 1e-14 * abs(merit):
            _accept(model, memory)
            return True
        search.violation = violation
        if finite and search.accepted > 2 and stiffen(model, memory):
            _return(model, data, memory)
            return True
        if has_rows(memory):
            blame(model, memory)
        shrink = 0.5 * search.length * descent / (search.length * descent - rise) if finite else 0.3
        search.length *= min(most(shrink, 0.1), 0.5)
        if not -search.length * descent >= 1e-3 * model.tolerance:
            return False


@inlined
def _descent(memory: FitMemory) -> float:
    """The slope along the step of the NLL with the penalty for a negative density."""
    return memory.search.slope - memory.search.weight * memory.search.violation


@inlined
def _limit_length(memory: FitMemory) -> None:
    search, step, longest = memory.search, memory.vectors[STEP], spread(0.0)
    for i in range(0, len(step), WIDTH):
        longest = most(longest, most(load(step, i), 0.0 - load(step, i)))
    search.length = min(1.0, search.radius / largest(longest))
    search.radius *= 3.0 if search.length < 1 else 1.0


@inlined
def _advance(model: Model, memory: FitMemory, row: int, length: float) -> None:
    """Sets `vectors[row]` to the position plus this share of the step."""
    structure, vectors = model.structure, memory.vectors
    for i in range(0, vectors.shape[1], WIDTH):
        here, step = load(vectors[POSITION], i), load(vectors[STEP], i)
        moved = here + length * step * load(structure.step, i)
        moved = least(most(moved, load(structure.lower, i)), load(structure.upper, i))
        store(vectors[row], i, if_less(0.0, step * step, moved, here))


@routine
def _try(model: Model, data: Data, memory: FitMemory, evaluated: bool) -> bool:
    """Evaluates the trial values, with their gradient and guards. False unless all is finite there."""
    search, structure, parts = memory.search, model.structure, memory.parts
    if not evaluated:
        evaluate(model, model.fit, point_at(model, memory, TRIAL), data, memory.out)
    search.evaluations += 1
    free, zeros = structure.free[search.first], spread(0.0)
    for i in range(0, len(free), WIDTH):
        gradient = if_less(0.0, load(free, i), load(parts.gradient, i) * load(structure.step, i), 0.0)
        store(memory.vectors[NEW_GRADIENT], i, gradient)
        zeros += gradient * 0.0
    check = memory.out[0] + total(zeros)
    for i in range(search.first, structure.dense):
        check += parts.block[i, i] * 0.0
    if search.guarded and math.isfinite(check):
        search.violation = set_guards(model, memory, TRIAL)
    return math.isfinite(check)


@routine
def _accept(model: Model, memory: FitMemory) -> None:
    search = memory.search
    search.nll, search.slope_in_s = memory.out[0], memory.parts.gradient[0] * model.structure.step[0]
    set_multiple(memory.vectors[GRADIENT], 1.0, memory.vectors[NEW_GRADIENT])
    _stand_on_trial(model, memory)
    learn(model, memory)
    search.accepted += 1


@inlined
def _stand_on_trial(model: Model, memory: FitMemory) -> None:
    structure, vectors = model.structure, memory.vectors
    for i in range(0, vectors.shape[1], WIDTH):
        here, per_step = load(vectors[TRIAL], i), load(structure.per_step, i)
        free = load(structure.free[memory.search.first], i)
        store(vectors[POSITION], i, here)
        store(vectors[ROOM_BELOW], i, if_less(0.0, free, (load(structure.lower, i) - here) * per_step, -1.0))
        store(vectors[ROOM_ABOVE], i, if_less(0.0, free, (load(structure.upper, i) - here) * per_step, 1.0))


@inlined
def _return(model: Model, data: Data, memory: FitMemory) -> None:
    """Brings back the rows and the guards of the position, which a trial has overwritten."""
    if has_rows(memory):
        evaluate(model, model.fit, point_at(model, memory, POSITION), data, memory.out)
    if memory.search.guarded:
        set_guards(model, memory, POSITION)


@routine
def _restore(model: Model, memory: FitMemory) -> bool:
    """Moves the trial values the shortest way to where the density is positive."""
    guards = memory.guards
    if not set_guards(model, memory, TRIAL) > 0:
        return False
    for r in range(len(guards.value)):
        if guards.value[r] < 0:
            guards.value[r] = 1.01 * guards.value[r] - 1e-3
    _stand_on_trial(model, memory)
    clear(memory.vectors[GRADIENT])
    memory.search.restoring = True
    found = find_step(model, memory)
    memory.search.restoring = False
    if found:
        _advance(model, memory, TRIAL, 1.0)
    return found
