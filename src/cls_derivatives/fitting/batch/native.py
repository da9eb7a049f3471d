"""The memory that the routines for octets share. Its arrays hold vectors, unless they say otherwise."""

from __future__ import annotations

from typing import Any, NamedTuple

from ...arrays import Array, Floats
from ...compiler.jit import address, call, inlined
from ..native import Data, Model

#: A number for each toy, or a truth value for each.
Eight = Any
# Rows of Octet.vectors, which run over the parameters and are in their own units.
POSITION, STEP, PROPOSAL, FREE_STEP, TURN, AIM = range(6)
OLD_GRADIENT, MOVE, CHANGE, RESPONSE, VECTORS = range(6, 11)
#: The most bounds and guards that may hold one step back.
MOST_ACTIVE = 4


class Search(NamedTuple):
    """Where the eight fits stand; compare `native.Search`."""

    #: Whether a fit still goes on, and whether its steps heed the guards.
    busy: Eight
    guarded: Eight
    #: Whether its curvature is corrected by its last move.
    corrected: Eight
    #: At the position. Once a fit has ended, at its minimum; and NaN if it was given up.
    nll: Eight
    #: How far that may be off: what the last step was expected to gain.
    error: Eight
    violation: Eight
    weight: Eight
    slope_in_s: Eight
    #: For the proposal p: g·p, p·H·p, and the sum of the guards' multipliers.
    slope: Eight
    bend: Eight
    force: Eight
    #: For the step being tried: what it promised, its slope, and the share of it.
    promise: Eight
    descent: Eight
    length: Eight


class Probes(NamedTuple):
    """One for each unbinned channel. It follows the dip that negative s makes in the density."""

    function: int
    #: Plain numbers: the channel, 1 / its typical density; and by axis, rows as in `guards`.
    channel: Array
    per_typical: Floats
    setting: Floats
    out: Floats
    #: The density in the dip, in units of the typical one; and how much lower that is than at the probe.
    value: Floats
    lag: Floats
    #: The value at which a fit ended.
    last: Floats


class ActiveSet(NamedTuple):
    """As `native.ActiveSet`."""

    normal: Floats
    response: Floats
    shortfall: Floats
    force: Floats
    is_guard: Floats
    gram: Floats


class Basis(NamedTuple):
    """For the weights: see `basis`. Arrays run over generating points, then the point and its nearby one."""

    #: The kernel for all but the unbinned events; 0 if each toy is weighted on its own.
    rest: int
    #: Plain numbers: the values at the chosen points; by unbinned channel, its kernel and its coefficients.
    values: Floats
    parts: Array
    coefficients: Floats
    #: Plain numbers: see `weights.gain_by_cut`.
    cuts: Floats
    #: Plain numbers: some events of all eight toys, their number, and what the kernel writes there.
    x: Floats
    size: Array
    plain_rows: Floats
    #: The same memory as vectors.
    rows: Floats
    mantissas: Floats
    logs: Floats


class Route(NamedTuple):
    """The order in which the tested values of s are visited: see `route`. Plain numbers."""

    nodes: Array
    between: Array
    neighbours: Array
    weights: Floats
    negative: Array
    #: The numbers of the fit at zero and of the free one, which come after the tested ones.
    zero: int
    free: int


class Profile(NamedTuple):
    """The fit at each tested s, then that at zero, then the free one."""

    nll: Floats
    error: Floats
    slope: Floats
    slope_error: Floats
    values: Floats
    #: How the values change with s.
    tangent: Floats


class Octet(NamedTuple):
    #: The fit kernel, 0 if toys are fitted one by one; that for rough fits; and the one in use.
    fit: int
    rough_fit: int
    kernel: int
    #: A fit ends when a step would gain less NLL than this, and that gain is then added.
    tolerance: float
    #: Each toy's data, and its row of the results.
    toys: list[Data]
    rows: Array
    #: The same data as kernels take them. Only the centres are vectors.
    data: Data
    search: Search
    #: What kernels read: the parameters, the lanes wanted and the probes; see `kernel.octets`.
    trial: Floats
    out: Floats
    gradient: Floats
    curvature: Floats
    #: The NLL and its gradient at the start values.
    at_start: Floats
    #: The factors of the curvature; and in plain numbers, of the expected one with s free and with s fixed.
    factor: Floats
    expected: Floats
    vectors: Floats
    probes: Probes
    active: ActiveSet
    basis: Basis
    route: Route
    profile: Profile


@inlined
def evaluate(model: Model, function: int, octet: Octet, out: Floats) -> None:
    data, values, constants = octet.data, address(octet.trial, 0), address(model.constants, 0)
    centres, x, counts = address(data.centres, 0), address(data.x, 0), address(data.counts, 0)
    call(
        function,
        values,
        centres,
        x,
        counts,
        address(data.sizes, 0),
        data.x.shape[1],
        address(out, 0),
        constants,
    )
