import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.interpolate import CubicHermiteSpline

from cls_derivatives import ClsWarning, InputError, RangeError, Result
from cls_derivatives.results.curves.curve import Curve, Curves
from cls_derivatives.results.posterior import Replicated


def gaussian(mean, sigma=1.0, span=(-7, 9), **options):
    s = mean + sigma * np.linspace(*span, 401)
    shape = stats.norm(mean, sigma)
    clsb = Curve(s, -shape.logsf(s), np.exp(shape.logpdf(s) - shape.logsf(s)))
    return Result(Curves(clsb, clsb.from_zero()), **options)


means = st.floats(-3, 3)
steps = st.lists(st.tuples(st.floats(0.01, 3), st.floats(-0.3, 2), st.floats(-1, 9)), min_size=3, max_size=25)


def test_a_gaussian():
    result, s = gaussian(2.0), np.linspace(-2, 6, 50)
    assert result.delta(s) == pytest.approx(stats.norm.pdf(s, 2), rel=1e-3)
    assert result.chi2_delta(s) == pytest.approx((s - 2) ** 2, abs=2e-3)
    assert result.mode == pytest.approx(2, abs=1e-3)
    assert result.significance == pytest.approx(2)
    assert result.limit(0.95, "clsb").value == pytest.approx(3.644854)
    assert result.limit().value == pytest.approx(2 + stats.norm.isf(0.05 * stats.norm.cdf(2)))
    for kind in ("central", "shortest"):
        assert result.delta.interval(0.682689, kind) == pytest.approx((1, 3), abs=1e-3)


@given(steps)
def test_any_noisy_curve_falls_and_inverts(rows):
    widths, rises, slopes = np.array(rows).T
    curve = Curve(np.cumsum(widths), np.cumsum(rises), slopes)
    s = np.linspace(curve.s[0] - 1, curve.s[-1] + 5, 500)
    assert np.all(np.diff(curve(s)) <= 1e-12)
    assert np.all((curve(s) <= 1) & (curve.density(s) >= 0))
    levels = np.exp(-np.linspace(curve.minus_log[0], curve.minus_log[-1], 9)[1:-1])
    if curve.minus_log[-1] > curve.minus_log[0] + 1e-6:
        assert curve(curve.crossing(levels)) == pytest.approx(levels, rel=1e-9)


@given(means)
def test_the_papers_identities_where_clb_is_constant(mean):
    result, s = gaussian(mean), np.linspace(0, mean + 8, 2001)
    clb = stats.norm.cdf(mean)
    area = integrate.simpson(result.delta(s), x=s)
    assert area == pytest.approx(clb, rel=1e-5)
    assert result.epsilon(s) == pytest.approx(1 / clb, rel=1e-5)
    assert result.phi(s) == pytest.approx(result.delta(s) / area, rel=1e-5)
    assert result.phi.quantile(0.9) == result.limit(0.9).value
    assert result.delta.quantile(0.9) == result.limit(0.9, "clsb").value


@given(means, st.integers(-10, 6))
def test_the_unit_changes_nothing(mean, power):
    unit = 10.0**power
    plain, scaled = gaussian(mean), gaussian(mean * unit, unit)
    assert scaled.limit().value / unit == pytest.approx(plain.limit().value, rel=1e-9)
    assert scaled.mode / unit == pytest.approx(plain.mode, abs=1e-5)
    assert scaled.chi2_phi(2 * unit) == pytest.approx(plain.chi2_phi(2), abs=1e-6)
    assert len(scaled.grid()) >= 200 and 0 in scaled.grid()


def test_samples_follow_the_density():
    sample = gaussian(0.5).phi.sample(20_000, seed=1)
    assert stats.kstest(sample, stats.truncnorm(-0.5, np.inf, 0.5).cdf).pvalue > 0.003


def test_the_jackknife_gives_the_error_of_a_mean():
    values = np.random.default_rng(1).normal(2, 0.1, 20)
    replicas = [gaussian(np.delete(values, i).mean()).curves for i in range(20)]
    result = gaussian(values.mean(), replicas=replicas, inflation=np.sqrt(19))
    assert result.limit(0.95, "clsb").error == pytest.approx(stats.sem(values), rel=1e-6)
    assert result.significance_error == pytest.approx(stats.sem(values), rel=1e-4)
    assert Replicated(1.0).error_of(float) == 0


def test_a_limit_is_never_the_edge_of_the_scan():
    with pytest.raises(RangeError, match="upper end"):
        gaussian(2.0, span=(-7, 1)).limit()
    assert gaussian(2.0, span=(-7, 1), extrapolates=True).limit().extrapolated
    with pytest.raises(InputError, match="95%"):
        gaussian(2.0).limit(95)


def test_an_interval_without_a_lower_end_says_so():
    with pytest.warns(ClsWarning, match="no lower end"):
        assert np.isnan(gaussian(0.0, span=(-0.1, 9)).delta.interval()[0])


def test_a_knot_at_zero_but_for_rounding_leaves_no_hole_in_phi():
    s = np.array([-1, 1e-17, 1, 2])
    assert Curve(s, s + 1, np.ones(4)).from_zero().density(0.0) == pytest.approx(1)


def test_a_density_on_a_grid():
    s = np.linspace(0, 40, 2001)
    assert Curve.from_density(s, -s).crossing(0.05) == pytest.approx(-np.log(0.05), rel=1e-6)


def test_clb_stays_constant_where_the_curves_are_extrapolated():
    result = gaussian(2.0, span=(-2.5, 0.5))
    assert result.clb(np.linspace(0, 7, 30)) == pytest.approx(stats.norm.cdf(2), rel=1e-6)
    s = np.linspace(1, 3, 20)
    clsb = Curve(s, -stats.norm.logsf(s, 2), lower=-np.inf)
    assert Result(Curves(clsb, clsb.from_zero())).clb(np.linspace(0, 7, 30)) == pytest.approx(clsb(0.0))


@given(st.integers(0, 1000), st.sampled_from([None, -5.0]))
def test_stacked_curves_are_each_curve_and_scipys_cubics(seed, lower):
    random = np.random.default_rng(seed)
    knots = np.cumsum(random.uniform(0.1, 1, 7))
    curves = [Curve(knots, np.cumsum(random.uniform(0.01, 1, 7)), lower=lower) for _ in range(4)]
    stack, s, levels = Curve.stacked(curves), np.linspace(-6, 12, 40), [1, 0.999, 0.5, 0.05, 1e-9, 0]
    for figure in (lambda c: c(s), lambda c: c.chi2(s), lambda c: c.crossing(levels), lambda c: c.mode):
        np.testing.assert_allclose(figure(stack), [figure(curve) for curve in curves], rtol=1e-9)
    inside, spline = np.linspace(*knots[[0, -1]]), CubicHermiteSpline(knots, stack.minus_log.T, stack.slope.T)
    np.testing.assert_allclose(
        stack.density(inside).T, spline(inside, 1) * np.exp(-spline(inside)), atol=1e-12
    )
    assert Curve.stacked([curves[0], curves[0].scaled(2)]) is None
