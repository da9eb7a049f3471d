import numpy as np
import pytest
from counted import B, E, S, binned, gaussian, limit, outcome, uncertain
from scipy.optimize import brentq
from scipy.stats import norm

from cls_derivatives.checks.diagnostics import impacts as module
from cls_derivatives.checks.diagnostics import pulls
from cls_derivatives.checks.diagnostics.impacts import impacts
from cls_derivatives.checks.diagnostics.sampling import Sampler
from cls_derivatives.fitting.experiment.priors import drawn_at
from cls_derivatives.toys.make import Workers

SAMPLER = Sampler(1, Workers(1), 25_000)


@pytest.mark.parametrize("blind", [False, pytest.param(True, marks=pytest.mark.validation)])
def test_impacts_on_a_count_are_the_exact_ones(blind):
    def exact(b=6.0, **changes):
        model = {"b_error": 1.0, "e_error": 0.1} | changes
        return limit(outcome(0, 0, b, **model) if blind else 7, b, **model)

    experiment = uncertain(blind=blind)
    found = impacts(experiment, "R", pulls(experiment), 8.0, SAMPLER)
    rows, nominal = {row.name: row for row in found.parameters}, exact()
    assert found.expected == blind
    assert found.limit == pytest.approx(nominal, abs=3 * found.limit_error)
    assert found.statistical_limit == pytest.approx(
        exact(b_error=0.0, e_error=0.0), abs=3 * found.statistical_limit_error
    )
    for name, values in (("b", (5.0, 7.0)), ("e", (0.9, 1.1))):
        row = rows[name]
        down, up = (exact(**{name: value, f"{name}_error": 0.0}) - nominal for value in values)
        assert (row.held_down, row.held_up) == pytest.approx(values, abs=1e-3)
        assert row.shift_down == pytest.approx(down, abs=3 * row.shift_down_error)
        assert row.shift_up == pytest.approx(up, abs=3 * row.shift_up_error)
        assert max(row.shift_down_error, row.shift_up_error) < 0.06
    # Common random numbers cancel part of the error.
    assert rows["e"].shift_up_error < 0.8 * np.hypot(found.limit_error, rows["e"].limit_up_error)


def test_what_toys_cannot_afford_is_asymptotic_and_says_so(monkeypatch):
    monkeypatch.setattr(module, "_SECONDS", 0.0)
    monkeypatch.setattr(module, "_ALWAYS", 1)
    measurements = [gaussian((B - 10_000.0) * (1 / 300)), gaussian((E - 10_000.0) * 0.01, 1)]
    experiment = binned([S + B + E], [20_000], {"b": 1e4, "e": 1e4}, measurements, "frequentist")
    found = impacts(experiment, "qtilde", pulls(experiment), 700.0, Sampler(1, Workers(1), 8000))

    def exact(excess, *errors):
        sigma = np.sqrt(20_000 + np.sum(np.square(errors)))
        return brentq(lambda s: norm.cdf((excess - s) / sigma) / norm.cdf(excess / sigma) - 0.05, 0, 5000)

    large, small = found.parameters
    assert [(row.name, row.method) for row in found.parameters] == [("b", "toys"), ("e", "asymptotic")]
    nominal = exact(0, 300, 100)
    assert large.shift_up == pytest.approx(exact(-300, 100) - nominal, abs=3 * large.shift_up_error + 2)
    assert (small.shift_down, small.shift_up) == pytest.approx(
        [exact(x, 300) - nominal for x in (100, -100)], abs=2
    )
    # Far below the limit with all errors, so its scan has a range of its own.
    assert found.statistical_limit == pytest.approx(exact(0), abs=3 * found.statistical_limit_error + 2)


def test_holding_one_of_two_correlated_parameters_conditions_the_other():
    whitening = np.linalg.inv(np.linalg.cholesky([[4.0, 1.6], [1.6, 1.0]])).tolist()
    measurements = [gaussian((B - 20.0) * p + (E - 10.0) * q, k) for k, (p, q) in enumerate(whitening)]
    held = binned([S + B + E], [30], {"b": 20.0, "e": 10.0}, measurements).holding({2: 11.0})
    middle, up = (drawn_at(held.priors, np.zeros(3), np.full(2, z)) for z in (0.0, 1.0))
    assert [*middle[1:], *up[1:]] == pytest.approx([21.6, 11, 21.6 + 1.2, 11], abs=1e-4)
    assert held.fit().best == pytest.approx([-2.6, 21.6, 11], abs=1e-3)


def test_a_background_at_zero_moves_as_far_as_its_profile_allows():
    experiment = binned([S + B, B * 5.0], [2, 0], {"b": 0.1}, ensemble="frequentist")
    (row,) = impacts(experiment, "R", pulls(experiment), 6.0, Sampler(1, Workers(1), 4000)).parameters
    assert (row.held_down, row.held_up) == pytest.approx((0, 0.1), abs=1e-4)
    assert row.limit_down == pytest.approx(limit(2, 0.0), abs=3 * row.limit_down_error)
    assert row.limit_up == pytest.approx(limit(2, 0.1), abs=3 * row.limit_up_error)
