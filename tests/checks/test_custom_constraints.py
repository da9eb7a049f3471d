"""A Gaussian that is written by hand is a Gaussian, in the Asimov data and in all that rests on them."""

import numpy as np
import pytest
import zfit
from zfit.constraint import GaussianConstraint, SimpleConstraint
from zfit_models import flat, one_bin, spread

from cls_derivatives.calculator.preparation import prepare
from cls_derivatives.checks.diagnostics import pulls
from cls_derivatives.checks.diagnostics.goodness_of_fit import goodness_of_fit
from cls_derivatives.checks.diagnostics.sampling import Sampler
from cls_derivatives.checks.diagnostics.variants import asimov_discovery
from cls_derivatives.toys.make import Workers


@pytest.mark.parametrize("binned", [True, False])
def test_a_gaussian_by_hand(binned):
    s, b = zfit.Parameter("s", 5.0), zfit.Parameter("b", 25.0, 0, 200)

    def figures(constraint):
        if binned:
            loss = one_bin(26, s, b, [constraint])
        else:
            loss = zfit.loss.ExtendedUnbinnedNLL(flat(s, b), spread(26), constraints=constraint)
        experiment = prepare(loss, s)
        asimov, (pull,) = experiment.asimov_fit(np.array([12.0])).record, pulls(experiment)
        fit = goodness_of_fit(experiment, Sampler(1, Workers(1), 20))
        rise = asimov.profile[0, 0] - asimov.nll_best[0]
        return rise, asimov_discovery(experiment, 12.0)[0], pull.nominal, pull.width, fit.deviance

    by_hand = figures(SimpleConstraint(lambda: 0.5 * ((b - 30) / 3) ** 2 + 7, b))
    assert by_hand == pytest.approx(figures(GaussianConstraint(b, 30.0, sigma=3.0)), rel=1e-4)
