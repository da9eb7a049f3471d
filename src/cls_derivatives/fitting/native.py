"""The memory that the compiled routines share, and their calls into the kernels."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..arrays import Array, Floats
from ..compiler.jit import address, call, inlined
from .spec import Starts

EVENTS, BINS, AUXILIARY = 0, 1, 2
#: Points of an unbinned channel at which the fit keeps the density from going negative.
PROBES = 4
# Rows of ToyMemory.values.
TRUE, ZERO, BEST, SPARE, DIRECTION, PROBE, RESTART, VALUES = range(8)
# Rows of FitMemory.vectors and FitMemory.matrices. Vectors run over slots, and are padded. The first two
# hold parameter values, and the others are in natural steps.
POSITION, TRIAL, STEP, FREE_STEP, ROOM_BELOW, ROOM_ABOVE = range(6)
GRADIENT, NEW_GRADIENT, OLD_GRADIENT, MISFIT, CAUTION, VECTORS = range(6, 12)
CURVATURE, CORRECTION, FACTOR, MATRICES = range(4)


class Structure(NamedTuple):
    """The parameters as a fit takes them: see `kernel.layout`. Arrays over slots are padded."""

    order: Array
    dense: int
    wide: int
    owner: Array
    lower: Floats
    upper: Floats
    step: Floats
    per_step: Floats
    #: 1 for the slots that move: in a fit with s free, and in one with s fixed.
    free: Floats
    #: For each row, 1 / its typical mean, and whether it is guarded even when far from zero.
    per_typical: Floats
    watched: Array
    #: The channels that have no rows, and are guarded through their `slopes` kernels.
    other_channels: Array


class Meshes(NamedTuple):
    """How each channel's grid is laid out. One in several observables is a bundle of lines."""

    observables: Array
    #: For each observable: the number of nodes, and how far apart neighbours are in the grid.
    counts: Array
    strides: Array
    #: The sides of the cell that begins at each point, laid out as the points are. Empty for one observable.
    sides: Floats
    volume: Floats
    #: The observable along which the lines run, and its nodes.
    along: Array
    nodes: Floats
    #: The number of lines; the first point of each, and its weight in a sum over the other observables.
    lines: Array
    first: Array
    weight: Floats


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
    meshes: Meshes
    #: The x at which the density first touches zero as s falls; or its place in a grid of several.
    touch: Floats
    #: Rows: lower bound, upper bound, natural step, start value.
    parameters: Floats
    structure: Structure
    #: The expected curvature at the start values, in natural steps; for a model without rows.
    information: Floats
    #: Above this s, the density is far from zero.
    safe: float
    #: Whether the density can be negative at positive s.
    signed: bool
    #: Whether the density is linear in s.
    linear: bool
    tolerance: float
    #: As in the setup.
    starts: Starts


class Data(NamedTuple):
    """One data set: a row a channel, of which `sizes` entries are in use."""

    x: Floats
    counts: Floats
    sizes: Array
    centres: Floats


class Parts(NamedTuple):
    """The fit kernel's output, by name: see `kernel.layout.Offsets`."""

    gradient: Floats
    block: Floats
    diagonal: Floats
    means: Floats
    weights: Floats
    jacobian: Floats
    slopes: Floats


