"""Where hypotheses lie, and which are next to each other. `points` are rows of coordinates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.interpolate import CubicHermiteSpline
from scipy.spatial import Delaunay, QhullError

from ..arrays import Array, Floats
from ..errors import InputError


@dataclass(frozen=True)
class GridPoint:
    """Where a hypothesis lies."""

    #: By the constant's name. A patch set may also give words.
    values: dict[str, Any]
    #: The value of the parameter of interest that theory predicts there.
    theory: float | None = None
    #: Its own name, as a patch has.
    name: str = ""

    @property
    def key(self) -> tuple[Any, ...]:
        """Equal for the same hypothesis in two scans."""
        return self.name, *(self.values[name] for name in sorted(self.values))

    def __str__(self) -> str:
        texts = (f"{k} = {v if isinstance(v, str) else format(v, '.12g')}" for k, v in self.values.items())
        return self.name or ", ".join(texts)


def united(scans: Sequence[Sequence[GridPoint]]) -> list[GridPoint]:
    """Each hypothesis of several scans once; in rising order, where they are numbers."""
    first, known = scans[0][0], {}
    for point in (point for grid in scans for point in grid):
        if point.values.keys() != first.values.keys():
            ours, theirs = (", ".join(one.values) for one in (first, point))
            raise InputError(f"One scan is over {ours}, and another over {theirs}. They must name the same.")
        if point.key not in known:
            known[point.key] = replace(point, values={name: point.values[name] for name in first.values})
    grid = list(known.values())
    return grid if first.name or not varied(grid) else sorted(grid, key=lambda p: list(p.values.values()))


def varied(grid: Sequence[GridPoint]) -> list[str]:
    """The constants that take several values; none unless their numbers tell all hypotheses apart."""
    names = [name for name in grid[0].values if len({point.values[name] for point in grid}) > 1]
    rows = {tuple(point.values[name] for name in names) for point in grid}
    return names if len(rows) == len(grid) and not any(isinstance(v, str) for r in rows for v in r) else []


def coordinates(grid: Sequence[GridPoint]) -> Floats:
    """A row a hypothesis, with a column for each of `varied`."""
    names = varied(grid)
    return np.array([[point.values[name] for name in names] for point in grid], dtype=float)


def neighbours(points: Floats) -> list[tuple[int, int]]:
    """The pairs that differ in one coordinate, with no point between them."""
    pairs = []
    for axis in range(points.shape[1]):
        others = np.delete(points, axis, axis=1)
        order = np.lexsort([points[:, axis], *others.T])
        pairs += [(a, b) for a, b in pairwise(order) if np.all(others[a] == others[b])]
    return pairs


def simplices(points: Floats) -> Array | None:
    """The steps along a line, or the triangles that fill a plane; None for anything else."""
    if points.shape[1] == 1 and len(points) > 1:
        return np.array(neighbours(points))
    mesh = triangulation(points)
    return None if mesh is None else mesh.simplices


def triangulation(points: Floats) -> Delaunay | None:
    if points.shape[1] != 2 or len(points) < 3:
        return None
    try:
        return Delaunay(ranks(points, points))
    except QhullError:
        return None


def ranks(points: Floats, at: Floats) -> Floats:
    """`at` in units of the steps between `points`, so that neither units nor logarithmic steps matter."""
    axes = [np.unique(column) for column in points.T]
    return np.transpose(
        [np.interp(x, axis, np.arange(len(axis)), np.nan, np.nan) for x, axis in zip(at.T, axes, strict=True)]
    )


def weights(points: Floats, mesh: Delaunay | None, at: Floats) -> tuple[Array, Floats]:
    """For each row of `at`, some points and their weights, which are NaN outside.

    Along a line the interpolation is cubic, with a continuous slope. In a plane it is linear.
    """
    if mesh is not None:
        where = np.nan_to_num(ranks(points, at), nan=-1.0)
        cell = mesh.find_simplex(where)
        first = np.einsum("ijk,ik->ij", mesh.transform[cell, :2], where - mesh.transform[cell, 2])
        return mesh.simplices[cell], np.where(cell[:, None] < 0, np.nan, np.c_[first, 1 - first.sum(axis=1)])
    order = np.argsort(points[:, 0])
    x, size = points[order, 0], min(len(points), 4)
    starts = np.clip(np.searchsorted(x, at[:, 0]) - 2, 0, len(x) - size)
    found, unit = np.empty((len(at), size)), np.eye(size)
    for start in np.unique(starts):
        near, rows = x[start : start + size], starts == start
        slopes = np.gradient(unit, near, axis=0, edge_order=2 if size > 2 else 1)
        found[rows] = CubicHermiteSpline(near, unit, slopes, extrapolate=False)(at[rows, 0])
    return order[starts[:, None] + np.arange(size)], found
