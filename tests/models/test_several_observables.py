"""Models in two and three observables, on the compiled engine."""

import json

import numpy as np
import pytest
import uproot
import zfit
import zfit.z.numpy as znp
from scipy import stats
from zfit import Parameter, pdf
from zfit_models import CONFIGS, UNIT, calculator

from cls_derivatives import run
from cls_derivatives.calculator.preparation import prepare
from cls_derivatives.commands.loading import load_model
from cls_derivatives.fitting.spec import REDRAWN, fit_only, stream_key
from cls_derivatives.inputs.config import load_config
from cls_derivatives.models.building.build import channels_of
from cls_derivatives.models.building.channels import evaluating
from cls_derivatives.models.building.spectra import spectra

SCORE, ERROR = zfit.Space("y", 0.0, 1.0), zfit.Space("e", 0.2, 0.8)
RANDOM = np.random.default_rng(4)
EVENTS = np.c_[RANDOM.uniform(0, 10, 30), RANDOM.uniform(0, 1, 30), RANDOM.uniform(0.2, 0.8, 30)]


def steps(contents):
    space = zfit.Space("y", binning=zfit.binned.VariableBinning([0, 0.3, 0.55, 0.9, 1], name="y"))
    binned = zfit.data.BinnedData.from_tensor(space, np.array(contents), np.array(contents))
    return pdf.UnbinnedFromBinnedPDF(pdf.HistogramPDF(binned, extended=False), obs=SCORE)


def normal(x, mean, width):
    return stats.truncnorm.pdf(x, -mean / width, (10 - mean) / width, mean, width)


def exponential(x, slope, top):
    return slope * np.exp(slope * x) / np.expm1(slope * top)


def check(loss, s, names, density):
    """The NLL and the drawn events, against density(events, values) in SciPy or zfit."""
    engine = prepare(loss, s, engine="compiled").engine
    assert engine.parameters.names == names
    events, (low, high) = np.asarray(loss.data[0].value()), map(np.ravel, loss.model[0].space.v1.limits)
    values = engine.parameters.start * 1.02
    theirs = values[0] + values[names.index("b")] - np.log(density(events, values)).sum()
    assert engine.nll(values)[0] == pytest.approx(theirs, abs=2e-3)

    values[0], values[names.index("b")] = 20_000, 20_000
    drawn = engine.with_toy_as_data(fit_only(values, []), stream_key(1), 0, 0).channels[0].data
    assert abs(len(drawn) - 40_000) < 4 * 200
    points = low + (high - low) * stats.qmc.Sobol(len(low), seed=1).random(1 << 19)
    bins = [np.linspace(a, b, n + 1) for a, b, n in zip(low, high, (20, 5, 3), strict=False)]
    means = (
        np.histogramdd(points, bins, weights=density(points, values))[0] * np.prod(high - low) / len(points)
    )
    counts = np.histogramdd(drawn, bins)[0]
    assert stats.chi2.sf(np.sum((counts - means) ** 2 / means), means.size) > 1e-3
    values[0], values[names.index("b")] = 5, 30
    toys = engine.toys(fit_only(values, [5.0]), stream_key(2), np.arange(200), np.zeros(200), False)
    assert toys.succeeded.all() and not np.any(toys.status & REDRAWN)
    return engine


