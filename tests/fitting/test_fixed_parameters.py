"""Fits with parameters held by the mask, against the same model compiled with those as constants."""

import numpy as np
import pytest
from test_checked_indices import workspace
from test_structured_fits import templates
from unbinned_models import peak, uncertain

from cls_derivatives.fitting.compiled import CompiledEngine
from cls_derivatives.fitting.experiment import Experiment
from cls_derivatives.fitting.spec import stream_key

#: A model, and the indices of the parameters to hold.
CASES = {
    "events": (peak, [1, 5]),
    "all of them": (peak, [1, 2, 3, 4, 5]),
    "a peak that can move": (lambda: uncertain(position=0.03), [3]),
    "shared and local": (lambda: templates(4, 10, 30.0, 50.0), [3, 12]),
    "dense beside local": (lambda: templates(14, 2, 30.0, 50.0), [2]),
    "workspace": (lambda: workspace("frequentist"), [1]),
}


def held_off_centre(name):
    make, which = CASES[name]
    experiment = make()
    setup = experiment.engine.setup
    values = (setup.start + 0.7 * setup.scales)[which]
    return experiment.holding(dict(zip(which, values, strict=True))), which, values


@pytest.mark.parametrize("name", CASES)
def test_a_held_parameter_acts_as_a_constant(name):
    held, which, values = held_off_centre(name)
    fixing = held.likelihood.fixing({held.parameters.names[i]: x for i, x in zip(which, values, strict=True)})
    constant = Experiment(CompiledEngine(fixing), "frequentist")
    s = held.step * np.array([0.5, 2.0, 4.0])
    ours, theirs = held.fit(s), constant.fit(s)
    assert np.all(np.r_[[ours.best, ours.zero], ours.path][:, which] == values)
    assert ours.record.best_fit == pytest.approx(theirs.record.best_fit, abs=1e-3 * held.step)
    rises = [fit.record.profile - fit.record.nll_best for fit in (ours, theirs)]
    assert rises[0] == pytest.approx(rises[1], abs=1e-6)


@pytest.mark.parametrize("name", ["events", "all of them"])
def test_simd_batches_hold_them_too(name):
    held = held_off_centre(name)[0]
    s, numbers = held.step * np.array([-0.5, 0.0, 2.0]), np.arange(400)
    spec = held.spec(s[1:], s, reweight=False)
    quick, exact = (held.engine.toys(spec, stream_key(1), numbers, numbers % 2, p) for p in (False, True))
    assert held.engine.takes_short_cuts and quick.succeeded.all()
    assert np.quantile(np.abs(quick.nll_best - exact.nll_best), 0.99) < 1e-3
    assert np.quantile(np.abs(quick.profile - exact.profile), 0.99) < 1e-3
