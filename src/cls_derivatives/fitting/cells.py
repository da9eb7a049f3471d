"""Where a channel's density is evaluated: in cells that add up to its yield, and on a grid for sampling."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from ..likelihood import POI
from ..likelihood.formula import NotCompilable
from .channels import ChannelData
from .engine import FitSetup
from .kernels.layout import VALUE
from .native import EVENTS
from .sampling.grids import resolving_grid
from .sampling.mesh import Mesh, covering, even_mesh, resolving_mesh

#: `calls.density` for one channel.
Density = Callable[[Floats, Floats], Floats]
_CELL_COUNTS = (2048, 16384, 131072)


class Cells(NamedTuple):
    """A channel's bins, or the fine cells into which its range is cut."""

    centres: Floats
    size: Floats | float

    @classmethod
    def of_bins(cls, channel: ChannelData) -> Cells:
        return cls(np.arange(len(channel.data), dtype=float), 1.0)

    @classmethod
    def even(cls, low: float, high: float, count: int) -> Cells:
        width = (high - low) / count
        return cls(low + width * (np.arange(count) + 0.5), width)

    def events(self, density: Density, values: Floats) -> Floats:
        return density(values, self.centres)[VALUE] * self.size


def enough_cells(channel: ChannelData, name: str, density: Density, values: Floats, totals: Floats) -> Cells:
    """Enough to add up to the yields `totals` at two rows of `values`: without signal, and with it.

    A density that never does is not normalised.
    """
    background, total = totals
    for count in [0] if channel.axes else _CELL_COUNTS:
        cells = Cells.even(*channel.window, count) if count else Cells(*_mesh(channel, density, values).rule)
        without, both = (cells.events(density, row) for row in values)
        if not np.isfinite(both).all():
            raise InputError(f"The model of channel {name} is not finite at the start values.")
        # In several observables a strict check would take too many cells. And a step in the density, as at
        # the edge of a veto, costs up to half a cell's events however many there are.
        tolerance = 2e-3 if channel.axes or count == _CELL_COUNTS[-1] else 1e-4
        # The signal alone as well, for at the start it may be a tiny part of the whole.
        missed = abs((both - without).sum() - (total - background)) - 1e-12 * abs(total)
        misses_signal = total != background and missed > tolerance * np.abs(both - without).sum()
        if abs(both.sum() - total) <= tolerance * np.abs(both).sum() and not misses_signal:
            return cells
    raise NotCompilable(
        f"the density of channel {name}, which integrates to {both.sum():.6g}, not {total:.6g}"
    )


def _mesh(channel: ChannelData, density: Density, values: Floats) -> Mesh:
    def heights(x: Floats) -> Floats:
        without, both = (density(row, x)[VALUE] for row in values)
        return np.array([without, both - without])

    def room(x: Floats) -> Floats:
        background, signal = heights(x)
        return np.where(signal > 0, background / np.maximum(signal, 1e-100), np.inf)

    return even_mesh(heights, channel.axes, room)


class Grid(NamedTuple):
    """Points that resolve a channel's density at all the values that toys are drawn from."""

    nodes: Floats | Mesh
    #: The same as a list of points, and the density there at the start values.
    points: Floats
    typical: Floats
    #: The x at which the density first touches zero as s falls; or its index in a mesh.
    touch: float

    @classmethod
    def of(cls, channel: ChannelData, cells: Cells, density: Density, setup: FitSetup) -> Grid:
        nodes = _nodes(channel, cells, density, setup.samples)
        points = nodes.rule[0] if isinstance(nodes, Mesh) else nodes
        value, slope = density(setup.start, points)
        mean = max(np.abs(value).mean(), np.abs(slope).mean() * setup.scales[POI]) or 1.0
        typical = np.maximum(value, 1e-6 * mean)
        lowest = np.argmax(slope / typical)
        return cls(nodes, points, typical, float(lowest if channel.axes else points[lowest]))


def _nodes(channel: ChannelData, cells: Cells, density: Density, samples: list[Floats]) -> Floats | Mesh:
    def at_each(some: list[Floats]) -> Callable[[Floats], Floats]:
        return lambda x: np.vstack([density(values, x) for values in some])

    if channel.kind != EVENTS:
        return cells.centres
    if channel.axes:
        return covering(resolving_mesh(at_each(samples[::-1]), channel.axes), at_each(samples[1:2]))
    finest = 8 * len(cells.centres)
    # Fewer samples where each takes many points.
    return resolving_grid(at_each(samples[: max(3, (1 << 20) // finest)]), *channel.window, finest)
