"""The fits that one data set needs: without signal, with s free, and at each tested s.

They start from the same values for every data set, so equal data give equal statistics.
"""

# mypy: disable-error-code="misc"
from __future__ import annotations

import math

from ...arrays import Floats
from ...compiler.jit import inlined, routine
from ..native import (
    BEST,
    DIRECTION,
    PROBE,
    SPARE,
    ZERO,
    Data,
    FitMemory,
    Model,
    ToyMemory,
    copy,
    evaluate,
    has_rows,
)
from ..sampling.randomness import normal, start_stream
from ..spec import FAILED, FEW_PARAMETERS, RETRIED, Toys, ToySpec
from .multistart import fit_from_dips, lowest_minimum
from .newton import COLD, NEAR, RETRY, WARM, minimise

_RETRIES = 4
#: An NLL above the first means a million events. A slope per natural step below the second is then the sign
#: of a prior that is far wider than the counting error.
_MANY_EVENTS, _GENTLE = 1e7, 0.02
#: A fit that ends this many natural steps from its guess is taken to be in another minimum.
_JUMP = 2.0
#: Rough fits of a large model look beyond turning points only at every so many values of s, and at the
#: last. What they find there is followed back.
_EVERY = 4


@routine
def analyse(
    model: Model, spec: ToySpec, data: Data, memory: FitMemory, toy: ToyMemory, toys: Toys, t: int
) -> None:
    """Fills row `t` of `toys`. The fitted values stay in `toy`."""
    tested, search = spec.tested, memory.search
    search.strayed, search.both_sides = False, spec.both_sides
    search.multistart = spec.thorough and len(model.starts.parameter) > 0
    _fit_without_signal(model, data, memory, toy, toys, t)
    _fit_freely(model, data, memory, toy, toys, t)
    for sign in (1, -1):
        _fit_along(model, tested, sign, data, memory, toy, toys, t)
    if search.multistart:
        _look_for_peaks(model, data, memory, toy, toys, t)
    _look_for_lower_minimum(model, tested, data, memory, toy, toys, t)
    toys.best_fit[t] = toy.values[BEST, 0]
    failed = not math.isfinite(toys.nll_best[t] + toys.nll_zero[t])
    for k in range(len(tested)):
        failed |= math.isnan(toys.profile[t, k])
    toys.status[t] |= FAILED if failed else 0


@inlined
def _fit_without_signal(
    model: Model, data: Data, memory: FitMemory, toy: ToyMemory, toys: Toys, t: int
) -> None:
    start, zero = model.parameters[3], toy.values[ZERO]
    copy(start, zero)
    evaluate(model, model.fit, start, data, memory.out)
    if not has_rows(memory):
        copy(memory.out, toy.at_start)
    toys.nll_zero[t] = _fit(model, data, memory, toy, toys, t, zero, 1, COLD, math.inf)
    toys.score[t] = -memory.search.slope_in_s / model.parameters[2, 0]


@inlined
def _fit_freely(model: Model, data: Data, memory: FitMemory, toy: ToyMemory, toys: Toys, t: int) -> None:
    start, step, best, begin = model.parameters[3], model.parameters[2, 0], toy.values[BEST], COLD
    # With many parameters, most of the way to the minimum is the same as without signal.
    copy(toy.values[ZERO] if has_rows(memory) and math.isfinite(toys.nll_zero[t]) else start, best)
    if toys.score[t] * step > 1e6 or (start[0] == 0 and not model.linear and toys.score[t] >= 0):
        # From s = 0, an event that the background cannot make would only let each step double s,
        # and a rate that goes as s² would give no step at all.
        best[0], begin = min(step, model.parameters[1, 0]), WARM
        if not (model.linear or has_rows(memory)) and len(best) > 1:
            _climb(model, data, memory, best)
    elif abs(toys.score[t] * step) < _GENTLE and _MANY_EVENTS < abs(toys.nll_zero[t]) < math.inf:
        copy(toy.values[ZERO], best)
        _follow_valley(model, data, memory, best, toy.guess, -toys.score[t])
        begin = WARM
    elif has_rows(memory):
        evaluate(model, model.fit, best, data, memory.out)
    else:
        copy(toy.at_start, memory.out)
    toys.nll_best[t] = _fit(model, data, memory, toy, toys, t, best, 0, begin, math.inf)


@routine
def _climb(model: Model, data: Data, memory: FitMemory, values: Floats) -> None:
    """Closes in on a positive ŝ by fits at fixed s.

    Where the signal is not linear in s, a wide prior makes a curved valley, along which free steps crawl.
    """
    low, high, before = 0.0, math.inf, math.inf
    for tries in range(50):
        nll = minimise(model, data, memory, values, 1, WARM, math.inf)
        s, slope = values[0], memory.search.slope_in_s / model.parameters[2, 0]
        if math.isnan(nll) or (not abs(nll - before) > 1e-4 and (high < math.inf or tries > 30)):
            return
        low, high, before = s if slope < 0 else low, high if slope < 0 else s, nll
        values[0] = min(2 * low, model.parameters[1, 0]) if math.isinf(high) else (low + high) / 2


