"""The fits that an octet needs; compare `engine.fits`.

With the spec's `thresholds`, less is done. Fits end sooner. The profile is fitted at a few positive values
of s and interpolated. At negative s it is fitted only if a bound does not settle the toy's side.
Where a toy's side is then in doubt, it is fitted again in full.
"""

# mypy: disable-error-code="misc"
from __future__ import annotations

import math

from ...arrays import Floats
from ...compiler.instructions import LANES
from ...compiler.jit import inlined, routine
from ...compiler.lanes import any_of, lane_numbers, least, most, where
from ..minimiser.newton import COLD, WARM
from ..native import Model, ToyMemory, copy
from ..spec import Toys, ToySpec
from .doubt import is_near, may_reach
from .guards import is_nowhere_negative, place_probes
from .minimiser import minimise, try_values
from .native import AIM, TURN, Eight, Octet
from .step import apply_inverse

#: The error of an interpolated NLL is taken to be this many times its last term; and it may be this large.
_SAFETY, _LARGEST_ERROR = 2.0, 0.02
#: That of a slope in s, per natural step, is this share of the root of the NLL's.
_SLOPE_ERROR = 0.5

#: Where s has an uncertain factor, the profile may fall below its tangent by this share of the rise.
_CONCAVITY = 0.1
#: The tolerances of the first fits, and of those that settle a doubt.
_ROUGH, _FINE = 0.015, 1e-4


@routine
def analyse(model: Model, spec: ToySpec, octet: Octet, toy: ToyMemory, toys: Toys, sound: Eight) -> Eight:
    """Fills the rows of the toys that are `sound`. Returns those of them for which it did."""
    place_probes(octet)
    octet.kernel, octet.tolerance = (
        (octet.rough_fit, _ROUGH) if len(spec.thresholds) else (octet.fit, model.tolerance)
    )
    octet.vectors[AIM, 0] = math.nan
    sound = _fit_without_signal(model, octet, toy, sound)
    sound = _fit_nodes(model, spec.tested, octet, toy, sound)
    sound = _fit_freely(model, octet, toy, sound)
    sound = _fill_between(model, spec.tested, octet, toy, sound)
    sound = _fit_below_zero(model, spec, octet, toy, sound)
    if len(spec.thresholds):
        sound = _settle_doubts(model, spec, octet, toy, sound)
    sound &= _is_lowest(model, spec.tested, octet)
    _record(octet, toys, sound)
    return sound


@inlined
def _fit_without_signal(model: Model, octet: Octet, toy: ToyMemory, wanted: Eight) -> Eight:
    start, zero = model.parameters[3], octet.route.zero
    copy(start, octet.profile.values[zero])
    copy(start, octet.trial)
    try_values(model, octet, wanted)
    for i in range(len(octet.at_start)):
        octet.at_start[i] = octet.out[i]
    # An event that the background cannot make needs the careful fit.
    wanted &= abs(octet.gradient[0]) * model.structure.step[0] < 1e6
    return _fit(model, octet, toy, zero, COLD, wanted)


@inlined
def _fit_nodes(model: Model, tested: Floats, octet: Octet, toy: ToyMemory, sound: Eight) -> Eight:
    """Outwards. Where the slope turns, the free fit gets its aim."""
    profile, before = octet.profile, octet.route.zero
    for n in range(len(octet.route.nodes)):
        k = octet.route.nodes[n]
        _guess(model, octet, before, tested[k], profile.values[k])
        sound = _fit(model, octet, toy, k, WARM, sound)
        turns = (profile.slope[before] < 0) & (profile.slope[k] >= 0)
        if any_of(turns):
            _aim_between(model, octet, before, k, turns)
        before = k
    return sound


