"""A `BinnedModel`'s modifiers, sorted and packed for the kernel.

Log-normals and morphs come in *blocks* of four neighbouring parameters. A *target* is the place in the fit
kernel's output to which a derivative is added. Each `first_…` array splits a table by sample or by cell.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array, Floats
from ...compiler.lanes import WIDTH
from ...likelihood.formula import Formula, in_order, parameter
from ...likelihood.templates import BinnedModel, Constraint, Interpolation, polynomial_coefficients
from ..kernels.layout import Layout, padded
from ..memory import zeros

# Where the functions of four parameters lie in their part of `basis`, and a block's coefficients in its row.
# PUSH and BEND are sums over blocks: the derivative of the NLL with respect to the morphs' EVEN, and
# what the log-normals add to its second derivative.
ODD, EVEN, ODD_SLOPE, EVEN_SLOPE, EVEN_BEND, INNER, INSIDE, PUSH, BEND, BASIS = range(0, 10 * WIDTH, WIDTH)
# The entries of `chain` that stand for the derivatives 0 and 1.
NIL, UNIT = 0, 1
SEEN = 1021
#: The operations that factors may use. The routine knows each by its index here.
OPERATIONS = ("constant", "add", "mul", "pow", "inverse", "sqrt", "exp", "log", "abs")


class Tables(NamedTuple):
    size: int
    wide: int
    #: The bins that are observed. Any after them only have to stay positive.
    bins: int
    #: See `Offsets`; and the length of a row of the Jacobian.
    gradient: int
    diagonal: int
    means: int
    weights: int
    jacobian: int
    slopes: int
    stride: int
    owner: Array
    #: Columns: operation, result, left and right, as places in `Scratch.known`.
    formulas: Array
    #: For each derivative of a formula, those of its two operands, as places in `Scratch.chain`.
    first_link: Array
    links: Array
    #: A block's first slot, and whether polynomials take over within the width.
    bases: Array
    widths: Floats
    first_cell: Array
    first_bin: Array
    floor: Floats
    logarithmic: Array
    renormalised: Array
    nominal: Floats
    errors: Floats
    bin_floor: Floats
    #: A factor is a place in `known`. Columns of its slopes: factor, place in `chain`, target, stride.
    first_factor: Array
    factors: Array
    first_factor_slope: Array
    factor_slopes: Array
    #: Columns: the place of its basis, target, stride.
    first_log_normal: Array
    log_normals: Array
    log_normal_sizes: Floats
    #: Flat, as the innermost loops read them: for each block the place of its basis, and its target.
    first_morph: Array
    morphs: Array
    morph_sizes: Floats
    #: Columns: slot and target; for a pooled error also its bin.
    first_cell_factor: Array
    cell_factors: Array
    first_shift: Array
    shifts: Array
    shift_sizes: Floats
    pooled: Array
    #: Slots. Columns of the shapes: centre, 1 / the width above it, 1, (that width / the one below)².
    gaussians: Array
    gaussian_shapes: Floats
    poissons: Array
    taus: Floats


class Scratch(NamedTuple):
    """What one evaluation works in. Each thread needs its own."""

    #: The values of the slots, of the fixed parameters and of the formulas.
    known: Floats
    chain: Floats
    basis: Floats
    #: The first and second derivatives of the log-normals, over their values.
    log_slopes: Floats
    by_sample: Floats
    by_cell: Floats
    by_bin: Floats
    #: The derivative of the NLL with respect to each bin's mean.
    residuals: Floats
    by_slot: Floats
    #: Values at which the NLL was lately asked for, and the means there.
    seen: Floats
    seen_means: Floats
    out: Floats


def known_values(model: BinnedModel, order: Array) -> Floats:
    constants = [step.data if step.op == "constant" else 0.0 for step in _steps(model)]
    return np.r_[model.parameters.start[order], np.zeros(WIDTH), constants]


def _steps(model: BinnedModel) -> list[Formula]:
    """The operations that compute the factors, each after its operands."""
    return [part for part in in_order(model.factors.value) if part.op != "parameter"]


def scratch(tables: Tables, known: Floats, layout: Layout) -> Scratch:
    return Scratch(
        known.copy(),
        np.r_[0.0, 1.0, np.zeros(len(tables.links))],
        zeros(len(tables.bases) * BASIS),
        zeros(len(tables.log_normals), 2 * WIDTH),
        zeros(len(tables.floor), 3),
        zeros(len(tables.nominal), 4),
        zeros(len(tables.bin_floor), 4),
        zeros(len(tables.bin_floor)),
        zeros(padded(len(known))),
        np.full((SEEN, tables.size), np.nan),
        zeros(SEEN, len(tables.bin_floor)),
        zeros(layout.offsets.end),
    )


class _Packer:
    def __init__(self, model: BinnedModel, order: Array, layout: Layout) -> None:
        self.model, self.wide, self.at = model, layout.wide, layout.offsets
        self.steps = _steps(model)
        formulas = len(order) + WIDTH + np.arange(len(self.steps))
        #: The place in `known` of each parameter and formula.
        self.place = np.r_[np.argsort(order), formulas]
        self.first_bin = model.channels.first_bin[model.samples.channel]
        self.bases: dict[tuple[int, bool, float], int] = {}

    def targets(self, slots: Array, bins: Array) -> tuple[Array, Array]:
        """And the strides from there to the next bin's. Fixed parameters get the spare slopes."""
        stride = np.where(slots < self.wide, padded(self.wide), 0)
        return np.where(slots < self.wide, self.at.jacobian, self.at.slopes) + bins * stride + slots, stride

    def formulas(self) -> tuple[Array, ...]:
        """The formulas, their links, and the slopes of the factors."""
        model, size = self.model, len(self.model.parameters.name)
        index = {part: k for k, part in enumerate([*map(parameter, range(size)), *self.steps])}
        # For each parameter and step, the floating parameters that it depends on.
        inputs = [[] if fixed else [i] for i, fixed in enumerate(model.parameters.fixed)]
        chain = {(i, i): UNIT for i in range(size)}
        rows, links = [], list[list[int]]()
        for value, step in enumerate(self.steps, size):
            operands = [index[arg] for arg in step.args]
            inputs.append(sorted({i for operand in operands for i in inputs[operand]}))
            # The routine always reads two operands, and ignores those that an operation lacks.
            left, right, *_ = *operands, value, value
            rows.append([OPERATIONS.index(step.op), *self.place[[value, left, right]]])
            for i in inputs[value]:
                links.append([chain.get((operand, i), NIL) for operand in (left, right)])
                chain[value, i] = 1 + len(links)
        first_factor, by_sample = _split(model.factors.sample, len(self.first_bin))
        values = np.array([index[value] for value in model.factors.value], dtype=np.int64)[by_sample]
        sample = model.factors.sample[by_sample]
        slopes = _table([(k, chain[v, i], i) for k, v in enumerate(values.tolist()) for i in inputs[v]], 3)
        owner = sample[slopes[:, 0]]
        return (
            _table(rows, 4),
            np.cumsum([0, *map(len, inputs[size:])]),
            _table(links, 2),
            first_factor,
            self.place[values],
            _split(owner, len(self.first_bin))[0],
            np.column_stack([slopes[:, :2], *self.targets(self.place[slopes[:, 2]], self.first_bin[owner])]),
        )

    def log_normals(self) -> tuple[Array, Array, Floats]:
        rows = self.model.log_normals
        polynomial = rows.interpolation == Interpolation.POLYNOMIAL
        inner = polynomial_coefficients(rows.up, rows.down) * polynomial[:, None]
        sizes = np.c_[np.log(rows.up / rows.down) / 2, np.log(rows.up * rows.down), inner]
        kinds = np.c_[polynomial, np.where(polynomial, 1.0, 0.5)]
        return self._blocks(rows.sample, self.first_bin, rows.parameter, kinds, sizes)

    def morphs(self) -> tuple[Array, Array, Floats]:
        rows = self.model.morphs
        sizes, kinds = (
            np.c_[(rows.up - rows.down) / 2, rows.up + rows.down],
            np.c_[0 * rows.width, rows.width],
        )
        first, table, sizes = self._blocks(rows.cell, self.model.cell_bin, rows.parameter, kinds, sizes)
        return 2 * first, table[:, :2].ravel(), sizes.ravel()

    def by_cell(self, parameter: Array, cell: Array) -> tuple[Array, Array, Array]:
        """Also the order in which the rows were taken."""
        first, order = _split(cell, len(self.model.nominal))
        slots = self.place[parameter[order]]
        return first, np.c_[slots, self.targets(slots, self.model.cell_bin[cell[order]])[0]], order

    def _blocks(
        self, owner: Array, bins: Array, parameter: Array, kinds: Floats, sizes: Floats
    ) -> tuple[Array, Array, Floats]:
        """`bins` has the first bin of each sample or cell that may own rows."""
        acts = (sizes[:, :2] != 0).any(axis=1)
        owner, slots, kinds, sizes = owner[acts], self.place[parameter[acts]], kinds[acts], sizes[acts]
        lanes = np.where(slots < self.wide, slots, slots - self.wide) % WIDTH
        starts = zip((slots - lanes).tolist(), kinds.tolist(), strict=True)
        keys = [(start, bool(polynomial), width) for start, (polynomial, width) in starts]
        basis = np.array([self.bases.setdefault(key, len(self.bases)) for key in keys], dtype=np.int64)
        # A parameter that acts twice on one owner needs a second block.
        repeat = _repeats((owner * len(self.bases) + basis) * WIDTH + lanes)
        blocks, block = np.unique(np.c_[owner, slots - lanes, basis, repeat], axis=0, return_inverse=True)
        packed = np.zeros((len(blocks), sizes.shape[1], WIDTH))
        packed[block.ravel(), :, lanes] = sizes
        table = np.column_stack([blocks[:, 2] * BASIS, *self.targets(blocks[:, 1], bins[blocks[:, 0]])])
        return _split(blocks[:, 0], len(bins))[0], table, packed.reshape(-1, sizes.shape[1] * WIDTH)


