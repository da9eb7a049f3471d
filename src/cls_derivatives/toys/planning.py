"""Finds the points and the thresholds of a scan, from the fit to the data and a few pilot toys."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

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
from .scan_range import bottom_of_scan, lowest_s, top_of_scan
from .statistics import STATISTICS, depends_on_s, statistic_values, tie_width

#: Standard deviations between points: usually; for few counts; and where their curves have steps.
_SPACING, _DISCRETE_SPACING, _STEPPED_SPACING = 0.65, 0.5, 0.25
_MOST_POINTS, _MOST_REQUESTED = 200, 64
#: Helper points go down to at most this many times s_min.
_DEEPEST = 4.0**7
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
    lower = lowest_s(experiment)
    upper = float(experiment.parameters.upper[0])
    if upper <= 0:
        raise InputError(f"CLs needs {experiment.poi} > 0, but its upper limit is {upper:g}.")
    top = min(max([top_of_scan(experiment, request.reach), *request.include]), upper)
    bottom = max(min([bottom_of_scan(experiment, lower), *request.include]), lower * 0.999)
    moving = any(map(depends_on_s, request.statistics))
    spacing, extensions = _SPACING, 0
    depth = 1.0
    while True:
        s = _points(experiment, bottom, top, spacing, request)
        recipe = _with_shift(experiment, experiment.recipe(s, s if moving else s[:0], reweight=True))
        recipe = _with_helpers(experiment, recipe, depth)
        pilot = _pilot(experiment, recipe).without_helpers(recipe.helpers)
        discrete = _has_ties(pilot, experiment.step)
        plan = _thresholds(experiment, request, recipe, pilot, lower, top >= upper, discrete)
        if depth < _DEEPEST and _lacks_deficits(experiment, plan, pilot):
            depth *= 4
        elif (
            top < upper
            and extensions < 4
            and experiment.engine.parallel
            and not _reaches(plan, pilot, request.reach)
        ):
            top, extensions = min(1.4 * top, upper), extensions + 1
        elif discrete and spacing == _SPACING and experiment.engine.parallel:
            spacing = _STEPPED_SPACING if moving else _DISCRETE_SPACING
        else:
            return plan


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


def _lacks_deficits(experiment: Experiment, plan: Plan, pilot: Toys) -> bool:
    """Whether even the lowest point, at or below s_min, hardly makes toys as background-like as the data."""
    if plan.blind or not (experiment.linear and experiment.engine.parallel and 0.99 * plan.lower > plan.s[0]):
        return False
    lowest = pilot.point <= pilot.point.min() + 1
    for name in plan.statistics:
        values = statistic_values(name, pilot, plan.s, plan.step)[lowest]
        column = plan.zero if depends_on_s(name) else 0
        if np.mean(values[:, column] <= plan.observed[name][1, column]) < 0.03:
            return True
    return False


def _with_helpers(experiment: Experiment, recipe: Recipe, depth: float) -> Recipe:
    """Adds points down to `depth` times the lowest s, one standard deviation apart."""
    if depth == 1:
        return recipe
    lowest = recipe.truth[0]
    factors = np.geomspace(1, depth, 60)
    positions = [experiment.expectation.position(moved(lowest, 0, lowest[0] * f)) for f in factors]
    distance = np.r_[0.0, np.cumsum(np.linalg.norm(np.diff(positions, axis=0), axis=1))]
    chosen = np.linspace(distance[-1], 0, int(np.clip(np.ceil(distance[-1]), 1, 60)), endpoint=False)
    truth = np.array(
        [moved(lowest, 0, float(f"{lowest[0] * f:.3g}")) for f in np.interp(chosen, distance, factors)]
    )
    nearby = truth + (recipe.nearby[0] - lowest)
    return recipe._replace(
        truth=np.r_[truth, recipe.truth], nearby=np.r_[nearby, recipe.nearby], helpers=len(truth)
    )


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
    s, engine = recipe.truth[recipe.helpers :, 0], experiment.engine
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
