"""Draws one toy: true parameter values, constraint centres and events."""

from __future__ import annotations

import math

from ..arrays import Array, Floats
from ..kernel.quantiles import DEVIATES
from .jit import as_bits, inlined, routine, vectorised
from .lanes import most
from .native import AUXILIARY, EVENTS, Data, Model, ToyMemory, evaluate, evaluate_at, place
from .randomness import fill_uniform, normal, poisson, quantile, uniform
from .recipe import Priors

DRAWN, DRAWN_AGAIN, NO_ROOM, UNDEFINED = range(4)
#: The envelope lies this far above the larger end of each grid cell; the grid is made to suit.
HEADROOM = 1.03
_FIRST, _SECOND = DEVIATES[:2].tolist()


@inlined
def draw_nuisances(priors: Priors, bounds: Floats, state: Array, values: Floats, z: Floats) -> float:
    """Returns the weight that undoes the shifted draws."""
    size = len(priors.drawn)
    while True:
        shifted = priors.shifted_share > 0 and uniform(state) < priors.shifted_share
        inside, exponent = True, 0.0
        for k in range(size):
            z[k] = normal(state) + (priors.shift[k] if shifted else 0.0)
            exponent += priors.shift[k] * (z[k] - priors.shift[k] / 2)
            deviate = 0.0
            # A row has length one, so a one on the diagonal is all that it holds.
            for m in range(k if priors.cholesky[k, k] == 1 else 0, k + 1):
                deviate += priors.cholesky[k, m] * z[m]
            i = priors.drawn[k]
            values[i] = quantile(priors.tables[k], deviate)
            inside &= bounds[0, i] <= values[i] <= bounds[1, i]
        if inside:
            return 1 / (1 + priors.shifted_share * math.expm1(exponent)) if priors.shifted_share else 1.0


@routine
def draw_data(
    model: Model,
    offsets: Floats,
    frequentist: bool,
    point: int,
    values: Floats,
    data: Data,
    memory: ToyMemory,
) -> int:
    channels, outcome = len(model.kind), DRAWN
    evaluate(model, model.means, values, data, memory.means)
    for m in range(len(offsets) if frequentist else 0):
        # Most tables are the unit normal's, and hundreds of them would not stay in the cache.
        z, is_normal = normal(memory.random), offsets[m, 0] == _FIRST and offsets[m, 1] == _SECOND
        data.centres[m] = memory.means[channels + m] - (z if is_normal else quantile(offsets[m], z))
    for c in range(channels):
        if model.kind[c] == AUXILIARY and not frequentist:
            continue
        if model.meshes.observables[c] > 1:
            outcome = max(outcome, _draw_rows(model, c, point, values, data, memory))
            continue
        evaluate_at(model, model.density[c], values, model.grid[c], model.grid_size, c, memory.on_grid[c])
        if model.kind[c] == EVENTS:
            outcome = max(outcome, _draw_events(model, c, values, data, memory))
        else:
            outcome = max(outcome, _draw_counts(model, c, data, memory))
    return outcome


@inlined
def _find_cells(cumulative: Floats, cells: int, total: float, shares: Floats, cell: Array, size: int) -> None:
    """Binary searches side by side and without branches, which the processor could not predict."""
    for i in range(size):
        cell[i] = 0
    while cells > 1:
        half = cells >> 1
        for i in range(size):
            cell[i] += half & ~(as_bits(shares[i] * total - cumulative[cell[i] + half]) >> 63)
        cells -= half


@inlined
def _draw_events(model: Model, c: int, values: Floats, data: Data, memory: ToyMemory) -> int:
    """Thins a Poisson process under a stepped envelope.

    That gives the Poisson count of the density cut at zero, without its integral.
    """
    state, scratch, grid, density = memory.random, memory.scratch, model.grid[c], memory.on_grid[c, 0]
    value, slope, cumulative, height = scratch[0], scratch[1], scratch[2], scratch[3]
    proposed, bar, chance, cell = scratch[4], scratch[5], scratch[6], memory.cell
    x, sensitivity = data.x[c], memory.sensitivity[c]
    cells, wanted, room = model.grid_size[c] - 1, model.fixed_size[c], data.x.shape[1] - 8
    lift = 0.0
    for attempt in range(60):
        total = 0.0
        for j in range(cells):
            height[j] = most(most(density[j], density[j + 1]), 0.0) * HEADROOM + lift + density[j] * 0.0
            cumulative[j] = total
            total += height[j] * (grid[j + 1] - grid[j])
        if not total < 1e12 or (total == 0 and wanted > 0):
            return UNDEFINED
        kept, excess = 0, 0.0
        while True:
            size = poisson(state, total) if wanted < 0 else wanted - kept
            if size > room:
                return NO_ROOM
            fill_uniform(state, proposed, size)
            _find_cells(cumulative, cells, total, proposed, cell, size)
            for i in range(size):
                j = cell[i]
                proposed[i], bar[i] = grid[j] + (proposed[i] * total - cumulative[j]) / height[j], height[j]
            data.sizes[c] = size
            evaluate_at(model, model.density[c], values, proposed, data.sizes, c, scratch)
            fill_uniform(state, chance, size)
            for i in range(size):
                found = value[i]
                if found > bar[i]:
                    excess = max(excess, found - bar[i])
                x[kept], sensitivity[kept] = proposed[i], slope[i] / found
                kept += chance[i] * bar[i] < found
            if kept >= wanted:
                break
        data.sizes[c] = kept
        if excess == 0:
            return DRAWN_AGAIN if attempt else DRAWN
        lift = 2 * (lift + excess)
    return UNDEFINED