@inlined
def _aim_between(model: Model, octet: Octet, low: int, high: int, wanted: Eight) -> None:
    """At the minimum of the cubic through two fits, with the other values on cubics of their own."""
    profile, aim = octet.profile, octet.vectors[AIM]
    width = profile.values[high, 0] - profile.values[low, 0]
    a, b, rise = profile.slope[low] * width, profile.slope[high] * width, profile.nll[high] - profile.nll[low]
    bend = 3 * rise - 2 * a - b
    t = least(most(-a / (bend + math.sqrt(bend * bend - 3 * a * (a + b - 2 * rise))), 0.0), 1.0)
    aim[0] = where(wanted, profile.values[low, 0] + t * width, aim[0])
    for i in range(1, len(aim)):
        change = profile.values[high, i] - profile.values[low, i]
        first, last = profile.tangent[low, i] * width - change, profile.tangent[high, i] * width - change
        aim[i] = where(
            wanted, profile.values[low, i] + t * (change + (1 - t) * (first - t * (first + last))), aim[i]
        )


@inlined
def _fit_freely(model: Model, octet: Octet, toy: ToyMemory, wanted: Eight) -> Eight:
    free = octet.route.free
    copy(model.parameters[3], octet.profile.values[free])
    copy(octet.at_start, octet.out)
    return _fit(model, octet, toy, free, COLD, wanted)


@inlined
def _fill_between(model: Model, tested: Floats, octet: Octet, toy: ToyMemory, sound: Eight) -> Eight:
    route, profile = octet.route, octet.profile
    lowest = profile.nll[route.free]
    for n in range(len(route.between)):
        k, rise, last_term, inherited = route.between[n], 0.0, 0.0, 0.0
        for m in range(route.neighbours.shape[1]):
            node, weights = route.neighbours[n, m], route.weights[n, m]
            height, slope = profile.nll[node] - lowest, profile.slope[node]
            rise += weights[0] * height + weights[1] * slope
            last_term += weights[2] * height + weights[3] * slope
            inherited += abs(weights[0]) * profile.error[node] + abs(weights[1]) * profile.slope_error[node]
        profile.nll[k], profile.error[k] = lowest + rise, _SAFETY * abs(last_term) + inherited
        unsure = sound & ~(_SAFETY * abs(last_term) < _LARGEST_ERROR * most(rise, 1.0))
        _guess(model, octet, route.neighbours[n, 0], tested[k], profile.values[k])
        if any_of(unsure):
            sound &= _fit(model, octet, toy, k, WARM, unsure) | ~unsure
    return sound


@inlined
def _fit_below_zero(model: Model, spec: ToySpec, octet: Octet, toy: ToyMemory, sound: Eight) -> Eight:
    """Outwards. The profile is all but convex, so the tangent at the last fit lies below it."""
    profile, before = octet.profile, octet.route.zero
    for n in range(len(octet.route.negative)):
        k = octet.route.negative[n]
        distance = spec.tested[k] - profile.values[before, 0]
        _guess(model, octet, before, spec.tested[k], profile.values[k])
        copy(profile.tangent[before], profile.tangent[k])
        profile.nll[k], profile.slope[k] = (
            profile.nll[before] + distance * profile.slope[before],
            profile.slope[before],
        )
        profile.error[k] = profile.error[before] - distance * (
            profile.slope_error[before] + _CONCAVITY * abs(profile.slope[before])
        )
        profile.slope_error[k] = profile.slope_error[before]
        unsure = sound & (may_reach(spec.thresholds, profile, k) | (len(spec.thresholds) == 0))
        if any_of(unsure):
            sound &= _fit(model, octet, toy, k, WARM, unsure) | ~unsure
        before = k
    return sound


