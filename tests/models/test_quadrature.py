"""Case 51: numerical integrals are right wherever the parameters may go."""

import numpy as np
import pytest
import zfit
from scipy.stats import norm, t
from zfit_models import UNIT, flat

from cls_derivatives.calculator.preparation import prepare
from cls_derivatives.likelihood import Parameters
from cls_derivatives.likelihood import formula as f
from cls_derivatives.likelihood.derivative import Differentiator
from cls_derivatives.likelihood.formula import Evaluator, X
from cls_derivatives.models.tracing.bins import _over_bins
from cls_derivatives.models.tracing.quadrature import integral
from cls_derivatives.models.tracing.reach import Reach

MU, WIDTH = f.parameter(1), f.parameter(2)
BOX = np.array([[0.0], [10.0]])


def reach(narrowest=0.002):
    rows = np.array([[1, 5, 2], [0, 0.5, narrowest], [9, 9.5, 3]], dtype=float)
    return Reach(Parameters(["s", "mu", "width"], *rows))


def places(narrowest=0.002):
    random = np.random.default_rng(51)
    return [np.array([1, random.uniform(0.5, 9.5), w]) for w in np.geomspace(narrowest, 3, 40)]


def gauss(x, mu=MU):
    z = (x - mu) / WIDTH
    return f.apply("exp", -0.5 * (z * z)) / WIDTH * (2 * np.pi) ** -0.5


def area(distribution, mu, width):
    return distribution.cdf((10 - mu) / width) - distribution.cdf(-mu / width)


def student():
    z = X / WIDTH - MU / WIDTH
    return f.power(1 + z * z / 3.0, -2.0) / WIDTH * float(t(3).pdf(0))


@pytest.mark.parametrize(
    ("shape", "right"),
    [
        (gauss(X), lambda mu, w: area(norm, mu, w)),
        (student(), lambda mu, w: area(t(3), mu, w)),
        (gauss(X) + gauss(X, 10 - MU), lambda mu, w: area(norm, mu, w) + area(norm, 10 - mu, w)),
        (gauss(X * X / 10.0) * X / 5.0, lambda mu, w: area(norm, mu, w)),
    ],
)
def test_case_51_a_peak_of_any_width_and_position(shape, right):
    found = integral(shape, BOX, own := reach())
    both = Evaluator([found, Differentiator()(found)[2]])
    for values in places():
        _, mu, w = values
        slope = (right(mu, w * 1.0001) - right(mu, w * 0.9999)) / 2e-4
        assert both(values) * np.array([1, w]) == pytest.approx([right(mu, w), slope], abs=1e-4)
    assert not own.notes


@pytest.mark.validation
def test_case_51_the_compiled_nll_of_a_peak_that_narrows():
    x = np.r_[np.linspace(0, 10, 42), np.random.default_rng(1).normal(5, 0.4, 5)]
    s, width = zfit.Parameter("s", 3), zfit.Parameter("width", 2.0, 0.02, 3)
    model = zfit.pdf.SumPDF([zfit.pdf.StudentT(3.0, 5.0, width, UNIT, extended=s), flat(40.0)])
    engine = prepare(zfit.loss.ExtendedUnbinnedNLL(model, zfit.Data(x, obs=UNIT)), s).engine
    widths = np.array([2.0, 0.5, 0.2, 0.1, 0.05, 0.02])
    ours = engine.nll(np.c_[np.full(len(widths), 5.0), widths])
    right = np.array([-np.log(4 + 5 * t.pdf(x, 3, 5, w) / area(t(3), 5, w)).sum() for w in widths])
    assert engine.name == "compiled"
    assert ours - ours[0] == pytest.approx(right - right[0], abs=1e-3)


def test_a_peak_whose_position_no_formula_gives():
    shape = gauss(X + f.apply("sin", X * (np.pi / 10))) * (
        1 + f.apply("cos", X * (np.pi / 10)) * (np.pi / 10)
    )
    found = Evaluator([integral(shape, BOX, reach(0.02))])
    for values in places(0.02):
        assert found(values)[0] == pytest.approx(area(norm, *values[1:]), abs=1e-4)
    integral(shape, BOX, own := reach(1e-4))
    assert "too narrow" in own.notes[0]


def test_a_peak_in_two_observables():
    x, y = f.coordinates(2)
    found = Evaluator([integral(gauss(x) * gauss(y), np.tile(BOX, 2), reach(0.02))])
    for values in places(0.02):
        assert found(values)[0] == pytest.approx(area(norm, *values[1:]) ** 2, abs=1e-3)


@pytest.mark.parametrize("size", [1.0, 0.0])
def test_bins_hold_a_peak_that_narrows_or_whose_yield_starts_at_zero(size):
    edges, own = np.linspace(0, 10, 21), reach(0.02)
    own.start[0] = size
    found = Evaluator([_over_bins(f.parameter(0) * gauss(X), [edges], [X], own)])
    for values in places(0.02):
        right = np.diff(norm.cdf(edges, *values[1:]))
        np.testing.assert_allclose(found(values, x=np.arange(20.0))[0], right, atol=3e-4)
