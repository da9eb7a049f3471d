"""The same experiment with a change: parameters held fixed, or a signal in the expected data."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from ...arrays import Array, Floats
from ...fitting.experiment import Experiment
from ...fitting.experiment.expectation import moved
from ...fitting.experiment.response import Response
from ...fitting.spec import Priors
from ...likelihood.quantiles import DEVIATES

#: In natural steps, what is left to a held parameter: the step of its fits, and the width of its prior.
_INERT, _NARROW = 1e-20, 1e-6


def holding(experiment: Experiment, held: dict[int, float]) -> Experiment:
    """With these parameters, by index, known exactly: in every fit and in every toy."""
    which, values = np.array(list(held)), np.array(list(held.values()))
    engine, changed = copy.copy(experiment.engine), copy.copy(experiment)
    lower, upper, setup = engine.parameters.lower.copy(), engine.parameters.upper.copy(), engine.setup
    # Just inside its limits: with no background at all, data could be impossible without signal.
    widths = _NARROW * setup.steps[which]
    values = np.clip(values, lower[which] + 9 * widths, upper[which] - 9 * widths)
    widths *= np.isin(which, experiment.priors.drawn)
    lower[which], upper[which] = values - 9 * widths, values + 9 * widths
    changed.parameters = engine.parameters = replace(engine.parameters, lower=lower, upper=upper)
    changed.expectation = copy.copy(experiment.expectation)
    changed.expectation.parameters = engine.parameters
    changed.priors = _given(experiment.priors, which, values, widths)

    # The others follow, as far as the expected data tie them to those that are held.
    rest, start, information = (
        np.setdiff1d(np.arange(1, len(lower)), which),
        setup.start,
        setup.information,
    )
    push = information[np.ix_(rest, which)] @ ((values - start[which]) / setup.steps[which])
    follow = np.zeros(len(start))
    follow[rest] = -np.linalg.solve(information[np.ix_(rest, rest)] + 1e-8 * np.eye(len(rest)), push)
    guesses = [np.clip(start + share * follow * setup.steps, lower, upper) for share in (1.0, 0.5, 0.0)]
    start = next(filter(changed.expectation.is_possible, guesses), guesses[-1])

    # Equal bounds alone would make a degenerate pair of constraints; with so short a step, none is met.
    steps, information = setup.steps.copy(), information.copy()
    steps[which] *= _INERT
    information[which], information[:, which] = 0.0, 0.0
    information[which, which] = 1.0
    setup = replace(setup, steps=steps, information=information)

    def start_from(values: Floats) -> None:
        s_min = changed.expectation.s_min(values, experiment.step, experiment.linear)
        changed.engine = engine.on(replace(setup, start=values.copy(), s_min=s_min))

    start_from(start)
    if not experiment.blind:
        start_from(changed.fit().zero)
    changed.response = Response(changed.expectation, changed.engine.setup)
    return changed


def _given(priors: Priors, held: Array, values: Floats, narrow: Floats) -> Priors:
    """The conditional priors. A held parameter is still drawn, so that toys keep their random numbers."""
    _, rows, own = np.intersect1d(priors.drawn, held, return_indices=True)
    if not len(rows):
        return priors
    values = values[own]
    deviates = [np.interp(value, priors.tables[k], DEVIATES) for k, value in zip(rows, values, strict=True)]
    correlation = priors.cholesky @ priors.cholesky.T
    gain = np.linalg.solve(correlation[np.ix_(rows, rows)], correlation[rows]).T
    covariance = correlation - gain @ correlation[rows]
    covariance[rows], covariance[:, rows] = 0.0, 0.0
    covariance[rows, rows] = 1.0
    widths = np.sqrt(np.diag(covariance))
    shifted = (gain @ deviates)[:, None] + widths[:, None] * DEVIATES
    tables = np.array(
        [np.interp(x, DEVIATES, table) for x, table in zip(shifted, priors.tables, strict=True)]
    )
    tables[rows] = values[:, None] + narrow[own, None] * DEVIATES
    cholesky = np.linalg.cholesky(covariance / np.outer(widths, widths)).astype(float)
    return priors._replace(tables=tables, cholesky=cholesky)


def with_signal(experiment: Experiment, s: float) -> Floats:
    """The parameter values of the signal `s` on top of a typical background."""
    return moved(experiment.typical_values, 0, s)


def expecting_signal(experiment: Experiment, s: float) -> Experiment:
    """With the expectation of `with_signal` in place of the data. For fits and specs; not for toys."""
    return experiment.expecting(with_signal(experiment, s))


def asimov_discovery(experiment: Experiment, s: float) -> tuple[float, Floats]:
    """The asymptotic median significance of the signal `s`, and the fit without signal behind it."""
    fit = expecting_signal(experiment, s).asimov_fit(np.zeros(1))
    return float(np.sqrt(2 * max(fit.record.profile[0, 0] - fit.record.nll_best[0], 0.0))), fit.path[0].copy()