@routine
def _follow_valley(
    model: Model, data: Data, memory: FitMemory, values: Floats, trial: Floats, slope: float
) -> None:
    """Moves a fit at fixed s, where the NLL has this `slope`, to ŝ: outwards, then by the secant method.

    With millions of events and a wide prior, the valley is too narrow and curved for free steps.
    """
    step, bracketed = model.parameters[2, 0], False
    move = -math.copysign(step, slope)
    for _ in range(30):
        copy(values, trial)
        trial[0] = min(max(values[0] + move, model.parameters[0, 0]), model.parameters[1, 0])
        move = trial[0] - values[0]
        if move == 0 or not math.isfinite(minimise(model, data, memory, trial, 1, WARM, math.inf)):
            return
        copy(trial, values)
        before, slope = slope, memory.search.slope_in_s / step
        bracketed |= before * slope <= 0
        move *= min(max(slope / (before - slope), -1.0), 4.0) if bracketed else 4.0
        if bracketed and not abs(move * slope) > 0.1 * model.tolerance:
            return


@inlined
def _fit_along(
    model: Model, tested: Floats, sign: int, data: Data, memory: FitMemory, toy: ToyMemory, toys: Toys, t: int
) -> None:
    """The tested values above the start, or below it, outwards.

    Each fit starts on a parabola through the last three, held as divided differences.
    """
    zero, best, direction, bend = toy.values[ZERO], toy.values[BEST], toy.values[DIRECTION], toy.values[SPARE]
    origin, step, size, path = model.parameters[3, 0], model.parameters[2, 0], len(zero), toy.path
    moved = best[0] - origin
    before, stride = zero, -moved if abs(moved) > 0.3 * step else math.nan
    height, search, both_sides, count = toys.nll_zero[t], memory.search, memory.search.both_sides, 0
    for i in range(size):
        bend[i] = 0.0
        direction[i] = (best[i] - zero[i]) / moved if abs(moved) > 0.3 * step else 0.0
    for n in range(len(tested)):
        k = n if sign > 0 else len(tested) - 1 - n
        if tested[k] == origin:
            copy(zero, path[k])
            toys.profile[t, k] = toys.nll_zero[t]
        if (tested[k] - origin) * sign <= 0:
            continue
        distance = tested[k] - before[0]
        span = distance + stride
        for i in range(size):
            guess = before[i] + distance * (direction[i] + (bend[i] * span if bend[i] else 0.0))
            path[k, i] = guess if model.parameters[0, i] < guess < model.parameters[1, i] else before[i]
        path[k, 0] = tested[k]
        begin = _check_guess(model, data, memory, path[k], before, height, toys.nll_best[t])
        copy(path[k], toy.guess)
        count += 1
        due = count % _EVERY == 0 or n == len(tested) - 1 or model.tolerance < 1e-6 or size <= FEW_PARAMETERS
        search.both_sides, search.switched = both_sides and due, False
        toys.profile[t, k] = _fit(model, data, memory, toy, toys, t, path[k], 1, begin, toys.nll_best[t])
        search.both_sides = both_sides
        if search.switched or (has_rows(memory) and _has_jumped(model, toy.guess, path[k])):
            _follow_back(model, tested, k, sign, data, memory, toy, toys, t)
        if math.isfinite(toys.profile[t, k]) and abs(distance) > 0.01 * step:
            for i in range(size):
                slope = (path[k, i] - before[i]) / distance
                bend[i] = (slope - direction[i]) / span if abs(span) > 0.3 * abs(distance) else 0.0
                direction[i] = slope
            before, stride, height = path[k], distance, toys.profile[t, k]


@inlined
def _check_guess(
    model: Model, data: Data, memory: FitMemory, guess: Floats, before: Floats, height: float, lowest: float
) -> int:
    """Where fits have jumped between minima, the parabola is wild: then the guess becomes the fit `before`.

    `height` is the NLL of that fit. Returns how the next one begins.
    """
    evaluate(model, model.fit, guess, data, memory.out)
    # In standard deviations from the best fit, if no nuisance parameter followed s.
    far = math.sqrt(2 * abs(height - lowest)) + abs(guess[0] - before[0]) / model.parameters[2, 0]
    if memory.out[0] < lowest + far * far + 3:
        return NEAR
    for i in range(1, len(guess)):
        guess[i] = before[i]
    return WARM


