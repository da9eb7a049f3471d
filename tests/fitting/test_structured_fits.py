import numpy as np
import pytest
from scipy.special import xlogy

from cls_derivatives.fitting.compiled import CompiledEngine
from cls_derivatives.fitting.experiment import Experiment
from cls_derivatives.fitting.kernels import program
from cls_derivatives.fitting.spec import stream_key
from cls_derivatives.likelihood import Channel, Constraints, Likelihood, Measurement, Parameters
from cls_derivatives.likelihood import formula as f


def experiment_of(channels, constraints, start, lower):
    start, lower = np.array(start, dtype=float), np.array(lower, dtype=float)
    parameters = Parameters([f"p{i}" for i in range(len(start))], start, lower, np.full(len(start), np.inf))
    engine = CompiledEngine(Likelihood(parameters, channels, constraints))
    return Experiment(engine, "frequentist")


def templates(bins, shared, background, simulated):
    """Each bin has a factor from `simulated` events, and `shared` normal parameters move them all."""
    rng, s = np.random.default_rng(0), f.parameter(0)
    pulls, factors = (
        [f.parameter(first + i) for i in range(count)] for first, count in ((1, shared), (1 + shared, bins))
    )
    means = [
        s * rng.uniform(0.2, 1)
        + background * factor * f.apply("exp", f.add_all(p * rng.normal(0, 0.05) for p in pulls))
        for factor in factors
    ]
    constraints = Constraints(
        [Measurement(p, 0.5 * (p - f.centre(m)) * (p - f.centre(m)), 0.0) for m, p in enumerate(pulls)],
        [(factor * simulated, simulated) for factor in factors],
    )
    channel = Channel("bins", means, np.full(bins, np.ceil(background)))
    start, lower = (
        np.r_[np.zeros(1 + shared), np.ones(bins)],
        np.r_[np.full(1 + shared, -np.inf), np.zeros(bins)],
    )
    return experiment_of([channel], constraints, start, lower)


def toys_of(experiment, count, precise):
    s = 2 * experiment.step * np.arange(3)
    spec = experiment.spec(s, s[1:], reweight=False)
    return spec, experiment.engine.toys(spec, stream_key(1), np.arange(count), np.arange(count) % 3, precise)


@pytest.mark.parametrize(
    ("shape", "classes"),
    [((14, 2, 30.0, 50.0), (3, 3)), ((4, 10, 30.0, 50.0), (1, 11)), ((14, 0, 2.0, 2.0), (1, 1))],
    ids=["local", "shared", "empty bins and factors at their bounds"],
)
def test_elimination_finds_the_dense_fits_minima(monkeypatch, shape, classes):
    structured = templates(*shape)
    assert (structured.engine.layout.dense, structured.engine.layout.wide) == classes
    monkeypatch.setattr(program, "_MANY", 1000)
    dense = templates(*shape)
    assert not len(dense.engine.layout.rows)
    spec, ours = toys_of(structured, 300, True)
    theirs = dense.engine.toys(spec, stream_key(1), np.arange(300), np.arange(300) % 3, True)
    assert ours.succeeded.all()
    for column in ("nll_best", "nll_zero", "profile"):
        np.testing.assert_allclose(getattr(ours, column), getattr(theirs, column), rtol=0, atol=1e-4)
    values = spec.truth[1]
    np.testing.assert_allclose(structured.engine.jacobian(values), dense.engine.jacobian(values), atol=1e-12)


def test_a_fit_follows_an_endless_valley():
    """With no simulated event the best fit has an infinite signal, so a fit can only come near it."""
    s, efficiency = f.parameter(0), f.parameter(1)
    channel = Channel("count", [4.2 * s * efficiency + 0.11], np.zeros(1))
    engine = experiment_of([channel], Constraints(counts=[(efficiency, 1.0)]), [1, 1], [0, 0]).engine
    for events in (1.0, 3.0, 8.0):
        record = engine.with_data([np.array([events]), np.zeros(1)]).fit(np.array([0.2, 0.5])).record
        assert record.nll_best[0] == pytest.approx(events - xlogy(events, events), abs=0.01)


def test_a_fit_that_strays_below_zero_starts_again():
    """Two events under a free straight line: without positivity constraints the slope runs away."""
    s, b, slope = map(f.parameter, range(3))
    peak = f.apply("exp", -50.0 * (f.X - 7.0) * (f.X - 7.0)) * (10 / np.sqrt(2 * np.pi))
    channel = Channel(
        "x", s * peak + b * (1.0 + slope * (f.X / 5 - 1.0)) / 10, np.array([1.0, 3.0]), (0.0, 10.0), s + b
    )
    experiment = experiment_of([channel], Constraints(), [1, 2, -0.1], [-np.inf, 0, -np.inf])
    quick, precise = (toys_of(experiment, 3000, precise)[1] for precise in (False, True))
    assert (~quick.succeeded).sum() + (~precise.succeeded).sum() <= 3
    both = quick.succeeded & precise.succeeded
    assert np.mean(np.abs(quick.profile - precise.profile)[both] > 0.1) < 1e-3
