"""The places where the expected density is closest to zero, with its gradient there.

Keeping it from going negative at them is what bounds s from below, at s_min.
"""

from __future__ import annotations

import math

from ..arrays import Floats
from .jit import inlined, routine
from .native import EVENTS, PROBES, FitMemory, Model, evaluate_at

#: A dip is watched once the density there is below this share of its typical value.
_DEEP = 0.5


@routine
def set_guards(model: Model, memory: FitMemory, values: Floats) -> float:
    """Fills `memory.guards`, in units of the typical density. Returns the worst violation."""
    rows, guards, probes = memory.rows, memory.guards, memory.probes
    size, used, worst = len(values), 0, 0.0
    for c in range(len(model.kind)):
        points, unbinned = model.grid_size[c], model.kind[c] == EVENTS
        if unbinned:
            evaluate_at(model, model.density[c], values, model.grid[c], model.grid_size, c, rows)
            found = _find_dips(model.grid[c], model.per_typical[c], rows[0], points, model.touch[c], probes)
            evaluate_at(model, model.slopes[c], values, probes[0], memory.probe_count, 0, rows)
            points = PROBES
        else:
            evaluate_at(model, model.slopes[c], values, model.grid[c], model.grid_size, c, rows)
            found = points
        for r in range(points):
            guards[used + r, 0] = math.inf
            if r < found:
                at = r + PROBES if unbinned and rows[0, r + PROBES] < rows[0, r] else r
                unit = probes[1, r] if unbinned else model.per_typical[c, r]
                guards[used + r, 0] = rows[0, at] * unit
                worst = max(worst, -rows[0, at] * unit)
                for i in range(size):
                    guards[used + r, 1 + i] = rows[1 + i, at] * unit * model.parameters[2, i]
        used += points
    return worst


@inlined
def _find_dips(x: Floats, unit: Floats, y: Floats, points: int, touch: float, probes: Floats) -> int:
    """Writes the deepest dips to `probes`: x (the grid point, and a parabola's vertex), unit and depth."""
    for j in range(points):
        y[j] *= unit[j]
    found = 0
    for j in range(points):
        if y[j] < _DEEP and (j == 0 or y[j] < y[j - 1]) and (j == points - 1 or y[j] <= y[j + 1]):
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