def test_products_with_a_histogram_in_either_order():
    s, b, mean, slope = Parameter("s", 3.0), Parameter("b", 30.0), Parameter("m", 5.0), Parameter("k", -0.2)
    signal = pdf.ProductPDF([pdf.Gauss(mean, 0.4, UNIT), steps([1.0, 2, 5, 4])], extended=s)
    background = pdf.ProductPDF(
        [pdf.Exponential(-2.0, SCORE), pdf.Exponential(slope, UNIT)], obs=UNIT * SCORE, extended=b
    )
    constraint = zfit.constraint.GaussianConstraint(mean, 5.1, sigma=0.05)
    loss = zfit.loss.ExtendedUnbinnedNLL(
        pdf.SumPDF([signal, background]), zfit.Data(EVENTS[:, :2], obs=UNIT * SCORE), constraints=constraint
    )
    names = ["s", *(p.name for p in loss.get_params() if p is not s)]

    def density(events, values):
        (x, y), v = events.T, dict(zip(names, values, strict=True))
        heights = np.array([1 / 0.3, 2 / 0.25, 5 / 0.35, 4 / 0.1])[np.searchsorted([0.3, 0.55, 0.9], y)] / 12
        return v["s"] * normal(x, v["m"], 0.4) * heights + v["b"] * exponential(x, v["k"], 10) * exponential(
            y, -2, 1
        )

    check(loss, s, names, density)


def by_zfit(loss, s):
    """The names of the floating parameters, and zfit's own density as a function of their values."""
    floating, model = [s, *(p for p in loss.get_params() if p is not s)], loss.model[0]

    def density(events, values):
        with evaluating(dict(zip(floating, values, strict=True))):
            # Factor by factor, as zfit would integrate a product by Monte Carlo.
            return sum(
                float(part.get_yield().value())
                * np.prod(
                    [np.ravel(one.pdf(events[:, model.obs.index(*one.obs)])) for one in part.pdfs], axis=0
                )
                for part in model.pdfs
            )

    return [p.name for p in floating], density


SIMULATED = np.random.default_rng(6).beta(4, 2, 300)
KDES = {
    "KDE1DimGrid": lambda: pdf.KDE1DimGrid(SIMULATED, obs=SCORE, bandwidth=0.08),
    "KDE1DimExact": lambda: pdf.KDE1DimExact(SIMULATED[:60], obs=SCORE, bandwidth="silverman", padding=0.2),
    "KDE1DimFFT": lambda: pdf.KDE1DimFFT(SIMULATED, obs=SCORE, bandwidth=0.08, weights=SIMULATED),
}


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[pytest.mark.validation] * (kind != "KDE1DimFFT")) for kind in KDES]
)
def test_a_kde_and_a_histogram_as_fixed_factors(kind):
    s, b, mean = Parameter("s", 3.0), Parameter("b", 30.0), Parameter("m", 5.0)
    signal = pdf.ProductPDF([pdf.Gauss(mean, 0.4, UNIT), KDES[kind]()], extended=s)
    background = pdf.ProductPDF([pdf.Exponential(-0.2, UNIT), steps([5.0, 3, 2, 1])], extended=b)
    constraint = zfit.constraint.GaussianConstraint(mean, 5.1, sigma=0.05)
    loss = zfit.loss.ExtendedUnbinnedNLL(
        pdf.SumPDF([signal, background]), zfit.Data(EVENTS[:, :2], obs=UNIT * SCORE), constraints=constraint
    )
    check(loss, s, *by_zfit(loss, s))


