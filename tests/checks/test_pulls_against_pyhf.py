import json

import iminuit
import jsonpatch
import numpy as np
import pyhf
import pytest

from cls_derivatives.checks.diagnostics import pulls
from cls_derivatives.commands.loading import load_model
from cls_derivatives.commands.settings import read_config


@pytest.fixture(scope="module")
def sbottom(shared):
    """Our pulls, and pyhf's model, data, limits and widths, with the parameters in pyhf's order."""
    background, signal = (shared / f"models/pyhf/sbottom_A{end}.json" for end in ("", "_signal"))
    ours = {x.name: x for x in pulls(load_model(read_config(background, [], None, patch=signal)).experiment)}
    document = jsonpatch.apply_patch(json.loads(background.read_text()), json.loads(signal.read_text()))
    workspace = pyhf.Workspace(document, validate=False)
    model = workspace.model(validate=False)
    config, widths = model.config, []
    for parameters in map(config.param_set, config.par_order):
        widths += list(parameters.width()) if parameters.constrained else [np.nan] * parameters.n_parameters
    # Our fit lets the signal go below zero.
    bounds = config.suggested_bounds()
    bounds[config.poi_index] = (-1.0, 10.0)
    return (
        [ours.get(name) for name in config.par_names],
        model,
        workspace.data(model),
        bounds,
        np.array(widths),
    )


def column(rows, field):
    return np.array([row and getattr(row, field) for row in rows], dtype=float)


def test_pulls_without_signal_are_pyhfs(sbottom):
    ours, model, data, bounds, widths = sbottom
    theirs = pyhf.infer.mle.fixed_poi_fit(0.0, data, model, par_bounds=bounds, tolerance=1e-9)
    expected = (theirs - model.config.suggested_init()) / widths
    assert np.isfinite(expected).sum() > 60 and np.nanmax(np.abs(expected)) > 0.1
    np.testing.assert_allclose(column(ours, "width"), widths, rtol=1e-6)
    np.testing.assert_allclose(column(ours, "pull_without_signal"), expected, atol=1e-3)


@pytest.mark.validation
def test_pulls_and_constraints_of_the_best_fit_are_pyhfs(sbottom):
    ours, model, data, bounds, widths = sbottom
    values = pyhf.infer.mle.fit(data, model, par_bounds=bounds, tolerance=1e-9)
    # Without limits, whose transformation in Minuit would shrink every error by 0.7%.
    minuit = iminuit.Minuit(lambda x: pyhf.infer.mle.twice_nll(x, data, model)[0], values)
    minuit.errors = 0.1 * np.nan_to_num(widths, nan=1.0)
    errors = np.array(minuit.hesse().errors)
    expected = (values - model.config.suggested_init()) / widths
    np.testing.assert_allclose(column(ours, "pull"), expected, atol=2e-3)
    np.testing.assert_allclose(column(ours, "constraint"), errors / widths, atol=5e-3)
