"""Keeps the density from going negative: a probe follows each channel's dip, and the grid checks the end."""

# mypy: disable-error-code="misc"
from __future__ import annotations

import math

from ...arrays import Floats
from ...compiler.jit import inlined, routine
from ...compiler.lanes import WIDTH, least, load, most, smallest, spread, where
from ..kernels.batch import AXES, BESIDE, DENSITY, SLOPES
from ..kernels.layout import VALUE
from ..minimiser.positivity import DEEP
from ..native import AUXILIARY, CompiledModel, ToyMemory, evaluate_at
from .native import Batch, Lanes, evaluate

#: A probe moves at most this many times its reach at once.
STRIDE = 8.0
#: Between the points of the grid the density may be lower by this much, in units of the typical one.
_UNSEEN = 0.03


@inlined
def _first_entry(batch: Batch, probe: int) -> int:
    return len(batch.gradient) + 1 + 2 * AXES * probe


@inlined
def place_probes(batch: Batch) -> None:
    for p in range(len(batch.probes.value)):
        for axis in range(AXES):
            batch.trial[_first_entry(batch, p) + axis] = batch.probes.start[p, axis]
            batch.trial[_first_entry(batch, p) + AXES + axis] = batch.probes.reach[p, axis]


@routine
def set_positivity(model: CompiledModel, batch: Batch) -> Lanes:
    """At the trial values. Returns the worst violation."""
    probes, heeded, worst = batch.probes, batch.state.keeps_positive & batch.state.busy, 0.0
    evaluate(model, probes.function, batch, probes.out)
    for p in range(len(probes.value)):
        found, unit = probes.out[p], probes.per_typical[p]
        for i in range(len(model.free)):
            if not model.free[i]:
                found[SLOPES + i] = 0.0
        lag, deep = 0.0, heeded & (found[DENSITY] * unit < DEEP)
        for axis in range(model.meshes.observables[probes.channel[p]]):
            below, above = found[BESIDE + 2 * axis], found[BESIDE + 2 * axis + 1]
            tilt, bend = (above - below) / 2, above + below - 2 * found[DENSITY]
            x, reach = batch.trial[_first_entry(batch, p) + axis], probes.reach[p, axis]
            vertex = x + reach * least(most(-tilt / bend, -STRIDE), STRIDE)
            vertex = least(most(vertex, probes.lowest[p, axis]), probes.highest[p, axis])
            moves = deep & (bend > 0) & (reach > 0)
            move = (vertex - x) / reach
            lag -= where(moves, move * (tilt + move * bend / 2) * unit, 0.0)
            batch.trial[_first_entry(batch, p) + axis] = where(moves, vertex, x)
        probes.value[p], probes.lag[p] = where(heeded, found[DENSITY] * unit - lag, math.inf), lag
        worst = most(-probes.value[p], worst)
    return worst


@inlined
def probe_after(batch: Batch, p: int, step: Floats, first: int) -> Lanes:
    """A probe's value after a step, to first order."""
    change, found = 0.0, batch.probes.out[p]
    for i in range(first, len(step)):
        change += found[SLOPES + i] * step[i]
    return batch.probes.value[p] + change * batch.probes.per_typical[p]


@routine
def is_nowhere_negative(
    model: CompiledModel, batch: Batch, values: Floats, toy: ToyMemory, lane: int
) -> bool:
    """By the grid, for the values that one toy's fit has ended at. A dip near zero must be the probe's."""
    own, rows, p = toy.values.elsewhere, toy.density, 0
    for i in range(len(own)):
        own[i] = values[i, lane]
    for c in range(len(model.kind)):
        probed = p < len(batch.probes.channel) and batch.probes.channel[p] == c
        if model.kind[c] != AUXILIARY or model.signed:
            evaluate_at(model, model.density[c], own, model.grid[c], model.grid_size, c, rows)
            lowest = _lowest(rows[VALUE], model.per_typical[c], model.grid_size[c])
            watched = probed and lowest > -1e-3 and batch.probes.last[p, lane] < lowest + _UNSEEN / 3
            if not (watched or lowest >= (_UNSEEN if probed else 0.0)):
                return False
        p += probed
    return True


@inlined
def _lowest(density: Floats, unit: Floats, points: int) -> float:
    """Where nothing is expected, as in a gap of the range, there is no dip."""
    lowest = spread(1.0)
    for j in range(points, points + WIDTH):
        density[j] = 0.0
    for j in range(0, points, WIDTH):
        lowest = least(where(load(density, j) == 0, 1.0, load(density, j) * load(unit, j)), lowest)
    return smallest(lowest)