@pytest.mark.validation
def test_a_kde_and_a_histogram_as_factors_in_a_config(tmp_path):
    with uproot.recreate(tmp_path / "a.root") as file:
        for name, columns in (("data", {"x": EVENTS[:, 0], "y": EVENTS[:, 1]}), ("signal", {"y": SIMULATED})):
            file.mktree(name, dict.fromkeys(columns, "float64"))
            file[name].extend(columns)
    kde = {"shape": "kde", "source": {"file": "a.root", "tree": "signal"}, "bandwidth": 0.08}
    binned = {"shape": "histogram", "source": {"counts": [4, 2, 1, 1]}}
    factors = {
        "s": {"x": {"shape": "gauss", "mu": 5, "sigma": 0.4}, "y": kde},
        "b": {"x": {"shape": "exponential", "slope": "k"}, "y": binned},
    }
    config = {
        "poi": "s",
        "data": {"file": "a.root", "tree": "data"},
        "observables": {"x": {"range": [0, 10]}, "y": {"range": [0, 1]}},
        "components": {n: {"shape": "product", "yield": n, "factors": own} for n, own in factors.items()},
        "parameters": {"s": {"value": 3}, "b": {"value": 30}, "k": {"value": -0.2}},
    }
    (tmp_path / "a.yaml").write_text(json.dumps(config))
    built = load_model(load_config(tmp_path / "a.yaml")).built
    names, theirs = by_zfit(built.loss, built.poi)
    grid = np.linspace(0, 1, 2001)
    mirrored = (
        stats.norm.pdf(grid[:, None], np.r_[SIMULATED, -SIMULATED, 2 - SIMULATED], 0.08).sum(axis=1) / 300
    )

    def density(events, values):
        (x, y), v = events.T, dict(zip(names, values, strict=True))
        signal = v["s"] * normal(x, 5, 0.4) * np.interp(y, grid, mirrored)
        return signal + v["b"] * exponential(x, v["k"], 10) * np.array([2, 1, 0.5, 0.5])[(4 * y).astype(int)]

    values = 1.02 * check(built.loss, built.poi, names, density).parameters.start
    assert theirs(EVENTS[:, :2], values) == pytest.approx(density(EVENTS[:, :2], values), rel=1e-3)


class Smeared(pdf.ZPDF):
    _PARAMS, _N_OBS = ("scale",), 2

    def _unnormalized_pdf(self, x):
        mass, error = x.unstack_x()
        width = self.params["scale"] * error
        return znp.exp(-0.5 * ((mass - 5) / width) ** 2) / width


def conditional(scale):
    error = Parameter("error", 0.5)
    width = zfit.ComposedParameter(
        "width", lambda a, b: a * b, params={"a": scale, "b": error}, unpack_params=True
    )
    return pdf.ConditionalPDFV1(pdf.Gauss(5.0, width, UNIT), {error: ERROR})


@pytest.mark.filterwarnings("ignore::zfit.util.warnings.ExperimentalFeatureWarning")
@pytest.mark.parametrize("kind", ["own PDF", pytest.param("ConditionalPDFV1", marks=pytest.mark.validation)])
def test_a_width_from_a_per_event_error(kind):
    s, b, scale = Parameter("s", 3.0), Parameter("b", 30.0), Parameter("scale", 1.0, 0.5, 2.0)
    flat = pdf.Uniform(0.2, 0.8, ERROR)
    if kind == "own PDF":
        signal = Smeared(obs=UNIT * ERROR, scale=scale, extended=s)
    else:
        signal = pdf.ProductPDF([conditional(scale), flat], extended=s)
    model = pdf.SumPDF([signal, pdf.ProductPDF([pdf.Uniform(0.0, 10.0, UNIT), flat], extended=b)])
    constraint = zfit.constraint.GaussianConstraint(scale, 1.02, sigma=0.05)
    loss = zfit.loss.ExtendedUnbinnedNLL(
        model, zfit.Data(EVENTS[:, ::2], obs=UNIT * ERROR), constraints=constraint
    )
    names = ["s", *(p.name for p in loss.get_params() if p is not s)]

    def density(events, values):
        v = dict(zip(names, values, strict=True))
        return (v["s"] * normal(events[:, 0], 5, v["scale"] * events[:, 1]) + v["b"] / 10) / 0.6

    check(loss, s, names, density)


@pytest.mark.validation
def test_a_conditional_model_draws_the_errors_from_the_data():
    scale, errors = Parameter("scale", 1.0, 0.5, 2.0), RANDOM.triangular(0.2, 0.3, 0.8, 300)
    events = np.c_[RANDOM.normal(5, 1.1 * errors), errors]
    loss = zfit.loss.UnbinnedNLL(conditional(scale), zfit.Data(events, obs=UNIT * ERROR))
    experiment = prepare(loss, scale, engine="compiled", any_origin=True)
    assert experiment.best_fit[0] == pytest.approx(np.sqrt(np.mean(((events[:, 0] - 5) / errors) ** 2)), 1e-4)
    assert any("conditional on e" in text for text in experiment.warnings)
    drawn = experiment.engine.with_toy_as_data(fit_only([1.1], []), stream_key(1), 0, 0).channels[0].data
    assert len(drawn) == 300 and stats.ks_2samp(drawn[:, 1], errors).pvalue > 1e-3
    assert stats.kstest((drawn[:, 0] - 5) / (1.1 * drawn[:, 1]), "norm").pvalue > 1e-3


