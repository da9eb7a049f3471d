"""Ordinary hepstats scripts whose POI is no yield in an extended model."""

import numpy as np
import pytest
import zfit
from scipy import stats
from zfit_models import calculator, within

from cls_derivatives import POI, ConfidenceInterval, Discovery, InputError, POIarray, UpperLimit

pytestmark = pytest.mark.filterwarnings("ignore::cls_derivatives.ClsWarning")


def poisson_count(counts, background=340.0):
    s = zfit.Parameter("s", 0.0, -100.0, 200.0)
    mean = zfit.ComposedParameter("mean", lambda s: s + background, params=s)
    space = zfit.Space("n", 0, 800)
    data = zfit.Data(np.array(counts, dtype=float), obs=space)
    return zfit.loss.UnbinnedNLL(zfit.pdf.Poisson(mean, space), data), s


def test_a_count_written_as_a_poisson_pdf():
    loss, s = poisson_count([370])
    toys = calculator(loss, 20_000)
    test = UpperLimit(toys, POIarray(s, np.linspace(0, 100, 11)), POI(s, 0), qtilde=True)
    assert within(test.upperlimit(printlevel=0)["observed"], 63.75, toys.derived_result(test).limit().error)
    exact = stats.poisson.sf(369, 340)
    assert within(Discovery(toys, POI(s, 0)).result(printlevel=0)[0], exact, np.sqrt(exact / 20_000))


def test_repeated_counts_add_up():
    limit = calculator((found := poisson_count([0, 2, 1], 1.0))[0]).scan(found[1], toys=50_000)["R"].limit()
    assert within(3 * limit.value, 5.3954, 3 * limit.error)


def test_counts_must_be_whole():
    loss, s = poisson_count([2.5])
    with pytest.raises(InputError, match="whole"):
        calculator(loss).scan(s)


def two_gaussians(bins, dimensions=2):
    events = np.random.default_rng(5).normal(1.2, 0.1, (10_000, dimensions))
    mean, sigma = zfit.Parameter("mu", 1.2, -0.8, 3.2), zfit.Parameter("sigma", 0.1, 0.01, 1.0)
    spaces = [zfit.Space(name, 0.1, 2.0) for name in "xy"[:dimensions]]
    parts = [zfit.pdf.Gauss(mean, sigma, space) for space in spaces]
    model = zfit.pdf.ProductPDF(parts) if dimensions > 1 else parts[0]
    data = zfit.Data(events, obs=model.space)
    if not bins:
        return zfit.loss.UnbinnedNLL(model, data), mean, events.mean()
    space = model.space.with_binning([bins] * dimensions)
    return zfit.loss.BinnedNLL(model.to_binned(space), data.to_binned(space)), mean, events.mean()


@pytest.mark.parametrize(
    ("bins", "dimensions", "toys"),
    [
        (None, 1, 1000),
        pytest.param(None, 2, 150, marks=pytest.mark.validation),
        pytest.param(19, 2, 100, marks=pytest.mark.validation),
    ],
)
def test_a_mass_needs_no_fit_at_zero(bins, dimensions, toys):
    loss, mean, fitted = two_gaussians(bins, dimensions)
    # Bins add their own variance.
    sigma = np.sqrt((0.1**2 + ((1.9 / bins) ** 2 / 12 if bins else 0)) / (10_000 * dimensions))
    calc = calculator(loss, toys)
    values = POIarray(mean, [1.15, 1.2, 1.25])
    nll = calc.obs_nll(values)
    assert [calc.obs_nll(value)[0] for value in values] == list(nll)
    assert nll[0] > nll[1] < nll[2]
    assert calc.pvalue(POI(mean, 1.15), POI(mean, 1.2), onesided=False)[0] == 0
    grid = POIarray(mean, fitted + sigma * np.array([-2.0, -1.3, -0.6, 0.6, 1.3, 2.0]))
    interval = ConfidenceInterval(calc, grid).interval(alpha=0.317, printlevel=0)
    # The error of p over its slope; and how far binning moves the fitted mean.
    errors = np.sqrt(0.317 * 0.683 / toys) / 0.484, 0.28 * bool(bins)
    assert within((np.array([interval["lower"], interval["upper"]]) - fitted) / sigma, [-1, 1], *errors)


def test_the_zfit_loop_fits_where_the_density_underflows():
    loss, mean, fitted = two_gaussians(None, 1)
    q = calculator(loss, engine="zfit").qobs(POI(mean, fitted + 0.002), False, False)
    assert q == pytest.approx(4, rel=0.05)
