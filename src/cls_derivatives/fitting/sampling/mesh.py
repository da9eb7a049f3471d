"""Grids over several observables, on which a density is summed, sampled and searched for dips.

Each axis is made of panels of two equal cells, as in `grids`. It is fitted to the density along a few
lines through the places where most events lie.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Floats
from ...likelihood.formula import NotCompilable
from ...likelihood.points import product_rule, spread_points
from .events import HEADROOM

#: Gives rows of heights for points that are rows of observables.
Heights = Callable[[Floats], Floats]
#: By the number of observables: the most points of a grid that each toy evaluates, and of the fixed cells.
_MOST_POINTS, _MOST_CELLS = {2: 40_000, 3: 250_000}, {2: 20_000, 3: 60_000}
_FINE, _LINES = 4096, 4


@dataclass(frozen=True)
class Mesh:
    #: For each observable, the ends of its panels.
    panels: tuple[Floats, ...]

    @cached_property
    def nodes(self) -> list[Floats]:
        return [_halved(ends) for ends in self.panels]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.nodes))

    @cached_property
    def rule(self) -> tuple[Floats, Floats]:
        """Every point, with its weight in Simpson's rule. The last observable runs fastest."""
        return product_rule([(x, simpson_weights(x)) for x in self.nodes])

    @cached_property
    def sides(self) -> Floats:
        """For each point, those of the cell that begins there; zero at the upper ends."""
        return product_rule([(np.diff(x, append=x[-1]), x) for x in self.nodes])[0]


def simpson_weights(nodes: Floats) -> Floats:
    weights, sixth = np.zeros(len(nodes)), np.diff(nodes[::2]) / 6
    weights[1::2] = 4 * sixth
    weights[:-1:2] += sixth
    weights[2::2] += sixth
    return weights


def _halved(ends: Floats) -> Floats:
    return np.insert(ends, range(1, len(ends)), (ends[1:] + ends[:-1]) / 2)


def resolving_mesh(heights: Heights, axes: Sequence[Sequence[float]]) -> Mesh:
    """As few points as resolve every row of `heights`, in the sense of `grids.resolving_grid`."""
    lines = [_Lines(heights, axes, k) for k in range(len(axes))]
    for tolerance in (2e-4, 1e-3, 5e-3):
        mesh = Mesh(tuple(own.panels(tolerance) for own in lines))
        if math.prod(mesh.shape) <= _MOST_POINTS[len(axes)]:
            break
    return mesh


def covering(mesh: Mesh, heights: Heights) -> Mesh:
    """Halved until no row of `heights` rises above the envelope of a cell, as it may between the lines."""
    size = len(mesh.panels)
    points = spread_points([(ends[0], ends[-1]) for ends in mesh.panels], 1 << 15)
    y = heights(points)

    def missed(own: Mesh) -> float:
        tops = heights(own.rule[0]).reshape(-1, *own.shape)
        for axis in range(1, size + 1):
            tops = np.maximum(np.delete(tops, 0, axis), np.delete(tops, -1, axis))
        cells = [np.searchsorted(x[1:-1], at) for x, at in zip(own.nodes, points.T, strict=True)]
        above = np.nan_to_num(y - HEADROOM**size * np.maximum(tops[:, *cells], 0.0))
        return float(np.max(np.maximum(above, 0.0).sum(axis=1) / (np.nansum(np.abs(y), axis=1) + 1e-300)))

    while missed(mesh) > 1e-5:
        if 2 * math.prod(mesh.shape) > _MOST_POINTS[size]:
            raise NotCompilable("a density that is too narrow, across its observables, for a grid")
        finer = [Mesh((*mesh.panels[:k], mesh.nodes[k], *mesh.panels[k + 1 :])) for k in range(size)]
        mesh = min(finer, key=missed)
    return mesh


def even_mesh(heights: Heights, axes: Sequence[Sequence[float]], lowest: Callable[[Floats], Floats]) -> Mesh:
    """Fine everywhere, so that it serves when a peak has moved; with a point where `lowest` is least."""
    lines = [_Lines(heights, axes, k) for k in range(len(axes))]
    panels = [own.panels(2e-4) for own in lines]
    narrowest = [
        np.diff(ends)[np.diff(ends) > np.ptp(ends) / 2000].min(initial=np.ptp(ends) / 8) for ends in panels
    ]
    counts = 2 * np.array([np.ptp(ends) for ends in panels]) / narrowest
    while np.prod(2 * counts + 1) > _MOST_CELLS[len(axes)]:
        counts[np.argmax(counts)] /= 2
    even = [
        np.linspace(ends[0], ends[-1], 2 ** round(math.log2(n)) + 1)
        for ends, n in zip(panels, counts, strict=True)
    ]
    points = Mesh(tuple(map(np.union1d, panels, even))).rule[0]
    best = points[np.argmin(lowest(points))].copy()
    for k, own in enumerate(lines * 2):
        along = np.tile(best, (len(own.x), 1))
        along[:, k % len(axes)] = own.x
        best = min(best, along[np.argmin(lowest(along))], key=lambda point: lowest(point[None])[0])
    return Mesh(tuple(_distinct(np.r_[a, b, x]) for a, b, x in zip(panels, even, best, strict=True)))


