"""Eight fits at once: try the values, accept them or shorten the step, propose the next, test for the end."""

# mypy: disable-error-code="misc"
from __future__ import annotations

import math

from ...arrays import Floats
from ...compiler.jit import inlined, routine
from ...compiler.lanes import any_of, least, most, where
from ..minimiser.newton import COLD
from ..native import Model, copy
from .guards import guard_after, set_guards
from .native import AIM, OLD_GRADIENT, POSITION, PROPOSAL, STEP, Eight, Octet, evaluate
from .step import constrain, dot, factorise_curvature, learn, set_free_step

_TURNS = 14
#: A fit ends only if its last step promised less than this share of what the one before did. If they shrink
#: more slowly, the curvature is too far off to say what is left.
_SHRINKING = 0.25
#: A fit at negative s starts where the density is at least this share of its typical value.
_CLEARANCE = 0.1


@routine
def minimise(model: Model, octet: Octet, values: Floats, first: int, begin: int, wanted: Eight) -> None:
    """Moves `values[first:]` to the minimum in the `wanted` lanes, and leaves the NLL in the search.

    `first` is 1 if s is fixed, else 0. A COLD fit finds the kernel's output in memory, and takes its first
    step by the `expected` curvature, Fisher's. The last curvature stays factorised.
    """
    search = octet.search
    _start(model, octet, values, first, wanted)
    for turn in range(_TURNS):
        expected = begin == COLD and turn == 0
        if not expected:
            try_values(model, octet, search.busy)
        # Most fits end within two evaluations, and need no more than that.
        if turn >= 2 + (begin == COLD):
            learn(octet, first)
        sound = expected or factorise_curvature(model, octet, first)
        set_free_step(octet, first, expected)
        accepted = _accept_or_shorten(octet, _violation(model, octet), turn)
        sound &= _propose(model, octet, first, expected, accepted)
        done = accepted & sound & _is_done(octet) & (not expected)
        if any_of(done):
            _finish(model, octet, values, first, done)
        _give_up(octet, accepted & ~sound)
        if not any_of(search.busy):
            return
        if expected and first == 0:
            _take_aim(octet)
        _advance(model, octet, first, accepted)
    _give_up(octet, search.busy)


@inlined
def try_values(model: Model, octet: Octet, wanted: Eight) -> None:
    octet.trial[len(octet.gradient)] = wanted
    evaluate(model, octet.kernel, octet, octet.out)


@inlined
def _start(model: Model, octet: Octet, values: Floats, first: int, wanted: Eight) -> None:
    search = octet.search
    copy(values, octet.trial)
    search.busy, search.guarded, search.corrected = wanted, values[0] < model.safe / 2, False
    search.nll, search.violation, search.weight, search.promise = math.nan, 0.0, 1.0, math.inf
    for p in range(len(octet.probes.value)):
        octet.probes.last[p] = math.inf
    if first and any_of(wanted & search.guarded):
        _leave_dips(model, octet)


@routine
def _leave_dips(model: Model, octet: Octet) -> None:
    """An event where the density is negative would leave the fit without a slope to follow."""
    probes, step = octet.probes, octet.vectors[PROPOSAL]
    set_guards(model, octet)
    for p in range(len(probes.value)):
        probes.value[p] -= _CLEARANCE
    for i in range(len(step)):
        step[i] = 0.0
    found = constrain(model, octet, 1, True, octet.search.busy & octet.search.guarded)
    for i in range(1, len(step)):
        octet.trial[i] = _within_bounds(model, i, octet.trial[i] + where(found, step[i], 0.0))


@inlined
def _violation(model: Model, octet: Octet) -> Eight:
    """At the trial values. The guards are set once a fit heads for a dip."""
    search, s = octet.search, octet.trial[0]
    search.guarded |= most(s + octet.vectors[PROPOSAL, 0], model.structure.lower[0]) < model.safe / 2
    return set_guards(model, octet) if any_of(search.guarded & search.busy) else 0.0


