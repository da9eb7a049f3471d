"""Every shape and constraint: the kernel's NLL and gradient against zfit's, and its samples."""

import numpy as np
import pytest
import tensorflow as tf
import zfit
import zfit.z.numpy as znp
from scipy import stats
from zfit import Parameter, constraint, pdf
from zfit_models import UNIT, flat, histogram, product, spread, template

from cls_derivatives import AsymmetricConstraint, PoissonConstraint
from cls_derivatives.calculator.preparation import prepare
from cls_derivatives.fitting.spec import fit_only, stream_key
from cls_derivatives.models.building.channels import evaluating


class Ripple(pdf.ZPDF):
    """A user's PDF, with no integral."""

    _PARAMS = ("depth", "phase")

    def _unnormalized_pdf(self, x):
        x = x.unstack_x()
        return (1 + self.params["depth"] * znp.sin(x + self.params["phase"])) * znp.tanh(1 + x)


def parameters(*values):
    return [Parameter(f"p{i}", value, stepsize=0.01) for i, value in enumerate(values)]


def simulation():
    return np.random.default_rng(5).normal(5, 1.2, 300).clip(0.1, 9.9)


def uneven_histogram():
    edges = np.array([0, 1, 3, 3.5, 4.2, 7, 10.0])
    space = zfit.Space("x", binning=zfit.binned.VariableBinning(edges, name="x"))
    counts = np.histogram(simulation(), edges)[0] + 1.0
    binned = pdf.HistogramPDF(zfit.data.BinnedData.from_tensor(space, counts, counts), extended=False)
    return pdf.UnbinnedFromBinnedPDF(binned, obs=UNIT)


def nested():
    mean, narrow, fraction, slope, share = parameters(5, 0.5, 0.6, -0.2, 0.7)
    core = pdf.SumPDF(
        [pdf.Gauss(mean, narrow, UNIT), pdf.Gauss(mean, product("wide", narrow, 2.5), UNIT)], fraction
    )
    return pdf.SumPDF([core, pdf.Exponential(slope, UNIT)], share)


SHAPES = {
    "Gauss": lambda: pdf.Gauss(*parameters(5, 0.8), UNIT),
    "BifurGauss": lambda: pdf.BifurGauss(*parameters(5, 0.6, 1.4), UNIT),
    "CrystalBall": lambda: pdf.CrystalBall(*parameters(6, 0.7, 1.1, 2.5), UNIT),
    "DoubleCB": lambda: pdf.DoubleCB(*parameters(5, 0.6, 1.2, 2.2, 1.5, 3.3), UNIT),
    "GeneralizedCB": lambda: pdf.GeneralizedCB(*parameters(5, 0.6, 1.2, 2.2, 0.9, 1.5, 3.3), UNIT),
    "GaussExpTail": lambda: pdf.GaussExpTail(*parameters(6, 0.7, 0.9), UNIT),
    "JohnsonSU": lambda: pdf.JohnsonSU(*parameters(5, 1.1, 0.4, 1.3), UNIT),
    "Cauchy": lambda: pdf.Cauchy(*parameters(5, 0.5), UNIT),
    "Exponential": lambda: pdf.Exponential(*parameters(-0.3), UNIT),
    "Uniform": lambda: pdf.Uniform(2.5, 7.5, UNIT),
    "Chebyshev": lambda: pdf.Chebyshev(UNIT, parameters(0.4, -0.3, 0.1)),
    "Legendre": lambda: pdf.Legendre(UNIT, parameters(0.4, -0.3, 0.1)),
    "Bernstein": lambda: pdf.Bernstein(UNIT, parameters(0.4, 1.5, 0.2, 0.7)),
    "nested sums": nested,
    "user's PDF": lambda: Ripple(obs=UNIT, **dict(zip(Ripple._PARAMS, parameters(0.6, 0.3), strict=True))),
    "KDE": lambda: pdf.KDE1DimExact(simulation(), obs=UNIT, bandwidth=0.4),
    "histogram": uneven_histogram,
}
# zfit normalises these with Simpson's rule on a hundred points.
NUMERICAL = {"user's PDF": 1e-5, "KDE": 1e-5}


def compare(loss, poi, tolerance=1e-9):
    """NLL differences and gradients at two points. Returns the engine."""
    engine = prepare(loss, poi, engine="compiled", blind=True).engine
    # Blind, so that nothing is fitted; the data are then put back.
    data = [np.ravel(own.values() if own.space.binning else own.value()) for own in loss.data]
    engine = engine.with_data([*data, *(channel.data for channel in engine.channels[len(data) :])])
    by_name = {p.name: p for p in loss.get_params()}
    floating = [by_name[name] for name in engine.parameters.names]
    gaps = []
    for factor in (1.0, 1.03):
        values = engine.parameters.start * factor
        with evaluating(dict(zip(floating, values, strict=True))), tf.GradientTape() as tape:
            tape.watch(floating)
            theirs = loss.value(full=True)
        slopes = np.array(tape.gradient(theirs, floating, unconnected_gradients="zero"))
        ours, gradient = engine.nll_and_gradient(values)
        assert gradient == pytest.approx(slopes, rel=100 * tolerance, abs=100 * tolerance)
        gaps.append(ours - float(theirs))
    assert gaps[0] == pytest.approx(gaps[1], abs=100 * tolerance)
    return engine


