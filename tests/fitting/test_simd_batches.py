"""Toys made eight at a time against the same toys made one by one."""

import copy
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from unbinned_models import MODELS, uncertain

from cls_derivatives.fitting.batch.basis import SLOPE_ERROR, WEIGHT_ERROR
from cls_derivatives.fitting.spec import stream_key
from cls_derivatives.toys.make.blocks import make_block
from cls_derivatives.toys.make.tally import Span
from cls_derivatives.toys.make.workers import Workers
from cls_derivatives.toys.plan import Request, make_plan
from cls_derivatives.toys.scan import ToyScan
from cls_derivatives.toys.statistics import STATISTICS, UNIFIED

QUICK = ("excess", "hybrid", "bounded", "parabola", "bins beside events")
ALL = [name if name in QUICK else pytest.param(name, marks=pytest.mark.validation) for name in MODELS]
#: Two fits of the usual tolerance may differ by this much in a statistic.
FIT_TOLERANCE = 2e-3


@cache
def planned(name):
    model = MODELS[name]()
    return model.engine, make_plan(model, Request([*STATISTICS, UNIFIED], lift=name != "bounded"))


def one_by_one(engine):
    engine = copy.copy(engine)
    engine.batch_program = None
    return engine


def toys(engine, spec, numbers=range(3000), precise=False):
    numbers = np.array(numbers)
    return engine.toys(spec, stream_key(3), numbers, numbers % len(spec.truth), precise)


@cache
def precise_toys(name):
    engine, plan = planned(name)
    return toys(engine, plan.spec, precise=True)


def strays(plan, found, exact):
    """The weight, at the point where it is counted, of the toys that are on the wrong side."""
    shares = []
    for name, (_, observed) in plan.observed.items():
        ours, theirs = plan.values(name, found) - observed, plan.values(name, exact) - observed
        wrong = ((ours > 0) != (theirs > 0)) & (np.abs(theirs) > FIT_TOLERANCE)
        weight = exact.without_importance_points(plan.spec.importance_points).weight[:, : len(plan.s)]
        shares.append(np.nansum(wrong * (weight + weight[:, [plan.zero]]), axis=0).max())
    return max(shares)


@pytest.mark.parametrize("name", ALL)
def test_each_toy_is_on_the_side_of_the_data_that_a_precise_fit_gives(name):
    (engine, plan), exact = planned(name), precise_toys(name)
    single = toys(one_by_one(engine), plan.spec)
    found = toys(engine, plan.spec_for_counting)
    # Where a signal event lies beyond the background, the fit without signal is left to the careful one.
    left = 0.5 if name == "clean tail" else 0.3
    assert np.mean(found.nll_best == single.nll_best) < left, "most toys must be fitted in batches"
    # A few likelihoods have several minima, on which the two careful fits disagree as well.
    assert strays(plan, found, exact) <= 3 * strays(plan, single, exact) + 0.01


@pytest.mark.parametrize(("name", "is_single"), [("excess", True), ("cancelling", False)])
def test_single_precision_is_used_only_where_it_changes_nothing(name, is_single):
    engine, plan = planned(name)
    double = copy.copy(engine)
    double.batch_program = engine.batch_program._replace(
        text=engine.batch_program.text.replace("@single(", "@unused(")
    )
    ours, theirs = (toys(own, plan.spec_for_counting) for own in (engine, double))
    assert np.array_equal(ours.nll_best, theirs.nll_best) != is_single
    assert np.quantile(np.abs(plan.values("R", ours) - plan.values("R", theirs)), 0.99) < FIT_TOLERANCE


@pytest.mark.parametrize("name", ["excess", pytest.param("bounded", marks=pytest.mark.validation)])
def test_a_toy_that_is_taken_as_the_data_is_fitted_in_full(name):
    """That is the hardest case for the refit criterion, at every s and for either kind of toy."""
    (engine, plan), exact = planned(name), precise_toys(name)
    for statistic in plan.observed:
        values, errors = plan.values(statistic, exact), []
        for t in np.flatnonzero(np.abs(exact.best_fit) < 4 * plan.step)[:40]:
            own = replace(plan, observed={statistic: np.array([values[t]] * 2)})
            errors.append(own.values(statistic, toys(engine, own.spec_for_counting, [t]))[0] - values[t])
        counted = slice(plan.zero + 1, None) if statistic == UNIFIED else slice(None)
        assert np.sqrt(np.mean(np.square(errors)[:, counted])) < FIT_TOLERANCE / 2, statistic


