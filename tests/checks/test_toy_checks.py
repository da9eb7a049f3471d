"""Distributions, bias and goodness of fit."""

import numpy as np
import pytest
from counted import B, S, binned, gaussian, known
from formula_models import ramp
from scipy.stats import chi2, poisson

from cls_derivatives.checks.diagnostics.bias import bias
from cls_derivatives.checks.diagnostics.distributions import distributions
from cls_derivatives.checks.diagnostics.goodness_of_fit import Bins, goodness_of_fit
from cls_derivatives.checks.diagnostics.sampling import Sampler, spec_at
from cls_derivatives.fitting.sampling.mesh import simpson_weights
from cls_derivatives.fitting.spec import stream_key
from cls_derivatives.toys.make import Workers

SAMPLER = Sampler(1, Workers(1), 20_000)


def test_tails_of_a_count_include_ties():
    for one in distributions(known(), ["R", "Q", "q", "qtilde"], 5.0, SAMPLER):
        assert one.clsb == pytest.approx(poisson.cdf(3, 8), abs=3 * one.clsb_error)
        assert one.clb == pytest.approx(poisson.cdf(3, 3), abs=3 * one.clb_error)
    assert one.observed == pytest.approx(2 * (5 - 3 * np.log(8 / 3)), abs=1e-4)


def test_many_events_follow_the_asymptotic_forms():
    experiment = binned([S + B], [1e6], {"b": 1e6}, [gaussian((B - 1e6) * 1e-3)], "frequentist")
    for one in distributions(experiment, ["R", "Q", "q", "qtilde"], 2500.0, SAMPLER):
        for side in (one.signal, one.background):
            # Kolmogorov's bound, at a level of 1 in 2000.
            assert np.abs(np.cumsum(side.share) - np.cumsum(side.asymptotic)).max() < 2 / np.sqrt(one.toys)


def test_the_bias_and_the_pulls_of_a_count_are_the_exact_ones():
    (found,) = bias(known(), [2.0], SAMPLER)
    n = np.arange(40)
    chance = poisson.pmf(n, 5)
    pull = np.sign(n - 5) * np.sqrt(2 * (poisson.logpmf(n, n) - poisson.logpmf(n, 5)))
    mean = chance @ pull
    assert found.bias == pytest.approx(0, abs=3 * found.bias_error)
    assert found.spread == pytest.approx(np.sqrt(5), abs=3 * found.spread_error)
    assert found.pull_mean == pytest.approx(mean, abs=3 * found.pull_mean_error)
    assert found.pull_width == pytest.approx(
        np.sqrt(chance @ (pull - mean) ** 2), abs=3 * found.pull_width_error
    )
    assert mean < -8 * found.pull_mean_error


def test_the_deviance_of_full_bins_and_a_constraint_follows_chi2():
    counts, constraint = [1500, 1040, 965, 1010], [gaussian((B - 970.0) * 0.05)]
    found = goodness_of_fit(
        binned([S + B, *[B + 0.0] * 3], counts, {"b": 1e3}, constraint), Sampler(1, Workers(1), 400)
    )
    b = max(np.roots([1, 3 * 400 - 970, -400 * sum(counts[1:])]))
    deviance = 2 * sum(b - n + n * np.log(n / b) for n in counts[1:]) + ((b - 970) / 20) ** 2
    assert (found.deviance, found.bins) == (pytest.approx(deviance, abs=1e-4), 4)
    assert found.p_value == pytest.approx(chi2.sf(deviance, 3), abs=3 * found.p_value_error)


def test_events_of_another_shape_are_found_out_and_those_of_the_model_are_not():
    experiment, sampler = ramp(60.0, 60), Sampler(1, Workers(1), 30)
    spec = spec_at(experiment.frequentist(), np.array([[10.0, 60.0]]), [])
    toys = [experiment.engine.with_toy_as_data(spec, stream_key(7), k, 0) for k in range(8)]
    p = [
        goodness_of_fit(experiment.with_engine(toy), sampler.branch(k)).p_value for k, toy in enumerate(toys)
    ]
    assert np.mean(p) == pytest.approx(0.5, abs=3 / np.sqrt(12 * 8))
    falling = ramp(60.0, 60, np.linspace(0, 1, 60) ** 3)
    assert goodness_of_fit(falling, sampler).p_value == pytest.approx(1 / 31)


def test_bins_over_an_uneven_mesh_expect_their_own_area():
    nodes = np.array([0, 0.05, 0.1, 0.25, 0.4, 0.5, 0.6, 0.8, 1.0])
    places = np.reshape(np.meshgrid(nodes, 2 * nodes, indexing="ij"), (2, -1)).T
    cells = 500 * np.outer(simpson_weights(nodes), simpson_weights(2 * nodes)).ravel()
    bins = Bins.over(places, cells)
    widths = [np.diff([0, *edges, end]) for edges, end in zip(bins.edges, (1, 2), strict=True)]
    assert bins.count > 15
    assert bins.shares @ cells == pytest.approx(500 * np.outer(*widths).ravel())
