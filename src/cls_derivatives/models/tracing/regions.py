"""The range of one or several observables, and integrals over it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...arrays import Floats
from ...likelihood import formula as f
from ...likelihood.formula import Evaluator, Formula, NotCompilable
from ...likelihood.points import product_rule

MOST_OBSERVABLES = 3
#: By the number of observables: the panels on each axis of a rule that is taken as exact.
FINE_PANELS = {1: 4096, 2: 64, 3: 12}


def boxes_of(space: Any) -> Floats:
    """[box, low or high, observable]. A range of several intervals has several boxes."""
    if space.n_obs > MOST_OBSERVABLES:
        raise NotCompilable(f"it has more than {MOST_OBSERVABLES} observables")
    return np.array([[np.ravel(part.v1.lower), np.ravel(part.v1.upper)] for part in space], dtype=float)


def windows_of(boxes: Floats) -> list[tuple[float, float]]:
    """The ends of each observable."""
    return list(zip(boxes[:, 0].min(axis=0).tolist(), boxes[:, 1].max(axis=0).tolist(), strict=True))


def inside(boxes: Floats) -> Formula:
    x = f.coordinates(boxes.shape[2])
    return f.add_all(
        math.prod(
            f.apply("less_equal", a, own) * f.apply("less_equal", own, b)
            for own, a, b in zip(x, *box, strict=True)
        )
        for box in boxes
    )


def in_terms_of(shape: Formula, own: Sequence[str], names: Sequence[str]) -> Formula:
    """A formula of the observables `own`, for events that have the observables `names`."""
    if tuple(own) == tuple(names):
        return shape
    outer = dict(zip(names, f.coordinates(len(names)), strict=True))
    return f.replaced(shape, {x: outer[name] for name, x in zip(own, f.coordinates(len(own)), strict=True)})


def gauss_legendre(low: float, high: float, panels: int, order: int = 8) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(order)
    width = (high - low) / panels
    x = low + width * (np.arange(panels)[:, None] + (nodes + 1) / 2)
    return x.ravel(), np.tile(weights * width / 2, panels)


def even_rule(box: Floats, panels: Sequence[int]) -> tuple[Floats, Floats]:
    return product_rule([gauss_legendre(a, b, n) for a, b, n in zip(*box, panels, strict=True)])


def fine_integral(shape: Formula, box: Floats, values: Floats, panels: Sequence[int] = ()) -> float:
    x, weights = even_rule(box, panels or [FINE_PANELS[box.shape[1]]] * box.shape[1])
    return float((Evaluator([shape])(values, x=x)[0] * weights).sum())
