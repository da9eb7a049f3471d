"""The compiled loop: draw a toy, weight it, fit it."""

from __future__ import annotations

import math

from ..arrays import Array, Floats
from .fits import analyse
from .jit import Entry
from .native import SPARE, TRUE, Data, FitMemory, Model, ToyMemory, copy
from .randomness import start_stream
from .recipe import FAILED, REDRAWN, Recipe, Toys
from .sampling import DRAWN_AGAIN, NO_ROOM, UNDEFINED, draw_data, draw_nuisances
from .weights import set_weights


@Entry
def make_toys(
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
