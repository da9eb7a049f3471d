"""Recognises points that were traced along the straight lines between a plot's markers."""

from __future__ import annotations

import numpy as np

from ...arrays import Floats
from .samples import Samples

_FEWEST, _MOST = 48, 400


def is_polyline(points: Samples) -> bool:
    """Whether a few lines through every other point predict the rest where no simple curve does."""
    rows = np.flatnonzero(points.value > 0.02)
    rows = rows[:: len(rows) // _MOST + 1]
    if len(rows) < _FEWEST:
        return False
    x, y = (points.s[rows] - points.s[rows[0]]) / np.ptp(points.s[rows]), points.value[rows]
    count = len(x[::2])
    # The least-squares line through the points i to j - 1, for every pair.
    terms = np.array([np.ones(len(x)), x, y, x * x, x * y, y * y])[:, ::2]
    totals = np.pad(terms.cumsum(axis=1), ((0, 0), (1, 0)))
    n, sx, sy, sxx, sxy, syy = totals[:, None, :] - totals[:, :, None]
    with np.errstate(all="ignore"):
        slope = (sxy - sx * sy / n) / (sxx - sx**2 / n)
        level = (sy - slope * sx) / n
        cost = syy - level * sy - slope * sxy
    cost = np.where((n >= 3) & np.isfinite(cost), cost, np.inf)
    held = np.arange(1, len(x) - 1, 2)
    total, starts, best = cost[0], [np.zeros(count + 1, dtype=int)], np.inf
    for _ in range(min(count // 4, 24)):
        options = total[:, None] + cost
        total = options.min(axis=0)
        starts.append(options.argmin(axis=0))
        edges = [count]
        for start in reversed(starts):
            edges.insert(0, int(start[edges[0]]))
        piece = np.searchsorted(edges, held // 2, side="right") - 1
        line = np.array(edges)[piece], np.array(edges)[piece + 1]
        best = min(best, _typical(y[held] - level[line] - slope[line] * x[held]))
    # Curves that share their toys wander, and there the two neighbours predict a point better than a line.
    if best > 1.1 * _typical(y[held] - np.interp(x[held], x[::2], y[::2])) + 1e-6:
        return False
    steps = np.abs(np.diff(y))
    if np.mean(steps == 0) > 0.1:
        # The treads of a rounded curve are straight too.
        best = max(best, steps[steps > 0].min() / 4)
    simple = np.exp(np.polynomial.Chebyshev.fit(x, np.log(y), 6, w=y)(x))
    return bool(best < 0.55 * _typical(y - simple))


def _typical(off: Floats) -> float:
    """The mean size without the largest, since a point beside a corner may belong to the next line."""
    return float(np.sort(np.abs(off))[: len(off) * 4 // 5].mean())
