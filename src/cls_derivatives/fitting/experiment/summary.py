"""What the reader is told about an experiment: its fit, and why it may be slow."""

from __future__ import annotations

import time

import numpy as np

from ...arrays import Floats
from ...results.analysis import FitSummary
from ..compiled import CompiledEngine
from ..engine import Engine
from ..spec import PILOT, ToySpec, stream_key
from .expectation import moved
from .experiment import Experiment

#: A scan has about this many points.
_TYPICAL_POINTS = 20


def fit_summary(experiment: Experiment) -> FitSummary:
    """Errors from the curvature of the NLL; none for a parameter at a limit, or if the fit ends at s_min."""
    engine, values = experiment.engine, experiment.best_fit
    steps, errors = 0.02 * engine.setup.steps, np.full(len(values), np.nan)
    lower = moved(engine.parameters.lower, 0, 0.0) if experiment.continued else engine.parameters.lower
    inside = np.flatnonzero((values - 2 * steps > lower) & (values + 2 * steps < engine.parameters.upper))
    if (
        not experiment.blind
        and len(inside)
        and engine.cells(moved(values, 0, values[0] - steps[0])).min() >= 0
    ):
        curvature = _curvature(engine, values, np.diag(steps)[inside])
        if np.isfinite(curvature).all() and np.linalg.eigvalsh(curvature).min() > 1e-10:
            errors[inside] = steps[inside] * np.sqrt(np.diag(np.linalg.inv(curvature)))
    if np.isnan(errors[0]) and engine.fast and not experiment.blind and 0 in inside:
        errors[0] = _profile_error(experiment, values[0])
    rows = zip(engine.parameters.names, values, errors, strict=True)
    return FitSummary({name: (float(v), float(e) if np.isfinite(e) else None) for name, v, e in rows})


def _profile_error(experiment: Experiment, best: float) -> float:
    """Half the width within which the NLL rises by a half; for a likelihood with kinks."""
    distances = experiment.step * np.geomspace(0.5, 30, 14)
    record = experiment.engine.fit(np.r_[best - distances[::-1], best + distances]).record
    roots = np.sqrt(2 * np.maximum(record.profile[0] - record.nll_best[0], 0.0)).reshape(2, -1)
    sides = [np.where(np.isfinite(side), side, -1.0) for side in (roots[0, ::-1], roots[1])]
    reached = (np.interp(1, np.maximum.accumulate(side), distances, np.nan, np.nan) for side in sides)
    return float(sum(reached) / 2)


def _curvature(engine: Engine, values: Floats, shifts: Floats) -> Floats:
    """Along each pair of these shifts."""
    if isinstance(engine, CompiledEngine):
        above, below = (
            np.array([engine.nll_and_gradient(v)[1] for v in values + x]) for x in (shifts, -shifts)
        )
        curvature = (above - below) @ shifts.T / 2
        return (curvature + curvature.T) / 2
    sums, gaps = (shifts[:, None] + sign * shifts for sign in (1, -1))
    nll = engine.nll((values + np.array([sums, -sums, gaps, -gaps])).reshape(-1, len(values))).reshape(4, -1)
    return ((nll[0] + nll[1] - nll[2] - nll[3]) / 4).reshape(len(shifts), -1)


def slow_notice(experiment: Experiment, spec: ToySpec | None, toys: int | None, moving: bool = True) -> str:
    """Why the model is not compiled, and how long its toys will take, from timing a few."""
    engine = experiment.engine
    trial = spec or experiment.spec(engine.setup.start[:1], np.zeros(0), reweight=False)
    start = time.perf_counter()
    engine.toys(trial, stream_key(0, PILOT), np.arange(3), np.zeros(3, dtype=int), True)
    seconds = (time.perf_counter() - start) / 3 * (1 if spec else _TYPICAL_POINTS / 4 if moving else 2)
    toys = toys or 1000
    duration = (
        f"{seconds * toys / 60:.0f} minutes" if seconds * toys > 100 else f"{seconds * toys:.0f} seconds"
    )
    return (
        f"The model runs on the slow zfit loop, because of {engine.reason}. "
        f"Expect about {duration} for {toys:,} toys on one core; a long run uses the others too."
    )
