import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import kl_div

from cls_derivatives import count, load
from cls_derivatives.commands.cli.common import finish
from cls_derivatives.results.counting.experiment import Counting
from cls_derivatives.results.counting.unified import _statistic, unified_p_values
from cls_derivatives.results.ranges import unified_interval


def p_values(n, b, b_error=0.0, e_error=0.0):
    return unified_p_values(Counting.checked(n, b, b_error, e_error, "gaussian"))


def enumerated(n, b, s):
    k = np.arange(n + b + s + 30 * (n + b + s) ** 0.5 + 100)
    q = kl_div(k, s + b) - kl_div(k, np.maximum(k, b))
    return stats.poisson.pmf(k, s + b)[q >= q[n]].sum()


@pytest.mark.parametrize(
    ("n", "b", "low", "high"), [(3, 3, 0, 4.42), (6, 3, 0.15, 8.47), (10, 3, 2.63, 13.50), (0, 0, 0, 2.44)]
)
def test_case_35_is_feldman_and_cousins_table(n, b, low, high):
    (found,) = count(n, b).confidence_intervals([0.9])
    assert (round(found.low, 2), round(found.high, 2), found.high_error) == (low, high, 0)


@given(st.sampled_from([0, 1, 2, 7, 30, 4000]), st.sampled_from([0, 0.2, 3, 7, 29.5, 3900, 4100]))
def test_the_ends_are_where_an_enumeration_crosses_the_level(n, b):
    exact = p_values(n, b)
    for cl in (0.683, 0.95):
        found = unified_interval(exact, cl)
        for end, outwards in ((found.low, -1e-5), (found.high, 1e-5)):
            assert not end or enumerated(n, b, end - outwards) > 1 - cl > enumerated(n, b, end + outwards)
    if n + b < 100:
        s = np.pi * np.array([0, 0.1, 1, 2.5])
        np.testing.assert_allclose(exact(s), [enumerated(n, b, x) for x in s], rtol=2e-3, atol=1e-9)


@given(st.integers(0, 9), st.floats(-2, 6), st.floats(-0.3, 1.6), st.sampled_from([0.0, 0.7, 4.0, 15.0]))
def test_the_profile_is_that_of_a_grid(n, measured_b, measured_e, s):
    b, e = np.linspace(0, 12, 601)[:, None], np.linspace(0, 3, 601)
    penalty = ((b - measured_b) / 1.5) ** 2 + ((e - measured_e) / 0.4) ** 2
    at_s, least = (np.min(2 * kl_div(n, mean) + penalty) for mean in (e * s + b, np.maximum(b, n)))
    ours = _statistic(
        Counting.checked(1, 3, 1.5, 0.4, "gaussian"), s, *np.array([[n], [measured_b], [measured_e]])
    )
    assert ours[0] == pytest.approx(at_s - least, abs=0.01)


def test_a_background_error_is_profiled_as_in_a_direct_sum():
    n, centre, error = 9, 3.0, 1.0
    b, k = np.linspace(0, 14, 281)[:, None, None], np.arange(45)[:, None]

    def statistic(s, k, y):
        penalty = ((b - y) / error) ** 2
        fits = 2 * kl_div(k, s + b) + penalty
        return fits.min(axis=0) - (2 * kl_div(k, np.maximum(b, k)) + penalty).min(axis=0)

    ours = p_values(n, centre, error)
    found = unified_interval(ours, 0.9)
    for s in (found.low, found.high):
        fine = np.linspace(0, 14, 14001)
        fitted = fine[np.argmin(2 * kl_div(n, s + fine) + ((fine - centre) / error) ** 2)]
        y = fitted + error * stats.norm.ppf((np.arange(300) + 0.5) / 300)
        passing = statistic(s, k, y) >= statistic(s, n, centre)
        assert (
            abs(passing.mean(axis=1) @ stats.poisson.pmf(k[:, 0], s + fitted) - 0.1)
            < 3 * ours.error(s)
            < 0.006
        )


def test_every_output_has_the_intervals(tmp_path, capsys):
    finish(result := count(6, 3), tmp_path)
    entry = json.loads((tmp_path / "result.json").read_text())["results"]["count"]
    assert [(one["method"], one["cl"]) for one in entry["confidence_intervals"]] == [
        ("feldman_cousins", cl) for cl in (0.683, 0.9, 0.95)
    ]
    for text in (capsys.readouterr().out, (tmp_path / "report.html").read_text(encoding="utf-8")):
        assert "{low:.5g} to {high:.5g}".format(**entry["confidence_intervals"][1]) in text
    table = np.genfromtxt(tmp_path / "count.csv", delimiter=",", names=True)
    assert table["p_feldman_cousins"][table["s"] == 0] == pytest.approx(stats.poisson.sf(5, 3))
    assert (tmp_path / "feldman_cousins.pdf").exists()
    assert load(tmp_path)["count"].confidence_intervals() == result.confidence_intervals()
    finish(count(6, 3, 1, prior="lognormal"), tmp_path, plots=False)
    assert "not given for log-normal" in capsys.readouterr().out
