"""Eight fits at once: try the values, accept them or shorten the step, propose the next, test for the end."""

# mypy: disable-error-code="misc"
from __future__ import annotations

import math

from ...arrays import Floats
from ...compiler.jit import inlined, routine
from ...compiler.lanes import any_of, least, most, where
from ...likelihood import POI
from ..kernels.layout import NLL
from ..minimiser.cholesky import decouple, first_slot
from ..minimiser.newton import COLD
from ..native import CompiledModel, copy
from .native import Batch, Lanes, evaluate
from .positivity import probe_after, set_positivity
from .step import constrain, dot, factorise_curvature, learn, set_unconstrained_step

_TURNS = 14
#: A fit ends only if its last step promised less than this share of what the one before did. If they shrink
#: more slowly, the curvature is too far off to say what is left.
_SHRINKING = 0.25
#: A fit at negative s starts where the density is at least this share of its typical value.
_CLEARANCE = 0.1


@routine
def minimise(
    model: CompiledModel, batch: Batch, values: Floats, free: Floats, begin: int, wanted: Lanes
) -> None:
    """Moves `values` to the minimum in the `wanted` lanes, and leaves the NLL in the state.

    Those with a 0 in the mask `free` stay fixed. A COLD fit finds the kernel's output in memory, and takes
    its first step by the `expected` curvature, Fisher's. The last curvature stays factorised.
    """
    state, first = batch.state, first_slot(free)
    _start(model, batch, values, first, wanted)
    for turn in range(_TURNS):
        expected = begin == COLD and turn == 0
        if not expected:
            try_values(model, batch, state.busy)
        # Most fits end within two evaluations, and need no more than that.
        if turn >= 2 + (begin == COLD):
            learn(batch, first)
        sound = expected or factorise_curvature(model, batch, first)
        set_unconstrained_step(batch, first, expected)
        accepted = _accept_or_shorten(batch, _violation(model, batch), turn)
        sound &= _propose(model, batch, first, expected, accepted)
        done = accepted & sound & _is_done(batch) & (not expected)
        if any_of(done):
            _finish(model, batch, values, first, done)
        _give_up(batch, accepted & ~sound)
        if not any_of(state.busy):
            return
        _advance(model, batch, first, accepted)
    _give_up(batch, state.busy)


@inlined
def try_values(model: CompiledModel, batch: Batch, wanted: Lanes) -> None:
    batch.wanted = wanted
    evaluate(model, batch.kernel, batch, batch.out)
    for i in range(len(batch.gradient)):
        if not model.free[i]:
            batch.gradient[i] = 0.0
            decouple(batch.curvature, i)


@inlined
def _start(model: CompiledModel, batch: Batch, values: Floats, first: int, wanted: Lanes) -> None:
    state = batch.state
    copy(values, batch.trial)
    state.busy, state.keeps_positive, state.corrected = wanted, values[POI] < model.safe / 2, False
    state.nll, state.violation, state.weight, state.promise = math.nan, 0.0, 1.0, math.inf
    for p in range(len(batch.probes.value)):
        batch.probes.last[p] = math.inf
    if first and any_of(wanted & state.keeps_positive):
        _leave_dips(model, batch)


@routine
def _leave_dips(model: CompiledModel, batch: Batch) -> None:
    """An event where the density is negative would leave the fit without a slope to follow."""
    probes, step = batch.probes, batch.vectors.proposal
    set_positivity(model, batch)
    for p in range(len(probes.value)):
        probes.value[p] -= _CLEARANCE
    for i in range(len(step)):
        step[i] = 0.0
    found = constrain(model, batch, POI + 1, True, batch.state.busy & batch.state.keeps_positive)
    for i in range(POI + 1, len(step)):
        batch.trial[i] = _within_bounds(model, i, batch.trial[i] + where(found, step[i], 0.0))


@inlined
def _violation(model: CompiledModel, batch: Batch) -> Lanes:
    """At the trial values. The positivity constraints are set once a fit heads for a dip."""
    state, s = batch.state, batch.trial[POI]
    state.keeps_positive |= most(s + batch.vectors.proposal[POI], model.structure.lower[POI]) < model.safe / 2
    return set_positivity(model, batch) if any_of(state.keeps_positive & state.busy) else 0.0


