"""The bins' means, in the steps that `BinnedModel` lists. Each keeps what the Jacobian will need."""

from __future__ import annotations

import math

from ...arrays import Floats
from ...compiler.jit import inlined, part, routine
from ...compiler.lanes import WIDTH, if_less, least, load, most, product, spread, store, total
from .tables import (
    BASIS,
    EVEN,
    EVEN_BEND,
    EVEN_SLOPE,
    INNER,
    INSIDE,
    NIL,
    ODD,
    ODD_SLOPE,
    OPERATIONS,
    Scratch,
    Tables,
)

# Columns of Scratch.by_sample: the product of its log-normals, its scale, 1 / the sum of its clipped shape.
LOG_NORMAL, SCALE, PER_AREA = range(3)
# Of by_cell: its shape, the derivative of that with respect to a morph, its factors, its yield / the scale.
SHAPE, GAIN, FACTORS, UNSCALED = range(4)
# Of by_bin: its mean before clipping, its pooled error, that error's parameter over it, and 0 if clipped.
RAW, POOLED, PULL, LIVE = range(4)
# Where a log-normal's polynomial has its coefficients, after those of ODD and EVEN.
A1, A2, A3, A4, A5, A6 = range(2 * WIDTH, 8 * WIDTH, WIDTH)
_CONSTANT, _ADD, _MULTIPLY, _POWER, _INVERSE, _SQRT, _EXP, _LOG, _ABS = range(len(OPERATIONS))


@inlined
def basis_at(work: Scratch, place: int) -> Floats:
    return part(work.basis, place, BASIS)


@inlined
def morph_at(tables: Tables, k: int) -> Floats:
    """The coefficients of the block whose entries in `morphs` begin at k."""
    return part(tables.morph_sizes, k * WIDTH, 2 * WIDTH)


@routine
def set_means(tables: Tables, work: Scratch) -> None:
    """From the slots' values in `work.known`."""
    _formulas(tables, work)
    _bases(tables, work)
    for b in range(len(work.by_bin)):
        store(work.by_bin[b], 0, 0.0)
    for s in range(len(work.by_sample)):
        _scale(tables, work, s)
        _shape(tables, work, s)
        _add_yields(tables, work, s)
    for k in range(len(tables.pooled)):
        x, row = work.known[tables.pooled[k, 0]], work.by_bin[tables.pooled[k, 2]]
        row[POOLED] = math.sqrt(row[POOLED])
        row[RAW] += x * row[POOLED]
        row[PULL] = x / row[POOLED] if row[POOLED] > 0 else 0.0


@inlined
def _formulas(tables: Tables, work: Scratch) -> None:
    known, chain = work.known, work.chain
    for k in range(len(tables.formulas)):
        row = tables.formulas[k]
        if row[0] != _CONSTANT:
            known[row[1]], by_left, by_right = _operate(row[0], known[row[2]], known[row[3]])
            for n in range(tables.first_link[k], tables.first_link[k + 1]):
                left, right = tables.links[n, 0], tables.links[n, 1]
                chain[2 + n] = 0.0 if left == NIL else by_left * chain[left]
                chain[2 + n] += 0.0 if right == NIL else by_right * chain[right]


@inlined
def _operate(operation: int, a: float, b: float) -> tuple[float, float, float]:
    """The result, and its derivatives with respect to a and b."""
    if operation == _ADD:
        return a + b, 1.0, 1.0
    if operation == _MULTIPLY:
        return a * b, b, a
    if operation == _POWER:
        return a**b, b * a ** (b - 1), a**b * math.log(a) if a != 0 else 0.0
    if operation == _INVERSE:
        return 1 / a, -1 / (a * a), 0.0
    if operation == _SQRT:
        return math.sqrt(a), 0.5 / math.sqrt(a), 0.0
    if operation == _EXP:
        return math.exp(a), math.exp(a), 0.0
    if operation == _LOG:
        return math.log(a), 1 / a, 0.0
    return abs(a), -1.0 if a < 0 else 1.0, 0.0


@inlined
def _bases(tables: Tables, work: Scratch) -> None:
    """A morph is a sum of an odd and an even function of its parameter. Every block shares those."""
    for k in range(len(tables.bases)):
        x, per_width, basis = (
            load(work.known, tables.bases[k, 0]),
            1 / tables.widths[k],
            basis_at(work, k * BASIS),
        )
        t = least(most(x * per_width, -1.0), 1.0)
        square = t * t
        step = t * (15 / 16 + square * (square * (3 / 16) - 10 / 16))
        inside = if_less(square, 1.0, tables.bases[k, 1], 0.0)
        outside = 1.0 - inside
        store(basis, ODD, outside * x)
        store(basis, EVEN, outside * x * step)
        store(basis, ODD_SLOPE, outside)
        store(basis, EVEN_SLOPE, outside * (step + t * (15 / 16) * (1.0 - square) * (1.0 - square)))
        store(basis, EVEN_BEND, outside * (15 / 8 * per_width) * (1.0 - square) * (1.0 - 3.0 * square))
        store(basis, INNER, inside * x)
        store(basis, INSIDE, inside)


