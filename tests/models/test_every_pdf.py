"""Every PDF of zfit and zfit-physics, with floating parameters: likelihood and drawn events against zfit."""

import inspect

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
import zfit
import zfit.z.numpy as znp
import zfit_physics
from scipy import stats
from zfit import Parameter, pdf
from zfit_models import UNIT, flat, histogram
from zfit_physics import pdf as physics

from cls_derivatives import InputError
from cls_derivatives.calculator.preparation import prepare
from cls_derivatives.fitting.spec import fit_only, stream_key
from cls_derivatives.models.building.channels import evaluating

EVENTS = np.random.default_rng(2).uniform(0.2, 9.8, 37)
SAMPLE = np.random.default_rng(5).normal(5, 1.2, 60).clip(0.1, 9.9)
RESOLUTION = zfit.Space("x", -2, 2)


def free(*values):
    return [Parameter(f"p{i}", v, v - 0.25 * abs(v), v + 0.25 * abs(v), 0.01) for i, v in enumerate(values)]


def named(kind, **values):
    return kind(**dict(zip(values, free(*values.values()), strict=True)), obs=UNIT)


def convolution(**options):
    mean, width, smearing = free(5, 0.4, 0.5)
    return pdf.FFTConvPDFV1(pdf.Cauchy(mean, width, UNIT), pdf.Gauss(0.1, smearing, RESOLUTION), **options)


def morphing():
    space = zfit.Space("x", binning=zfit.binned.RegularBinning(5, 0, 10, name="x"))
    contents = np.array([[9, 6, 4, 3, 2], [10, 8, 5, 3, 3], [12, 9, 5, 4, 5.0]])
    shapes = [
        pdf.HistogramPDF(zfit.data.BinnedData.from_tensor(space, y, y), extended=True) for y in contents
    ]
    return pdf.SplineMorphingPDF(*free(0.3), shapes)


def unbinned(kind):
    return kind(morphing(), obs=UNIT, extended=False)


def in_numpy(self, x):
    def shape(x, width):
        return np.exp(-0.5 * ((x - 5) / width) ** 2) + 0.1

    values = tf.numpy_function(shape, [x.unstack_x(), self.params["width"].value()], tf.float64)
    return tf.reshape(values, tf.shape(x.unstack_x()))


class Tilt(pdf.ZPDF):
    _PARAMS = ("slope",)

    def _unnormalized_pdf(self, x):
        return 1 + self.params["slope"] * x.unstack_x()


def logistic():
    mean, width = free(5, 0.6)
    return pdf.WrapDistribution(
        tfp.distributions.Logistic,
        lambda: {"loc": mean.value(), "scale": width.value()},
        UNIT,
        {"mean": mean, "width": width},
        name="logistic",
    )


def functor():
    mean, power = free(5, 1.5)
    return pdf.SimpleFunctorPDF(
        UNIT,
        [pdf.Cauchy(mean, 1.0, UNIT)],
        lambda self, x: znp.power(self.pdfs[0].pdf(x, norm=False), self.params["power"].value()),
        power=power,
    )


def both(kind, **options):
    mean, slope, share = free(5, -0.2, 0.4)
    parts = [pdf.Gauss(mean, 1.5, UNIT), pdf.Exponential(slope, UNIT)]
    return kind(parts, share) if kind is pdf.SumPDF else kind(parts, **options)


