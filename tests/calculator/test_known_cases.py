"""Counting experiments as zfit models, whose answers are known exactly."""

import numpy as np
import pytest
import zfit
from scipy import stats
from scipy.integrate import quad
from zfit import Parameter
from zfit.constraint import GaussianConstraint
from zfit.loss import ExtendedBinnedNLL, ExtendedUnbinnedNLL
from zfit_models import (
    UNIT,
    calculator,
    counting,
    flat,
    histogram,
    one_bin,
    product,
    spread,
    template,
    within,
)

from cls_derivatives import POI, ClsWarning, Discovery, POIarray, PoissonConstraint, RangeError, UpperLimit
from cls_derivatives.calculator.preparation import prepare
from cls_derivatives.fitting.spec import stream_key


def scanned(loss, poi, statistic="R", toys=100_000, **options):
    return calculator(loss, **options).scan(poi, [statistic], toys)[statistic]


def agrees(limit, exact):
    return within(limit.value, exact, limit.error, 3e-5 * exact) and limit.error < 0.02 * exact


def test_event_counts_are_poisson():
    experiment = prepare(*counting(3, 3.0))
    spec = experiment.spec(np.array([5.0]), np.zeros(0), reweight=False)
    size = 200_000
    # In a counting experiment the best fit is n - b.
    counts = 3 + experiment.engine.toys(spec, stream_key(1), np.arange(size), np.zeros(size), True).best_fit
    assert counts == pytest.approx(np.round(counts), abs=1e-6)
    assert within(counts.mean(), 8, np.sqrt(8 / size))
    assert within(counts.var(), 8, np.sqrt((8 + 2 * 64) / size))


@pytest.mark.parametrize("mean", [0.7, 9.9, 10.1, 47.0, 3000.0])
def test_bin_counts_are_poisson(mean):
    s = Parameter("s", 1.0)
    experiment = prepare(one_bin(1, s, Parameter("b", mean, floating=False)), s)
    spec, size = experiment.spec(np.zeros(1), np.zeros(0), reweight=False), 200_000
    fits = experiment.engine.toys(spec, stream_key(1), np.arange(size), np.zeros(size), True).best_fit
    edges = np.unique(stats.poisson.ppf(np.linspace(0.001, 0.999, 40), mean)) + 0.5
    seen = np.bincount(np.searchsorted(edges, fits + mean))
    assert stats.chisquare(seen, size * np.diff(np.r_[0, stats.poisson.cdf(edges, mean), 1])).pvalue > 1e-3


@pytest.mark.parametrize("statistic", ["R", "Q", pytest.param("q", marks=pytest.mark.validation), "qtilde"])
def test_ties_count(statistic):
    result = scanned(*counting(3, 3.0), statistic)
    assert agrees(result.limit(), 5.3954)
    s = np.array([-2.0, 0.0, 1.0, 4.0, 9.0])
    assert within(result.delta(s), stats.poisson.pmf(3, s + 3), result.delta.error(s), 2e-5)
    assert within(result.p0, stats.poisson.sf(2, 3), result.p0_error)
    assert within(result.p0_paper, stats.poisson.sf(3, 3), result.p0_paper_error)
    for band, exact in zip(range(-2, 3), (2.9957, 3.6433, 5.3954, 7.6632, 10.1709), strict=True):
        limit = result.limit(band=band)
        assert within(limit.value, exact, limit.error, 2e-4)


@pytest.mark.parametrize("unit", [2e-10, pytest.param(1e6, marks=pytest.mark.validation)])
def test_any_unit(unit):
    plain, scaled = (scanned(*counting(3, 3.0, u)).limit() for u in (1.0, unit))
    assert agrees(scaled, 5.3954 * unit)
    assert scaled.error / scaled.value == pytest.approx(plain.error / plain.value, rel=0.4)


@pytest.mark.parametrize("b", [0.0, 0.5, 10.0])
@pytest.mark.parametrize("statistic", ["R", "qtilde"])
def test_no_events(b, statistic):
    result = scanned(*counting(0, b), statistic)
    assert agrees(result.limit(), 2.99573)
    s = np.array([0.5, 2.0, 5.0])
    assert within(result.chi2_phi(s), 2 * s, result.chi2_phi.error(s), 1e-4)
    assert within(result.clb(1.0), np.exp(-b), result.clb.error(1.0), 1e-12)


