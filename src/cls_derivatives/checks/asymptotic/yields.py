"""The events of each component after the fit, with the errors that the parameters' covariance gives them."""

from __future__ import annotations

import numpy as np

from ...arrays import Floats
from ...fitting.experiment.expectation import moved
from ...likelihood import Likelihood
from ...results.fit import Measured

#: In each parameter's scale.
_NUDGE = 1e-5


def fitted_yields(
    likelihood: Likelihood, values: Floats, covariance: Floats, scales: Floats
) -> dict[str, dict[str, Measured]]:
    """By channel and component. Parameters whose variance is NaN count as fixed.

    The error is None if only such parameters move the yield.
    """
    here = _with_totals(likelihood.yields(values))
    events, known = np.array(list(here.values())), np.isfinite(np.diag(covariance))
    errors = np.full(len(events), np.nan)
    if known.any() and here:
        nudges = _NUDGE * np.where(values + _NUDGE * scales <= likelihood.parameters.upper, scales, -scales)
        beside = [
            list(_with_totals(likelihood.yields(moved(values, i, values[i] + nudge))).values())
            for i, nudge in enumerate(nudges)
        ]
        slopes = (np.array(beside) - events) / nudges[:, None]
        # A change at the level of rounding is none.
        slopes[np.abs(np.array(beside) - events) <= 1e-14 * np.abs(events)] = 0.0
        variances = np.sum(slopes * (np.nan_to_num(covariance) @ slopes), axis=0)
        is_unknown = slopes[~known].any(axis=0) & ~slopes[known].any(axis=0)
        errors = np.where(is_unknown, np.nan, np.sqrt(np.maximum(variances, 0.0)))
    table: dict[str, dict[str, Measured]] = {}
    for ((channel, component), value), error in zip(here.items(), errors.tolist(), strict=True):
        table.setdefault(channel, {})[component] = value, error if np.isfinite(error) else None
    return table


def _with_totals(yields: dict[tuple[str, str], float]) -> dict[tuple[str, str], float]:
    total, totals = "total", dict[tuple[str, str], float]()
    while any(component == total for _, component in yields):
        total += "_"
    for (channel, _), events in yields.items():
        totals[channel, total] = totals.get((channel, total), 0.0) + events
    return yields | totals
