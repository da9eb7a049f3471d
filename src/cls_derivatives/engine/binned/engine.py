"""The compiled engine for a published model. It imports neither TensorFlow nor zfit."""

from __future__ import annotations

import threading
from typing import Any

import numpy as np

from ...arrays import Array, Floats
from ...kernel import formula as f
from ...kernel.likelihood import Constraints, Measurement, Parameters
from ...kernel.quantiles import quantile_table
from ...published.models.binned import BinnedModel, Constraint
from ..base import Engine
from ..channels import ChannelData
from ..compiled import CompiledEngine
from ..jit import Packed
from ..native import AUXILIARY, BINS
from ..recipe import Recipe
from .kernel import PROGRAM, evaluate
from .positivity import with_positivity
from .slots import arrange, inputs_of_values
from .tables import aligned, known_values, scratch, tables_of
from .taming import tamed


class BinnedEngine(CompiledEngine):
    """Its parameters are the model's floating ones, with the POI first and the rest in an order of its own.

    Its `cells` are the model's bins. Its NLL is the model's, less the terms that no parameter changes;
    but see `tamed`.
    """

    def __init__(self, model: BinnedModel, *, tame: bool = True) -> None:
        model = tamed(model) if tame else model
        #: The model's own, and those of `tamed`.
        self.warnings = list(model.warnings)
        observed = model.observed
        model, copied = with_positivity(model)
        order, self.layout = arrange(model, np.r_[np.arange(len(observed)), copied])
        #: The model's index of each of the engine's parameters.
        self.floating = floating = order[: len(self.layout.order)]
        rows = model.parameters
        counted = rows.constraint[floating] == Constraint.POISSON
        lower = np.where(counted, np.maximum(rows.lower[floating], 0.0), rows.lower[floating])
        parameters = Parameters(
            [rows.name[i] for i in floating], rows.start[floating], lower, rows.upper[floating]
        )
        self.constraints = _constraints(model, floating)
        Engine.__init__(self, parameters, self.constraints)
        #: Whether every bin is linear in s, for any values of the others, until it is clipped.
        self.linear = _is_linear(model)
        self.program, self.octets, self._code = PROGRAM, None, None
        self.channels = [ChannelData(BINS, (0.0, 0.0), observed, -1)]
        if counted.any():
            self.channels.append(ChannelData(AUXILIARY, (0.0, 0.0), rows.centre[floating[counted]], -1))
        self._cell_counts = [len(channel.data) for channel in self.channels]
        self._start = rows.start
        self._tables = tables_of(model, order, self.layout, len(observed))
        self._known = known_values(model, order)
        self._by_thread = threading.local()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_by_thread": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ = state | {"_by_thread": threading.local(), "_tables": aligned(state["_tables"])}

    def __copy__(self) -> BinnedEngine:
        twin = object.__new__(type(self))
        twin.__dict__ = dict(self.__dict__)
        return twin

    def model_values(self, values: Floats) -> Floats:
        """The engine's parameter values as the `BinnedModel` takes them."""
        everything = self._start.copy()
        everything[self.floating] = values
        return everything

    @property
    def row_cells(self) -> Array:
        rows = np.arange(len(self.layout.rows))
        return np.where(rows < self._tables.bins, rows, -1)

    def jacobian(self, values: Floats) -> Floats:
        return super().jacobian(values)[: self._tables.bins]

    def cost(self, recipe: Recipe) -> float:
        tables = self._tables
        kernel = 15 * len(tables.log_normals) + 3 * len(tables.morphs) + 30 * len(tables.nominal)
        weighting = len(recipe.truth) * (recipe.reweight and not recipe.linear)
        steps = (12 + 3 * len(recipe.tested)) * (1 + min(len(self.terrain.starts.parameter) / 10, 3))
        return (steps * (kernel + self._step_cost()) + weighting * kernel) * 1e-9

    def _constants(self) -> Floats:
        own = self._by_thread
        if not hasattr(own, "constants"):
            shared = self._tables, scratch(self._tables, self._known, self.layout)
            own.packed = [Packed(fields) for fields in shared]
            own.constants = np.array([evaluate.address(*[0] * 6, *shared), *(p.address for p in own.packed)])
        return np.asarray(own.constants).view(float)


def _constraints(model: BinnedModel, floating: Floats) -> Constraints:
    """As formulas, for priors and for the distance between expectations; the kernel has its own."""
    rows, constraints = model.parameters, Constraints()
    for slot, i in enumerate(floating.tolist()):
        value = f.parameter(slot)
        if rows.constraint[i] == Constraint.POISSON:
            constraints.counts.append((value * float(rows.tau[i]), float(rows.centre[i])))
        elif rows.constraint[i] == Constraint.GAUSSIAN:
            mean = (value - float(rows.centre[i])) * float(1 / rows.width_above[i])
            ratio = float(rows.width_above[i] / rows.width_below[i])
            constraints.measurements.append(_measurement(mean, len(constraints.measurements), ratio))
    return constraints


def _measurement(mean: f.Formula, index: int, ratio: float) -> Measurement:
    """A unit normal above its centre, and `ratio` times narrower below."""
    offset = mean - f.centre(index)
    pull = offset * f.where(f.apply("less", offset, 0.0), ratio, 1.0)
    offsets = (
        None if ratio == 1 else quantile_table(lambda x: 0.5 * (x * np.where(x < 0, ratio, 1)) ** 2, 0.0)
    )
    return Measurement(mean, 0.5 * (pull * pull), 0.0, offsets)


def _is_linear(model: BinnedModel) -> bool:
    poi, inputs, factors = model.poi, inputs_of_values(model), model.factors
    involved = np.array([poi in inputs[value] for value in factors.value], dtype=bool)
    signal = np.bincount(factors.sample[involved], minlength=len(model.samples.name))
    tables = (model.log_normals, model.morphs, model.cell_factors, model.shifts, model.pooled_errors)
    pooled = np.isin(model.cell_bin, model.pooled_errors.bin) & (model.errors != 0)
    return not (
        np.any(factors.value[involved] != poi)
        or signal.max() > 1
        or any(poi in table.parameter for table in tables)
        or signal[model.cell_sample[pooled]].any()
    )
