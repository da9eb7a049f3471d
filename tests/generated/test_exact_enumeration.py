"""The enumeration against known answers, and its fits against a general minimiser."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize

from .enumeration import exact
from .fits import fitted
from .measurements import Variation
from .searches import STATISTICS, Nuisance, Search


def answer(search, statistic="R", ordering=None):
    answers = exact(replace(search, statistics=(statistic,)))[statistic]
    return answers[ordering] if ordering else next(iter(answers.values()))


def limit(found, cl=0.95, band=None):
    return found.limit(cl, band, found.limit(cl, band).value, 1e-4).value


def bands(found):
    return [limit(found, band=band) for band in range(-2, 3)]


def test_one_count():
    found = answer(Search((3,), (1.0,), (3.0,)))
    assert limit(found) == pytest.approx(5.3954, abs=1e-4)
    assert bands(found) == pytest.approx([2.996, 3.643, 5.395, 7.663, 10.171], abs=1e-3)
    assert limit(answer(Search((110,), (1.0,), (100.0,)))) == pytest.approx(29.7649, abs=1e-4)
    assert answer(Search((1,), (1.0,), (0.5,))).p0().value == pytest.approx(1 - np.exp(-0.5))


@pytest.mark.parametrize("statistic", STATISTICS)
def test_two_bins_of_equal_purity_are_one_count(statistic):
    for found in exact(Search((1, 2), (0.25, 0.75), (0.75, 2.25), statistics=(statistic,)))[
        statistic
    ].values():
        assert limit(found) == pytest.approx(5.3954, abs=1e-4)
        assert bands(found) == pytest.approx([2.996, 3.643, 5.395, 7.663, 10.171], abs=1e-3)
        assert found.p0().value == pytest.approx(stats.poisson.sf(2, 3))


def test_uncertain_efficiency():
    found = answer(Search((3,), (1.0,), (0.0,), efficiency=Nuisance("gaussian", 0.1)))
    assert limit(found, 0.9) == pytest.approx(6.81, abs=0.005)


@pytest.mark.parametrize(
    "search",
    [
        Search((3,), (1.0,), (0.0,), (1.0,), Nuisance("poisson", count=6, scale=2), ensemble="frequentist"),
        Search((3, 6), (1.0, 0.0), (0.0, 0.0), (1.0, 2.0), Nuisance("free")),
    ],
)
def test_control_region(search):
    found = answer(search, "qtilde")
    assert found.levels(5.0)["clsb"].value == pytest.approx(0.03602, abs=1e-5)
    assert found.levels(5.0)["clb"].value == pytest.approx(0.54797, abs=1e-5)
    assert found.limit(near=5.4, step=1e-3).value == pytest.approx(5.40, abs=0.005)


def test_bin_without_background():
    found = answer(Search((8, 0), (1.0, 0.001), (15.0, 0.0)))
    assert limit(found) == pytest.approx(5.168, abs=0.01)
    assert found.p0().value == pytest.approx(stats.poisson.sf(7, 15))


def test_squared_coupling():
    search = Search((1,), (1.0,), (3.0,), law="square")
    assert search.poi(limit(answer(search))) == pytest.approx(1.909, abs=5e-4)


@pytest.mark.parametrize("statistic", ["R", "qtilde"])
def test_empty_sideband(statistic):
    search = Search((2,), (1.0,), (0.0,), (1.0,), Nuisance("poisson", scale=5), ensemble="frequentist")
    # Toys near the limit have no background, so CLs+b is that of Count(2, 0). CLb is at least 0.995.
    assert stats.gamma.isf(0.05, 3) <= limit(answer(search, statistic)) <= stats.gamma.isf(0.05 * 0.995, 3)


def test_one_simulated_event():
    search = Search((0,), (4.2,), (0.11,), efficiency=Nuisance("poisson", count=1), ensemble="frequentist")
    assert limit(answer(search, "qtilde")) == pytest.approx(2.64, abs=0.005)


def test_large_systematic():
    found = answer(Search((1000,), (1.0,), (0.0,), (1000.0,), Nuisance("gaussian", 0.2)))
    assert limit(found) == pytest.approx(397.6, abs=0.05)
    # The two upper quantiles lie 2e-5 from the edge between two counts. These are the higher counts' limits.
    found = [found.limit(band=band, near=400, step=1, shift=1e-4).value for band in range(-2, 3)]
    assert found == pytest.approx([212.2, 285.7, 397.6, 554.5, 745.0], abs=0.07)


@pytest.mark.parametrize("statistic", STATISTICS)
def test_a_fluctuating_centre_gives_the_gaussian_limit_for_a_large_count(statistic):
    search = Search((10**6,), (1.0,), (0.0,), (1e6,), Nuisance("gaussian", 0.002), ensemble="frequentist")
    assert limit(answer(search, statistic)) == pytest.approx(stats.norm.isf(0.025) * 5e6**0.5, rel=3e-4)


@pytest.mark.parametrize(
    "nuisance",
    [Nuisance("asymmetric", 0.2, 0.5), Nuisance("lognormal", 0.3), Nuisance("poisson", count=4, scale=4)],
    ids=lambda nuisance: nuisance.kind,
)
def test_best_fits_are_those_of_a_general_minimiser(nuisance):
    signal, known, uncertain = np.array([[1.0, 0.3, 0.1], [0.5, 0.0, 0.0], [1.0, 0.6, 4.0]])
    counts = np.random.default_rng(1).poisson([[1.5], [1], [4]], (3, 12))
    search = Search((), tuple(signal), tuple(known), tuple(uncertain), nuisance)
    fits = fitted(search, counts)
    centre = fits.constraint.observed

    def means(x):
        return x[0] * signal + known + x[1] * uncertain

    def nll(x, n):
        saturated = stats.poisson.logpmf(n, n) - stats.poisson.logpmf(n, np.maximum(means(x), 1e-12))
        return saturated.sum() + fits.constraint.penalty(x[1], centre)

    bounds, positive = [(None, None), (1e-6, None)], {"type": "ineq", "fun": means}
    general = [
        minimize(nll, [1, 1], (n,), bounds=bounds, constraints=positive, tol=1e-11).fun for n in counts.T
    ]
    assert fits.best[0] == pytest.approx(general, abs=1e-6)


def test_delta_of_one_count_is_its_likelihood():
    found = answer(Search((7,), (1.0,), (3.0,)))
    assert found.delta(2.0).value == pytest.approx(stats.poisson.pmf(7, 5), rel=1e-4)
    assert found.mode(found.extent.positive).value == pytest.approx(4, abs=0.01)
    assert answer(Search((1,), (1.0,), (3.0,))).mode(found.extent.positive) is None


def test_a_negative_signal_is_limited_by_a_high_count():
    limit_ = limit(answer(Search((52,), (-1.0,), (50.0,))))
    assert stats.poisson.sf(51, 50 - limit_) / stats.poisson.sf(51, 50) == pytest.approx(0.05, rel=1e-4)


def test_a_huge_yield():
    """Case 40, where the counting error is negligible."""
    background = Nuisance("lognormal", np.log(1.02))
    search = Search((2_030_000_000,), (1e6,), (0.0,), (2e9,), background, ensemble="frequentist")
    assert answer(search, "qtilde").limit(near=98, step=0.1).value == pytest.approx(98.73, abs=0.02)


def test_two_minima():
    """Case 39, against a plain sum over counts and centres. Fits on one side of θ would give 0.032."""
    variation = Nuisance("variation", up=1.4, down=1.4, interpolation="normsys")
    search = Search((24,), (3.0,), (0.0,), (12.0,), variation, ensemble="frequentist")
    factor, theta, n = Variation(1.4, 1.4, "normsys").factor, np.linspace(-6, 6, 2401), np.arange(60)[:, None]
    poisson = stats.poisson.logpmf(n, n) - stats.poisson.logpmf(n, 12 * factor(theta))
    centres, data = np.arange(-4.995, 6, 0.01), poisson[24] + theta**2 / 2
    gains = np.array([(row + (theta - centres[:, None]) ** 2 / 2).min(axis=1) for row in poisson])
    as_large = (gains >= data.min()) & (n > 12 * factor(centres))
    truth = abs(theta[data.argmin()])
    p0 = stats.poisson.pmf(n[:, 0], 12 * factor(truth)) @ as_large @ stats.norm.pdf(centres - truth) * 0.01
    assert answer(search).p0().value == pytest.approx(p0, rel=0.01)


@pytest.mark.parametrize("interpolation", ["lnN", "normsys", "histosys"])
@pytest.mark.parametrize(("up", "down"), [(1.4, 1.3), (0.92, 0.92), (1.3, 1.0)])
def test_fits_of_a_variation_are_the_lowest_of_a_fine_scan(interpolation, up, down):
    variation = Nuisance("variation", up=up, down=down, interpolation=interpolation)
    counts, centres = np.arange(15, 90, 7), np.linspace(-2, 2, 9)
    fits = fitted(Search((), (1.0,), (0.0,), (40.0,), variation), [counts], centres)
    theta = np.linspace(-8, 8, 32001)
    means = 5 + 40 * fits.constraint.factor(theta)
    poisson = stats.poisson.logpmf(counts, counts)[:, None] - stats.poisson.logpmf(counts[:, None], means)
    scanned = (poisson[:, None] + (theta - centres[:, None]) ** 2 / 2).min(axis=-1)
    assert fits.profile(5.0)[0] == pytest.approx(scanned.ravel(), abs=2e-5)


@pytest.mark.parametrize("interpolation", ["normsys", "histosys"])
def test_variations_are_interpolated_as_in_pyhf(interpolation):
    pyhf = pytest.importorskip("pyhf")
    theta, templates = np.linspace(-2, 2, 17), [[[[1.1], [1.0], [1.4]]]]
    code, offset = (4, 0) if interpolation == "normsys" else ("4p", 1)
    theirs = pyhf.interpolators.get(code)(templates)(theta[None]).ravel() + offset
    assert Variation(1.4, 1.1, interpolation).factor(theta) == pytest.approx(theirs, abs=1e-10)


def test_best_fits_of_a_signal_of_both_signs_are_the_lowest_of_a_fine_scan():
    counts = np.array([[0, 0, 5, 3, 9], [0, 7, 0, 4, 1]])
    fits = fitted(Search((), (1.0, -2.0), (3.0, 4.0)), counts)
    y = np.linspace(-3, 2, 50001)
    means = np.maximum([3 + y, 4 - 2 * y], 1e-300)[:, None]
    scanned = stats.poisson.logpmf(counts[..., None], means).sum(axis=0)
    assert fits.best[1] == pytest.approx(y[scanned.argmax(axis=1)], abs=2e-4)