@routine
def _set_envelope(model: Model, c: int, lift: float, envelope: Floats) -> float:
    """Above the highest corner of the cell that begins at each point. Returns the events under it."""
    meshes, points, headroom, total = model.meshes, model.grid_size[c], 1.0, 0.0
    density, height, cumulative, volume = envelope[0], envelope[2], envelope[3], meshes.volume[c]
    for axis in range(meshes.observables[c]):
        lower, stride = height if axis else density, meshes.strides[c, axis]
        for j in range(points - stride):
            height[j] = most(lower[j], lower[j + stride])
        headroom *= HEADROOM
    for j in range(points):
        height[j] = most(height[j], 0.0) * headroom + lift if volume[j] > 0 else 0.0
        cumulative[j] = total
        total += height[j] * volume[j] + density[j] * 0.0
    return total


@vectorised
def _copy_rows(source: Floats, target: Floats, size: int) -> None:
    for row in range(2):
        ours, theirs = source[row], target[row]
        for j in range(size):
            theirs[j] = ours[j]


@inlined
def _recall_envelope(model: Model, c: int, values: Floats, memory: ToyMemory, slot: int) -> float:
    """Also sets `on_grid`. Both are made anew unless the last toy in this slot had the same values."""
    envelope, key = memory.envelopes[c, slot], memory.envelope_keys[c, slot]
    known = key[0] > 0
    for i in range(len(values)):
        known &= key[1 + i] == values[i]
        key[1 + i] = values[i]
    if known:
        _copy_rows(envelope, memory.on_grid[c], model.grid_size[c])
    else:
        evaluate_at(model, model.density[c], values, model.grid[c], model.grid_size, c, memory.on_grid[c])
        _copy_rows(memory.on_grid[c], envelope, model.grid_size[c])
        key[0] = _set_envelope(model, c, 0.0, envelope)
    return float(key[0])


@routine
def _draw_rows(model: Model, c: int, point: int, values: Floats, data: Data, memory: ToyMemory) -> int:
    """As `_draw_events`, for events with several observables."""
    state, scratch, grid, sides = memory.random, memory.scratch, model.grid[c], model.meshes.sides[c]
    slot = point % memory.envelopes.shape[1]
    total, envelope = _recall_envelope(model, c, values, memory, slot), memory.envelopes[c, slot]
    value, slope, height, cumulative = scratch[0], scratch[1], envelope[2], envelope[3]
    proposed, chance, cell, x, sensitivity = (
        scratch[4],
        scratch[6],
        memory.cell,
        data.x[c],
        memory.sensitivity[c],
    )
    observables, wanted, lift = model.meshes.observables[c], model.fixed_size[c], 0.0
    for attempt in range(60):
        if attempt:
            total, memory.envelope_keys[c, slot, 0] = _set_envelope(model, c, lift, envelope), 0.0
        if not total < 1e12 or (total == 0 and wanted > 0):
            return UNDEFINED
        kept, excess = 0, 0.0
        while True:
            size = poisson(state, total) if wanted < 0 else wanted - kept
            if (size + 16) * observables > len(x):
                return NO_ROOM
            fill_uniform(state, chance, size)
            _find_cells(cumulative, model.grid_size[c], total, chance, cell, size)
            fill_uniform(state, proposed, (size + 8) * observables)
            for i in range(size):
                at, corner = place(i, 0, observables), place(cell[i], 0, observables)
                for k in range(0, 8 * observables, 8):
                    proposed[at + k] = grid[corner + k] + proposed[at + k] * sides[corner + k]
            data.sizes[c] = size
            evaluate_at(model, model.density[c], values, proposed, data.sizes, c, scratch)
            fill_uniform(state, chance, size)
            for i in range(size):
                at, to, bar = place(i, 0, observables), place(kept, 0, observables), height[cell[i]]
                for k in range(0, 8 * observables, 8):
                    x[to + k] = proposed[at + k]
                excess, sensitivity[kept] = most(value[i] - bar, excess), slope[i] / value[i]
                kept += chance[i] * bar < value[i]
            if kept >= wanted:
                break
        data.sizes[c] = kept
        if excess == 0:
            return DRAWN_AGAIN if attempt else DRAWN
        lift = 2 * (lift + excess)
    return UNDEFINED


@inlined
def _draw_counts(model: Model, c: int, data: Data, memory: ToyMemory) -> int:
    state, mean, cumulative = memory.random, memory.on_grid[c, 0], memory.scratch[2]
    bins, wanted = model.grid_size[c], model.fixed_size[c]
    total = 0.0
    for b in range(bins):
        cumulative[b] = total
        total += max(mean[b], 0.0) + mean[b] * 0.0
        memory.sensitivity[c, b] = memory.on_grid[c, 1, b] / mean[b]
    if not total < 1e15:
        return UNDEFINED
    # A fixed number of events: Poisson counts for most of them, then the rest one by one.
    factor = 1.0 if wanted < 0 else max(wanted - 3 * math.sqrt(wanted), 0.0) / total
    while True:
        drawn = 0
        for b in range(bins):
            n = poisson(state, factor * mean[b])
            data.counts[c, b] = n
            drawn += n
        if wanted < 0 or drawn <= wanted:
            break
    for _ in range(wanted - drawn):
        fill_uniform(state, memory.scratch[4], 1)
        _find_cells(cumulative, bins, total, memory.scratch[4], memory.cell, 1)
        data.counts[c, memory.cell[0]] += 1
    return DRAWN
