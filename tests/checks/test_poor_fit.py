"""The goodness-of-fit test that every run makes."""

import numpy as np
import pytest
from counted import B, S, binned, gaussian, known

from cls_derivatives.checks.diagnostics.poor_fit import poor_fit
from cls_derivatives.fitting.compiled import CompiledEngine
from cls_derivatives.fitting.experiment import Experiment
from cls_derivatives.likelihood import Channel, Constraints, Likelihood, Parameters
from cls_derivatives.likelihood import formula as f
from cls_derivatives.search import Search
from cls_derivatives.toys.make import Workers


def spectrum(slope, events, **options):
    """A peak on an exponential with a fixed slope and a free yield, from 0 to 1."""
    peak = f.apply("exp", -200.0 * (f.X - 0.3) * (f.X - 0.3)) * (200 / np.pi) ** 0.5
    density = S * peak + B * f.apply("exp", slope * f.X) * (slope / np.expm1(slope))
    rows = np.array([[1.0, len(events) + 1.0], [-np.inf, 0], [np.inf, np.inf]])
    channel = Channel("x", density, events, (0.0, 1.0), S + B)
    engine = CompiledEngine(Likelihood(Parameters(["s", "b"], *rows), [channel], Constraints()))
    return Experiment(engine, "frequentist", **options)


def falling(size, random):
    return -np.log1p(random.random(size) * np.expm1(-2.4)) / 2.4


def test_a_slope_that_is_fixed_ten_times_too_small_is_a_warning_of_every_run():
    events = falling(100, np.random.default_rng(1))
    assert not poor_fit(spectrum(-2.4, events))
    analysis = Search(["R"], 500).run(spectrum(-0.24, events), 1, Workers(1))
    assert any("describes the data poorly" in text for text in analysis.all_warnings)


def test_a_million_events_raise_no_alarm():
    assert not poor_fit(spectrum(-2.4, falling(10**6, np.random.default_rng(2))))


def test_a_constraint_that_the_data_contradict():
    assert poor_fit(binned([S + B], [30], {"b": 100.0}, [gaussian((B - 100.0) * 0.1)]))
    assert not poor_fit(binned([S + B], [30], {"b": 100.0}, [gaussian((B - 100.0) * 0.03)]))


def test_an_excess_that_the_signal_explains_is_no_poor_fit():
    assert not poor_fit(known(40, 3.0))


def test_hidden_data_are_not_tested():
    assert not poor_fit(binned([S + 50.0, f.constant(9.0)], [0, 9], hidden=np.array([1.0, 0.0])))


@pytest.mark.parametrize("size", [0.3, *(pytest.param(n, marks=pytest.mark.validation) for n in (0.01, 5.0))])
def test_false_alarms_are_rare_however_few_the_events(size):
    means, random = size * np.geomspace(1, 0.01, 40), np.random.default_rng(3)
    experiment = binned([S * float(i == 3) + mean for i, mean in enumerate(means)], np.zeros(40))
    toys = (experiment.engine.with_data([random.poisson(means)]) for _ in range(300))
    # At a rate of 0.1%, three or more have a probability of 0.4%.
    assert sum(bool(poor_fit(experiment.with_engine(toy))) for toy in toys) <= 2