def _distinct(ends: Floats) -> Floats:
    ends = np.unique(ends)
    return ends[np.r_[np.diff(ends) > 1e-11 * np.ptp(ends), True]]


class _Lines:
    """The density along one observable, at some values of the others."""

    def __init__(self, heights: Heights, axes: Sequence[Sequence[float]], axis: int) -> None:
        self._heights, self._axis = heights, axis
        self._anchors = _anchors(heights, [(ends[0], ends[-1]) for ends in axes])
        low, *inner, high = axes[axis]
        self.x = np.linspace(low, high, _FINE + 1)
        y = self._along(self.x)
        usable = np.flatnonzero(
            np.isfinite(y).all(axis=1) & (np.abs(y).max(axis=1) > 1e-12 * np.nanmax(np.abs(y)))
        )
        areas = np.abs(y[usable]).sum(axis=1, keepdims=True)
        # Lines through a product all have one shape.
        marks = (y[usable] / areas) @ np.cos(np.outer(np.linspace(0, 1, _FINE + 1), [3.0, 7.0, 50.0]))
        first = np.unique(marks.round(4), axis=0, return_index=True)[1]
        self._rows, self._areas = usable[first], areas[first]
        self._y = y[self._rows] / self._areas
        sliver = 1e-9 * (high - low)
        breaks = np.r_[self._jumps(), np.add.outer(inner, [-sliver, 2 * sliver]).ravel()]
        self._first = np.union1d(np.linspace(low, high, 3), np.clip(breaks, low, high))

    def _along(self, x: Floats) -> Floats:
        points = np.repeat(self._anchors[:, None], len(x), axis=1)
        points[..., self._axis] = x
        return self._heights(points.reshape(-1, points.shape[2])).reshape(-1, len(x))

    def _at(self, x: Floats) -> Floats:
        return self._along(x)[self._rows] / self._areas

    def _jumps(self) -> Floats:
        """A point on each side of every step, such as a histogram has."""
        change = np.abs(np.diff(self._y))
        around = np.pad(change, ((0, 0), (2, 2)), mode="edge")
        sudden = (change > 4 * (around[:, :-4] + around[:, 4:])) & (change > 1e-3 / _FINE)
        cells = np.flatnonzero(sudden.any(axis=0))[:400]
        if not len(cells):
            return np.zeros(0)
        low, high = self.x[cells], self.x[cells + 1]
        for _ in range(4):
            a, middle, b = (self._at(x) for x in (low, (low + high) / 2, high))
            before = np.abs(middle - a).sum(axis=0) > np.abs(b - middle).sum(axis=0)
            low, high = np.where(before, low, (low + high) / 2), np.where(before, (low + high) / 2, high)
        # A table's step is a short ramp.
        return np.r_[2 * low - high, 2 * high - low]

    def panels(self, tolerance: float) -> Floats:
        ends, x, y = self._first, self.x, self._y
        for _ in range(11):
            panel = np.minimum(np.searchsorted(ends, x, side="right"), len(ends) - 1) - 1
            nodes = self._at(_halved(ends))
            left, middle, right = (nodes[:, 2 * panel + k] for k in range(3))
            u = 2 * (x - ends[panel]) / np.diff(ends)[panel] - 1
            parabola = middle + (right - left) / 2 * u + ((left + right) / 2 - middle) * u * u
            top = np.maximum(middle, np.where(u < 0, left, right))
            poking = (y > top + 0.015 * np.abs(top) + 1e-6 / _FINE).any(axis=0)
            filled, starts = np.unique(panel, return_index=True)
            missed = np.add.reduceat(np.abs(y - parabola), starts, axis=1).max(axis=0, initial=0.0)
            split = filled[(missed > tolerance) | np.logical_or.reduceat(poking, starts)]
            split = split[np.diff(ends)[split] > 3 * (x[1] - x[0])]
            if not len(split):
                break
            ends = np.union1d(ends, (ends[split] + ends[split + 1]) / 2)
        return ends


def _anchors(heights: Heights, windows: list[tuple[float, float]]) -> Floats:
    """For the last two rows of `heights`: the highest point, and points that are spread as events are."""
    points = spread_points(windows, 1 << 14)
    chosen = []
    for y in np.nan_to_num(np.abs(heights(points)[-2:]), posinf=0.0):
        chosen.append(np.argmax(y))
        for column in points.T:
            order = np.argsort(column)
            shares = np.linspace(0.01, 0.99, _LINES // len(windows) + 1) * y.sum()
            chosen += list(order[np.searchsorted(np.cumsum(y[order]), shares)])
    return points[np.unique(chosen)]
