import numpy as np
import pytest
from scipy import integrate, special, stats

from cls_derivatives import ClsWarning, InputError, count

pytestmark = pytest.mark.filterwarnings("ignore::cls_derivatives.errors.ClsWarning")


def test_the_papers_counting_experiment():
    result, s = count(1, 0.5), np.linspace(-0.49, 12, 300)
    assert result.delta(s) == pytest.approx((s + 0.5) * np.exp(-s - 0.5), rel=1e-4)
    assert result.epsilon(s[s >= 0]) == pytest.approx(1.0991, abs=5e-5)
    assert result.limit().value == pytest.approx(4.358, abs=5e-4)
    assert result.mode == pytest.approx(0.5, abs=5e-6)
    assert (result.p0, result.p0_paper) == pytest.approx((1 - np.exp(-0.5), 1 - 1.5 * np.exp(-0.5)))


@pytest.mark.parametrize(("n", "limit"), list(enumerate([2.30, 3.89, 5.32, 6.68, 7.99, 9.27])))
def test_no_background(n, limit):
    assert round(count(n, 0).limit(0.9).value, 2) == limit


def test_known_limits_and_band():
    result = count(3, 3)
    assert round(result.limit().value, 4) == 5.3954
    assert round(count(110, 100).limit().value, 4) == 29.7649
    assert [round(x.value, 3) for x in result.expected_limits([0.95])] == [2.996, 3.643, 5.395, 7.663, 10.171]


@pytest.mark.parametrize(("b", "error"), [(0, 0), (0.1, 0), (10, 0), (1000, 0), (1e6, 0), (1000, 100)])
def test_no_events(b, error):
    result, s = count(0, b, error), np.linspace(0, 30, 31)
    assert result.limit().value == pytest.approx(-np.log(0.05), rel=1e-7)
    assert result.chi2_phi(s) == pytest.approx(2 * s, abs=1e-5)
    assert result.p0 == 1
    table = result.table()
    assert ((table["s"] > 0) & (table["s"] < 3)).sum() >= 10


def test_known_limits_with_uncertainties():
    assert round(count(3, 0, efficiency_error=0.1).limit(0.9).value, 2) == 6.81
    assert count(40_000, 40_000, 1000).limit().value == pytest.approx(1.96 * np.hypot(1000, 200), rel=1e-3)
    assert round(count(0, 1.47, 0.5 * 1.47, 0.2, prior="lognormal").limit().value / 4.76, 4) == 0.6503


@pytest.mark.parametrize(("n", "b"), [(3, 3), (190, 100), (20, 100), (10**6, 10**6), (10**6, 0)])
def test_delta_is_the_poisson_likelihood(n, b):
    result = count(n, b)
    mean = stats.gamma(n + 1).ppf(special.ndtr(np.linspace(-4, 4, 41)))
    assert result.delta(mean - b) == pytest.approx(stats.poisson.pmf(n, mean), rel=1e-4)
    assert result.clsb(mean - b) == pytest.approx(stats.poisson.cdf(n, mean), rel=1e-5)


def test_an_eight_sigma_excess():
    result = count(190, 100)
    assert result.p0 == pytest.approx(stats.poisson.sf(189, 100), rel=1e-7, abs=0)
    assert result.p0_paper == pytest.approx(stats.poisson.sf(190, 100), rel=1e-7, abs=0)
    prior = stats.norm(100, 3)
    tail = integrate.quad(lambda b: stats.poisson.sf(199, b) * prior.pdf(b), 80, 150, epsabs=0)[0]
    assert count(200, 100, 3).p0 == pytest.approx(tail, rel=1e-5, abs=0)


@pytest.mark.parametrize("prior", ["gaussian", "lognormal"])
def test_both_errors_against_a_plain_double_sum(prior):
    def nodes(centre, error):
        shape = stats.truncnorm(-centre / error, np.inf, centre, error)
        shape = stats.lognorm(np.log1p(error / centre), scale=centre) if prior == "lognormal" else shape
        x, weights = special.roots_legendre(200)
        x = (x + 1) / 2 * shape.isf(1e-11)
        return x, weights * shape.pdf(x) / (weights @ shape.pdf(x))

    (b, b_weight), (e, e_weight) = nodes(3, 1.5), nodes(1, 0.5)
    result = count(4, 3, 1.5, 0.5, prior=prior)
    for s in (0, 1, 5, 20):
        assert result.clsb(s) == pytest.approx(
            e_weight @ special.pdtr(4, e[:, None] * s + b) @ b_weight, rel=1e-5
        )
    assert result.p0 == pytest.approx(stats.poisson.sf(3, b) @ b_weight, rel=1e-6)


def test_a_prior_that_is_cut_deeply_is_reported():
    with pytest.warns(ClsWarning, match="15.9% of the Gaussian prior of the background"):
        count(2, 1, 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"observed": -1}, "observed count"),
        ({"observed": 1.5}, "whole number"),
        ({"background": np.nan}, "background"),
        ({"efficiency_error": 10}, "0.1 for 10%"),
        ({"prior": "log-normal"}, "Did you mean 'lognormal'"),
        ({"background": 0, "background_error": 1, "prior": "lognormal"}, "log-normal"),
        ({"toys": 5}, "number of toys"),
        ({"toys": 1000, "s": [-5, 1, 2, 3]}, "s_min"),
        ({"toys": 1000, "background": 40}, "Too few"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(InputError, match=message):
        count(**{"observed": 1, "background": 1} | arguments)
