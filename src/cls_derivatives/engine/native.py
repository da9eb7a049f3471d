"""The memory that the compiled routines share, and their calls into the kernels."""

from __future__ import annotations

from typing import NamedTuple

from ..arrays import Array, Floats
from .jit import call, inlined
from .views import address

EVENTS, BINS, AUXILIARY = 0, 1, 2
#: Points of an unbinned channel at which the fit keeps the density from going negative.
PROBES = 4
# Rows of ToyMemory.values.
TRUE, ZERO, BEST, SPARE, DIRECTION, VALUES = range(6)


class Model(NamedTuple):
    """A compiled likelihood. Arrays run over channels, or over parameters."""

    fit: int
    value: int
    means: int
    density: Array
    slopes: Array
    #: Numbers that the kernels read at run time.
    constants: Floats
    kind: Array
    #: -1 if extended.
    fixed_size: Array
    #: Points that resolve the density (for bins, their numbers), and 1 / its typical value there.
    grid: Floats
    grid_size: Array
    per_typical: Floats
    #: The x at which the density first touches zero as s falls.
    touch: Floats
    #: Rows: lower bound, upper bound, natural step, start value.
    parameters: Floats
    #: The expected curvature at the start values, in natural steps.
    information: Floats
    #: Above this s, the density is far from zero.
    safe: float
    #: Whether the density can be negative at positive s.
    signed: bool
    #: Whether the density is linear in s.
    linear: bool
    tolerance: float


class Data(NamedTuple):
    """One data set: a row a channel, of which `sizes` entries are in use."""

    x: Floats
    counts: Floats
    sizes: Array
    centres: Floats


class FitMemory(NamedTuple):
    out: Floats
    #: What a kernel writes for a set of points.
    rows: Floats
    probes: Floats
    probe_count: Array
    #: A row a guard: its value, its gradient, its Lagrange multiplier.
    guards: Floats
    vectors: Floats
    matrices: Floats
    #: The active constraints of a step.
    active: Array
    normals: Floats
    gram: Floats
    duals: Floats


class ToyMemory(NamedTuple):
    random: Array
    #: Sets of parameter values.
    values: Floats
    #: The conditional fit at each tested s.
    path: Floats
    means: Floats
    #: The fit kernel's output at the start values, which both cold fits use.
    at_start: Floats
    #: By channel, the true density and its derivative with respect to s on the grid.
    on_grid: Floats
    #: For each event, that derivative over the density.
    sensitivity: Floats
    scratch: Floats
    cell: Array
    by_point: Floats


@inlined
def evaluate(model: Model, function: int, values: Floats, data: Data, out: Floats) -> None:
    """One of the kernels that read a whole data set."""
    centres, x, counts = address(data.centres, 0), address(data.x, 0), address(data.counts, 0)
    sizes, stride, constants = address(data.sizes, 0), data.x.shape[1], address(model.constants, 0)
    call(function, address(values, 0), centres, x, counts, sizes, stride, address(out, 0), constants)


@inlined
def evaluate_at(
    model: Model, function: int, values: Floats, x: Floats, sizes: Array, c: int, rows: Floats
) -> None:
    """One of the kernels that write rows, at the first `sizes[c]` values of x."""
    size, stride, constants = address(sizes, c), rows.shape[1], address(model.constants, 0)
    call(function, address(values, 0), 0, address(x, 0), 0, size, stride, address(rows, 0), constants)


@inlined
def copy(source: Floats, target: Floats) -> None:
    for i in range(len(source)):
        target[i] = source[i]
