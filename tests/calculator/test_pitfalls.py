"""Models as analysts really write them, where a wrong number could come quietly."""

import numpy as np
import pytest
import zfit
from scipy import stats
from zfit import Parameter
from zfit.loss import ExtendedBinnedNLL, ExtendedUnbinnedNLL
from zfit_models import UNIT, calculator, counting, flat, histogram, peak, template, within

from cls_derivatives import POI, ClsWarning, InputError
from cls_derivatives.calculator.preparation import prepare


def bump(mean, background, events, width=0.2):
    s = Parameter("s", 1.0)
    model = zfit.pdf.SumPDF([zfit.pdf.Gauss(mean, width, UNIT, extended=s), flat(background)])
    return ExtendedUnbinnedNLL(model, zfit.Data(events, obs=UNIT)), s


@pytest.mark.parametrize(
    ("statistic", "known_background"),
    [("R", True), pytest.param("qtilde", True, marks=pytest.mark.validation), ("qtilde", False)],
)
def test_no_events_where_thirty_are_expected(statistic, known_background):
    loss, s = peak(systematics=False)
    constraints = []
    if not known_background:
        (mean,) = (p for p in loss.get_params(floating=False) if p.name == "M")
        mean.floating = True
        constraints = [zfit.constraint.GaussianConstraint(mean, 5369.6, sigma=1.0)]
    empty = ExtendedUnbinnedNLL(
        loss.model, zfit.Data(np.zeros(0), obs=loss.model[0].space), constraints=constraints
    )
    result = calculator(empty).scan(s, [statistic], 40_000)[statistic]
    assert within(result.limit().value, 2.99573, result.limit().error, 1e-4)
    assert within(result.clb(1.0), np.exp(-30), result.clb.error(1.0))
    assert result.clb.error(1.0) < 0.1 * np.exp(-30)


def test_a_nuisance_parameter_at_its_limit_is_named():
    loss, s = bump(5.0, Parameter("b", 10.0, 0.0, 20.0), np.linspace(0.1, 9.9, 40))
    with pytest.warns(ClsWarning, match="upper limit of 'b', 20"):
        calculator(loss).qobs(POI(s, 0.0))


def test_a_free_peak_is_found_from_any_start():
    events = np.r_[np.linspace(0.1, 9.9, 60), np.random.default_rng(1).normal(7.0, 0.2, 20)]
    experiments = [
        prepare(*bump(Parameter("mean", start, 1.0, 9.0), 60.0, events)) for start in (7.0, 2.0, 8.9)
    ]
    found = experiments[0].fit().best
    assert within(found, [20, 7], np.array([5.0, 0.05]))
    for experiment in experiments:
        assert experiment.fit().best == pytest.approx(found, abs=1e-3)
        assert "Only the signal depends on mean" in experiment.warnings[0]


def test_a_very_narrow_peak_with_a_tiny_start_value():
    loss, s = bump(5.0, 20.0, np.linspace(0.1, 9.9, 20), width=3e-4)
    s.set_value(1e-3)
    analysis = calculator(loss).scan(s, ["R"], 20_000)
    limit = analysis["R"].limit()
    assert analysis.toys["failed"] == 0
    assert within(limit.value, 2.996, limit.error)


def test_a_changed_model_needs_a_new_calculator():
    loss, s = counting(3, 3.0)
    toys = calculator(loss)
    toys.pvalue(POI(s, 2.0))
    s.set_value(7.0)
    toys.pvalue(POI(s, 2.0))
    next(iter(loss.get_params(floating=False))).set_value(1.0)
    with pytest.raises(InputError, match="'b' has changed"):
        toys.pvalue(POI(s, 2.0))


def test_binned_data_with_weights_or_other_edges_are_refused():
    s, counts = Parameter("s", 1.0), np.array([4.0, 2.0])
    model = zfit.pdf.BinnedSumPDF([template([1, 2], s), template([3, 3], 1.0)])
    uneven = zfit.Space("bin", binning=zfit.binned.VariableBinning([0, 0.5, 2], name="bin"))
    for space, variances, words in (
        (histogram(counts).space, counts / 4, "weights"),
        (uneven, counts, "bin edges"),
    ):
        with pytest.raises(InputError, match=words):
            prepare(ExtendedBinnedNLL(model, zfit.data.BinnedData.from_tensor(space, counts, variances)), s)


def test_a_vetoed_region_is_compiled():
    s = Parameter("s", 1.0)
    model = zfit.pdf.TruncatedPDF(
        flat(s, 5.0), [zfit.Space("x", 0.0, 3.0), zfit.Space("x", 7.0, 10.0)], obs=UNIT
    )
    events = zfit.Data(np.array([1.0, 2.0, 8.0]), obs=UNIT)
    result = calculator(ExtendedUnbinnedNLL(model, events), engine="compiled").scan(s, ["R"], 20_000)["R"]
    # Six tenths of signal and background are left.
    assert within(result.clsb(5.0), stats.poisson.cdf(3, 6.0), result.clsb.error(5.0))


def test_a_gaussian_constraint_whose_centre_floats_is_refused():
    loss, s = peak(systematics=False)
    (mean,) = (p for p in loss.get_params(floating=False) if p.name == "M")
    mean.floating = True
    tied = zfit.constraint.GaussianConstraint(
        mean, zfit.ComposedParameter("c", lambda s: 5369 + s, params=s), sigma=1.0
    )
    with pytest.raises(InputError, match="itself a floating parameter"):
        calculator(ExtendedUnbinnedNLL(loss.model, loss.data, constraints=[tied])).scan(s, ["R"], 100)