@pytest.mark.parametrize("name", ALL)
def test_without_thresholds_every_fit_has_the_usual_tolerance(name):
    (engine, plan), exact = planned(name), precise_toys(name)
    found = toys(engine, plan.spec)
    for column in ("nll_best", "nll_zero"):
        assert np.nanquantile(np.abs(getattr(found, column) - getattr(exact, column)), 0.99) < 1e-3
    with np.errstate(invalid="ignore"):
        errors = (found.profile - exact.profile) / np.maximum(exact.profile - exact.nll_best[:, None], 1.0)
    assert np.nanquantile(np.abs(errors), 0.99) < 1e-3


@pytest.mark.parametrize("name", ALL)
def test_weights_are_those_of_the_whole_likelihood(name):
    (engine, plan), exact = planned(name), precise_toys(name).fitted()
    found = toys(engine, plan.spec).select(precise_toys(name).succeeded)
    assert name == "hybrid" or not np.array_equal(found.weight, exact.weight)
    assert np.all(np.abs(found.weight - exact.weight).mean(axis=0) < WEIGHT_ERROR)
    assert np.all(np.abs(found.weight_slope - exact.weight_slope).mean(axis=0) * plan.step < SLOPE_ERROR)
    # Far tails of the background decide a significance.
    zero = plan.spec.importance_points + plan.zero
    seen = exact.weight[:, zero] > 1e-20
    np.testing.assert_allclose(found.weight[seen, zero], exact.weight[seen, zero], rtol=30 * WEIGHT_ERROR)


@pytest.mark.parametrize("name", ["excess", "deficit", "hybrid", "parabola"])
def test_a_toy_is_the_same_in_any_company(name):
    engine, plan = planned(name)
    numbers = np.random.default_rng(1).permutation(3000)[:701]
    together = toys(engine, plan.spec_for_counting).select(numbers)
    for ours, theirs in zip(toys(engine, plan.spec_for_counting, numbers), together, strict=True):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("name", [*QUICK, "clean tail"])
def test_bands_that_all_but_tie_are_counted_from_precise_fits(name):
    engine, plan = planned(name)
    assert plan.needs_precise_fits == (name == "clean tail")
    ours, theirs = (
        make_block(engine, own, Span(1, 0, 0, 200)) for own in (plan, replace(plan, discrete=True))
    )
    assert np.array_equal(ours.toys["R"], theirs.toys["R"]) == plan.needs_precise_fits


def test_the_pilot_notices_where_short_cuts_put_toys_on_the_wrong_side():
    """A log-normal efficiency of a factor two makes the profile far from convex below zero."""
    model = uncertain(efficiency=0.7, log_normal=True, signal=-10)
    plan = make_plan(model, Request(["qtilde"]))
    assert (
        strays(plan, toys(model.engine, plan.spec_for_counting), toys(model.engine, plan.spec, precise=True))
        > 1
    )
    assert plan.needs_precise_fits


@pytest.mark.validation
@pytest.mark.parametrize("name", MODELS)
def test_limits_and_bands_move_by_a_small_part_of_their_errors(name):
    engine, plan = planned(name)
    scans = ToyScan(plan), ToyScan(plan)
    for scan, own in zip(scans, (engine, one_by_one(engine)), strict=True):
        scan.run(own, 1, 20_000 if name == "many events" else 300_000, Workers())
    shifts = []
    for ours, theirs in zip(*(scan.results().values() for scan in scans), strict=True):
        limits = [
            (ours.limit(0.95, band=band), theirs.limit(0.95, band=band)) for band in (None, *ours.bands)
        ]
        shifts += [(a.value - b.value) / b.error for a, b in limits]
    print(name, np.round(shifts, 2))
    assert np.abs(shifts).max() < 0.5