@inlined
def _has_jumped(model: Model, guess: Floats, fitted: Floats) -> bool:
    jumped = False
    for i in range(len(guess)):
        jumped |= abs(fitted[i] - guess[i]) > _JUMP * model.parameters[2, i]
    return jumped


@inlined
def _follow_back(
    model: Model,
    tested: Floats,
    k: int,
    sign: int,
    data: Data,
    memory: FitMemory,
    toy: ToyMemory,
    toys: Toys,
    t: int,
) -> None:
    """The k-th fit has found another minimum. It may be the lower one at the values of s before, too."""
    values, origin = toy.guess, model.parameters[3, 0]
    copy(toy.path[k], values)
    nll = math.nan
    while values[0] != origin:
        k -= sign
        listed = 0 <= k < len(tested) and (tested[k] - origin) * sign >= 0
        values[0] = tested[k] if listed else origin
        nll = minimise(model, data, memory, values, 1, WARM, toys.nll_best[t])
        if memory.search.multistart and memory.search.both_sides and math.isfinite(nll):
            nll = lowest_minimum(model, data, memory, toy, values, 1, nll, toys.nll_best[t])
        if not nll < (toys.profile[t, k] if listed else toys.nll_zero[t]) - 10 * model.tolerance - 1e-4:
            return
        if listed:
            toys.profile[t, k] = nll
            copy(values, toy.path[k])
    toys.nll_zero[t], toys.score[t] = nll, -memory.search.slope_in_s / model.parameters[2, 0]
    copy(values, toy.values[ZERO])


@inlined
def _look_for_peaks(model: Model, data: Data, memory: FitMemory, toy: ToyMemory, toys: Toys, t: int) -> None:
    """Where a peak can move, the free fit looks everywhere for an excess, and for a deficit."""
    step, best = model.parameters[2, 0], toy.values[BEST]
    for entry in range(len(model.starts.turn)):
        for s in (min(step, model.parameters[1, 0]), max(-step, model.safe, model.parameters[0, 0])):
            if s != 0 and math.isnan(model.starts.turn[entry]):
                copy(toy.values[ZERO], toy.values[PROBE])
                toy.values[PROBE, 0], nll, zero = s, toys.nll_best[t], toys.nll_zero[t]
                toys.nll_best[t] = fit_from_dips(
                    model, data, memory, toy, entry, best, 0, nll, zero, math.inf
                )


@inlined
def _look_for_lower_minimum(
    model: Model, tested: Floats, data: Data, memory: FitMemory, toy: ToyMemory, toys: Toys, t: int
) -> None:
    """The free fit goes on from a fit at fixed s that ended lower than it did, or if it failed."""
    lowest, values = toys.nll_zero[t], toy.values[ZERO]
    for k in range(len(tested)):
        if toys.profile[t, k] < lowest and model.parameters[0, 0] <= tested[k] <= model.parameters[1, 0]:
            lowest, values = toys.profile[t, k], toy.path[k]
    if lowest < toys.nll_best[t] - 10 * model.tolerance or math.isnan(toys.nll_best[t]):
        copy(values, toy.values[BEST])
        toys.nll_best[t] = _fit(model, data, memory, toy, toys, t, toy.values[BEST], 0, WARM, math.inf)


@routine
def _fit(
    model: Model,
    data: Data,
    memory: FitMemory,
    toy: ToyMemory,
    toys: Toys,
    t: int,
    values: Floats,
    first: int,
    begin: int,
    lowest: float,
) -> float:
    """The NLL at the lowest minimum, or NaN. A failed fit goes on from where it gave up, then elsewhere."""
    search, reached = memory.search, math.inf
    for attempt in range(1 + _RETRIES):
        if attempt > 1:
            _scatter(model, toy, values, first, attempt - 2)
        strayed = search.strayed
        nll = minimise(model, data, memory, values, first, RETRY if attempt else begin, lowest)
        # A minimum above what a failed try had reached is the wrong one.
        if nll <= reached + 0.01:
            if search.multistart and math.isfinite(nll):
                nll = lowest_minimum(model, data, memory, toy, values, first, nll, lowest)
            return nll
        if strayed == search.strayed:
            toys.status[t] |= RETRIED
            feasible = search.accepted > 0 and search.guarded and search.violation < 1e-9
            reached = min(reached, search.nll if feasible else math.inf)
    return math.nan


@inlined
def _scatter(model: Model, toy: ToyMemory, values: Floats, first: int, width: int) -> None:
    """Around the start values, by a stream that is the same for every fit."""
    for i in range(len(toy.random)):
        toy.random[i] = 0
    start_stream(toy.random, toy.random, width)
    for i in range(first, len(values)):
        scattered = model.parameters[3, i] + width * normal(toy.random) * model.parameters[2, i]
        values[i] = min(max(scattered, model.parameters[0, i]), model.parameters[1, i])
