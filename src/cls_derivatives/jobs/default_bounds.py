"""A bound that is only a format's default gives way. The result says where that made a difference."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..engine.binned import BinnedEngine
from ..experiment import Experiment
from ..published.models import BinnedModel
from ..published.models.binned import Constraint, Parameters
from ..toys.plan.extent import top_of_scan

#: A bound nearer than this many widths to a constraint's centre cuts into it. Combine's nearest are at 4.
_WIDTHS = 3.99
#: A scan that is planned to reach this CLs ends about three standard deviations above the best fit.
_REACH = 0.1
_MOST_NAMED = 5


def opened(model: BinnedModel) -> BinnedModel:
    lower, upper = model.parameters.lower.copy(), model.parameters.upper.copy()
    for index, bounds in model.widest_bounds.items():
        lower[index], upper[index] = bounds
    return replace(model, parameters=model.parameters._replace(lower=lower, upper=upper))


def notes_on_defaults(defaults: Parameters, used: Parameters, experiment: Experiment) -> list[str]:
    """Names the bounds of `defaults` that the fits to the data pass, or that would cut into a constraint."""
    moved = np.array([used.lower < defaults.lower, used.upper > defaults.upper]) & ~used.fixed
    if not moved.any():
        return []
    assert isinstance(experiment.engine, BinnedEngine)
    fit = experiment.fit(np.linspace(0, top_of_scan(experiment, _REACH), 4)[1:])
    visited = [*map(experiment.engine.model_values, [fit.zero, *fit.path]), *_ends_of_constraints(used)]
    passed = moved & [
        np.nanmin(visited, axis=0) < defaults.lower,
        np.nanmax(visited, axis=0) > defaults.upper,
    ]
    bounds = [
        f"{used.name[i]} {'≤' if above else '≥'} {(defaults.upper if above else defaults.lower)[i]:g}"
        for above, i in np.argwhere(passed)
    ]
    if not bounds:
        return []
    more = f", and {len(bounds) - _MOST_NAMED} more" if len(bounds) > _MOST_NAMED else ""
    return [
        f"The format's default bounds would hold back the fits, so they give way: "
        f"{', '.join(bounds[:_MOST_NAMED])}{more}. A bound that the file states is kept, and so is "
        "--set parameters.NAME.min or max."
    ]


def _ends_of_constraints(rows: Parameters) -> Floats:
    """A row below and a row above; NaN for a parameter without a constraint."""
    gaussian = rows.centre + _WIDTHS * np.array([-rows.width_below, rows.width_above])
    poisson = (rows.centre + _WIDTHS * np.outer([-1, 1], np.sqrt(np.maximum(rows.centre, 1)))) / rows.tau
    kinds = [rows.constraint == Constraint.GAUSSIAN, rows.constraint == Constraint.POISSON]
    return np.select(kinds, [gaussian, poisson], np.nan)
