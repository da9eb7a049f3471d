"""The places where the expected density is closest to zero, with its gradient there.

Keeping it from going negative at them is what bounds s from below, at s_min.
"""

from __future__ import annotations

import math

from ...arrays import Floats
from ...compiler.jit import inlined, routine, vectorised
from ...compiler.lanes import clear
from ..native import EVENTS, PROBES, FitMemory, Model, evaluate_at, place, point_at

#: A dip or a bin is watched once the density there is below this share of its typical value.
DEEP = 0.5


@routine
def set_guards(model: Model, memory: FitMemory, row: int) -> float:
    """Fills `memory.guards` at `vectors[row]`, in units of the typical density. Returns the worst violation.

    In a model with rows, the fit kernel's output must be that for the same values.
    """
    guards, values = memory.guards, point_at(model, memory, row)
    _guard_rows(model, memory)
    used = len(memory.parts.jacobian)
    for n in range(len(model.structure.other_channels)):
        used += _guard_channel(model, memory, values, model.structure.other_channels[n], used)
    worst = 0.0
    for r in range(used):
        worst = max(worst, -guards.value[r])
        if memory.search.first == 1:
            guards.gradient[r, 0] = 0.0
    return worst


@inlined
def has_negative_row(memory: FitMemory) -> bool:
    negative = False
    for r in range(len(memory.parts.jacobian)):
        negative |= memory.parts.means[r] < 0
    return negative


@inlined
def _guard_rows(model: Model, memory: FitMemory) -> None:
    structure, parts, guards = model.structure, memory.parts, memory.guards
    for r in range(len(parts.jacobian)):
        unit = structure.per_typical[r]
        guards.value[r] = math.inf
        if structure.watched[r] or parts.means[r] * unit < DEEP:
            guards.value[r] = parts.means[r] * unit
            clear(guards.gradient[r])
            for i in range(structure.wide):
                guards.gradient[r, i] = parts.jacobian[r, i] * unit * structure.step[i]
    for i in range(structure.wide, len(structure.order)):
        r = structure.owner[i]
        guards.gradient[r, i] = parts.slopes[i] * structure.per_typical[r] * structure.step[i]


@inlined
def _guard_channel(model: Model, memory: FitMemory, values: Floats, c: int, used: int) -> int:
    """Returns the number of guards that the channel has."""
    guards, rows, probes = memory.guards, memory.guards.rows, memory.guards.probes
    points, unbinned = model.grid_size[c], model.kind[c] == EVENTS
    if unbinned:
        evaluate_at(model, model.density[c], values, model.grid[c], model.grid_size, c, rows)
        if model.meshes.observables[c] > 1:
            found, at_dips = _find_hollows(model, c, rows[0], probes), probes[3]
        else:
            found = _find_dips(model.grid[c], model.per_typical[c], rows[0], points, model.touch[c], probes)
            at_dips = probes[0]
        evaluate_at(model, model.slopes[c], values, at_dips, guards.probe_count, 0, rows)
        points = PROBES
    else:
        evaluate_at(model, model.slopes[c], values, model.grid[c], model.grid_size, c, rows)
        found = points
    for r in range(points):
        guards.value[used + r] = math.inf
        if r < found:
            at = r + PROBES if unbinned and rows[0, r + PROBES] < rows[0, r] else r
            unit = probes[1, r] if unbinned else model.per_typical[c, r]
            guards.value[used + r] = rows[0, at] * unit
            # Only dense parameters reach a channel without rows.
            for i in range(model.structure.dense):
                guards.gradient[used + r, i] = rows[1 + i, at] * unit * model.structure.step[i]
    return int(points)


