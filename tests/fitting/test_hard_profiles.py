"""Likelihoods with several minima, or with a profile that levels off."""

from functools import cache

import numpy as np
import pytest
from scipy.optimize import minimize
from unbinned_models import uncertain

from cls_derivatives.fitting.spec import stream_key
from cls_derivatives.toys.plan import Plan, Request, make_plan

KEY, TOYS = stream_key(4), np.arange(60)


@cache
def wandering():
    """The peak's position is as uncertain as the peak is wide."""
    model = uncertain(position=0.03)
    return model, model.spec(np.zeros(1), np.array([15.0]), reweight=False)


def fitted(engine, spec, precise=False):
    return engine.toys(spec, KEY, TOYS, np.zeros_like(TOYS), precise)


def lowest_from_many_starts(engine, s=None):
    """By SciPy, with the density kept positive."""
    start, steps = engine.setup.start, engine.setup.scales
    free, found = np.arange(len(start)) >= (s is not None), []
    for signal in (-3.0, 3.0) if s is None else (s,):
        for position in engine.setup.start[3] + 0.03 * np.arange(-2.5, 3):
            here = np.r_[signal, start[1:3], position, start[4:]]
            fit = minimize(
                lambda u, here=here: np.nan_to_num(engine.nll(here + u * steps * free)[0], nan=1e9),
                np.zeros(len(start)),
                method="SLSQP",
                constraints={
                    "type": "ineq",
                    "fun": lambda u, here=here: 100 * engine.cells(here + u * steps * free)[::16],
                },
            )
            found += [fit.fun] if fit.success else []
    return min(found)


def test_fits_find_the_lowest_minimum_of_a_wandering_peak():
    model, spec = wandering()
    ours, local = fitted(model.engine, spec), fitted(model.engine, spec._replace(thorough=False))
    hard = np.flatnonzero(
        (local.nll_best > ours.nll_best + 0.05) | (local.profile > ours.profile + 0.05)[:, 0]
    )
    assert len(hard) > 2
    for t in {*hard[:6], 0, 1, 2}:
        engine = model.engine.with_toy_as_data(spec, KEY, t, 0)
        assert ours.nll_best[t] == pytest.approx(lowest_from_many_starts(engine), abs=0.01)
        assert ours.profile[t, 0] == pytest.approx(lowest_from_many_starts(engine, 15.0), abs=0.01)
        assert engine.fit(spec.tested).record.nll_best[0] == pytest.approx(ours.nll_best[t], abs=0.01)


def test_the_best_fit_does_not_depend_on_the_other_statistics():
    model, spec = wandering()
    alone, along = (
        fitted(model.engine, spec._replace(tested=s)) for s in (np.zeros(0), np.arange(-8.0, 30, 2))
    )
    np.testing.assert_allclose(alone.nll_best, along.nll_best, atol=0.01)


def test_a_well_known_position_costs_no_search():
    assert not len(uncertain().engine.setup.starts.parameter)


def test_toys_added_to_an_older_plan_keep_its_local_fits():
    facts, arrays = make_plan(uncertain(), Request()).pack()
    assert Plan.unpack(facts, arrays).spec.thorough
    del facts["thorough"]
    assert not Plan.unpack(facts, arrays).spec_for_counting.thorough


@pytest.mark.parametrize(
    "efficiency",
    [pytest.param(0.25, marks=pytest.mark.validation), 0.3, pytest.param(0.4, marks=pytest.mark.validation)],
)
@pytest.mark.parametrize("ensemble", ["hybrid", pytest.param("frequentist", marks=pytest.mark.validation)])
def test_the_scan_ends_where_a_deficit_and_an_uncertain_efficiency_level_the_profile(efficiency, ensemble):
    model = uncertain(efficiency=efficiency, signal=-14, ensemble=ensemble)
    plan = make_plan(model, Request())
    assert 5 < plan.s[-1] / model.step < 100
