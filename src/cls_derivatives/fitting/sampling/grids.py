"""The grid on which an unbinned density is sampled, searched for dips and cut at zero."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...arrays import Floats

_MOST_PANELS = 1024


def resolving_grid(shapes: Callable[[Floats], Floats], low: float, high: float, finest: int) -> Floats:
    """Panels of two equal cells, halved (to at most `finest` cells, a power of two)
    until they resolve every row of `shapes(x)`.

    Resolved means: no shape rises 1.5% above the larger end of a cell, and a parabola through a
    panel's three points misses less than 0.02% of the shape's area.
    """
    x = np.linspace(low, high, finest + 1)
    y = shapes(x)
    y = y[np.isfinite(y).all(axis=1) & (y != 0).any(axis=1)]
    y /= np.abs(y).sum(axis=1, keepdims=True)
    size = finest // 4
    open_panels, edges = np.arange(0, finest, size), [np.array([finest])]
    while len(open_panels):
        half = size // 2
        inside = y[:, open_panels[:, None] + np.arange(size + 1)]
        left, middle, right = (inside[..., [i]] for i in (0, half, size))
        u = np.linspace(-1, 1, size + 1)
        parabola = middle + (right - left) / 2 * u + ((left + right) / 2 - middle) * u * u
        ends = np.where(u < 0, np.maximum(left, middle), np.maximum(middle, right))
        missed = np.abs(inside - parabola).sum(axis=2) > 2e-4
        poking = (inside > ends + 0.015 * np.abs(ends) + 1e-6 / finest).any(axis=2)
        room = sum(map(len, edges)) // 2 + 2 * len(open_panels) <= _MOST_PANELS
        split = (missed | poking).any(axis=0) & (size > 2) & room
        edges += [open_panels[~split], open_panels[~split] + half]
        open_panels, size = np.r_[open_panels[split], open_panels[split] + half], half
    return x[np.sort(np.concatenate(edges))]
