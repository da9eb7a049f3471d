"""The derivatives of the bins' means, after `set_means`. Those of a bin that is not LIVE are zero.

The same pass adds to the diagonal what Gauss and Newton leave out of it: residuals times second derivatives.
For a variation that goes the same way up and down, that can be ten times its constraint's curvature.
"""

from __future__ import annotations

from typing import Any

from ...arrays import Floats
from ...compiler.jit import inlined, routine
from ...compiler.lanes import WIDTH, clear, load, most, store
from .means import (
    FACTORS,
    GAIN,
    LIVE,
    LOG_NORMAL,
    PER_AREA,
    POOLED,
    PULL,
    SCALE,
    SHAPE,
    UNSCALED,
    basis_at,
    morph_at,
)
from .tables import BASIS, BEND, EVEN, EVEN_BEND, EVEN_SLOPE, ODD, PUSH, Scratch, Tables

#: The diagonal keeps this share of a constraint's curvature, so that it stays positive.
_LEAST_SHARE = 0.2


@routine
def set_jacobian(tables: Tables, work: Scratch, out: Floats) -> None:
    for i in range(tables.jacobian, tables.slopes + tables.size, WIDTH):
        store(out, i, 0.0)
    for k in range(len(tables.bases)):
        store(work.basis, k * BASIS + PUSH, 0.0)
        store(work.basis, k * BASIS + BEND, 0.0)
    for s in range(len(work.by_sample)):
        _through_sample(tables, work, s, out)
        if tables.renormalised[s]:
            _through_area(tables, work, s, out)
    for k in range(len(tables.pooled)):
        row = work.by_bin[tables.pooled[k, 2]]
        out[tables.pooled[k, 1]] += row[POOLED] * row[LIVE]
    _add_bends(tables, work, out)


@inlined
def _through_sample(tables: Tables, work: Scratch, s: int, out: Floats) -> None:
    first, end, scale = tables.first_cell[s], tables.first_cell[s + 1], work.by_sample[s, SCALE]
    # The derivative of the NLL with respect to the logarithm of the scale.
    to_bin, push = tables.first_bin[s] - first, 0.0
    for c in range(first, end):
        push += work.residuals[c + to_bin] * scale * work.by_cell[c, UNSCALED]
    for k in range(tables.first_log_normal[s], tables.first_log_normal[s + 1]):
        basis = basis_at(work, tables.log_normals[k, 0])
        store(basis, BEND, load(basis, BEND) + push * load(work.log_slopes[k], WIDTH))
    for c in range(first, end):
        cell, row = work.by_cell[c], work.by_bin[c + to_bin]
        by_scale = cell[UNSCALED] + row[PULL] * scale * tables.errors[c] ** 2
        _through_scale(tables, work, s, c - first, by_scale * row[LIVE], out)
        _through_cell(tables, work, c, scale * row[LIVE], out)
        gain = scale * row[LIVE] * cell[FACTORS] * cell[GAIN]
        own_push = work.residuals[c + to_bin] * gain - push * work.by_sample[s, PER_AREA] * cell[GAIN]
        for k in range(tables.first_morph[c], tables.first_morph[c + 1], 2):
            basis, target = basis_at(work, tables.morphs[k]), tables.morphs[k + 1]
            pushed = load(basis, PUSH) + own_push * load(morph_at(tables, k), EVEN)
            store(out, target, load(out, target) + gain * _morph_slopes(tables, work, k))
            store(basis, PUSH, pushed)


@inlined
def _through_scale(tables: Tables, work: Scratch, s: int, n: int, by_scale: float, out: Floats) -> None:
    """For the sample's n-th bin, whose derivative with respect to the scale is given."""
    events = by_scale * work.by_sample[s, SCALE]
    for k in range(tables.first_log_normal[s], tables.first_log_normal[s + 1]):
        target = tables.log_normals[k, 1] + n * tables.log_normals[k, 2]
        store(out, target, load(out, target) + events * load(work.log_slopes[k], 0))
    for k in range(tables.first_factor_slope[s], tables.first_factor_slope[s + 1]):
        row, slope = tables.factor_slopes[k], by_scale * work.by_sample[s, LOG_NORMAL]
        # A factor may be zero, so the others are multiplied anew.
        for other in range(tables.first_factor[s], tables.first_factor[s + 1]):
            slope *= work.chain[row[1]] if other == row[0] else work.known[tables.factors[other]]
        # A fit at s = 0 must not trip over an infinite derivative there, as of √s.
        out[row[2] + n * row[3]] += slope if abs(slope) < 1e150 else 0.0


@inlined
def _through_cell(tables: Tables, work: Scratch, c: int, scale: float, out: Floats) -> None:
    cell, first, end = work.by_cell[c], tables.first_cell_factor[c], tables.first_cell_factor[c + 1]
    for k in range(first, end):
        slope = scale * cell[SHAPE]
        for other in range(first, end):
            slope *= 1.0 if other == k else work.known[tables.cell_factors[other, 0]]
        out[tables.cell_factors[k, 1]] += slope
    for k in range(tables.first_shift[c], tables.first_shift[c + 1]):
        out[tables.shifts[k, 1]] += scale * tables.shift_sizes[k]


@inlined
def _morph_slopes(tables: Tables, work: Scratch, k: int) -> Any:
    sizes = morph_at(tables, k)
    return load(sizes, ODD) + load(sizes, EVEN) * load(work.basis, tables.morphs[k] + EVEN_SLOPE)


@inlined
def _through_area(tables: Tables, work: Scratch, s: int, out: Floats) -> None:
    """What a morph adds to one cell of a renormalised sample, all its cells give back in proportion."""
    first, end, lost = tables.first_cell[s], tables.first_cell[s + 1], work.by_slot
    clear(lost)
    for c in range(first, end):
        for k in range(tables.first_morph[c], tables.first_morph[c + 1], 2):
            slot = tables.bases[tables.morphs[k] // BASIS, 0]
            store(lost, slot, load(lost, slot) + work.by_cell[c, GAIN] * _morph_slopes(tables, work, k))
    scale = work.by_sample[s, SCALE] * work.by_sample[s, PER_AREA]
    for c in range(first, end if tables.first_morph[first] < tables.first_morph[end] else first):
        b = tables.first_bin[s] + c - first
        share = scale * work.by_cell[c, SHAPE] * work.by_cell[c, FACTORS] * work.by_bin[b, LIVE]
        row = tables.jacobian + b * tables.stride
        for i in range(0, tables.stride, WIDTH):
            store(out, row + i, load(out, row + i) - share * load(lost, i))


@inlined
def _add_bends(tables: Tables, work: Scratch, out: Floats) -> None:
    bends = work.by_slot
    clear(bends)
    for k in range(len(tables.bases)):
        slot, basis = tables.bases[k, 0], basis_at(work, k * BASIS)
        store(bends, slot, load(bends, slot) + load(basis, BEND) + load(basis, PUSH) * load(basis, EVEN_BEND))
    for i in range(0, tables.size, WIDTH):
        own = load(out, tables.diagonal + i)
        store(out, tables.diagonal + i, most(own + load(bends, i), _LEAST_SHARE * own))
