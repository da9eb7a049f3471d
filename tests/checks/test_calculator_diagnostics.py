"""From a zfit loss, on either engine."""

import pytest
import zfit
from zfit_models import calculator, one_bin

from cls_derivatives import InputError
from cls_derivatives.checks.diagnostics import NAMES, pulls
from cls_derivatives.checks.diagnostics.goodness_of_fit import goodness_of_fit
from cls_derivatives.checks.diagnostics.impacts import impacts
from cls_derivatives.checks.diagnostics.sampling import Sampler
from cls_derivatives.models.building.constraints import PoissonConstraint
from cls_derivatives.toys.make import Workers


def with_control(n):
    s, b = zfit.Parameter("s", 1.0, -50, 100), zfit.Parameter("b", 9.0, 0, 100)
    return one_bin(n, s, b, [PoissonConstraint([b], [9])]), s


@pytest.mark.parametrize("names", [["bias"], pytest.param(NAMES, marks=pytest.mark.validation)])
def test_hidden_counts_change_no_diagnostic(names):
    options = {"diagnostics": names, "inject": 4, "diagnostic_toys": 500}
    losses = [with_control(n) for n in (3, 40)]
    analyses = [calculator(loss, blind=True).scan(s, toys=2000, **options) for loss, s in losses]
    assert analyses[0].fit == analyses[1].fit and analyses[0].fit.spectra[0].counts is None
    few, many = (analysis.diagnostics for analysis in analyses)
    assert few == many and few.injection.limit().value > 4
    assert (few.pulls[0].nominal, few.pulls[0].width) == pytest.approx((9, 3))


def test_a_signal_beyond_the_parameters_limit_is_refused():
    loss, s = with_control(3)
    with pytest.raises(InputError, match="above the upper limit of 's'"):
        calculator(loss).scan(s, inject=101)


@pytest.mark.validation
def test_the_zfit_loop_gives_what_the_compiled_engine_does():
    loss, s = with_control(5)
    fast, slow = (calculator(loss, engine=engine).experiment(s) for engine in ("compiled", "zfit"))
    sampler = Sampler(1, Workers(1), 200)
    one, other = (goodness_of_fit(experiment, sampler) for experiment in (fast, slow))
    assert one.deviance == pytest.approx(other.deviance, abs=1e-4)
    assert one.p_value == pytest.approx(other.p_value, abs=4 * one.p_value_error)
    by_toys = impacts(fast, "qtilde", pulls(fast), 6.0, Sampler(1, Workers(1)))
    by_formulae = impacts(slow, "qtilde", pulls(slow), 6.0, sampler)
    assert (by_formulae.toys, by_formulae.parameters[0].method) == (0, "asymptotic")
    # With five events, the formulae are good to about a tenth.
    assert by_formulae.parameters[0].limit_down == pytest.approx(by_toys.parameters[0].limit_down, rel=0.15)
    assert by_formulae.statistical_limit == pytest.approx(by_toys.statistical_limit, rel=0.15)


@pytest.mark.parametrize("engine", ["compiled", "zfit"])
def test_holding_a_parameter_leaves_the_experiment_as_it_was(engine):
    loss, s = with_control(5)
    experiment = calculator(loss, engine=engine).experiment(s)
    held = experiment.holding({1: 7.0})
    # At a given s, b solves 5 / (s + b) + 9 / b = 2.
    assert experiment.fit([4.0]).path[0] == pytest.approx([4, 6], abs=1e-3)
    assert held.fit().best == pytest.approx([-2, 7], abs=1e-3)
