"""A batch's weights at every generating point, from its `basis`; compare `sampling.weights`."""

# mypy: disable-error-code="misc"
from __future__ import annotations

import math

from ...arrays import Floats
from ...compiler.instructions import EXPONENT_ONE, LANES, MANTISSA
from ...compiler.jit import as_bits, as_real, inlined, routine
from ...compiler.lanes import any_of, lane_numbers, least, most, where
from ...likelihood import POI
from ..kernels.layout import NLL
from ..native import CompiledModel, ToyMemory, copy, evaluate_at, place
from ..sampling.weights import gain_by_cut
from ..spec import FAILED, Toys, ToySpec
from .native import HERE, NEARBY, Batch, Lanes, evaluate

#: The events of each toy that are taken at a time; a multiple of four.
CHUNK = 128
_NEGLIGIBLE = -600.0


@routine
def set_cuts(model: CompiledModel, spec: ToySpec, batch: Batch, toy: ToyMemory) -> None:
    for k in range(spec.importance_points):
        for side in (HERE, NEARBY):
            values = spec.nearby[k] if side == NEARBY else spec.truth[k]
            batch.basis.cuts[k, side] = gain_by_cut(model, values, batch.toys[0], toy)


@routine
def set_weights(model: CompiledModel, spec: ToySpec, batch: Batch, toys: Toys, drawn: Lanes) -> None:
    basis = batch.basis
    for k in range(len(basis.logs)):
        for side in (HERE, NEARBY):
            basis.mantissas[k, side], basis.logs[k, side] = 1.0, 0.0
    for p in range(len(batch.probes.channel)):
        _multiply_events(model, batch, p, drawn)
    _normalise(spec, batch, _add_the_rest(model, spec, batch, drawn))
    for lane in range(LANES):
        if drawn[lane]:
            t = batch.rows[lane]
            for k in range(len(basis.logs)):
                toys.weight[t, k], toys.weight_slope[t, k] = (
                    basis.logs[k, HERE, lane],
                    basis.logs[k, NEARBY, lane],
                )
            toys.status[t] |= FAILED if math.isnan(toys.weight[t, 0]) else 0


@inlined
def _multiply_events(model: CompiledModel, batch: Batch, p: int, drawn: Lanes) -> None:
    """Of the p-th unbinned channel."""
    basis, c, sizes, longest = batch.basis, batch.probes.channel[p], 0, 0
    for lane in range(LANES):
        size = batch.toys[lane].sizes[c] if drawn[lane] else 0
        sizes, longest = where(lane_numbers() == lane, size, sizes), max(longest, size)
    for first in range(0, longest, CHUNK):
        count = min(longest - first, CHUNK)
        _gather_events(batch, c, model.meshes.observables[c], first, sizes)
        basis.size[0] = LANES * count
        for n in range(len(basis.values)):
            evaluate_at(model, basis.parts[p], basis.values[n], basis.x, basis.size, 0, basis.plain_rows[n])
        for i in range(0, count, 4):
            _multiply_four(batch, basis.coefficients[p], i, sizes - first - i)


@inlined
def _gather_events(batch: Batch, c: int, observables: int, first: int, sizes: Lanes) -> None:
    """Interleaves them so that each toy's fall in its own lane."""
    for lane in range(LANES):
        x = batch.toys[lane].x[c]
        for axis in range(observables):
            for i in range(min(sizes[lane] - first, CHUNK)):
                batch.basis.x[(i * observables + axis) * LANES + lane] = x[
                    place(first + i, axis, observables)
                ]


@inlined
def _multiply_four(batch: Batch, coefficients: Floats, i: int, left: Lanes) -> None:
    """From the i-th event of the chunk on. The product's exponent of two is split off into the logs."""
    basis = batch.basis
    # Where a toy has no events left, its parts are zero and each sum starts at one.
    for r in range(len(basis.rows) if any_of(left < 4) else 0):
        for n in range(4):
            basis.rows[r, i + n] = where(left > n, basis.rows[r, i + n], 0.0)
    starts = (left <= 0) * 1.0, (left <= 1) * 1.0, (left <= 2) * 1.0, (left <= 3) * 1.0
    for k in range(len(coefficients)):
        for side in range(2):
            a, b, c, d = starts
            for r in range(len(basis.rows)):
                row, factor = basis.rows[r], coefficients[k, side, r]
                a, b = a + factor * row[i], b + factor * row[i + 1]
                c, d = c + factor * row[i + 2], d + factor * row[i + 3]
            bits = as_bits(basis.mantissas[k, side] * (a * b) * (c * d))
            basis.mantissas[k, side] = as_real(bits & MANTISSA | EXPONENT_ONE)
            exponent = as_real(bits >> 52 | 0x433 << 52) - (2.0**52 + 1023)
            basis.logs[k, side] += where(least(least(a, b), least(c, d)) > 0, exponent, -math.inf)


@inlined
def _add_the_rest(model: CompiledModel, spec: ToySpec, batch: Batch, drawn: Lanes) -> Lanes:
    """Makes the logs those of the whole density. Returns the largest."""
    basis, top = batch.basis, -math.inf
    batch.wanted = drawn
    for k in range(len(basis.logs)):
        for side in (HERE, NEARBY):
            copy(spec.nearby[k] if side == NEARBY else spec.truth[k], batch.trial)
            evaluate(model, basis.rest, batch, batch.out)
            log = basis.logs[k, side] * math.log(2) - batch.out[NLL] - basis.cuts[k, side]
            basis.logs[k, side] = where(math.isfinite(log), log, -math.inf)
            top = most(basis.logs[k, side], top)
    return top


@inlined
def _normalise(spec: ToySpec, batch: Batch, top: Lanes) -> None:
    """Replaces each point's two logs by its weight and the slope of that."""
    logs, total = batch.basis.logs, 0.0
    for k in range(len(logs)):
        for side in (HERE, NEARBY):
            log = logs[k, side] - top
            logs[k, side] = where(log > _NEGLIGIBLE, math.exp(log) * batch.basis.mantissas[k, side], 0.0)
        total += logs[k, HERE]
    scale = len(logs) / total
    for k in range(len(logs)):
        logs[k, NEARBY] = (logs[k, NEARBY] - logs[k, HERE]) * (
            scale * (1 / (spec.nearby[k, POI] - spec.truth[k, POI]))
        )
        logs[k, HERE] *= scale
