"""Finds the range and the points of a scan, from the fit to the data and a few pilot toys."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from ..arrays import Floats
from ..engine.recipe import FAILED, Recipe, Toys, stream_key
from ..errors import InputError
from ..posteriors.result import BANDS
from .blocks import PILOT
from .expectation import moved
from .experiment import Experiment
from .health import check_failures
from .plan import Plan
from .priors import pulls
from .statistics import STATISTICS, depends_on_s, statistic_values, tie_width

#: Standard deviations between points: usually; where each point costs a fit; where curves have steps.
_SPACING, _FITTED_SPACING, _DISCRETE_SPACING = 0.5, 0.65, 0.25
_MOST_POINTS, _MOST_REQUESTED = 200, 64
#: The background's quantiles that toys are counted at: evenly in σ, and densely round each band.
_LEVELS = ndtr(
    np.unique(np.r_[np.arange(-12, 13) / 4, np.add.outer(BANDS, [-0.1, -0.05, 0.05, 0.1]).ravel()])
)


@dataclass(frozen=True)
class Request:
    statistics: Sequence[str] = ("R",)
    #: Values of s to include. The scan goes beyond them if it must.
    include: Sequence[float] = ()
    #: The number of points, if not left to the spacing.
    points: int | None = None
    #: The scan goes on until CLs is below this.
    reach: float = 1e-3
    #: Whether s may go below its own lower limit, down to s_min.
    lift: bool = True

    def __post_init__(self) -> None:
        if not self.statistics or not set(self.statistics) <= set(STATISTICS):
            raise InputError(
                f"The statistics are any of {', '.join(STATISTICS)}, not {list(self.statistics)}."
            )


def make_plan(experiment: Experiment, request: Request) -> Plan:
    """The pilot toys have a seed of their own, so that independent jobs arrive at the same plan."""
    lower = _lowest(experiment)
    upper = float(experiment.parameters.upper[0])
    if upper <= 0:
        raise InputError(f"CLs needs {experiment.poi} > 0, but its upper limit is {upper:g}.")
    top = min(max([_top(experiment, request.reach), *request.include]), upper)
    bottom = max(min([_bottom(experiment, lower), *request.include]), lower * 0.999)
    moving = any(map(depends_on_s, request.statistics))
    spacing, extensions = _FITTED_SPACING if moving else _SPACING, 0
    while True:
        s = _points(experiment, bottom, top, spacing, request)
        recipe = _with_shift(experiment, experiment.recipe(s, s if moving else s[:0], reweight=True))
        pilot = _pilot(experiment, recipe)
        discrete = _has_ties(pilot, experiment.step)
        plan = _thresholds(experiment, request, recipe, pilot, lower, top >= upper, discrete)
        if (
            top < upper
            and extensions < 4
            and experiment.engine.parallel
            and not _reaches(plan, pilot, request.reach)
        ):
            top, extensions = min(1.4 * top, upper), extensions + 1
        elif discrete and moving and spacing > _DISCRETE_SPACING and experiment.engine.parallel:
            spacing = _DISCRETE_SPACING
        else:
            return plan


def reach_without_signal(experiment: Experiment) -> float:
    """The s that data without signal typically exclude at six standard deviations."""
    expecting = copy.copy(experiment)
    expecting.blind = True
    return _top(expecting, 1e-5)


def _lowest(experiment: Experiment) -> float:
    engine = experiment.engine
    lowest = min(max(experiment.s_min, engine.parameters.lower[0]), 0.0)
    if experiment.blind or lowest > -1e-6 * experiment.step:
        return 0.0
    start = engine.terrain.start
    here, up, down = (
        engine.cells(moved(start, 0, s)) for s in (0.0, experiment.step, max(-experiment.step, lowest))
    )
    if (up - here) @ (down - here) > 0:
        raise InputError(
            f"Negative {experiment.poi} adds signal as positive does. Give it a lower limit of 0."
        )
    return float(lowest)


def _signed_roots(experiment: Experiment, s: Floats) -> Floats:
    return statistic_values("q", experiment.fit(s).record, s, experiment.step)[0]


def _top(experiment: Experiment, reach: float) -> float:
    """Where the asymptotic formulae put the end of both the observed and the +2σ curve."""
    upper, depth = experiment.parameters.upper[0], 0.7 - ndtri(reach)
    s, roots = np.zeros(1), _signed_roots(experiment, np.zeros(1))
    for _ in range(12):
        more = np.unique(np.minimum((s[-1] or experiment.step) * 1.25 ** np.arange(1, 11), upper))
        s, roots = np.r_[s, more], np.r_[roots, _signed_roots(experiment, more)]
        # How far each s is beyond the goal, in standard deviations.
        margin = np.minimum(-roots - depth, roots[0] - roots - depth - 1.0)
        if margin.max() >= 0:
            return float(np.interp(0, np.maximum.accumulate(margin), s))
        # An uncertain efficiency gives a tail that hardly falls; it is followed only so far.
        nearly = s[margin > -2]
        if s[-1] >= upper or (len(nearly) and s[-1] > 4 * nearly[0]):
            return float(min(4 * nearly[0], upper) if len(nearly) else upper)
    raise InputError(
        f"The data do not limit {experiment.poi}: the likelihood is still high at {s[-1]:.3g}. "
        "Can a free parameter of the background imitate the signal?"
    )


def _bottom(experiment: Experiment, lower: float) -> float:
    if lower == 0:
        return 0.0
    s = np.unique(np.maximum(-experiment.step * 1.25 ** np.arange(30), lower * 0.999))
    far = s[_signed_roots(experiment, s) >= 4.2]
    return float(far[-1] if len(far) else s[0])


def _points(experiment: Experiment, bottom: float, top: float, spacing: float, request: Request) -> Floats:
    """Evenly spaced in distance between the toys' distributions, which is what lets weights overlap."""
    # Dense at the ends, where the distance may grow as a square root.
    crowded = (1 - np.cos(np.linspace(0, np.pi, 25))) / 2
    fine = np.unique(np.r_[bottom * crowded, top * crowded])
    positions = [experiment.expectation.position(v) for v in experiment.recipe(fine, fine[:0], False).truth]
    distance = np.r_[0.0, np.cumsum(np.linalg.norm(np.diff(positions, axis=0), axis=1))]
    distance -= distance[np.searchsorted(fine, 0.0)]
    length = distance[-1] - distance[0]
    spacing = length / (request.points - 1) if request.points else max(spacing, length / _MOST_POINTS)
    below = np.linspace(distance[0], 0, int(np.ceil(-distance[0] / spacing)) + 1)
    above = np.linspace(0, distance[-1], max(int(np.ceil(distance[-1] / spacing)), 4) + 1)
    s = np.interp(np.r_[below[:-1], above], distance, fine)
    # Round values come out the same on every processor.
    unit = 10.0 ** np.floor(np.log10(np.gradient(s) / 20))
    s = np.array([float(f"{value:.12g}") for value in np.trunc(s / unit + 1e-6 * np.sign(s)) * unit])
    s[-1] = top if top >= experiment.parameters.upper[0] else s[-1]
    wanted = np.unique([value for value in request.include if bottom <= value <= top])
    if 0 < len(wanted) <= _MOST_REQUESTED:
        apart = np.abs(np.subtract.outer(*(np.interp(v, fine, distance) for v in (s, wanted)))).min(axis=1)
        s = np.r_[s[(apart > 0.4 * spacing) | (s == 0)], wanted[np.abs(wanted) > 1e-3 * experiment.step]]
    return np.unique(s) + 0.0


