"""The compiled engine: lays out the memory, and hands it to the toy loop."""

from __future__ import annotations

import copy
import functools
import threading
from dataclasses import replace
from typing import Self

import numpy as np

from ..arrays import Array, Floats
from ..compiler.assembly import interleaved
from ..compiler.jit import function_at
from ..compiler.machine import compiled
from ..errors import InputError
from ..likelihood import Likelihood
from ..likelihood.formula import NotCompilable
from . import native
from .batch.basis import spanning
from .batch.memory import Equipment, equipment, no_equipment
from .batch.route import route
from .channels import ChannelData, laid_out, read_back, stride_for
from .engine import Engine, FitSetup
from .kernels.formula_kernels import FormulaKernels
from .kernels.program import OctetProgram, channels_of
from .memory import as_table, meshes, parts, structure
from .native import AUXILIARY, BINS, EVENTS, Meshes, Model
from .sampling.grids import resolving_grid
from .sampling.mesh import Mesh, covering, even_mesh, resolving_mesh
from .spec import Fit, Toys, ToySpec, fit_only, stream_key
from .templates import TemplateKernels, template_kernels
from .workspace import Workspace

#: A fit ends when a full step would gain less NLL than this, and that gain is then added.
TOLERANCE, PRECISE_TOLERANCE = 6e-4, 1e-9
#: Octets keep eight toys in memory, so larger ones are made one by one.
_OCTET_EVENTS = 300_000
#: With more, single precision is not even tried.
_SINGLE_EVENTS = 3000
_CELL_COUNTS = (2048, 16384, 131072)
#: Each thread keeps its workspace from one batch of toys to the next.
_LAST_USED = threading.local()
_KERNEL_ARGUMENTS = 8


def _points(grid: Floats | Mesh) -> Floats:
    return grid.rule[0] if isinstance(grid, Mesh) else grid