@pytest.mark.filterwarnings("ignore::zfit.util.warnings.ExperimentalFeatureWarning")
def test_the_spectra_of_a_conditional_pdf():
    scale, data = Parameter("scale", 1.0), zfit.Data(EVENTS[:, ::2], obs=UNIT * ERROR)

    def drawn(loss, errors):
        found = spectra(channels_of(loss), {"scale": 1.5})
        averaged = normal(np.array(found[0].x)[:, None], 5, 1.5 * errors).mean(axis=1)
        assert found[0].total == pytest.approx(30 * averaged * 10 / 24, abs=0.02)
        return [spectrum.projection for spectrum in found]

    assert drawn(zfit.loss.UnbinnedNLL(conditional(scale), data), EVENTS[:, 2]) == ["x"]
    whole = pdf.ProductPDF([conditional(scale), pdf.Uniform(0.2, 0.8, ERROR)])
    assert drawn(zfit.loss.UnbinnedNLL(whole, data), np.linspace(0.2005, 0.7995, 600)) == [
        "x",
        "e",
    ]


@pytest.mark.validation
def test_three_observables():
    s, b, space = Parameter("s", 3.0), Parameter("b", 30.0), UNIT * SCORE * ERROR
    signal = [pdf.Gauss(5.0, 0.4, UNIT), pdf.Exponential(3.0, SCORE), pdf.Gauss(0.5, 0.1, ERROR)]
    background = [pdf.Exponential(-0.2, UNIT), pdf.Exponential(-2.0, SCORE), pdf.Uniform(0.2, 0.8, ERROR)]
    model = pdf.SumPDF([pdf.ProductPDF(signal, extended=s), pdf.ProductPDF(background, extended=b)])

    def density(events, values):
        x, y, z = events.T
        peak = normal(x, 5, 0.4) * exponential(y, 3, 1) * stats.truncnorm.pdf(z, -3, 3, 0.5, 0.1)
        return values[0] * peak + values[1] * exponential(x, -0.2, 10) * exponential(y, -2, 1) / 0.6

    check(zfit.loss.ExtendedUnbinnedNLL(model, zfit.Data(EVENTS, obs=space)), s, ["s", "b"], density)


def test_a_box_in_two_observables_is_a_count():
    def box(x, y, events):
        return pdf.ProductPDF([pdf.Uniform(0.0, x, UNIT), pdf.Uniform(0.0, y, SCORE)], extended=events)

    s, events = Parameter("s", 2.0), np.c_[[1.0, 2, 2.5, 7, 1], [0.1, 0.5, 0.3, 0.2, 0.9]]
    model = pdf.SumPDF([box(10 / 3, 0.6, s), box(10.0, 1.0, 15.0)])
    loss = zfit.loss.ExtendedUnbinnedNLL(model, zfit.Data(events, obs=UNIT * SCORE))
    analysis = calculator(loss, engine="compiled").scan(s, ["R"], 60_000)
    assert [(one.projection, sum(one.counts)) for one in analysis.fit.spectra] == [("x", 5), ("y", 5)]
    limit = analysis["R"].limit()
    assert abs(limit.value - 5.3954) < 3 * limit.error < 0.15


