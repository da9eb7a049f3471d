"""Inputs that look like something else give the right value, a warning or a refusal."""

import numpy as np
import pytest
from scipy.stats import norm, poisson

from cls_derivatives import InputError, combine, derive
from cls_derivatives.inputs.curves.names import Role, other_axis, role_of, scan_kind

pytestmark = pytest.mark.filterwarnings("ignore::cls_derivatives.errors.ClsWarning")

S = np.linspace(0, 5, 41)
CLS = norm.sf(S - 1) / norm.cdf(1)
LIMIT = pytest.approx(1 + norm.isf(0.05 * norm.cdf(1)), abs=1e-3)


@pytest.fixture
def table(tmp_path):
    def write(header, *columns):
        np.savetxt(tmp_path / "a.csv", np.column_stack(columns), delimiter=",", header=header, comments="")
        return tmp_path / "a.csv"

    return write


def warned(result, words):
    return any(words in text for text in result.warnings)


@pytest.mark.parametrize(
    ("name", "role"),
    [
        ("Expected CLs (13 TeV, 139 fb$^{-1}$)", Role("cls", 0)),
        (r"Observed CLs ($\sigma \times BR$)", Role("cls")),
        ("CLs Asimov", Role("cls", 0)),
        ("CLs_exp0", Role("cls", 0)),
        ("CLs exp 0.160", Role("cls", -1)),
        ("CLs obs +1σ theory", None),
        ("CLs_exp_up", None),
    ],
)
def test_names(name, role):
    assert role_of(name) == role


@pytest.mark.parametrize("name", ["twice_nll", "TwoDeltaNLL", "dnll2", "nll_x2", r"$-2\times\ln L$"])
def test_twice_the_nll_is_a_chi2(name):
    assert scan_kind(name) == "chi2"


def test_a_band_without_its_size_is_not_the_median(table):
    result = derive(table("signal events,CLs,CLs_exp_up", S, CLS, CLS**0.5))
    assert result.limit().value == LIMIT
    assert result.expected_limits() == []
    assert warned(result, "CLs_exp_up")


@pytest.mark.parametrize("name", ["log10(mu)", "Higgs mass [GeV]", "$m_H$ (GeV)"])
def test_s_must_be_a_signal(table, name):
    with pytest.raises(InputError, match="--column s=1"):
        derive(table(f"{name},CLs", S, CLS))
    assert derive(table(f"{name},CLs", S, CLS), columns={"s": 1}).limit().value == LIMIT


@pytest.mark.parametrize("name", ["mu", r"$\mu_{H}$", "mu_sig", "sigma [fb]", "BR", "lambda", "N"])
def test_signals_are_taken(name):
    assert other_axis(name) is None


def test_scans_on_different_grids_are_not_pooled_quietly(table):
    columns = np.repeat([100, 200], 41), np.r_[S, 1.1 * S + 0.01], np.r_[CLS, CLS]
    with pytest.raises(InputError, match="several curves"):
        derive(table("mass,mu,CLs", *columns))
    assert warned(derive(table("channel,mu,CLs", *columns)), "pooled")


def test_percentages_far_below_100(table):
    with pytest.raises(InputError, match="percentages"):
        derive(table("mu,CLs", S[12:], 100 * CLS[12:]))


@pytest.mark.parametrize("failed", [9990, -20])
def test_a_failed_fit_in_a_scan(table, failed):
    result = combine(table("mu,chi2", S, np.where(S == 2, failed, (S - 1) ** 2)))
    assert result.limit().value == LIMIT
    assert warned(result, "at s = 2,")


def test_a_scan_of_the_wrong_kind(table):
    with pytest.raises(InputError, match="is the chi2"):
        combine(f"nll:{table('mu,-2lnL', S, (S - 1) ** 2)}")
    assert warned(combine(f"likelihood:{table('a,b', S, (S - 4) ** 2)}"), "deep minimum")


def test_two_errors_need_signs():
    with pytest.raises(InputError, match="quadrature"):
        combine("gauss:1,0.6,0.8")


def test_a_dropped_prior_is_named():
    assert warned(combine(combine("gauss:1,1", prior="gauss:0,1"), "gauss:1,2"), "without its own prior")


def test_a_minimisers_tolerance_does_not_hide_the_plateau():
    clsb, clb = norm.sf(S + 0.15), np.full(41, norm.sf(0.15))
    clsb[0] = clb[0] = 0.49986
    assert derive(s=S, clsb=clsb, clb=clb).p0 == pytest.approx(norm.cdf(0.15), abs=1e-3)


def excess(s):
    return poisson.cdf(7, s + 3) / poisson.cdf(7, 3)


@pytest.mark.parametrize(
    ("cls", "true"), [(excess, 10.171), (lambda s: norm.sf(s - 3) / norm.cdf(3), 4.6455)]
)
def test_an_extrapolated_limit_has_an_error_to_match(cls, true):
    s = np.linspace(0, 0.6 * true, 15)
    limit = derive(s=s, cls=cls(s)).limit()
    assert limit.extrapolated
    assert limit.error / 3 < abs(limit.value - true) < limit.error


def test_a_traced_polyline():
    s, markers = np.linspace(0, 15, 120), np.linspace(0, 15, 8)
    noise = np.random.default_rng(1).normal(0, 5e-4, 120)
    assert warned(derive(s=s, cls=np.interp(s, markers, excess(markers)) + noise), "straight pieces")
    for smooth in (excess(s) + noise, excess(s).round(2)):
        assert not warned(derive(s=s, cls=smooth), "straight pieces")