class Search(NamedTuple):
    """Where one fit stands. Compiled code assigns to these fields."""

    #: The first slot that moves: 1 if s is fixed.
    first: int = 0
    evaluations: int = 0
    accepted: int = 0
    #: Whether steps heed the guards. Looking for dips costs an evaluation, so it waits until one is likely.
    guarded: bool = False
    #: Whether a fit to these data went far below zero for want of guards. The others then start with them.
    strayed: bool = False
    #: Whether fits to these data try further start values, and also those beyond turning points.
    multistart: bool = False
    both_sides: bool = False
    #: Whether one of those has led to a lower minimum.
    switched: bool = False
    #: Whether the step uses the expected curvature in place of the observed one.
    expected: bool = False
    #: Whether it uses no curvature, to go the shortest way.
    restoring: bool = False
    #: Whether the curvature has a correction, and whether that stands for a kink.
    corrected: bool = False
    kinked: bool = False
    #: The secants learnt so far.
    secants: int = 0
    nll: float = 0.0
    #: The NLL's derivative with respect to s, per natural step.
    slope_in_s: float = 0.0
    #: The same at the lowest of several minima so far.
    kept_slope: float = 0.0
    #: How far the density is below zero, and what that adds to the NLL when steps are judged.
    violation: float = 0.0
    weight: float = 0.0
    #: For the proposed step p: g·p, p·H·p, and the sum of the guards' multipliers.
    slope: float = 0.0
    bend: float = 0.0
    force: float = 0.0
    #: The share of p that is tried, and the most natural steps that one parameter may go.
    length: float = 0.0
    radius: float = 0.0
    #: In a multi-start: the NLL to beat, and within what reach of which value of a parameter that was found.
    rival: float = math.inf
    rival_parameter: int = 0
    rival_at: float = 0.0
    rival_reach: float = 0.0
    #: The evaluations and the NLL when progress was last checked.
    checked_at: int = 0
    checked_nll: float = 0.0


class Guards(NamedTuple):
    """An entry a guard: the density (infinite if not watched), its gradient, its Lagrange multiplier."""

    value: Floats
    gradient: Floats
    force: Floats
    #: What a kernel writes for a set of points.
    rows: Floats
    probes: Floats
    probe_count: Array


class ActiveSet(NamedTuple):
    """The bounds and guards that hold a step back."""

    which: Array
    #: For each, its gradient a, and H⁻¹a.
    normal: Floats
    response: Floats
    #: How far a·p must exceed that of the free step.
    shortfall: Floats
    force: Floats
    balanced: Floats
    gram: Floats


class Reduction(NamedTuple):
    """What is kept from eliminating the light parameters: see `elimination`."""

    inverse: Floats
    root: Floats
    coupling: Floats
    columns: Floats
    loads: Floats
    by_row: Floats
    by_slot: Floats
    back: Floats


class Secants(NamedTuple):
    """Recent steps, the change of the gradient over each, and 1 / their product."""

    step: Floats
    change: Floats
    per_overlap: Floats
    share: Floats


class FitMemory(NamedTuple):
    search: Search
    #: The values at which kernels are called, in the parameters' own order.
    point: Floats
    out: Floats
    parts: Parts
    vectors: Floats
    matrices: Floats
    guards: Guards
    active: ActiveSet
    reduction: Reduction
    secants: Secants


class ToyMemory(NamedTuple):
    random: Array
    #: Sets of parameter values.
    values: Floats
    #: The conditional fit at each tested s.
    path: Floats
    guess: Floats
    means: Floats
    #: The fit kernel's output at the start values, which both cold fits of a model without rows use.
    at_start: Floats
    #: By channel, the true density and its derivative with respect to s on the grid.
    on_grid: Floats
    #: For each event, that derivative over the density.
    sensitivity: Floats
    scratch: Floats
    cell: Array
    by_point: Floats
    #: By channel: the envelope's height over each cell of the grid, and the events under it up to there.
    envelopes: Floats
    #: The values for which those and `on_grid` hold.
    grid_values: Floats
    #: For multi-starts: the NLL's derivatives with respect to `Starts.shapes`, and two numbers a start value.
    residuals: Floats
    rises: Floats
    chosen: Floats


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
def place(event: int, axis: int, observables: int) -> int:
    """Of one coordinate among events that are interleaved; see `kernel.assembly`."""
    return (event & ~7) * observables + 8 * axis + (event & 7)


@inlined
def copy(source: Floats, target: Floats) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@inlined
def point_at(model: Model, memory: FitMemory, row: int) -> Floats:
    """One of the fit's vectors of values, in the order in which kernels take them."""
    order, values, point = model.structure.order, memory.vectors[row], memory.point
    for i in range(len(order)):
        point[order[i]] = values[i]
    return point


@inlined
def has_rows(memory: FitMemory) -> bool:
    return len(memory.parts.jacobian) > 0
