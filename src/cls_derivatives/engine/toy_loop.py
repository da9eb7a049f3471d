"""The compiled loop: draw a toy, weight it, fit it."""

from __future__ import annotations

import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numba

from ..arrays import Array, Floats
from .fits import analyse
from .jit import OPTIONS, checksum, routine
from .native import SPARE, TRUE, Data, FitMemory, Model, ToyMemory, copy
from .randomness import start_stream
from .recipe import FAILED, REDRAWN, Recipe, Toys
from .sampling import DRAWN_AGAIN, NO_ROOM, UNDEFINED, draw_data, draw_nuisances
from .views import light
from .weights import set_weights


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
            copy(recipe.truth[toys.point[t]], values)
            factor = draw_nuisances(recipe.priors, model.parameters, toy.random, values, toy.values[SPARE])
            outcome = draw_data(model, offsets, recipe.frequentist, toys.point[t], values, data, toy)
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
        analyse(model, recipe.tested, data, memory, toy, toys, t)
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


_MODULES = (
    "jit views lanes native randomness cholesky elimination secants curvature step guards minimiser fits "
    "sampling weights recipe"
)
_FILES = [Path(__file__).with_name(f"{name}.py") for name in _MODULES.split()]
#: A checksum of everything else that goes into the compiled loop.
SOURCES = checksum(_FILES)
run_toys = _compile(SOURCES)