@inlined
def _accept_or_shorten(batch: Batch, violation: Lanes, turn: int) -> Lanes:
    """Returns where the trial values are the new position."""
    state, nll = batch.state, batch.out[NLL]
    rise, fall = (
        nll - state.nll + state.weight * (violation - state.violation),
        state.length * state.descent,
    )
    accepted = state.busy & math.isfinite(nll) & ((rise <= 1e-4 * fall + 1e-14 * abs(nll)) | (turn == 0))
    if turn == 0:
        _give_up(batch, state.busy & ~accepted)
    shrink = where(math.isfinite(nll), least(most(0.5 * fall / (fall - rise), 0.1), 0.5), 0.3)
    state.length = where(accepted, 1.0, state.length * shrink)
    state.nll, state.violation = (
        where(accepted, nll, state.nll),
        where(accepted, violation, state.violation),
    )
    return accepted


@inlined
def _propose(model: CompiledModel, batch: Batch, first: int, expected: bool, wanted: Lanes) -> Lanes:
    """Returns whether a step was found."""
    state = batch.state
    found = constrain(model, batch, first, expected, wanted)
    # H p is -g, plus what the constraints push.
    state.slope = dot(batch.gradient, batch.vectors.proposal)
    state.bend -= state.slope
    return found & math.isfinite(state.bend)


@inlined
def _promise(batch: Batch) -> Lanes:
    return most(abs(batch.state.slope), batch.state.bend)


@inlined
def _is_done(batch: Batch) -> Lanes:
    state, tolerance = batch.state, batch.tolerance
    shrinking = _promise(batch) < most(_SHRINKING * state.promise, 1e-2 * tolerance)
    return (_promise(batch) < 2 * tolerance) & shrinking & (_lag(batch) < tolerance)


@inlined
def _lag(batch: Batch) -> Lanes:
    """What the NLL may change by once the probes have reached their dips."""
    multiplier, lag = batch.state.multiplier, 0.0
    for p in range(len(batch.probes.lag) if any_of(multiplier > 0) else 0):
        lag += where(multiplier > 0, batch.probes.lag[p] * multiplier, 0.0)
    return lag


@inlined
def _finish(model: CompiledModel, batch: Batch, values: Floats, first: int, done: Lanes) -> None:
    """Takes the last step unseen, and adds what it should gain."""
    state, step, slope_in_s = batch.state, batch.vectors.proposal, batch.gradient[POI]
    for i in range(first, len(values)):
        values[i] = where(done, _within_bounds(model, i, batch.trial[i] + step[i]), values[i])
        slope_in_s += batch.curvature[POI, i] * step[i]
    for p in range(len(batch.probes.value) if any_of(done & state.keeps_positive) else 0):
        last = probe_after(batch, p, step, first)
        batch.probes.last[p] = where(done & state.keeps_positive, last, batch.probes.last[p])
    state.nll = where(done, state.nll + state.slope + state.bend / 2, state.nll)
    state.error = where(done, _promise(batch) / 2 + _lag(batch), state.error)
    state.slope_in_s, state.busy = where(done, slope_in_s, state.slope_in_s), state.busy & ~done


@inlined
def _give_up(batch: Batch, which: Lanes) -> None:
    batch.state.nll, batch.state.busy = where(which, math.nan, batch.state.nll), batch.state.busy & ~which


@inlined
def _advance(model: CompiledModel, batch: Batch, first: int, accepted: Lanes) -> None:
    """Sets the next trial values. Those of a fit that has ended stay, and so then does its curvature."""
    state, position, step = batch.state, batch.vectors.position, batch.vectors.step
    weight = max(1.3 * state.multiplier, (state.weight + 1.3 * state.multiplier) / 2, 1.0)
    state.weight = where(accepted, weight, state.weight)
    state.descent = where(accepted, state.slope - weight * state.violation, state.descent)
    state.promise = where(accepted, _promise(batch), state.promise)
    for i in range(first, len(step)):
        position[i] = where(accepted, batch.trial[i], position[i])
        step[i] = where(accepted, batch.vectors.proposal[i], step[i])
        batch.vectors.old_gradient[i] = where(accepted, batch.gradient[i], batch.vectors.old_gradient[i])
        moved = _within_bounds(model, i, position[i] + state.length * step[i])
        batch.trial[i] = where(state.busy, moved, batch.trial[i])


@inlined
def _within_bounds(model: CompiledModel, i: int, value: Lanes) -> Lanes:
    return least(most(value, model.structure.lower[i]), model.structure.upper[i])