@pytest.mark.parametrize(("n", "exact"), [(1, 3.8897), (4, 7.9936)])
def test_no_background(n, exact):
    assert agrees(scanned(*counting(n, 0.0)).limit(0.9), exact)


def on_off(form, start=3.0):
    s, b = Parameter("s", 1.0), Parameter("b", start, 0.0, 100.0)
    control = product("control", b, 2.0)
    if form == "channel":
        return ExtendedUnbinnedNLL([flat(s, b), flat(control)], [spread(3), spread(6)]), s
    constraint = {
        "constraint": lambda: PoissonConstraint(control, 6),
        "zfit": lambda: zfit.constraint.PoissonConstraint(control, 6),
        "by hand": lambda: zfit.constraint.SimpleConstraint(lambda: 2 * b - 6 * zfit.z.numpy.log(2 * b), b),
    }[form]()
    return ExtendedUnbinnedNLL(flat(s, b), spread(3), constraints=constraint), s


@pytest.mark.filterwarnings("ignore::cls_derivatives.ClsWarning")
@pytest.mark.parametrize(
    ("form", "start"),
    [
        ("constraint", 3.0),
        ("constraint", 30.0),
        ("channel", 3.0),
        pytest.param("zfit", 3.0, marks=pytest.mark.validation),
        pytest.param("by hand", 3.0, marks=pytest.mark.validation),
    ],
)
def test_control_region_fluctuates(form, start):
    loss, s = on_off(form, start)
    size = 40_000
    toys = calculator(loss, size)
    clsb, clb = toys.pvalue(POIarray(s, [5.0]), POI(s, 0), qtilde=True)
    for found, exact in ((clsb, 0.03602), (clb, 0.54797)):
        assert within(found, exact, np.sqrt(exact * (1 - exact) / size))
    result = toys.derived_result(UpperLimit(toys, POIarray(s, np.arange(1.0, 9.0)), POI(s, 0), qtilde=True))
    assert within(result.clsb(5.0), 0.03602, result.clsb.error(5.0))
    assert within(result.clb(5.0), 0.54797, result.clb.error(5.0))
    limit = result.limit()
    assert within(limit.value, 5.40, limit.error, 0.003)
    assert limit.error < 0.1
    assert toys.health["failed"] == 0


def test_zfits_poisson_constraint_comes_with_a_warning():
    loss, s = on_off("zfit")
    with pytest.warns(ClsWarning, match="Poisson\\(observation \\| parameter\\)"):
        calculator(loss).qobs(POI(s, 5.0))


def test_scan_extends_itself():
    loss, s = counting(3, 3.0)
    toys = calculator(loss, 20_000)
    test = UpperLimit(toys, POIarray(s, np.linspace(0, 4, 5)), POI(s, 0), qtilde=True)
    assert within(test.upperlimit(printlevel=0)["observed"], 5.3954, toys.derived_result(test).limit().error)


def test_a_bound_is_never_given_as_the_limit():
    loss, s = counting(3, 3.0, upper=5.0)
    toys = calculator(loss, 5000)
    test = UpperLimit(toys, POIarray(s, np.linspace(0, 4, 5)), POI(s, 0), qtilde=True)
    with pytest.raises(RangeError, match="'s' is bounded at 5"):
        test.upperlimit()
    made = toys.health["total"]
    assert test.pvalues()["cls"][-1] == pytest.approx(
        stats.poisson.cdf(3, 7) / stats.poisson.cdf(3, 3), rel=0.1
    )
    assert toys.health["total"] == made > 0


@pytest.mark.parametrize("engine", ["compiled", "zfit"])
def test_fit_stops_where_the_density_touches_zero(engine):
    s = Parameter("s", 1.0)
    model = zfit.pdf.SumPDF([zfit.pdf.Gauss(5.0, 0.1, UNIT, extended=s), flat(3.0)])
    loss = ExtendedUnbinnedNLL(model, zfit.Data(np.array([1.0, 2.0, 8.0]), obs=UNIT))
    assert prepare(loss, s, engine=engine).fit().best[0] == pytest.approx(
        -0.3 * 0.1 * np.sqrt(2 * np.pi), rel=1e-3
    )
    if engine == "compiled":
        # Only toys with nothing under the peak are as background-like as the data.
        assert 2.99 < scanned(loss, s).limit().value < 3.1