@inlined
def _accept_or_shorten(octet: Octet, violation: Eight, turn: int) -> Eight:
    """Returns where the trial values are the new position."""
    search, nll = octet.search, octet.out[0]
    rise, fall = (
        nll - search.nll + search.weight * (violation - search.violation),
        search.length * search.descent,
    )
    accepted = search.busy & math.isfinite(nll) & ((rise <= 1e-4 * fall + 1e-14 * abs(nll)) | (turn == 0))
    if turn == 0:
        _give_up(octet, search.busy & ~accepted)
    shrink = where(math.isfinite(nll), least(most(0.5 * fall / (fall - rise), 0.1), 0.5), 0.3)
    search.length = where(accepted, 1.0, search.length * shrink)
    search.nll, search.violation = (
        where(accepted, nll, search.nll),
        where(accepted, violation, search.violation),
    )
    return accepted


@inlined
def _propose(model: Model, octet: Octet, first: int, expected: bool, wanted: Eight) -> Eight:
    """Returns whether a step was found."""
    search = octet.search
    found = constrain(model, octet, first, expected, wanted)
    # H p is -g, plus what the constraints push.
    search.slope = dot(octet.gradient, octet.vectors[PROPOSAL])
    search.bend -= search.slope
    return found & math.isfinite(search.bend)


@inlined
def _take_aim(octet: Octet) -> None:
    """Where the minimum is roughly known, the first step goes there."""
    aim, step = octet.vectors[AIM], octet.vectors[PROPOSAL]
    known = math.isfinite(aim[0])
    for i in range(len(aim) if any_of(known) else 0):
        step[i] = where(known, aim[i] - octet.trial[i], step[i])


@inlined
def _promise(octet: Octet) -> Eight:
    return most(abs(octet.search.slope), octet.search.bend)


@inlined
def _is_done(octet: Octet) -> Eight:
    search, tolerance = octet.search, octet.tolerance
    shrinking = _promise(octet) < most(_SHRINKING * search.promise, 1e-2 * tolerance)
    return (_promise(octet) < 2 * tolerance) & shrinking & (_lag(octet) < tolerance)


@inlined
def _lag(octet: Octet) -> Eight:
    """What the NLL may change by once the probes have reached their dips."""
    force, lag = octet.search.force, 0.0
    for p in range(len(octet.probes.lag) if any_of(force > 0) else 0):
        lag += where(force > 0, octet.probes.lag[p] * force, 0.0)
    return lag


@inlined
def _finish(model: Model, octet: Octet, values: Floats, first: int, done: Eight) -> None:
    """Takes the last step unseen, and adds what it should gain."""
    search, step, slope_in_s = octet.search, octet.vectors[PROPOSAL], octet.gradient[0]
    for i in range(first, len(values)):
        values[i] = where(done, _within_bounds(model, i, octet.trial[i] + step[i]), values[i])
        slope_in_s += octet.curvature[0, i] * step[i]
    for p in range(len(octet.probes.value) if any_of(done & search.guarded) else 0):
        last = guard_after(octet, p, step, first)
        octet.probes.last[p] = where(done & search.guarded, last, octet.probes.last[p])
    search.nll = where(done, search.nll + search.slope + search.bend / 2, search.nll)
    search.error = where(done, _promise(octet) / 2 + _lag(octet), search.error)
    search.slope_in_s, search.busy = where(done, slope_in_s, search.slope_in_s), search.busy & ~done


@inlined
def _give_up(octet: Octet, which: Eight) -> None:
    octet.search.nll, octet.search.busy = where(which, math.nan, octet.search.nll), octet.search.busy & ~which


@inlined
def _advance(model: Model, octet: Octet, first: int, accepted: Eight) -> None:
    """Sets the next trial values. Those of a fit that has ended stay, and so then does its curvature."""
    search, position, step = octet.search, octet.vectors[POSITION], octet.vectors[STEP]
    weight = max(1.3 * search.force, (search.weight + 1.3 * search.force) / 2, 1.0)
    search.weight = where(accepted, weight, search.weight)
    search.descent = where(accepted, search.slope - weight * search.violation, search.descent)
    search.promise = where(accepted, _promise(octet), search.promise)
    for i in range(first, len(step)):
        position[i] = where(accepted, octet.trial[i], position[i])
        step[i] = where(accepted, octet.vectors[PROPOSAL, i], step[i])
        octet.vectors[OLD_GRADIENT, i] = where(accepted, octet.gradient[i], octet.vectors[OLD_GRADIENT, i])
        moved = _within_bounds(model, i, position[i] + search.length * step[i])
        octet.trial[i] = where(search.busy, moved, octet.trial[i])


@inlined
def _within_bounds(model: Model, i: int, value: Eight) -> Eight:
    return least(most(value, model.structure.lower[i]), model.structure.upper[i])