class CompiledEngine(Engine):
    """Holds only text and arrays, so it can be sent to workers that never import TensorFlow."""

    name, nll_error = "compiled", 1e-10
    #: From the setup. By channel: see `Model`. Then the events expected in all.
    _grids: list[Floats | Mesh]
    _typical: list[Floats]
    _touch: Floats
    _meshes: Meshes
    _events: float

    def __init__(self, likelihood: Likelihood, settings: Floats | None = None) -> None:
        """`settings` are the values of the formulas' settings, if they have any."""
        likelihood = likelihood.floating()
        self.kernels: FormulaKernels | TemplateKernels
        if likelihood.templates:
            likelihood, self.channels, self.kernels = template_kernels(likelihood)
        else:
            self.channels, kernels = (
                list(map(ChannelData.of, channels_of(likelihood))),
                FormulaKernels(likelihood),
            )
            self.kernels = kernels if settings is None else kernels.at(settings)
        super().__init__(likelihood)
        self.layout, self.octets = self.kernels.layout, self.kernels.octets
        self._cell_counts = [self._cells_needed(c) for c in range(len(self.channels))]

    def at(self, settings: Floats) -> Self:
        """The same compiled model at another hypothesis."""
        assert isinstance(self.kernels, FormulaKernels)
        engine = copy.copy(self)
        engine.kernels = self.kernels.at(settings)
        engine._cell_counts = [engine._cells_needed(c) for c in range(len(self.channels))]
        return engine

    def on(self, setup: FitSetup) -> Self:
        engine = super().on(setup)
        engine._grids = [engine._grid(c) for c in range(len(self.channels))]
        engine._typical = []
        engine._touch = np.zeros(len(self.channels))
        for c, grid in enumerate(map(_points, engine._grids)):
            value, slope = engine._density(c, setup.start, grid)
            mean = max(np.abs(value).mean(), np.abs(slope).mean() * setup.steps[0]) or 1.0
            engine._typical.append(np.maximum(value, 1e-6 * mean))
            lowest = np.argmax(slope / engine._typical[-1])
            engine._touch[c] = lowest if grid.ndim > 1 else grid[lowest]
        engine._meshes = meshes(engine._grids)
        engine._events = float(np.abs(engine.cells(setup.start)).sum())
        return engine

    @property
    def takes_short_cuts(self) -> bool:
        """Octets need a signal strength that the density is linear in, and a single minimum."""
        setup = self.setup
        several_minima = setup.loose or len(setup.starts.parameter)
        return bool(self.octets and setup.linear and not (setup.start[0] or several_minima))

    @property
    def row_cells(self) -> Array:
        real = np.array([channel.kind != AUXILIARY for channel in self.channels])
        first, (channel, bins) = np.zeros(len(real), dtype=np.int64), self.layout.rows.T
        first[real] = np.cumsum([0, *map(len, self.places())])[:-1]
        observed = np.arange(len(bins)) < len(bins) - self.layout.unobserved
        return np.where(real[channel] & observed, first[channel] + bins, -1)

    def cost(self, spec: ToySpec) -> float:
        tables = self.kernels.template_cost
        channels = [own for c, own in enumerate(self.channels) if not (tables and c in self.layout.channels)]
        points = self._events * any(c.kind == EVENTS for c in channels) + 20 * len(channels)
        points += sum(3 * len(c.data) for c in channels if c.kind != EVENTS)
        # Drawn nuisance parameters give each toy a grid of its own.
        share = 2.0 if len(spec.priors.drawn) else 0.25
        points += sum(len(_points(grid)) * share for grid in self._grids if isinstance(grid, Mesh))
        weighting = len(spec.truth) * (spec.reweight and not spec.linear)
        if tables:
            # Their many parameters take more steps, which a toy's weights do not need.
            kernel = tables + points * (3 + self.layout.dense / 2)
            steps = (12 + 3 * len(spec.tested)) * (1 + min(len(self.setup.starts.parameter) / 10, 3))
            return (steps * (kernel + self._step_cost()) + weighting * kernel) * 1e-9
        evaluation = points * (3 + self.layout.wide / 2) + self._step_cost()
        looking = self.setup.starts.values.size / 4 * (2 + len(spec.tested))
        return (8 + 2 * len(spec.tested) + weighting + looking) * evaluation * 1e-9

    def cells(self, values: Floats) -> Floats:
        real = [c for c, channel in enumerate(self.channels) if channel.kind != AUXILIARY]
        return np.concatenate([self._cells_of(c, values, self._cell_counts[c]) for c in real])

    def places(self) -> list[Floats]:
        return [
            count.rule[0]
            if isinstance(count, Mesh)
            else channel.window[0] + np.ptp(channel.window) * (np.arange(count)[:, None] + 0.5) / count
            if channel.kind == EVENTS
            else np.arange(count, dtype=float)
            for channel, count in zip(self.channels, self._cell_counts, strict=True)
            if channel.kind != AUXILIARY
        ]

    def jacobian(self, values: Floats) -> Floats:
        """The derivatives of `cells`: a row a cell, and a column a parameter."""
        layout, blocks = self.layout, []
        # With an event in every bin, none counts as clipped away.
        filled = [np.ones(len(c.data)) if c.kind == BINS else c.data for c in self.channels]
        out = self.with_data(filled)._on_data("fit", values[None], layout.offsets.end)[0]
        of_rows, local = np.zeros((len(layout.rows), len(values))), np.arange(layout.wide, len(values))
        of_rows[:, : layout.wide] = parts(layout, out).jacobian[:, : layout.wide]
        of_rows[layout.owner[local], local] = parts(layout, out).slopes[local]
        for c, (x, width) in enumerate(self._cell_points(c, n) for c, n in enumerate(self._cell_counts)):
            if self.channels[c].kind == AUXILIARY:
                continue
            if c in layout.channels:
                blocks.append(of_rows[layout.rows[:, 0] == c][: len(x)])
            else:
                slopes = self._at_points(self.kernels.address(f"slopes{c}"), values, x, 1 + layout.dense)[1:]
                slopes = (slopes * width).T
                blocks.append(np.pad(slopes, ((0, 0), (0, len(values) - layout.dense))))
        return np.vstack(blocks)[:, layout.slots]

    def with_data(self, data: list[Floats], centres: Floats | None = None) -> Self:
        """With these events or counts in each channel, the Poisson constraints' last."""
        engine = copy.copy(self)
        engine.centres = self.centres if centres is None else np.array(centres, dtype=float)
        pairs = zip(self.channels, data, strict=True)
        engine.channels = [replace(channel, data=np.array(own, dtype=float)) for channel, own in pairs]
        return engine

    @property
    def is_binned(self) -> bool:
        return all(channel.kind != EVENTS for channel in self.channels)

    def with_asimov_data(self, values: Floats) -> Self:
        """With every count and every constraint's centre as expected at `values`. Only if `is_binned`."""
        if not self.is_binned:
            raise ValueError("Events cannot stand for an expectation.")
        counts = [np.maximum(self._cells_of(c, values, n), 0.0) for c, n in enumerate(self._cell_counts)]
        means = self._on_data("means", values[None], 2 * len(counts) + len(self.centres))[0]
        return self.with_data(counts, means[len(counts) : len(counts) + len(self.centres)])

    def observed(self) -> tuple[list[Floats], Floats, Floats]:
        counts = np.concatenate([[], *(c.data for c in self.channels if c.kind == AUXILIARY)])
        return [c.data for c in self.channels if c.kind != AUXILIARY], self.centres, counts

    def nll(self, values: Floats) -> Floats:
        return self._on_data("value", np.atleast_2d(values), 2)[:, 0]

    def nll_and_gradient(self, values: Floats) -> tuple[float, Floats]:
        out = self._on_data("fit", values[None], self.layout.offsets.end)[0]
        return float(out[0]), parts(self.layout, out).gradient[self.layout.slots]

    def fit(self, tested: Floats) -> Fit:
        spec = fit_only(self.setup.start, tested)
        space = self._workspace(spec, True)
        record = space.make(stream_key(0), np.array([-1]), np.array([0]))
        return Fit(record, space.toy.values[native.BEST], space.toy.values[native.ZERO], space.toy.path)

    def toys(self, spec: ToySpec, key: Array, numbers: Array, points: Array, precise: bool) -> Toys:
        last = _LAST_USED.__dict__
        if last.get("engine") is not self or last["spec"] is not spec or last["precise"] != precise:
            last |= {
                "engine": self,
                "spec": spec,
                "precise": precise,
                "space": self._workspace(spec, precise),
            }
        return _LAST_USED.space.make(key, numbers, points)

    def with_toy_as_data(self, spec: ToySpec, key: Array, number: int, point: int) -> Self:
        space = self._workspace(spec, True)
        space.make(key, np.array([number]), np.array([point]))
        return self.with_data(read_back(self.channels, space.data), space.data.centres[: len(self.centres)])

    def _step_cost(self) -> float:
        """Of one step's algebra, in nanoseconds."""
        layout, rows = self.layout, len(self.layout.rows)
        shared = layout.wide - layout.dense
        coupling = rows**2 * (shared / 12 + rows / 6 + layout.dense) if shared else 0
        return (
            layout.dense**3 / 4 + rows * layout.dense**2 / 8 + coupling + 20 * len(layout.order) * (rows > 0)
        )

    def _on_data(self, name: str, rows: Floats, outputs: int) -> Floats:
        stride = stride_for(max(len(interleaved(channel.data)) for channel in self.channels))
        data = laid_out(self.channels, self.centres, stride)
        rows, out = np.ascontiguousarray(rows, dtype=float), np.zeros((len(rows), outputs))
        function = function_at(self.kernels.address(name), _KERNEL_ARGUMENTS)
        fixed = [array.ctypes.data for array in (data.centres, data.x, data.counts, data.sizes)]
        for values, result in zip(rows, out, strict=True):
            function(
                values.ctypes.data,
                *fixed,
                data.x.shape[1],
                result.ctypes.data,
                self.kernels.constants().ctypes.data,
            )
        return out

    def _density(self, c: int, values: Floats, x: Floats) -> Floats:
        """Two rows: the expectation at x, and its derivative with respect to s."""
        return self._at_points(self.kernels.address(f"density{c}"), values, x, 2)

    def _at_points(self, kernel: int, values: Floats, x: Floats, rows: int) -> Floats:
        stride, size = stride_for(len(x)), np.array([len(x)], dtype=np.int64)
        values, at, out = (
            np.ascontiguousarray(values, dtype=float),
            np.resize(interleaved(x), stride * (x.shape[1] if x.ndim > 1 else 1)),
            np.empty((rows, stride)),
        )
        points = at.ctypes.data, 0, size.ctypes.data, stride
        function = function_at(kernel, _KERNEL_ARGUMENTS)
        function(values.ctypes.data, 0, *points, out.ctypes.data, self.kernels.constants().ctypes.data)
        return out[:, : len(x)]

    def _cell_points(self, c: int, count: int | Mesh) -> tuple[Floats, Floats | float]:
        """The centres of a channel's cells, and their size."""
        channel = self.channels[c]
        if isinstance(count, Mesh):
            return count.rule
        if channel.kind != EVENTS:
            return np.arange(count, dtype=float), 1.0
        width = (channel.window[1] - channel.window[0]) / count
        return channel.window[0] + width * (np.arange(count) + 0.5), width

    def _cells_of(self, c: int, values: Floats, count: int | Mesh) -> Floats:
        x, width = self._cell_points(c, count)
        return self._density(c, values, x)[0] * width

    def _cells_needed(self, c: int) -> int | Mesh:
        """Enough cells to add up to the yield. A density that never does is not normalised."""
        if self.channels[c].kind != EVENTS:
            return len(self.channels[c].data)
        name, values = self.likelihood.channels[c].name, np.array([self.parameters.start] * 2)
        values[:, 0] = max(self.parameters.lower[0], 0.0), values[1, 0] or min(1.0, self.parameters.upper[0])
        total = self._on_data("means", values, 2 * len(self.channels) + len(self.centres))[:, c]
        # In several observables a check as strict as in one would take too many cells.
        counts, tolerance = (
            ([self._even_mesh(c, values)], 2e-3) if self.channels[c].axes else (_CELL_COUNTS, 1e-4)
        )
        for count in counts:
            without, cells = (self._cells_of(c, row, count) for row in values)
            if not np.isfinite(cells).all():
                raise InputError(f"The model of channel {name} is not finite at the start values.")
            if count == _CELL_COUNTS[-1]:
                # A step in the density, as at the edge of a veto, costs up to half a cell's events.
                tolerance = 2e-3
            # The signal alone as well, for at the start it may be a tiny part of the whole.
            missed = abs((cells - without).sum() - (total[1] - total[0])) - 1e-12 * abs(total[1])
            if abs(cells.sum() - total[1]) <= tolerance * np.abs(cells).sum() and not (
                total[1] != total[0] and missed > tolerance * np.abs(cells - without).sum()
            ):
                return count
        raise NotCompilable(
            f"the density of channel {name}, which integrates to {cells.sum():.6g}, not {total[1]:.6g}"
        )

    def _even_mesh(self, c: int, values: Floats) -> Mesh:
        """From `values` without signal and with it."""

        def heights(x: Floats) -> Floats:
            without, both = (self._density(c, row, x)[0] for row in values)
            return np.array([without, both - without])

        def room(x: Floats) -> Floats:
            background, signal = heights(x)
            return np.where(signal > 0, background / np.maximum(signal, 1e-100), np.inf)

        return even_mesh(heights, self.channels[c].axes, room)

    def _mesh(self, c: int) -> Mesh:
        samples = self.setup.samples[::-1]
        mesh = resolving_mesh(
            lambda x: np.vstack([self._density(c, v, x) for v in samples]), self.channels[c].axes
        )
        return covering(mesh, lambda x: self._density(c, samples[-2], x))

    def _grid(self, c: int) -> Floats | Mesh:
        channel = self.channels[c]
        if channel.kind != EVENTS:
            return np.arange(len(channel.data), dtype=float)
        count = self._cell_counts[c]
        if isinstance(count, Mesh):
            return self._mesh(c)
        finest = 8 * count
        # Fewer samples where each takes many points.
        samples = self.setup.samples[: max(3, (1 << 20) // finest)]
        return resolving_grid(
            lambda x: np.vstack([self._density(c, v, x) for v in samples]), *channel.window, finest
        )

    def _model(self, precise: bool) -> Model:
        setup, count = self.setup, len(self.channels)
        grids = [interleaved(_points(grid)) for grid in self._grids]
        width = stride_for(max(map(len, grids)))
        return Model(
            self.kernels.address("fit"),
            self.kernels.address("value"),
            self.kernels.address("means"),
            np.array([self.kernels.address(f"density{c}") for c in range(count)]),
            np.array(
                [0 if c in self.layout.channels else self.kernels.address(f"slopes{c}") for c in range(count)]
            ),
            self.kernels.constants(),
            np.array([channel.kind for channel in self.channels]),
            np.array([channel.fixed_size for channel in self.channels]),
            as_table(grids, width),
            np.array([len(typical) for typical in self._typical]),
            as_table([1 / typical for typical in self._typical], width),
            self._meshes,
            self._touch,
            np.array([self.parameters.lower, self.parameters.upper, setup.steps, setup.start]),
            structure(self.layout, self.parameters, setup.steps, self._typical, self._touch),
            np.ascontiguousarray(setup.information),
            0.6 * setup.s_min,
            setup.signed,
            setup.linear,
            PRECISE_TOLERANCE if precise else TOLERANCE,
            setup.starts,
        )

    def _workspace(self, spec: ToySpec, precise: bool) -> Workspace:
        model, observed = self._model(precise), functools.partial(laid_out, self.channels, self.centres)
        size = max(0 if self.is_binned else int(self._events), *(c.data.size for c in self.channels))
        own = no_equipment() if precise or size > _OCTET_EVENTS else self._equipment(model, spec)
        return Workspace(model, self.layout, spec, self.offsets, own, observed, size)

    def _equipment(self, model: Model, spec: ToySpec) -> Equipment:
        setup, unbinned = self.setup, np.flatnonzero(model.kind == EVENTS).tolist()
        if not self.octets or not self.takes_short_cuts:
            return no_equipment()
        span = None
        if spec.reweight and not spec.linear and not len(spec.priors.drawn):
            span = spanning(
                spec,
                setup.steps[0],
                [functools.partial(self._parts_in_cells, self.octets, c) for c in unbinned],
            )
        visits = route(spec.tested, setup, interpolate=len(spec.thresholds) > 0)
        found = equipment(self.octets, model, spec, self._grids, visits, span)
        return found if self._events < _SINGLE_EVENTS else found._replace(rough_fit=found.fit)

    def _parts_in_cells(self, octets: OctetProgram, c: int, values: Floats) -> Floats:
        x, width = self._cell_points(c, self._cell_counts[c])
        return self._at_points(compiled(octets.text).address(f"parts{c}"), values, x, octets.parts) * width