@inlined
def _settle_doubts(model: Model, spec: ToySpec, octet: Octet, toy: ToyMemory, sound: Eight) -> Eight:
    profile, zero, free = octet.profile, octet.route.zero, octet.route.free
    # R is the root of this rise, and so feels its error most where it is small.
    doubtful = sound & (
        profile.nll[zero] - profile.nll[free] < 4 * (profile.error[zero] + profile.error[free])
    )
    for k in range(free):
        doubtful |= sound & is_near(spec.thresholds, profile, k)
    if not any_of(doubtful):
        return sound
    octet.kernel, octet.tolerance = octet.fit, _FINE
    # The two that every statistic refers to come first.
    for k in range(free, -1, -1):
        unsure = sound & doubtful & (k >= zero or is_near(spec.thresholds, profile, k))
        if any_of(unsure):
            sound &= _fit(model, octet, toy, k, WARM, unsure) | ~unsure
    return sound


@inlined
def _guess(model: Model, octet: Octet, known: int, s: float, values: Floats) -> None:
    """Along the tangent of the fit `known`."""
    before, tangent, structure = octet.profile.values[known], octet.profile.tangent[known], model.structure
    for i in range(1, len(values)):
        guess = before[i] + (s - before[0]) * tangent[i]
        values[i] = where((guess > structure.lower[i]) & (guess < structure.upper[i]), guess, before[i])
    values[0] = s


@routine
def _fit(model: Model, octet: Octet, toy: ToyMemory, k: int, begin: int, wanted: Eight) -> Eight:
    """The profile's k-th fit, from the values that are there. Returns where it ended well."""
    profile, search, first = octet.profile, octet.search, int(k <= octet.route.zero)
    minimise(model, octet, profile.values[k], first, begin, wanted)
    profile.nll[k] = where(wanted, search.nll, profile.nll[k])
    profile.error[k] = where(wanted, search.error, profile.error[k])
    profile.slope[k] = where(wanted, search.slope_in_s, profile.slope[k])
    slope_error = _SLOPE_ERROR * math.sqrt(search.error) * model.structure.per_step[0]
    profile.slope_error[k] = where(wanted, slope_error, profile.slope_error[k])
    if first and octet.route.zero > 0:
        _set_tangent(octet, profile.tangent[k], wanted)
    ended = wanted & math.isfinite(search.nll)
    doubtful = ended & ((profile.values[k, 0] < 0) | model.signed)
    for lane in range(LANES if any_of(doubtful) else 0):
        if doubtful[lane] and not is_nowhere_negative(model, octet, profile.values[k], toy, lane):
            ended &= lane_numbers() != lane
    return ended


@inlined
def _set_tangent(octet: Octet, tangent: Floats, wanted: Eight) -> None:
    turn = octet.vectors[TURN]
    for i in range(1, len(turn)):
        turn[i] = -octet.curvature[0, i]
    apply_inverse(octet, 1, False, turn)
    for i in range(1, len(turn)):
        tangent[i] = where(wanted, turn[i], tangent[i])


@inlined
def _is_lowest(model: Model, tested: Floats, octet: Octet) -> Eight:
    """Whether the free fit has ended in the lowest minimum that was seen."""
    profile, zero, free = octet.profile, octet.route.zero, octet.route.free
    lowest, found = profile.nll[free] - profile.error[free] - 10 * model.tolerance, True
    for k in range(free):
        if k < zero and tested[k] == 0:
            profile.nll[k], profile.error[k] = profile.nll[zero], 0.0
        elif k == zero or 0 < tested[k] <= model.structure.upper[0]:
            found &= profile.nll[k] + profile.error[k] > lowest
    return found


@inlined
def _record(octet: Octet, toys: Toys, sound: Eight) -> None:
    profile, zero, free = octet.profile, octet.route.zero, octet.route.free
    for lane in range(LANES):
        if sound[lane]:
            t = octet.rows[lane]
            toys.best_fit[t], toys.nll_best[t] = (
                profile.values[free, 0, lane],
                profile.nll[free, lane],
            )
            toys.nll_zero[t], toys.score[t] = profile.nll[zero, lane], -profile.slope[zero, lane]
            for k in range(zero):
                toys.profile[t, k] = profile.nll[k, lane]
