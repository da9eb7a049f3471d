import numpy as np
import pytest
from counted import B, E, S, binned, gaussian, known, uncertain
from scipy.optimize import minimize

from cls_derivatives.checks.diagnostics import pulls
from cls_derivatives.likelihood import Measurement
from cls_derivatives.likelihood import formula as f
from cls_derivatives.likelihood.quantiles import quantile_table


def split_normal(mean, mode, low, high):
    offset = mean - f.centre(0)
    pull = offset * f.where(f.apply("less", offset, 0.0), 1 / low, 1 / high)
    return Measurement(
        mean,
        0.5 * pull * pull,
        mode,
        quantile_table(lambda x: 0.5 * (x / np.where(x < 0, low, high)) ** 2, 0.0),
    )


@pytest.mark.parametrize(("control", "width"), [(45, 15.0), (22, 5.0)])
def test_an_asymmetric_constraint_pulls_by_the_width_of_its_side(control, width):
    starts = {"b": 30.0, "free": 4.0}
    b, free = pulls(
        binned([S + B, B + 0.0, E + 0.0], [50, control, 9], starts, [split_normal(B, 30.0, 5.0, 15.0)])
    )
    # The control count alone moves b, as s takes up the first bin.
    value = max(np.roots([1, width**2 - 30, -control * width**2]))
    error = (control / value**2 + width**-2) ** -0.5
    assert (b.nominal, b.width) == pytest.approx((30, width), rel=1e-5)
    assert (b.pull, b.constraint) == pytest.approx(((value - 30) / width, error / width), abs=1e-3)
    assert (free.value, free.error) == pytest.approx((9, 3), abs=1e-3)
    assert free.pull is free.width is free.constraint is None


def test_correlated_constraints_give_each_parameter_its_own_width():
    covariance, centre = np.array([[4.0, 1.5], [1.5, 1.0]]), np.array([20.0, 10.0])
    whitening = np.linalg.inv(np.linalg.cholesky(covariance))
    measurements = [
        gaussian((B - 20.0) * p + (E - 10.0) * q, k) for k, (p, q) in enumerate(whitening.tolist())
    ]
    found = pulls(binned([S + B, E + 0.0], [31, 16], {"b": 20.0, "e": 10.0}, measurements))

    def nll(x):
        return np.sum(x - [31, 16] * np.log(x)) + np.sum((whitening @ (x - centre)) ** 2) / 2

    assert [x.width for x in found] == pytest.approx([2, 1])
    without_signal = (minimize(nll, centre).x - centre) / [2, 1]
    assert [x.pull_without_signal for x in found] == pytest.approx(without_signal, abs=1e-3)
    assert found[0].pull == pytest.approx(0.75 * found[1].pull, abs=1e-4)


def test_a_constraint_on_a_sum_gives_its_parts_no_pull():
    found = pulls(
        binned([S + B, B + 0.0, E + 0.0], [9, 6, 5], {"b": 5.0, "e": 5.0}, [gaussian(B + E - 10.0)])
    )
    assert [x.pull for x in found] == [None, None]


def test_a_blind_experiment_has_expected_errors():
    b, _ = pulls(uncertain(blind=True))
    assert (b.pull, b.error_from, b.error) == (0, "expected", pytest.approx(1, abs=1e-3))
    assert pulls(known()) == []