def _with_shift(experiment: Experiment, recipe: Recipe) -> Recipe:
    """A rare outcome may owe much to a nuisance parameter's tail; some toys are then drawn there."""
    if experiment.blind or not len(recipe.priors.drawn):
        return recipe
    fit = experiment.fit()
    shift = pulls(recipe.priors, fit.zero) - pulls(recipe.priors, fit.best)
    if np.linalg.norm(shift) < 1.2 or fit.record.nll_zero[0] - fit.record.nll_best[0] < 2:
        return recipe
    return recipe._replace(priors=recipe.priors._replace(shift=np.round(shift, 2), shifted_share=0.4))


def _pilot(experiment: Experiment, recipe: Recipe) -> Toys:
    engine, points = experiment.engine, len(recipe.truth)
    size = points * max(
        int(np.clip(1.0 / engine.cost(recipe), 256 if engine.parallel else 0, 8192)) // points, 2
    )
    toys = engine.toys(recipe, stream_key(0, PILOT), np.arange(size), np.arange(size) % points, True)
    check_failures(int(np.count_nonzero(toys.status & FAILED)), size)
    return toys.fitted()


def _has_ties(pilot: Toys, step: float) -> bool:
    values = np.sort(statistic_values("R", pilot, np.zeros(0), step)[:, 0])
    return bool(np.count_nonzero(np.diff(values) < 1e-9) > max(2, len(values) / 500))


def _thresholds(
    experiment: Experiment,
    request: Request,
    recipe: Recipe,
    pilot: Toys,
    lower: float,
    bounded: bool,
    discrete: bool,
) -> Plan:
    s, engine = recipe.truth[:, 0], experiment.engine
    record, background = experiment.fit(recipe.tested).record, pilot.weight[:, np.searchsorted(s, 0.0)]
    observed, edges = {}, {}
    for name in dict.fromkeys(request.statistics):
        value = statistic_values(name, record, s, experiment.step)[0]
        width = tie_width(value, engine.nll_error)
        observed[name] = np.array([value - width, value + width])
        columns = statistic_values(name, pilot, s, experiment.step).T
        edges[name] = np.array([_edges(column, background, engine.nll_error) for column in columns])
    block = int(2 ** np.clip(np.round(np.log2(0.15 / engine.cost(recipe))), 0, 16))
    plan = Plan(
        experiment.poi,
        recipe,
        experiment.step,
        lower,
        bool(bounded),
        experiment.blind,
        discrete,
        block,
        {},
        {},
    )
    return replace(plan, observed=observed, edges=edges)


def _edges(values: Floats, weight: Floats, nll_error: float) -> Floats:
    quantiles = np.quantile(values, _LEVELS, weights=weight, method="inverted_cdf")
    quantiles = np.unique(quantiles[np.isfinite(quantiles)])
    width = tie_width(quantiles, nll_error)
    distinct = np.diff(quantiles, prepend=-np.inf) > 3 * width
    edges = np.c_[quantiles - width, quantiles + width][distinct].ravel()
    return np.r_[edges, np.full(2 * len(_LEVELS) - len(edges), np.inf)]


def _reaches(plan: Plan, pilot: Toys, reach: float) -> bool:
    """Whether, by the pilot toys, the observed and the +2σ curve have fallen far enough at the last point."""
    signal, background = pilot.weight[:, -1], pilot.weight[:, plan.zero]
    for name in plan.statistics:
        values = statistic_values(name, pilot, plan.s, plan.step)[:, -1]
        weakest = np.quantile(values, ndtr(2), weights=background, method="inverted_cdf") + 1e-6
        for threshold, level in ((plan.observed[name][1, -1], reach), (weakest, 15 * reach)):
            passing = values <= threshold
            if signal[passing].sum() / signal.sum() > level * background[passing].sum() / background.sum():
                return False
    return True