@inlined
def _find_dips(x: Floats, unit: Floats, y: Floats, points: int, touch: float, probes: Floats) -> int:
    """Writes the deepest dips to `probes`: x (the grid point, and a parabola's vertex), unit and depth."""
    for j in range(points):
        y[j] *= unit[j]
    found = 0
    for j in range(points):
        if y[j] < DEEP and (j == 0 or y[j] < y[j - 1]) and (j == points - 1 or y[j] <= y[j + 1]):
            slot = min(found, PROBES - 1)
            if found == PROBES and y[j] >= probes[2, slot]:
                continue
            while slot > 0 and y[j] < probes[2, slot - 1]:
                probes[0, slot], probes[0, slot + PROBES] = probes[0, slot - 1], probes[0, slot - 1 + PROBES]
                probes[1, slot], probes[2, slot] = probes[1, slot - 1], probes[2, slot - 1]
                slot -= 1
            m = min(max(j, 1), points - 2)
            left, right = (y[m] - y[m - 1]) / (x[m] - x[m - 1]), (y[m + 1] - y[m]) / (x[m + 1] - x[m])
            vertex = x[j]
            if right > left:
                vertex = (x[m - 1] + x[m] - left * (x[m + 1] - x[m - 1]) / (right - left)) / 2
            probes[0, slot], probes[0, slot + PROBES] = x[j], min(max(vertex, x[m - 1]), x[m + 1])
            probes[1, slot], probes[2, slot] = unit[j], y[j]
            found = min(found + 1, PROBES)
    if found == 0:
        # No dip yet; this is where one will open if the step lowers s.
        j = 0
        while j < points - 1 and x[j] < touch:
            j += 1
        probes[0, 0], probes[0, PROBES], probes[1, 0], found = touch, touch, unit[j], 1
    for slot in range(found, PROBES):
        probes[0, slot], probes[0, slot + PROBES] = touch, touch
    return found


@vectorised
def _scale(y: Floats, unit: Floats, points: int) -> None:
    for j in range(points):
        y[j] *= unit[j]


@routine
def _find_hollows(model: Model, c: int, y: Floats, probes: Floats) -> int:
    """As `_find_dips`, for several observables. Row 0 gets places in the grid, and rows 3 on the points."""
    meshes, grid, unit = model.meshes, model.grid[c], model.per_typical[c]
    observables, points, found = meshes.observables[c], model.grid_size[c], 0
    _scale(y, unit, points)
    sides, deep = meshes.sides[c], DEEP
    for j in range(points):
        # Where nothing is expected, as in a gap of the range, there is no dip.
        lowest = y[j] < deep and y[j] != 0
        if not lowest:
            continue
        for axis in range(observables):
            # A cell has no side at the upper end of its axis.
            before, after = j - meshes.strides[c, axis], j + meshes.strides[c, axis]
            if sides[place(j, axis, observables)] > 0 and y[after] < y[j] and y[after] != 0:
                lowest = False
            elif before >= 0 and y[before] <= y[j] and y[before] != 0:
                lowest = sides[place(before, axis, observables)] == 0
            if not lowest:
                break
        if lowest:
            slot = min(found, PROBES - 2)
            while slot > 0 and y[j] < probes[2, slot - 1]:
                probes[0, slot], probes[2, slot] = probes[0, slot - 1], probes[2, slot - 1]
                slot -= 1
            probes[0, slot], probes[2, slot], found = j, y[j], min(found + 1, PROBES - 1)
            deep = probes[2, found - 1] if found == PROBES - 1 else deep
    # Where a dip will open if the step lowers s.
    touched = False
    for slot in range(PROBES):
        touched |= slot < found and probes[0, slot] == model.touch[c]
        j = int(probes[0, slot] if slot < found else model.touch[c])
        probes[1, slot] = unit[j]
        for axis in range(observables):
            stride, own = meshes.strides[c, axis], grid[place(j, axis, observables)]
            node, vertex = j // stride % meshes.counts[c, axis], own
            m = j + stride * ((node == 0) - (node == meshes.counts[c, axis] - 1))
            low, high = grid[place(m - stride, axis, observables)], grid[place(m + stride, axis, observables)]
            middle = grid[place(m, axis, observables)]
            left, right = (y[m] - y[m - stride]) / (middle - low), (y[m + stride] - y[m]) / (high - middle)
            if right > left:
                vertex = min(max((low + middle - left * (high - low) / (right - left)) / 2, low), high)
            probes[3 + axis, slot], probes[3 + axis, slot + PROBES] = own, vertex
    return found + (not touched and (found == 0 or y[int(model.touch[c])] == 0))