@pytest.mark.parametrize("mass", [1200.0, pytest.param(1590.0, marks=pytest.mark.validation)])
def test_the_bump_against_brute_force(mass, shared):
    points = json.loads((shared / "bump" / "reference.json").read_text())["two_observables"]
    point = next(point for point in points if point["mass"] == mass)
    overrides = [f"parameters.M={mass}", "engine=compiled", "feldman_cousins=true"]
    analysis = run(CONFIGS / "two_observables.yaml", toys=40_000, overrides=overrides)
    result = analysis["qtilde"]
    assert [spectrum.projection for spectrum in analysis.fit.spectra] == ["mass", "bdt"]
    for spectrum in analysis.fit.spectra:
        assert np.trapezoid(spectrum.total, spectrum.x) / np.diff(spectrum.edges)[0] == pytest.approx(
            117, 1e-3
        )
    for curve, theirs in ((result.clsb, point["clsb"]), (result.clb, point["clb"])):
        for s, p, above in zip(point["s"], theirs, np.less(point["clsb"], 1), strict=True):
            if above:
                error = np.hypot(curve.error(s), np.sqrt(max(p * (1 - p), 1e-4) / point["toys"]))
                assert abs(curve(s) - p) < 3.5 * error
    s, unified = np.array(point["s"], dtype=float), result.p_feldman_cousins
    # The reference has values of zero, so its binomial error is taken at our value.
    errors = np.hypot(unified.error(s), np.sqrt(unified(s) * (1 - unified(s)) / point["toys"]))
    assert np.all(np.abs(unified(s) - point["feldman_cousins_p"]) < 3.5 * errors)


@pytest.mark.validation
def test_weights_are_right_where_the_density_is_cut_at_zero():
    """Weights are densities over their mean, so each point's average to one; also those below s_min."""
    s, b = Parameter("s", 3.0), Parameter("b", 30.0, floating=False)
    signal = pdf.ProductPDF([pdf.Gauss(5.0, 0.8, UNIT), pdf.Gauss(0.7, 0.15, SCORE)], extended=s)
    background = pdf.ProductPDF([pdf.Exponential(-0.2, UNIT), pdf.Exponential(-1.0, SCORE)], extended=b)
    data = zfit.Data(EVENTS[:, :2], obs=UNIT * SCORE)
    experiment = prepare(zfit.loss.ExtendedUnbinnedNLL(pdf.SumPDF([signal, background]), data), s)
    x, y = np.meshgrid(np.linspace(4, 6, 801), np.linspace(0.6, 0.8, 801))
    peak = normal(x, 5, 0.8) * stats.truncnorm.pdf(y, -0.7 / 0.15, 2, 0.7, 0.15)
    s_min = -np.min(30 * exponential(x, -0.2, 10) * exponential(y, -1, 1) / peak)
    assert experiment.s_min == pytest.approx(s_min, rel=1e-4)
    points, size = np.array([4 * s_min, 2 * s_min, 0.0, 2.0]), 200_000
    spec = experiment.spec(points, np.zeros(0), reweight=True)._replace(importance_points=2)
    toys = experiment.engine.toys(spec, stream_key(3), np.arange(size), np.arange(size) % 4, False)
    assert toys.succeeded.all() and toys.best_fit.min() == pytest.approx(s_min, rel=2e-3)
    assert np.all(np.abs(toys.weight.mean(axis=0) - 1) < 3.5 * toys.weight.std(axis=0) / np.sqrt(size))


@pytest.mark.validation
def test_delta_is_resolved_where_s_min_is_close_to_zero():
    """With q-tilde, δ at zero needs neighbours well above s_min, which is at -0.74 here."""
    usual, fine = (
        run(CONFIGS / "two_observables.yaml", toys=200_000, seed=seed, overrides=more)["qtilde"].delta
        for seed, more in ((1, []), (2, ["scan.points=63"]))
    )
    s = np.linspace(-0.2, 4, 22)
    assert np.all(np.abs(usual(s) - fine(s)) < 4 * np.hypot(usual.error(s), fine.error(s)))