def one_toy(engine, s):
    spec = fit_only(np.r_[s, engine.parameters.start[1:]], [])
    return engine.with_toy_as_data(spec, stream_key(1), 0, 0)


QUICK = {"Gauss", "CrystalBall", "Exponential", "Chebyshev", "nested sums", "user's PDF", "KDE", "histogram"}


@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=pytest.mark.validation) for name in SHAPES]
)
def test_shape(name):
    s, b = Parameter("s", 40.0), Parameter("b", 2000.0, 0.0)
    shape = SHAPES[name]()
    shape.set_yield(s)
    model = pdf.SumPDF([shape, flat(b)])
    events = np.random.default_rng(2).uniform(0, 10, 37)
    loss = zfit.loss.ExtendedUnbinnedNLL(model, zfit.Data(events, obs=UNIT))
    engine = compare(loss, s, NUMERICAL.get(name, 1e-9))

    drawn = one_toy(engine, 50_000.0).channels[0].data
    assert abs(len(drawn) - 52_000) < 4 * np.sqrt(52_000)
    x = np.linspace(0, 10, 4001)
    density = 50_000 * np.asarray(shape.pdf((x[1:] + x[:-1]) / 2)) + 200
    cdf = np.r_[0, np.cumsum(density)] / density.sum()
    assert stats.kstest(drawn, lambda v: np.interp(v, x, cdf)).pvalue > 1e-3
    assert stats.kstest(drawn * 1.02, lambda v: np.interp(v, x, cdf)).pvalue < 1e-3


CONSTRAINTS = {
    "Gaussian": lambda a, b: constraint.GaussianConstraint([a, b], [5.0, 2.0], sigma=[1.0, 0.3]),
    "correlated": lambda a, b: constraint.GaussianConstraint(
        [a, b], [5.0, 2.0], cov=[[1.0, 0.2], [0.2, 0.09]]
    ),
    "composed": lambda a, b: constraint.GaussianConstraint(product("ab", a, b), 11.0, sigma=2.0),
    "log-normal": lambda a, b: constraint.LogNormalConstraint([a, b], [1.6, 0.7], [0.2, 0.1]),
    "asymmetric": lambda a, b: AsymmetricConstraint(a, 6.1, 0.5, 2.0),
    "Poisson": lambda a, b: PoissonConstraint([a, product("twice", b, 2.0)], [4, 0]),
    "custom": lambda a, b: constraint.SimpleConstraint(
        lambda: tf.math.cosh(a - 5) + (a * b - 9) ** 2, [a, b]
    ),
}


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_constraint(name):
    s, a, b = Parameter("s", 2.0), Parameter("a", 6.0, 0.1), Parameter("b", 2.2, 0.1)
    loss = zfit.loss.ExtendedUnbinnedNLL(flat(s, a, b), spread(9), constraints=CONSTRAINTS[name](a, b))
    compare(loss, s)


def test_simultaneous_binned_templates_with_morphing_and_per_bin_factors():
    mu, alpha, norm = Parameter("mu", 1.1), Parameter("alpha", 0.3), Parameter("norm", 0.9)
    gammas = {f"g{i}": Parameter(f"g{i}", 1 + 0.05 * i) for i in range(3)}
    shapes = [pdf.HistogramPDF(histogram(v), extended=True) for v in ([9, 6, 2], [10, 5, 3], [12, 4, 5])]
    background = pdf.BinwiseScaleModifier(pdf.SplineMorphingPDF(alpha, shapes), gammas)
    models = [pdf.BinnedSumPDF([template([1, 3, 2], mu), background]), template([20, 30], norm)]
    compare(zfit.loss.ExtendedBinnedNLL(models, [histogram([11, 0, 7]), histogram([18, 25])]), mu)


@pytest.mark.validation
@pytest.mark.parametrize("edges", [np.linspace(0, 10, 5), np.array([0, 4.5, 6, 10.0])])
def test_binned_from_unbinned(edges):
    s, b, mean, width, slope = Parameter("s", 8.0), Parameter("b", 30.0), *parameters(5, 0.6, -0.2)
    space = zfit.Space("x", binning=zfit.binned.VariableBinning(edges, name="x"))
    model = pdf.SumPDF([pdf.Gauss(mean, width, UNIT, extended=s), pdf.Exponential(slope, UNIT, extended=b)])
    data = zfit.Data(np.random.default_rng(2).uniform(0, 10, 37), obs=UNIT).to_binned(space)
    compare(zfit.loss.ExtendedBinnedNLL(model.to_binned(space), data), s, 1e-6)


def test_a_constraint_without_a_centre_gets_a_warning_where_centres_fluctuate():
    s, a, b = Parameter("s", 2.0), Parameter("a", 6.0, 0.1), Parameter("b", 2.2, 0.1)
    terms = [constraint.SimpleConstraint(lambda: (a * b - 9) ** 2, [a, b]), CONSTRAINTS["log-normal"](a, b)]
    loss = zfit.loss.ExtendedUnbinnedNLL(flat(s, a, b), spread(9), constraints=terms)
    notes = [text for text in prepare(loss, s, ensemble="frequentist").warnings if "constraint" in text]
    assert len(notes) == 1 and "on a, b has no centre" in notes[0]