@inlined
def _scale(tables: Tables, work: Scratch, s: int) -> None:
    """A log-normal is a polynomial times the exponential of a morph, of which one is 1."""
    polynomials, exponent, scale = spread(1.0), spread(0.0), 1.0
    for k in range(tables.first_log_normal[s], tables.first_log_normal[s + 1]):
        sizes, basis = tables.log_normal_sizes[k], basis_at(work, tables.log_normals[k, 0])
        odd, even, x = load(sizes, ODD), load(sizes, EVEN), load(basis, INNER)
        bend = load(sizes, A6)
        value = bend * x + load(sizes, A5)
        slope, value = bend * x + value, value * x + load(sizes, A4)
        # Horner's scheme, written out. `bend` is half the second derivative.
        bend, slope, value = bend * x + slope, slope * x + value, value * x + load(sizes, A3)
        bend, slope, value = bend * x + slope, slope * x + value, value * x + load(sizes, A2)
        bend, slope, value = bend * x + slope, slope * x + value, value * x + load(sizes, A1)
        bend, slope, value = bend * x + slope, slope * x + value, value * x + 1.0
        polynomials *= value
        exponent += odd * load(basis, ODD) + even * load(basis, EVEN)
        outer = odd * load(basis, ODD_SLOPE) + even * load(basis, EVEN_SLOPE)
        inner = load(basis, INSIDE) / value
        store(work.log_slopes[k], 0, outer + inner * slope)
        store(
            work.log_slopes[k], WIDTH, outer * outer + even * load(basis, EVEN_BEND) + inner * (bend + bend)
        )
    if tables.first_log_normal[s] < tables.first_log_normal[s + 1]:
        scale = product(polynomials) * math.exp(total(exponent))
    work.by_sample[s, LOG_NORMAL] = scale
    for k in range(tables.first_factor[s], tables.first_factor[s + 1]):
        scale *= work.known[tables.factors[k]]
    work.by_sample[s, SCALE] = scale


@inlined
def _shape(tables: Tables, work: Scratch, s: int) -> None:
    first, end, floor = tables.first_cell[s], tables.first_cell[s + 1], tables.floor[s]
    area = nominal_area = 0.0
    for c in range(first, end):
        odd = even = spread(0.0)
        for k in range(tables.first_morph[c], tables.first_morph[c + 1], 2):
            sizes, basis = morph_at(tables, k), basis_at(work, tables.morphs[k])
            odd += load(sizes, ODD) * load(basis, ODD)
            even += load(sizes, EVEN) * load(basis, EVEN)
        shape, gain = tables.nominal[c] + total(odd + even), 1.0
        if tables.logarithmic[s]:
            shape = gain = tables.nominal[c] * math.exp(total(odd + even))
        if shape < floor:
            shape, gain = floor, 0.0
        work.by_cell[c, SHAPE], work.by_cell[c, GAIN] = shape, gain
        area, nominal_area = area + shape, nominal_area + tables.nominal[c]
    if tables.renormalised[s]:
        work.by_sample[s, PER_AREA] = 1 / nominal_area
        for c in range(first, end):
            work.by_cell[c, SHAPE] *= nominal_area / area
            work.by_cell[c, GAIN] *= nominal_area / area


@inlined
def _add_yields(tables: Tables, work: Scratch, s: int) -> None:
    known, scale, first = work.known, work.by_sample[s, SCALE], tables.first_cell[s]
    for c in range(first, tables.first_cell[s + 1]):
        cell, row, factors = work.by_cell[c], work.by_bin[tables.first_bin[s] + c - first], 1.0
        for k in range(tables.first_cell_factor[c], tables.first_cell_factor[c + 1]):
            factors *= known[tables.cell_factors[k, 0]]
        unscaled = cell[SHAPE] * factors
        for k in range(tables.first_shift[c], tables.first_shift[c + 1]):
            unscaled += known[tables.shifts[k, 0]] * tables.shift_sizes[k]
        cell[FACTORS], cell[UNSCALED] = factors, unscaled
        row[RAW] += scale * unscaled
        row[POOLED] += (scale * tables.errors[c]) ** 2
