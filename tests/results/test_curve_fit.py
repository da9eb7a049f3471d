import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm, poisson

from cls_derivatives import InputError, derive

pytestmark = pytest.mark.filterwarnings("ignore::cls_derivatives.errors.ClsWarning")


@pytest.fixture(scope="module")
def study(script):
    return script("curve_accuracy.py")


@pytest.mark.parametrize("unit", [1e-9, 1e3])
def test_exact_curves(study, unit):
    for truth in [*study["CASES"].values(), study["Truth"].count(1, 0.0)]:
        assert study["exact_error"](truth, unit) < 0.005


@pytest.mark.parametrize("curves", [3, pytest.param(60, marks=pytest.mark.validation)])
@pytest.mark.parametrize("case", ["n = 0, b = 3", "Excess: n = 10, b = 3", "Deficit: n = 2, b = 5"])
def test_noisy_curves(study, case, curves):
    ours, plain, pulls = np.array([study["noisy_errors"](study["CASES"][case], i) for i in range(curves)]).T
    assert np.median(ours) < 0.01
    assert np.median(ours / plain) < 0.5
    assert np.sqrt(np.mean(pulls**2)) < 1 + 3 / np.sqrt(2 * curves)


def test_a_large_excess_keeps_its_chi2_at_zero():
    s = np.linspace(0, 9, 41)
    assert derive(s=s, cls=norm.sf(s - 5) / norm.sf(-5)).chi2_phi(0.0) == pytest.approx(25, abs=0.1)


@pytest.mark.parametrize("given_", ["both", "cls", "toys"])
def test_a_plateau_is_continued(given_):
    s, best = np.linspace(0, 5, 41), 0.95
    clsb, clb = np.where(s < best, 0.5, norm.sf(s - best)), norm.cdf(np.minimum(s, best))
    curves = {
        "both": {"clsb": clsb, "clb": clb},
        "cls": {"cls": clsb / clb},
        "toys": {"cls": np.where(s < best, 1, clsb / clb)},
    }
    result = derive(s=s, **curves[given_])
    assert result.phi(s) == pytest.approx(norm.pdf(s - best) / norm.cdf(best), abs=0.004)
    assert any("one-sided" in text for text in result.warnings)
    table = result.table()
    assert table["extrapolated"][table["s"] < best].all()


def test_a_cut_off_tail_is_marked():
    s = np.linspace(0, 2, 21)
    result = derive(s=s, cls=np.exp(-s))
    assert result.limit().extrapolated
    assert result.limit().value == pytest.approx(2.9957, abs=1e-3)
    assert result.chi2_phi(20.0) == pytest.approx(40, rel=1e-3)


def test_a_coarse_grid_has_an_honest_error():
    s = np.array([0.0, 2, 4, 7, 11])
    limit = derive(s=s, cls=poisson.cdf(3, 3 + s) / poisson.cdf(3, 3)).limit()
    assert abs(limit.value - 5.3954) < limit.error < 1


def test_a_failed_point_is_left_out():
    s = np.linspace(0, 6, 31)
    result = derive(s=s, cls=np.where(np.arange(31) == 9, 1.0, np.exp(-s)))
    assert result.limit().value == pytest.approx(2.9957, abs=1e-3)
    assert "1.8" in result.warnings[0]


def test_two_curves_in_one_column_are_refused():
    s = np.linspace(0, 6, 31)
    with pytest.raises(InputError, match="several curves"):
        derive(s=np.r_[s, s], cls=np.r_[np.exp(-s), np.exp(-s / 2)])


@settings(max_examples=12)
@given(
    st.integers(0, 20),
    st.floats(0, 1.2),
    st.integers(8, 70),
    st.sampled_from([500, 20_000]),
    st.integers(-9, 3),
)
def test_any_toy_curve_gives_a_density_and_its_limit(study, observed, share, points, toys, power):
    truth, rng = study["Truth"].count(observed, share * observed), np.random.default_rng(points)
    s = rng.permutation(np.r_[grid := 1.3 * truth.grid(points)[1:], grid[:3]])
    result = derive(s=s * 10.0**power, cls=truth.toy_cls(s, rng, toys))
    table, limit = result.table(), result.limit()
    assert np.all(table["phi"] >= 0) and np.all(np.diff(table["cls"]) <= 0)
    assert np.trapezoid(table["phi"], table["s"]) == pytest.approx(1, abs=0.01)
    assert abs(limit.value - truth.limit() * 10.0**power) < 4 * limit.error
