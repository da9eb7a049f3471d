"""zfit models that several test modules share."""

import itertools
import json
from pathlib import Path

import numpy as np
import uproot
import zfit
from zfit import Parameter
from zfit.constraint import GaussianConstraint
from zfit.loss import ExtendedBinnedNLL, ExtendedUnbinnedNLL

from cls_derivatives import AsymmetricConstraint, FrequentistCalculator

TESTS = Path(__file__).parent
CONFIGS = TESTS.parent / "configs"
REFERENCE = json.loads((TESTS / "reference" / "reference.json").read_text())
_SERIAL = itertools.count()


def calculator(loss, toys=100, seed=1, minimizer=None, **options):
    minimizer = minimizer or zfit.minimize.Minuit()
    return FrequentistCalculator(loss, minimizer, ntoysnull=toys, ntoysalt=toys, seed=seed, **options)


def peak(sample="excess", systematics=True, symmetric=False, lowest=None):
    """The paper's Gaussian on an exponential: (loss, s)."""
    mass = zfit.Space("m", 5309.6, 5429.6)
    s = Parameter("s", 5.0, lowest)
    n_b = Parameter("N_b", 30.0, 0.0, 500.0, floating=systematics, stepsize=2.0)
    kappa = Parameter("kappa", -1e-4, floating=systematics, stepsize=1e-5)
    mean = Parameter("M", 5369.6, floating=systematics, stepsize=0.5)
    sigma = Parameter("sigma", 22.0, 1.0, 100.0, floating=systematics, stepsize=0.5)
    model = zfit.pdf.SumPDF(
        [zfit.pdf.Gauss(mean, sigma, mass, extended=s), zfit.pdf.Exponential(kappa, mass, extended=n_b)]
    )
    events = uproot.open(CONFIGS / "data" / f"{sample}.root")["DecayTree"]["B_M"].array(library="np")
    constraints = [
        GaussianConstraint(n_b, 30.0, sigma=5.0) if symmetric else AsymmetricConstraint(n_b, 30.0, 5.0, 15.0),
        GaussianConstraint([kappa, mean, sigma], [-1e-4, 5369.6, 22.0], sigma=[3e-5, 1.0, 2.0]),
    ]
    data = zfit.Data(events, obs=mass)
    return ExtendedUnbinnedNLL(model, data, constraints=constraints if systematics else []), s


UNIT = zfit.Space("x", 0.0, 10.0)


def flat(*yields):
    parts = [zfit.pdf.Uniform(0.0, 10.0, UNIT, extended=n) for n in yields]
    return zfit.pdf.SumPDF(parts) if len(parts) > 1 else parts[0]


def spread(n):
    return zfit.Data(np.linspace(1.0, 9.0, n), obs=UNIT)


def product(name, a, factor):
    return zfit.ComposedParameter(
        name, lambda p: p["a"] * p["b"], params={"a": a, "b": zfit.param.convert_to_parameter(factor)}
    )


def counting(n, b, unit=1.0, lower=None, upper=None):
    """One count, as an unbinned model whose shapes are equal. The POI is the signal times `unit`."""
    poi = Parameter("s", unit, lower, upper, stepsize=unit / 10)
    signal = poi if unit == 1 else product("signal", poi, 1 / unit)
    return ExtendedUnbinnedNLL(flat(signal, Parameter("b", b, floating=False)), spread(n)), poi


def histogram(values):
    space = zfit.Space("bin", binning=zfit.binned.RegularBinning(len(values), 0, len(values), name="bin"))
    values = np.asarray(values, dtype=float)
    return zfit.data.BinnedData.from_tensor(space, values, values)


def template(values, strength):
    return zfit.pdf.HistogramPDF(
        histogram(values), extended=product(f"yield{next(_SERIAL)}", strength, float(np.sum(values)))
    )


def one_bin(n, signal, background, constraints=()):
    model = zfit.pdf.BinnedSumPDF(
        [zfit.pdf.HistogramPDF(histogram([1.0]), extended=y) for y in (signal, background)]
    )
    return ExtendedBinnedNLL(model, histogram([n]), constraints=list(constraints))


def within(value, expected, *errors):
    """Three combined standard errors."""
    return np.all(np.abs(np.asarray(value) - expected) <= 3 * np.sqrt(sum(np.square(e) for e in errors)))