UNBINNED = {
    "Bernstein": lambda: pdf.Bernstein(UNIT, free(0.4, 1.5, 0.2, 0.7)),
    "BifurGauss": lambda: pdf.BifurGauss(*free(5, 0.6, 1.4), UNIT),
    "Beta": lambda: pdf.Beta(*free(2.5, 3.5), zfit.Space("x", 0, 1)),
    "CachedPDF": lambda: pdf.CachedPDF(pdf.Gauss(*free(5, 0.8), UNIT)),
    "Cauchy": lambda: pdf.Cauchy(*free(5, 0.5), UNIT),
    "Chebyshev": lambda: pdf.Chebyshev(UNIT, free(0.4, -0.3)),
    "Chebyshev2": lambda: pdf.Chebyshev2(UNIT, free(0.2, -0.1)),
    "ChiSquared": lambda: pdf.ChiSquared(*free(5.5), UNIT),
    "CrystalBall": lambda: pdf.CrystalBall(*free(6, 0.7, 1.1, 2.5), UNIT),
    "DoubleCB": lambda: pdf.DoubleCB(*free(5, 0.6, 1.2, 2.2, 1.5, 3.3), UNIT),
    "ExpModGauss": lambda: pdf.ExpModGauss(*free(3, 0.6, 0.8), UNIT),
    "Exponential": lambda: pdf.Exponential(*free(-0.3), UNIT),
    "FFTConvPDFV1": convolution,
    "FFTConvPDFV1 with a spline": lambda: convolution(interpolation="spline", n=101),
    "Gamma": lambda: pdf.Gamma(*free(3.5, 0.8, -0.5), UNIT),
    "Gauss": lambda: pdf.Gauss(*free(5, 0.8), UNIT),
    "GaussExpTail": lambda: pdf.GaussExpTail(*free(6, 0.7, 0.9), UNIT),
    "GaussianKDE1DimV1": lambda: pdf.GaussianKDE1DimV1(UNIT, SAMPLE, *free(0.5)),
    "GeneralizedCB": lambda: pdf.GeneralizedCB(*free(5, 0.6, 1.2, 2.2, 0.9, 1.5, 3.3), UNIT),
    "GeneralizedGauss": lambda: pdf.GeneralizedGauss(*free(5, 1.2, 2.6), UNIT),
    "GeneralizedGaussExpTail": lambda: pdf.GeneralizedGaussExpTail(*free(5, 0.6, 1.2, 0.9, 1.5), UNIT),
    "Hermite": lambda: pdf.Hermite(UNIT, free(0.2, -0.05)),
    "JohnsonSU": lambda: pdf.JohnsonSU(*free(5, 1.1, 0.4, 1.3), UNIT),
    "KDE1DimExact": lambda: pdf.KDE1DimExact(SAMPLE, obs=UNIT, bandwidth=free(0.5)[0]),
    "KDE1DimFFT": lambda: pdf.KDE1DimFFT(SAMPLE, obs=UNIT, bandwidth=0.5),  # takes no parameter
    "KDE1DimGrid": lambda: pdf.KDE1DimGrid(SAMPLE, obs=UNIT, bandwidth=free(0.5)[0]),
    "KDE1DimISJ": lambda: pdf.KDE1DimISJ(np.random.default_rng(5).normal(5, 1.2, 2000), obs=UNIT),
    "Laguerre": lambda: pdf.Laguerre(UNIT, free(0.3, 0.2)),
    "Legendre": lambda: pdf.Legendre(UNIT, free(0.4, -0.3)),
    "LogNormal": lambda: pdf.LogNormal(*free(1.2, 0.4), UNIT),
    "PositivePDF": lambda: pdf.PositivePDF(pdf.Chebyshev(UNIT, free(1.4)), obs=UNIT, extended=False),
    "ProductPDF": lambda: both(pdf.ProductPDF),
    "QGauss": lambda: pdf.QGauss(*free(1.6, 5, 0.8), UNIT),
    "SimpleFunctorPDF": functor,
    "SimplePDF": lambda: pdf.SimplePDF(UNIT, in_numpy, width=free(1.2)[0]),
    "SplinePDF": lambda: unbinned(pdf.SplinePDF),
    "StudentT": lambda: pdf.StudentT(*free(3.5, 5, 0.8), UNIT),
    "SumPDF": lambda: both(pdf.SumPDF),
    "TruncatedGauss": lambda: pdf.TruncatedGauss(*free(5, 1.5), 2.0, 9.0, UNIT),
    "TruncatedPDF": lambda: pdf.TruncatedPDF(
        both(pdf.SumPDF), [zfit.Space("x", 0, 3), zfit.Space("x", 4, 10)]
    ),
    "UnbinnedFromBinnedPDF": lambda: unbinned(pdf.UnbinnedFromBinnedPDF),
    "Uniform": lambda: pdf.Uniform(*free(2.5, 7.5), UNIT),
    "Voigt": lambda: pdf.Voigt(*free(5, 0.5, 0.3), UNIT),
    "WrapDistribution": logistic,
    "ZPDF": lambda: Tilt(obs=UNIT, slope=free(0.3)[0]),
    "Argus": lambda: named(physics.Argus, m0=9.0, c=-2.0, p=0.6),
    "CMSShape": lambda: named(physics.CMSShape, m=3.0, beta=0.9, gamma=0.4),
    "Cruijff": lambda: named(physics.Cruijff, mu=5.0, sigmal=0.6, alphal=0.1, sigmar=0.9, alphar=0.2),
    "ErfExp": lambda: named(physics.ErfExp, mu=3.0, beta=0.2, gamma=0.1, n=1.4),
    "Novosibirsk": lambda: named(physics.Novosibirsk, mu=5.0, sigma=0.8, lambd=0.2),
    "RelativisticBreitWigner": lambda: named(physics.RelativisticBreitWigner, m=5.0, gamma=0.8),
    "Tsallis": lambda: named(physics.Tsallis, m=1.0, t=0.8, n=4.0),
}


def template(size):
    return pdf.HistogramPDF(histogram([1, 3, 2, 5, 4]), extended=size)


BINNED = {
    "BinnedFromUnbinnedPDF": lambda s: pdf.Gauss(*free(2, 0.9), zfit.Space("x", 0, 5), extended=s).to_binned(
        5
    ),
    "BinnedSumPDF": lambda s: pdf.BinnedSumPDF(
        [template(s), pdf.HistogramPDF(histogram([5, 4, 3, 2, 1]), extended=free(9)[0])]
    ),
    "BinwiseScaleModifier": lambda s: pdf.BinwiseScaleModifier(
        template(s), {p.name: p for p in free(1, 1.1, 0.9, 1, 1.2)}
    ),
    "HistogramPDF": template,
    "SplineMorphingPDF": lambda s: pdf.SplineMorphingPDF(
        *free(0.3),
        [pdf.HistogramPDF(histogram([9, 6, 2, 4, n]), extended=True) for n in (1, 2, 5)],
        extended=s,
    ),
}
BASES = {"BaseBinnedFunctorPDF", "BaseBinnedPDF", "BaseFunctor", "BasePDF", "RecursivePolynomial"}
#: In test_several_observables.py, and as a count in tests/calculator.
ELSEWHERE = {"ConditionalPDFV1", "Poisson"}
QUICK = {"FFTConvPDFV1", "SimplePDF", "StudentT"}


