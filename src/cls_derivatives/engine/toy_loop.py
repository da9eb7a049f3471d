"""The compiled loop: draw a toy, weight it, fit it."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numba

from ..arrays import Array, Floats
from .jit import OPTIONS, inlined, routine
from .minimiser import COLD, RETRY, WARM, minimise
from .native import BEST, DIRECTION, SPARE, TRUE, ZERO, Data, FitMemory, Model, ToyMemory, evaluate
from .randomness import normal, start_stream
from .recipe import FAILED, REDRAWN, RETRIED, Recipe, Toys
from .sampling import DRAWN_AGAIN, NO_ROOM, UNDEFINED, draw_data, draw_nuisances
from .step import GRADIENT
from .views import light
from .weights import set_weights

_RETRIES = 4


class Job(NamedTuple):
    model: Model
    recipe: Recipe
    offsets: Floats
    data: Data
    memory: FitMemory
    toy: ToyMemory
    key: Array
    numbers: Array
    toys: Toys


@inlined
def _copy(source: Floats, target: Floats) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@routine
def _fit(
    model: Model,
    data: Data,
    memory: FitMemory,
    state: Array,
    values: Floats,
    first: int,
    begin: int,
    lowest: float,
) -> tuple[float, int]:
    """The NLL and the status. A failed fit goes on from where it gave up, then from scattered values."""
    for attempt in range(1 + _RETRIES):
        for i in range(first, len(values) if attempt > 1 else 0):
            scattered = model.parameters[3, i] + (attempt - 2) * normal(state) * model.parameters[2, i]
            values[i] = min(max(scattered, model.parameters[0, i]), model.parameters[1, i])
        nll = minimise(model, data, memory, values, first, RETRY if attempt else begin, lowest)
        if not math.isnan(nll):
            return nll, RETRIED if attempt else 0
    return math.nan, RETRIED | FAILED


@routine
def _analyse(
    model: Model, tested: Floats, data: Data, memory: FitMemory, toy: ToyMemory, toys: Toys, t: int
) -> None:
    """The fits start from the same values for every toy, so equal data give equal statistics."""
    zero, best, direction, path = toy.values[ZERO], toy.values[BEST], toy.values[DIRECTION], toy.path
    start, step, size = model.parameters[3], model.parameters[2, 0], len(zero)
    bend = toy.values[SPARE]
    _copy(start, zero)
    _copy(start, best)
    evaluate(model.fit, start, data, memory.out)
    _copy(memory.out, toy.at_start)
    nll_zero, status = _fit(model, data, memory, toy.random, zero, 1, COLD, math.inf)
    toys.status[t] |= status
    toys.score[t] = -memory.vectors[GRADIENT, 0] / step
    begin = COLD
    if toys.score[t] * step > 1e6 or (start[0] == 0 and not model.linear):
        # From s = 0, an event that the background cannot make would only let each step double s,
        # and a rate that goes as s² would give no step at all.
        best[0], begin = min(step, model.parameters[1, 0]), WARM
    _copy(toy.at_start, memory.out)
    nll_best, status = _fit(model, data, memory, toy.random, best, 0, begin, math.inf)
    toys.status[t] |= status
    lowest, lowest_at, moved = nll_zero, -1, best[0] - start[0]
    for sign in (1, -1):
        # Each fit starts on a parabola through the last three, held as divided differences.
        before, stride = zero, -moved if abs(moved) > 0.3 * step else math.nan
        for i in range(size):
            bend[i] = 0.0
            direction[i] = (best[i] - zero[i]) / moved if abs(moved) > 0.3 * step else 0.0
        for n in range(len(tested)):
            k = n if sign > 0 else len(tested) - 1 - n
            if tested[k] == start[0]:
                _copy(zero, path[k])
                toys.profile[t, k] = nll_zero
            if (tested[k] - start[0]) * sign <= 0:
                continue
            distance = tested[k] - before[0]
            span = distance + stride
            for i in range(size):
                guess = before[i] + distance * (direction[i] + (bend[i] * span if bend[i] else 0.0))
                path[k, i] = guess if model.parameters[0, i] < guess < model.parameters[1, i] else before[i]
            path[k, 0] = tested[k]
            nll, status = _fit(model, data, memory, toy.random, path[k], 1, WARM, nll_best)
            toys.status[t] |= status
            toys.profile[t, k] = nll
            if nll < lowest and model.parameters[0, 0] <= tested[k] <= model.parameters[1, 0]:
                lowest, lowest_at = nll, k
            if math.isfinite(nll) and abs(distance) > 0.01 * step:
                for i in range(size):
                    slope = (path[k, i] - before[i]) / distance
                    bend[i] = (slope - direction[i]) / span if abs(span) > 0.3 * abs(distance) else 0.0
                    direction[i] = slope
                before, stride = path[k], distance
    if lowest < nll_best - 10 * model.tolerance:
        # The free fit stopped in a higher minimum than a fit at fixed s found.
        _copy(zero if lowest_at < 0 else path[lowest_at], best)
        nll_best, status = _fit(model, data, memory, toy.random, best, 0, WARM, math.inf)
        toys.status[t] |= status
    if not math.isfinite(nll_best + nll_zero):
        toys.status[t] |= FAILED
    toys.best_fit[t], toys.nll_best[t], toys.nll_zero[t] = best[0], nll_best, nll_zero


@routine
def _make_toys(
    model: Model,
    recipe: Recipe,
    offsets: Floats,
    data: Data,
    memory: FitMemory,
    toy: ToyMemory,
    key: Array,
    numbers: Array,
    toys: Toys,
) -> int:
    """Makes the toys with these numbers; a negative number stands for `data` as it is.

    Returns how many it made: fewer than asked if one needs more room for its events.
    """
    values = toy.values[TRUE]
    for t in range(len(numbers)):
        start_stream(toy.random, key, numbers[t])
        if numbers[t] >= 0:
            _copy(recipe.truth[toys.point[t]], values)
            factor = draw_nuisances(recipe.priors, model.parameters, toy.random, values, toy.values[SPARE])
            outcome = draw_data(model, offsets, recipe.frequentist, values, data, toy)
            if outcome == NO_ROOM:
                return t
            if outcome == UNDEFINED:
                toys.status[t] = FAILED
                toys.best_fit[t] = toys.nll_best[t] = toys.nll_zero[t] = math.nan
                continue
            toys.status[t] = REDRAWN if outcome == DRAWN_AGAIN else 0
            if recipe.reweight:
                set_weights(model, recipe, values, data, toy, factor, toys.weight[t], toys.weight_slope[t])
                if math.isnan(toys.weight[t, 0]):
                    toys.status[t] |= FAILED
        _analyse(model, recipe.tested, data, memory, toy, toys, t)
    return len(numbers)


def _compile(sources: str) -> Callable[[Job], int]:
    def run(whole: Job) -> int:
        # Numba's cache watches this file alone, but it does key on what a function closes over.
        if len(sources) == 0:
            return 0
        job = light(whole)
        return _make_toys(
            job.model, job.recipe, job.offsets, job.data, job.memory, job.toy, job.key, job.numbers, job.toys
        )

    return numba.njit(cache=True, **OPTIONS)(run)


_MODULES = "jit views native randomness step curvature guards minimiser sampling weights recipe"
_FILES = [Path(__file__).with_name(f"{name}.py") for name in _MODULES.split()]
#: A checksum of everything else that goes into the compiled loop.
SOURCES = hashlib.sha256(b"".join(map(Path.read_bytes, _FILES))).hexdigest()
run_toys = _compile(SOURCES)