def test_an_empty_bin_changes_nothing():
    s = Parameter("s", 1.0)
    model = zfit.pdf.BinnedSumPDF([template([1, 0], s), template([3, 0], 1.0)])
    assert agrees(scanned(ExtendedBinnedNLL(model, histogram([3, 0])), s).limit(), 5.3954)
    with pytest.raises(ValueError, match="bin 1"):
        scanned(ExtendedBinnedNLL(model, histogram([3, 1])), s)


def test_fixed_total_is_binomial():
    fraction = Parameter("f", 0.1, -1.0, 1.0)
    model = zfit.pdf.SumPDF([zfit.pdf.Uniform(0.0, 2.0, UNIT), zfit.pdf.Uniform(0.0, 10.0, UNIT)], fraction)
    events = np.r_[np.linspace(0.1, 1.9, 5), np.linspace(2.1, 9.9, 15)]
    result = scanned(zfit.loss.UnbinnedNLL(model, zfit.Data(events, obs=UNIT)), fraction)
    f = np.array([-0.1, 0.0, 0.2, 0.4])
    assert within(result.clsb(f), stats.binom.cdf(5, 20, 0.2 + 0.8 * f), result.clsb.error(f))


def test_fixed_total_in_bins_is_binomial():
    fraction = Parameter("f", 0.1, -1.0, 1.0)
    model = zfit.pdf.BinnedSumPDF(
        [zfit.pdf.HistogramPDF(histogram(v), extended=False) for v in ([1, 0], [1, 4])], fraction
    )
    result = scanned(zfit.loss.BinnedNLL(model, histogram([12, 38])), fraction)
    f = np.array([-0.1, 0.0, 0.1, 0.2])
    assert within(result.clsb(f), stats.binom.cdf(12, 50, 0.2 + 0.8 * f), result.clsb.error(f))


def test_a_coupling_whose_square_is_the_signal():
    g = Parameter("g", 1.0, 0.0, 10.0)
    loss = ExtendedUnbinnedNLL(flat(product("signal", g, g), 3.0), spread(6))
    result = scanned(loss, g, "qtilde")
    exact = stats.gamma.isf(0.05 * stats.poisson.cdf(6, 3), 7) - 3
    assert agrees(result.limit(), np.sqrt(exact))


def test_uncertain_efficiency_in_the_hybrid_ensemble():
    s, efficiency = Parameter("s", 1.0), Parameter("efficiency", 1.0, 0.0)
    loss = one_bin(
        3, product("signal", s, efficiency), 1e-9, [GaussianConstraint(efficiency, 1.0, sigma=0.1)]
    )
    limit = scanned(loss, s, ensemble="hybrid").limit(0.9)
    assert within(limit.value, 6.81, limit.error, 0.003)


def test_large_counts_ruled_by_the_systematic_error():
    s, b = Parameter("s", 1.0), Parameter("b", 40_000.0, 0.0)
    loss = one_bin(40_000, s, b, [GaussianConstraint(b, 40_000.0, sigma=1000.0)])
    for ensemble in ("hybrid", "frequentist"):
        limit = scanned(loss, s, ensemble=ensemble).limit()
        assert within(limit.value, 1.96 * np.sqrt(1000**2 + 42_000), limit.error, 1.0)


def test_five_sigma_and_beyond():
    for n, b in ((15, 3.0), (30, 3.0)):
        result = scanned(*counting(n, b), toys=300_000)
        exact = stats.poisson.sf(n - 1, b)
        assert within(result.p0, exact, result.p0_error)
        assert result.p0_error < 0.05 / 3 * exact


def test_five_sigma_through_the_tail_of_a_prior():
    s, b = Parameter("s", 1.0), Parameter("b", 100.0, 0.0)
    loss = one_bin(215, s, b, [GaussianConstraint(b, 100.0, sigma=18.0)])
    result = scanned(loss, s, toys=400_000, ensemble="hybrid")
    exact = quad(lambda x: stats.norm.pdf(x, 100, 18) * stats.poisson.sf(214, x), 100, 300, epsabs=0)[0]
    assert stats.norm.isf(exact) > 5
    assert within(result.p0, exact, result.p0_error)
    assert result.p0_error < 0.05 / 3 * exact


def test_discovery_reaches_beyond_its_plain_toys():
    loss, s = counting(15, 3.0)
    p_value, significance = Discovery(calculator(loss, 20_000), POI(s, 0)).result(printlevel=0)
    assert p_value == pytest.approx(stats.poisson.sf(14, 3), rel=0.05)
    assert significance == pytest.approx(stats.norm.isf(p_value))