def test_no_pdf_is_left_out():
    every = {
        name for module in (pdf, zfit_physics.pdf) for name, _ in inspect.getmembers(module, inspect.isclass)
    }
    assert every - BASES - ELSEWHERE <= {*UNBINNED, *BINNED}


def marked(names):
    return [name if name in QUICK else pytest.param(name, marks=pytest.mark.validation) for name in names]


def compiled(loss, s):
    """The engine, and two sets of values away from the start, with zfit's parameters in their order."""
    engine = prepare(loss, s, engine="compiled", blind=True).engine
    floating = [next(p for p in loss.get_params() if p.name == name) for name in engine.parameters.names]
    shifts = np.random.default_rng(1).uniform(0.95, 1.05, (2, len(floating)))
    return engine, floating, engine.parameters.start * shifts


@pytest.mark.parametrize("name", marked(UNBINNED))
def test_unbinned(name):
    s, b, shape = Parameter("s", 40.0), Parameter("b", 20.0, 0.0), UNBINNED[name]()
    low, high = np.ravel(shape.space.v1.limits).tolist()
    shape.set_yield(s)
    model = pdf.SumPDF([shape, pdf.Uniform(low, high, shape.space, extended=b)])
    events = EVENTS * high / 10
    engine, floating, points = compiled(
        zfit.loss.ExtendedUnbinnedNLL(model, zfit.Data(events, obs=shape.space)), s
    )
    engine = engine.with_data([events])
    edges = np.linspace(low, high, 20_001)
    for values in points:
        # zfit's own numerical integrals are coarser than this one.
        with evaluating(dict(zip(floating, values, strict=True))):
            fine, at_events = (np.ravel(shape.pdf(x)) for x in ((edges[1:] + edges[:-1]) / 2, events))
            size, other = float(s.value()), float(b.value())
        area = fine.mean() * (high - low)
        assert area == pytest.approx(1, abs=0.02)
        theirs = size + other - np.log(size * at_events / area + other / (high - low)).sum()
        ours, gradient = engine.nll_and_gradient(values)
        assert ours == pytest.approx(theirs, abs=3e-3)
        shifts = np.diag(1e-6 * values)
        differences = (engine.nll(values + shifts) - engine.nll(values - shifts)) / (2e-6 * values)
        assert gradient == pytest.approx(differences, rel=1e-4, abs=1e-4)

    values[0] = 50_000
    drawn = engine.with_toy_as_data(fit_only(values, []), stream_key(1), 0, 0).channels[0].data
    assert abs(len(drawn) - 50_000 - other) < 4 * np.sqrt(50_000)
    cdf = np.r_[0, np.cumsum(50_000 * fine / fine.sum() + other / len(fine))] / (50_000 + other)
    assert stats.kstest(drawn, lambda x: np.interp(x, edges, cdf)).pvalue > 1e-3
    assert stats.kstest(drawn * 1.03, lambda x: np.interp(x, edges, cdf)).pvalue < 1e-3


@pytest.mark.parametrize("name", marked(BINNED))
def test_binned(name):
    s, counts = Parameter("s", 12.0), np.array([3, 0, 7, 4, 2.0])
    model = BINNED[name](s)
    data = zfit.data.BinnedData.from_tensor(model.space, counts, counts)
    engine, floating, points = compiled(zfit.loss.ExtendedBinnedNLL(model, data), s)
    for values, size in zip(points, (12, 50_000), strict=True):
        values[0] = size
        with evaluating(dict(zip(floating, values, strict=True))):
            means = np.ravel(model.counts())
        assert engine.with_data([counts]).nll(values)[0] == pytest.approx(
            np.sum(means - counts * np.log(means)), rel=1e-6
        )
    drawn = engine.with_toy_as_data(fit_only(values, []), stream_key(1), 0, 0).channels[0].data
    assert stats.chi2.sf(np.sum((drawn - means) ** 2 / means), len(means)) > 1e-3


def test_a_table_does_not_reach_beyond_the_limits_of_its_parameters():
    s, shape = Parameter("s", 5.0), pdf.SimplePDF(UNIT, in_numpy, width=Parameter("width", 1.2, 0.1))
    shape.set_yield(s)
    loss = zfit.loss.ExtendedUnbinnedNLL(
        pdf.SumPDF([shape, flat(Parameter("b", 30.0))]), zfit.Data(EVENTS, obs=UNIT)
    )
    with pytest.raises(InputError, match="a table needs both limits of 'width'"):
        prepare(loss, s, engine="compiled")