def tables_of(model: BinnedModel, order: Array, layout: Layout, bins: int) -> Tables:
    """`order` and `layout` are from `arrange`."""
    packer, at, rows = _Packer(model, order, layout), layout.offsets, model.parameters
    formulas, log_normals, morphs = packer.formulas(), packer.log_normals(), packer.morphs()
    *shifts, shift_order = packer.by_cell(model.shifts.parameter, model.shifts.cell)
    pooled, pooled_bins = packer.place[model.pooled_errors.parameter], model.pooled_errors.bin
    floating = order[: len(layout.order)]
    gaussians, poissons = (
        np.flatnonzero(rows.constraint[floating] == kind)
        for kind in (Constraint.GAUSSIAN, Constraint.POISSON)
    )
    shapes = np.c_[
        rows.centre, 1 / rows.width_above, np.ones(len(order)), (rows.width_above / rows.width_below) ** 2
    ]
    fields: tuple[Any, ...] = (
        len(floating),
        layout.wide,
        bins,
        at.gradient,
        at.diagonal,
        at.means,
        at.weights,
        at.jacobian,
        at.slopes,
        padded(layout.wide),
        layout.owner,
        *formulas[:3],
        _table([key[:2] for key in packer.bases], 2),
        np.array([key[2] for key in packer.bases], dtype=float),
        model.samples.first_cell,
        packer.first_bin,
        model.samples.floor,
        model.samples.logarithmic,
        model.samples.renormalised,
        model.nominal,
        model.errors,
        model.bin_floor,
        *formulas[3:],
        *log_normals,
        *morphs,
        *packer.by_cell(*model.cell_factors)[:2],
        *shifts,
        model.shifts.size[shift_order],
        np.c_[pooled, packer.targets(pooled, pooled_bins)[0], pooled_bins],
        gaussians,
        shapes[floating[gaussians]],
        poissons,
        rows.tau[floating[poissons]],
    )
    return aligned(Tables(*fields))


def aligned(tables: Tables) -> Tables:
    """With every array contiguous, on a cache line, and of 64-bit reals or whole numbers."""

    def moved(array: Array) -> Array:
        copy = zeros(*array.shape).view(float if array.dtype.kind == "f" else np.int64)
        copy[...] = array
        return copy

    fields: list[Any] = [moved(field) if isinstance(field, np.ndarray) else field for field in tables]
    return Tables(*fields)


def _table(rows: Sequence[Sequence[int]], columns: int) -> Array:
    return np.array(rows, dtype=np.int64).reshape(-1, columns)


def _split(owner: Array, owners: int) -> tuple[Array, Array]:
    """Where each owner's rows begin once they are sorted, and the order that sorts them."""
    order = np.argsort(owner, kind="stable")
    return np.searchsorted(owner[order], np.arange(owners + 1)), order


def _repeats(keys: Array) -> Array:
    """How often each key has come before."""
    order, repeats = np.argsort(keys, kind="stable"), np.empty_like(keys)
    repeats[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return repeats
