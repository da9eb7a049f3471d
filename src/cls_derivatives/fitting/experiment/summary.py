"""What the reader is told about an experiment: its fit, and why it may be slow."""

from __future__ import annotations

import time

import numpy as np

from ...arrays import Array, Floats
from ...likelihood import POI, with_poi
from ...results.fit import FitSummary, with_errors
from ..compiled import CompiledEngine
from ..engine import Engine
from ..spec import PILOT, ToySpec, stream_key
from .experiment import Experiment

#: A scan has about this many points.
_TYPICAL_POINTS = 20
#: For differences, in each parameter's scale.
_SHIFT = 0.02


def fit_summary(experiment: Experiment) -> FitSummary:
    engine, values = experiment.engine, experiment.best_fit
    errors = np.sqrt(np.diag(fit_covariance(experiment, values)))
    if np.isnan(errors[POI]) and engine.fast and not experiment.blind and POI in _inside(experiment, values):
        errors[POI] = _profile_error(experiment, values[POI])
    return FitSummary(with_errors(engine.parameters.names, values, errors))


def fit_covariance(experiment: Experiment, values: Floats) -> Floats:
    """From the curvature of the NLL. NaN for a parameter at a limit, and for all if the fit ends at s_min."""
    engine, inside = experiment.engine, _inside(experiment, values)
    scales, covariance = _SHIFT * engine.setup.scales, np.full((len(values), len(values)), np.nan)
    if (
        not experiment.blind
        and len(inside)
        and engine.cells(with_poi(values, values[POI] - scales[POI])).min() >= 0
    ):
        curvature = _curvature(engine, values, np.diag(scales)[inside])
        if np.isfinite(curvature).all() and np.linalg.eigvalsh(curvature).min() > 1e-10:
            covariance[np.ix_(inside, inside)] = np.linalg.inv(curvature)
    return covariance * np.outer(scales, scales)


def expected_covariance(experiment: Experiment, values: Floats) -> Floats:
    """From the Fisher information, for where the NLL has no curvature to go by. NaN if undetermined."""
    scales, s = experiment.engine.setup.scales, max(values[POI], 0.0)
    if not experiment.linear and s == 0:
        # The slope in s may be nil or infinite there; the direction of a finite signal is neither.
        s = min(0.1 * scales[POI], experiment.parameters.upper[POI])
    information = experiment.expectation.information(with_poi(values, s), scales)
    covariance = np.linalg.inv(information + 1e-10 * np.eye(len(scales)))
    known = (np.diag(covariance) > 0) & (np.diag(covariance) < 1e8) & ~is_at_limit(experiment, values)
    return np.where(np.outer(known, known), covariance * np.outer(scales, scales), np.nan)


def is_at_limit(experiment: Experiment, values: Floats) -> Array:
    """By parameter: whether it is so near a limit that curvature says nothing of its error."""
    parameters = experiment.engine.parameters
    room = np.minimum(values - parameters.lower, parameters.upper - values)
    return np.asarray(room < 0.05 * experiment.engine.setup.scales)


def _inside(experiment: Experiment, values: Floats) -> Array:
    """The parameters that have room for the differences that give the curvature."""
    parameters, room = experiment.engine.parameters, 2 * _SHIFT * experiment.engine.setup.scales
    lower = with_poi(parameters.lower, 0.0) if experiment.continued else parameters.lower
    return np.flatnonzero((values - room > lower) & (values + room < parameters.upper))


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
