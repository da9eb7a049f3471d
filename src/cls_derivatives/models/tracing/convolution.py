"""zfit's convolution as formulas: the same sum on the same grid, made anew for each set of parameters."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ...arrays import Floats
from ...likelihood import formula as f
from ...likelihood.formula import Formula, NotCompilable, Table, X
from .tables import cubic_weights

#: The kernels keep the grid's values on the stack.
MOST_POINTS = 8192


def convolved(pdf: Any, window: tuple[float, float], shape_of: Callable[[Any], Formula | None]) -> Formula:
    """`shape_of` gives a part's formula, in any normalisation; or None if the part is fixed."""
    grid = pdf._conv_limits
    (low, high), (left, right) = (np.ravel(grid[part]).astype(float) for part in ("func", "kernel"))
    size, reach = int(grid["nbins_func"]), int(grid["nbins_kernel"])
    if size > MOST_POINTS:
        raise NotCompilable(f"its grid has more than {MOST_POINTS} points")

    def column(part: Any, x: Floats, padding: int) -> Formula:
        shape = shape_of(part)
        weights = np.asarray(part.pdf(x, norm=False)) if shape is None else np.ones(len(x))
        points = Table(np.pad(x, padding, mode="edge")), Table(np.pad(weights, padding))
        return f.column(f.WEIGHT * (shape or f.ONE), points)

    values = f.convolution(
        column(pdf.pdfs[0], np.linspace(low, high, size), reach // 2),
        column(pdf.pdfs[1], np.linspace(right, left, reach), 0),
    )
    # zfit's spline goes through all points at once. A local one differs from it by little, which is checked.
    cubic = pdf.conv_interpolation == "spline"
    first, per_cell = low + (left + right) / 2, (size - 1) / (high - low)

    def neighbours(t: Any) -> list[tuple[float, Any]]:
        return list(enumerate(cubic_weights(t), -1)) if cubic else [(0, 1.0 - t), (1, t)]

    position = f.minimum(f.maximum((X - first) * per_cell, 0.0), size - 1.0)
    cell = f.apply("floor", position)
    shape = f.add_all(f.entry(values, cell + k) * weight for k, weight in neighbours(position - cell))

    # Each value's share in the integral, from two Gauss points in every cell.
    ends = (np.array(window) - first) * per_cell
    edges = np.unique(np.clip(np.r_[ends, np.arange(size)], *ends))
    shares = np.zeros(size)
    for u in 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3):
        at = np.clip(edges[:-1] + u * np.diff(edges), 0, size - 1)
        for k, weight in neighbours(at % 1):
            np.add.at(shares, np.clip(at.astype(int) + int(k), 0, size - 1), weight * np.diff(edges))
    points = Table(np.arange(size, dtype=float)), Table(shares / (2 * per_cell))
    return shape / f.total(f.entry(values, X) * f.WEIGHT, points)
