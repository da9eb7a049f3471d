"""The compiled engine: lays out the memory, and hands it to the toy loop."""

from __future__ import annotations

import copy
import ctypes
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..arrays import Array, Floats
from ..errors import InputError
from ..kernel.formula import NotCompilable
from ..kernel.instructions import LANES
from ..kernel.likelihood import Likelihood
from ..kernel.machine import MachineCode, compiled
from ..kernel.program import write_program
from . import native, step, toy_loop, weights
from .base import Engine, Terrain
from .grids import resolving_grid
from .native import AUXILIARY, BINS, EVENTS, PROBES, Data, FitMemory, Model, ToyMemory
from .recipe import Fit, Recipe, Toys, fit_only, stream_key

#: A fit ends when a full step would gain less NLL than this, and that gain is then added.
TOLERANCE, PRECISE_TOLERANCE = 6e-4, 1e-9
MAX_EVENTS = 20_000_000
_CELL_COUNTS = (2048, 16384, 131072)
_KERNEL = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 8)


@dataclass(frozen=True)
class _Channel:
    kind: int
    window: tuple[float, float]
    #: The events, or the count of each bin.
    data: Floats
    fixed_size: int


def _padded(size: int) -> int:
    """Whole vectors and one to spare; an odd number of them, so that rows share no cache sets."""
    return (size // LANES + 2 | 1) * LANES


def _zeros(*shape: int) -> Floats:
    """Aligned to cache lines, and with a line to itself at each end, so that threads share none."""
    size = int(np.prod(shape))
    memory = np.zeros(size + 24)
    first = 8 + (-memory.ctypes.data % 64) // 8
    return memory[first : first + size].reshape(shape)


class CompiledEngine(Engine):
    """Holds only text and arrays, so it can be sent to workers that never import TensorFlow."""

    name, parallel, nll_error = "compiled", True, 1e-10
    #: From the terrain. By channel: see `Model`. Then the events expected in all.
    _grids: list[Floats]
    _typical: list[Floats]
    _touch: Floats
    _events: float

    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__(likelihood.parameters, likelihood.constraints)
        self.program = write_program(likelihood)
        #: What every kernel gets as its last argument.
        self.constants = np.zeros(1)
        self.channels = [
            _Channel(
                AUXILIARY if channel.auxiliary else EVENTS if channel.window else BINS,
                channel.window or (0.0, 0.0),
                channel.data,
                -1 if channel.fixed_size is None else channel.fixed_size,
            )
            for channel in likelihood.channels
        ]
        self._code: MachineCode | None = None
        self._cell_counts = [
            self._cells_needed(c, likelihood.channels[c].name) for c in range(len(self.channels))
        ]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_code": None}

    def on(self, terrain: Terrain) -> Self:
        engine = super().on(terrain)
        engine._grids = [engine._grid(c) for c in range(len(self.channels))]
        engine._typical = []
        engine._touch = np.zeros(len(self.channels))
        for c, grid in enumerate(engine._grids):
            value, slope = engine._density(c, terrain.start, grid)
            mean = max(np.abs(value).mean(), np.abs(slope).mean() * terrain.steps[0]) or 1.0
            engine._typical.append(np.maximum(value, 1e-6 * mean))
            engine._touch[c] = grid[np.argmax(slope / engine._typical[-1])]
        engine._events = float(np.abs(engine.cells(terrain.start)).sum())
        return engine

    def cost(self, recipe: Recipe) -> float:
        size = len(self.parameters.names)
        points = self._events * any(c.kind == EVENTS for c in self.channels) + 20 * len(self.channels)
        points += sum(3 * len(c.data) for c in self.channels if c.kind != EVENTS)
        weighting = len(recipe.truth) * (recipe.reweight and not recipe.linear)
        return (8 + 2 * len(recipe.tested) + weighting) * (points * (3 + size / 2) + size**3 / 4) * 1e-9

    def cells(self, values: Floats) -> Floats:
        real = [c for c, channel in enumerate(self.channels) if channel.kind != AUXILIARY]
        return np.concatenate([self._cells_of(c, values, self._cell_counts[c]) for c in real])

    def places(self) -> list[Floats]:
        return [
            channel.window[0] + np.ptp(channel.window) * (np.arange(count)[:, None] + 0.5) / count
            if channel.kind == EVENTS
            else np.arange(count, dtype=float)
            for channel, count in zip(self.channels, self._cell_counts, strict=True)
            if channel.kind != AUXILIARY
        ]

    def nll(self, values: Floats) -> Floats:
        return self._on_data("value", np.atleast_2d(values), 2)[:, 0]

    def nll_and_gradient(self, values: Floats) -> tuple[float, Floats]:
        size = len(values)
        out = self._on_data("fit", values[None], 1 + size + size * size)[0]
        return float(out[0]), out[1 : 1 + size]

    def fit(self, tested: Floats) -> Fit:
        recipe = fit_only(self.terrain.start, tested)
        record, _, memory = self._run(recipe, stream_key(0), np.array([-1]), np.array([0]), True)
        return Fit(record, memory.values[native.BEST], memory.values[native.ZERO], memory.path)

    def toys(self, recipe: Recipe, key: Array, numbers: Array, points: Array, precise: bool) -> Toys:
        return self._run(recipe, key, numbers, points, precise)[0]

    def with_toy_as_data(self, recipe: Recipe, key: Array, number: int, point: int) -> Self:
        data = self._run(recipe, key, np.array([number]), np.array([point]), False)[1]
        engine = copy.copy(self)
        engine.centres = data.centres[: len(self.centres)].copy()
        engine.channels = [
            _Channel(c.kind, c.window, (x if c.kind == EVENTS else counts)[:size].copy(), c.fixed_size)
            for c, x, counts, size in zip(self.channels, data.x, data.counts, data.sizes, strict=True)
        ]
        return engine

    def _address(self, name: str) -> int:
        self._code = self._code or compiled(self.program)
        return self._code.address(name)

    def _on_data(self, name: str, rows: Floats, outputs: int) -> Floats:
        data = self._data(_padded(max(len(channel.data) for channel in self.channels)))
        rows, out = np.ascontiguousarray(rows, dtype=float), np.zeros((len(rows), outputs))
        function = _KERNEL(self._address(name))
        fixed = [array.ctypes.data for array in (data.centres, data.x, data.counts, data.sizes)]
        for values, result in zip(rows, out, strict=True):
            function(
                values.ctypes.data, *fixed, data.x.shape[1], result.ctypes.data, self.constants.ctypes.data
            )
        return out

    def _density(self, c: int, values: Floats, x: Floats) -> Floats:
        """Two rows: the expectation at x, and its derivative with respect to s."""
        stride, size = _padded(len(x)), np.array([len(x)], dtype=np.int64)
        values, at, out = (
            np.ascontiguousarray(values, dtype=float),
            np.resize(x, stride),
            np.empty((2, stride)),
        )
        function = _KERNEL(self._address(f"density{c}"))
        points = at.ctypes.data, 0, size.ctypes.data, stride
        function(values.ctypes.data, 0, *points, out.ctypes.data, self.constants.ctypes.data)
        return out[:, : len(x)]

    def _cells_of(self, c: int, values: Floats, count: int) -> Floats:
        channel = self.channels[c]
        if channel.kind != EVENTS:
            return self._density(c, values, np.arange(count, dtype=float))[0]
        width = (channel.window[1] - channel.window[0]) / count
        return self._density(c, values, channel.window[0] + width * (np.arange(count) + 0.5))[0] * width

    def _cells_needed(self, c: int, name: str) -> int:
        """Enough cells to add up to the yield. A density that never does is not normalised."""
        if self.channels[c].kind != EVENTS:
            return len(self.channels[c].data)
        values = np.array([self.parameters.start] * 2)
        values[:, 0] = max(self.parameters.lower[0], 0.0), values[1, 0] or min(1.0, self.parameters.upper[0])
        total = self._on_data("means", values, 2 * len(self.channels) + len(self.centres))[:, c]
        for count in _CELL_COUNTS:
            without, cells = (self._cells_of(c, row, count) for row in values)
            if not np.isfinite(cells).all():
                raise InputError(f"The model of channel {name} is not finite at the start values.")
            # The signal alone as well, for at the start it may be a tiny part of the whole.
            missed = abs((cells - without).sum() - (total[1] - total[0])) - 1e-12 * abs(total[1])
            if abs(cells.sum() - total[1]) <= 1e-4 * np.abs(cells).sum() and not (
                total[1] != total[0] and missed > 1e-4 * np.abs(cells - without).sum()
            ):
                return count
        raise NotCompilable(
            f"the density of channel {name}, which integrates to {cells.sum():.6g}, not {total[1]:.6g}"
        )

    def _grid(self, c: int) -> Floats:
        channel = self.channels[c]
        if channel.kind != EVENTS:
            return np.arange(len(channel.data), dtype=float)
        finest = 8 * self._cell_counts[c]
        # Fewer samples where each takes many points.
        samples = self.terrain.samples[: max(3, (1 << 20) // finest)]
        return resolving_grid(
            lambda x: np.vstack([self._density(c, v, x) for v in samples]), *channel.window, finest
        )

    def _data(self, stride: int) -> Data:
        shape = (len(self.channels), stride)
        sizes = np.array([len(channel.data) for channel in self.channels], dtype=np.int64)
        data = Data(
            _zeros(*shape), _zeros(*shape), _zeros(len(sizes)).view(np.int64), _zeros(len(self.centres) + 1)
        )
        data.sizes[:], data.centres[:-1] = sizes, self.centres
        for c, channel in enumerate(self.channels):
            if channel.kind == EVENTS:
                data.x[c] = sum(channel.window) / 2
                data.x[c, : sizes[c]] = channel.data
            else:
                data.x[c], data.counts[c, : sizes[c]] = (
                    np.minimum(np.arange(stride), sizes[c] - 1),
                    channel.data,
                )
        return data

    def _model(self, precise: bool) -> Model:
        terrain, count = self.terrain, len(self.channels)
        width = _padded(max(map(len, self._grids)))
        return Model(
            self._address("fit"),
            self._address("value"),
            self._address("means"),
            np.array([self._address(f"density{c}") for c in range(count)]),
            np.array([self._address(f"slopes{c}") for c in range(count)]),
            self.constants,
            np.array([channel.kind for channel in self.channels]),
            np.array([channel.fixed_size for channel in self.channels]),
            np.array([np.resize(grid, width) for grid in self._grids]),
            np.array([len(grid) for grid in self._grids]),
            np.array([np.resize(1 / typical, width) for typical in self._typical]),
            self._touch,
            np.array([self.parameters.lower, self.parameters.upper, terrain.steps, terrain.start]),
            np.ascontiguousarray(terrain.information),
            0.6 * terrain.s_min,
            terrain.signed,
            terrain.linear,
            PRECISE_TOLERANCE if precise else TOLERANCE,
        )

    def _run(
        self, recipe: Recipe, key: Array, numbers: Array, points: Array, precise: bool
    ) -> tuple[Toys, Data, ToyMemory]:
        model, toys = self._model(precise), Toys.empty(recipe, points)
        numbers = np.ascontiguousarray(numbers, dtype=np.int64)
        likely = int(self._events) if any(channel.kind == EVENTS for channel in self.channels) else 0
        stride = max(
            model.grid.shape[1], _padded(200 + 3 * max(likely, *(len(c.data) for c in self.channels)) // 2)
        )
        done = 0
        while True:
            data = self._data(stride)
            memory, toy = allocate(model, recipe, stride, len(self.centres))
            rest = toys.select(slice(done, None))
            done += toy_loop.run_toys(
                toy_loop.Job(model, recipe, self.offsets, data, memory, toy, key, numbers[done:], rest)
            )
            if done == len(numbers):
                return toys, data, toy
            if stride > MAX_EVENTS:
                raise InputError(
                    f"A toy has more than {MAX_EVENTS:,} events in a channel. Use a binned likelihood."
                )
            stride = _padded(2 * stride)


def allocate(model: Model, recipe: Recipe, stride: int, centres: int) -> tuple[FitMemory, ToyMemory]:
    size, channels = model.parameters.shape[1], len(model.kind)
    guards = int(np.where(model.kind == EVENTS, PROBES, model.grid_size).sum())
    outputs, active = 1 + size + size * size, size + 2
    fit = FitMemory(
        _zeros(outputs),
        _zeros(1 + size, model.grid.shape[1]),
        _zeros(3, 2 * PROBES),
        np.array([2 * PROBES]),
        _zeros(guards, size + 2),
        _zeros(step.VECTORS, size),
        _zeros(step.MATRICES, size, size),
        _zeros(active).view(np.int64),
        _zeros(2, active, size),
        _zeros(active, active),
        _zeros(3, active),
    )
    toy = ToyMemory(
        _zeros(4).view(np.uint64),
        _zeros(native.VALUES, size),
        _zeros(len(recipe.tested), size),
        _zeros(2 * channels + centres),
        _zeros(outputs),
        _zeros(channels, 2, model.grid.shape[1]),
        _zeros(channels, stride),
        _zeros(7, stride),
        _zeros(stride).view(np.int64),
        _zeros(weights.BY_POINT, -(-len(recipe.truth) // LANES) * LANES),
    )
    return fit, toy
