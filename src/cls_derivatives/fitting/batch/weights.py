"""An octet's weights at every generating point, from the shapes of its `basis`; compare `engine.weights`."""

# mypy: disable-error-code="misc"
from __future__ import annotations

import math

from ...arrays import Floats
from ...compiler.instructions import EXPONENT_ONE, LANES, MANTISSA
from ...compiler.jit import as_bits, as_real, inlined, routine
from ...compiler.lanes import any_of, lane_numbers, least, most, where
from ..native import Model, ToyMemory, copy, evaluate_at, place
from ..sampling.weights import gain_by_cut
from ..spec import FAILED, Toys, ToySpec
from .native import Eight, Octet, evaluate

#: The events of each toy that are taken at a time; a multiple of four.
CHUNK = 128
_NEGLIGIBLE = -600.0


@routine
def set_cuts(model: Model, spec: ToySpec, octet: Octet, toy: ToyMemory) -> None:
    for k in range(spec.importance_points):
        for side in range(2):
            values = spec.nearby[k] if side else spec.truth[k]
            octet.basis.cuts[k, side] = gain_by_cut(model, values, octet.toys[0], toy)


@routine
def set_weights(model: Model, spec: ToySpec, octet: Octet, toys: Toys, drawn: Eight) -> None:
    basis = octet.basis
    for k in range(len(basis.logs)):
        for side in range(2):
            basis.mantissas[k, side], basis.logs[k, side] = 1.0, 0.0
    for p in range(len(octet.probes.channel)):
        _multiply_events(model, octet, p, drawn)
    _normalise(spec, octet, _add_the_rest(model, spec, octet, drawn))
    for lane in range(LANES):
        if drawn[lane]:
            t = octet.rows[lane]
            for k in range(len(basis.logs)):
                toys.weight[t, k], toys.weight_slope[t, k] = basis.logs[k, 0, lane], basis.logs[k, 1, lane]
            toys.status[t] |= FAILED if math.isnan(toys.weight[t, 0]) else 0


@inlined
def _multiply_events(model: Model, octet: Octet, p: int, drawn: Eight) -> None:
    """Of the p-th unbinned channel."""
    basis, c, sizes, longest = octet.basis, octet.probes.channel[p], 0, 0
    for lane in range(LANES):
        size = octet.toys[lane].sizes[c] if drawn[lane] else 0
        sizes, longest = where(lane_numbers() == lane, size, sizes), max(longest, size)
    for first in range(0, longest, CHUNK):
        count = min(longest - first, CHUNK)
        _gather_events(octet, c, model.meshes.observables[c], first, sizes)
        basis.size[0] = LANES * count
        for n in range(len(basis.values)):
            evaluate_at(model, basis.parts[p], basis.values[n], basis.x, basis.size, 0, basis.plain_rows[n])
        for i in range(0, count, 4):
            _multiply_four(octet, basis.coefficients[p], i, sizes - first - i)


@inlined
def _gather_events(octet: Octet, c: int, observables: int, first: int, sizes: Eight) -> None:
    """Interleaves them so that each toy's fall in its own lane."""
    for lane in range(LANES):
        x = octet.toys[lane].x[c]
        for axis in range(observables):
            for i in range(min(sizes[lane] - first, CHUNK)):
                octet.basis.x[(i * observables + axis) * LANES + lane] = x[
                    place(first + i, axis, observables)
                ]


@inlined
def _multiply_four(octet: Octet, coefficients: Floats, i: int, left: Eight) -> None:
    """From the i-th event of the chunk on. The product's exponent of two is split off into the logs."""
    basis = octet.basis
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
def _add_the_rest(model: Model, spec: ToySpec, octet: Octet, drawn: Eight) -> Eight:
    """Makes the logs those of the whole density. Returns the largest."""
    basis, top = octet.basis, -math.inf
    octet.trial[len(octet.gradient)] = drawn
    for k in range(len(basis.logs)):
        for side in range(2):
            copy(spec.nearby[k] if side else spec.truth[k], octet.trial)
            evaluate(model, basis.rest, octet, octet.out)
            log = basis.logs[k, side] * math.log(2) - octet.out[0] - basis.cuts[k, side]
            basis.logs[k, side] = where(math.isfinite(log), log, -math.inf)
            top = most(basis.logs[k, side], top)
    return top


@inlined
def _normalise(spec: ToySpec, octet: Octet, top: Eight) -> None:
    """Replaces each point's two logs by its weight and the slope of that."""
    logs, total = octet.basis.logs, 0.0
    for k in range(len(logs)):
        for side in range(2):
            log = logs[k, side] - top
            logs[k, side] = where(log > _NEGLIGIBLE, math.exp(log) * octet.basis.mantissas[k, side], 0.0)
        total += logs[k, 0]
    scale = len(logs) / total
    for k in range(len(logs)):
        logs[k, 1] = (logs[k, 1] - logs[k, 0]) * (scale * (1 / (spec.nearby[k, 0] - spec.truth[k, 0])))
        logs[k, 0] *= scale
