import json
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, minimize

from cls_derivatives.fitting.compiled import CompiledEngine
from cls_derivatives.fitting.experiment import Experiment
from cls_derivatives.fitting.spec import stream_key
from cls_derivatives.inputs.config.expression import Expression
from cls_derivatives.likelihood import formula as f
from cls_derivatives.likelihood import templates as binned
from cls_derivatives.models.published import read_model
from cls_derivatives.models.published.likelihood import likelihood_of
from cls_derivatives.models.published.regularising import regularised

WORKSPACES = ["displaced", "sbottom_A", "stau", "sleptons"]
OTHERS = {
    "shape": "combine/template-analysis_shapeInterp.txt",
    "shapeN": "combine/template-analysis_shapeNInterp.txt",
    "abcd": "combine/datacard-4-abcd.txt",
    "simplified": "simplified/soft_leptons.json",
}


def published(shared, name):
    folder = shared / "models"
    if name in WORKSPACES:
        return read_model(folder / f"pyhf/{name}.json", [folder / f"pyhf/{name}_signal.json"])
    return read_model(folder / OTHERS[name], mass=200 if name.startswith("shape") else None)


def generated(seed):
    """Every kind of modifier, on parameters that act anywhere, more than once, or are fixed."""
    rng = np.random.default_rng(seed)
    size, first_bin = rng.integers(8, 30), np.r_[0, np.cumsum(rng.integers(1, 4, 3))]
    channel = np.repeat(np.arange(3), 2)
    first_cell = np.r_[0, np.cumsum(np.diff(first_bin)[channel])]
    cells, bins = first_cell[-1], first_bin[-1]
    kind = np.r_[0, 0, rng.choice([1, 1, 1, 2], size - 2)]
    counted, ones = kind == 2, np.ones(size)
    parameters = binned.ParameterTable(
        tuple(f"p{i}" for i in range(size)),
        ones,
        np.where(kind == 1, -5.0, 0.0),
        6 * ones,
        np.r_[False, rng.random(size - 1) < 0.15],
        kind,
        np.where(counted, 20.5, 1.0 * (kind == 1)),
        np.where(kind == 1, rng.choice([0.3, 0.5], size), 1.0),
        np.where(kind == 1, 0.3, 1.0),
        np.where(counted, 20.0, 1.0),
    )

    def rows(count, owners):
        return rng.integers(1, size, count), rng.integers(0, owners, count)

    a, b = (f.parameter(int(rng.integers(1, size))) for _ in range(2))
    # (a - 2 - b)², by way of every operation that the routine has.
    square = Expression("sqrt(log(1 / exp(-abs(a - (2 + b))))) ^ 4").formula({"a": a, "b": b})
    return binned.BinnedModel(
        binned.ChannelTable(tuple("abc"), first_bin, (None,) * 3),
        binned.Samples(
            tuple("uvwxyz"),
            channel,
            first_cell,
            rng.choice([-np.inf, 1e-9, 11.0], 6),
            *rng.random((2, 6)) < 0.4,
        ),
        parameters,
        0,
        rng.uniform(0, 40, bins) * (rng.random(bins) < 0.8),
        rng.choice([-np.inf, 1e-9], bins),
        rng.uniform(10, 20, cells),
        rng.uniform(0, 1, cells),
        binned.Factors(
            (f.parameter(0), f.parameter(0), square, *map(f.parameter, rng.integers(1, size, 2).tolist())),
            np.r_[0, 2, 4, rng.integers(0, 6, 2)],
        ),
        binned.LogNormals(*rows(16, 6), *rng.uniform(0.8, 1.3, (2, 16)), rng.integers(0, 2, 16)),
        binned.Morphs(*rows(20, cells), *rng.normal(0, 0.2, (2, 20)), rng.choice([1.0, 1.4], 20)),
        binned.CellFactors(*rows(6, cells)),
        binned.Shifts(*rows(6, cells), rng.normal(0, 0.5, 6)),
        binned.PooledErrors(rng.integers(1, size, 2), rng.choice(bins, 2, replace=False)),
    )


def assert_equals_reference(model, points):
    engine = CompiledEngine(likelihood_of(model))

    def model_values(values):
        everything = model.parameters.start.copy()
        everything[[model.parameters.name.index(name) for name in engine.parameters.names]] = values
        return everything

    def expected(values):
        return model.expected(model_values(values))

    for values in points(engine.parameters):
        np.testing.assert_allclose(engine.cells(values), expected(values), rtol=1e-11)
    nll = np.array([model.nll(model_values(values)) for values in points(engine.parameters)])
    assert np.isfinite(nll).all()
    assert np.ptp(engine.nll(points(engine.parameters)) - nll) < 1e-8
    nudges = 1e-6 * np.eye(len(values))
    jacobian = np.array([expected(values + nudge) - expected(values - nudge) for nudge in nudges]).T / 2e-6
    np.testing.assert_allclose(engine.jacobian(values), jacobian, atol=1e-6 * np.abs(jacobian).max())
    gradient = (engine.nll(values + nudges) - engine.nll(values - nudges)) / 2e-6
    np.testing.assert_allclose(
        engine.nll_and_gradient(values)[1], gradient, atol=1e-5 * np.abs(gradient).max()
    )


@given(st.integers(0, 10**6))
def test_generated_models_equal_the_reference(seed):
    assert_equals_reference(
        generated(seed), lambda p: np.random.default_rng(seed).uniform(0.4, 1.6, (3, len(p.start)))
    )


def test_the_input_of_a_factor_may_be_any_formula():
    model = pickle.loads(pickle.dumps(generated(3)))
    likelihood = likelihood_of(model)
    (term,) = likelihood.terms
    inputs = [f.apply("exp", term.inputs[0] / 2) - 1, *term.inputs[1:]]
    engine = CompiledEngine(replace(likelihood, terms=[replace(term, inputs=inputs)]))
    values = np.ones(len(engine.parameters.names))
    wanted = model.expected(np.r_[np.expm1(0.5), model.parameters.start[1:]])
    np.testing.assert_allclose(engine.cells(values), wanted, rtol=1e-11)


@pytest.mark.parametrize("name", ["sbottom_A", "shape", "shapeN", "abcd", "simplified"])
def test_published_models_equal_the_reference(shared, name):
    def points(parameters):
        start = parameters.start
        shifts = np.random.default_rng(1).normal(size=(3, len(start))) * np.where(
            start == 0, 0.7, 0.01 * start
        )
        return np.clip(start + shifts, parameters.lower + 1e-5, parameters.upper)

    assert_equals_reference(published(shared, name), points)


def ready(model, ensemble="frequentist"):
    engine = CompiledEngine(likelihood_of(regularised(model)))
    experiment = Experiment(engine, ensemble)
    s = 1.5 * experiment.step * np.arange(3)
    return experiment.engine, experiment.spec(s, s[1:], reweight=True)


def toys_of(engine, spec, count, precise=False):
    return engine.toys(spec, stream_key(1), np.arange(count), np.arange(count) % 3, precise)


def scipy_minimum(engine, start, s=None):
    steps, lower, upper = engine.setup.scales, engine.parameters.lower.copy(), engine.parameters.upper.copy()
    if s is not None:
        start, lower[0], upper[0] = np.r_[s, start[1:]], s, s

    def objective(pulls):
        nll, gradient = engine.nll_and_gradient(start + pulls * steps)
        return (nll, gradient * steps) if np.isfinite(nll) else (1e9, pulls)

    bounds, options = np.c_[lower - start, upper - start] / steps[:, None], {"ftol": 1e-15, "gtol": 1e-6}
    return minimize(objective, 0 * start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).fun


def differences_in_nll(model, count):
    """Twice our NLL less SciPy's: a row for the fits at one s, one for the free fits, and a column a toy."""
    engine, spec = ready(model)
    toys, found = toys_of(engine, spec, count), []
    assert toys.succeeded.all()
    for t in range(count):
        toy, truth = engine.with_toy_as_data(spec, stream_key(1), t, t % 3), spec.truth[t % 3]
        found.append([scipy_minimum(toy, truth, spec.tested[1]), scipy_minimum(toy, truth)])
    return 2 * (np.c_[toys.profile[:, 1], toys.nll_best] - found).T


@pytest.mark.parametrize("seed", range(4))
def test_generated_toys_are_fitted_as_scipy_fits_them(seed):
    model = generated(seed)
    model = replace(model, observed=model.expected(np.r_[0.0, model.parameters.start[1:]]).round())
    assert np.median(np.abs(np.subtract(*differences_in_nll(model, 9)))) < 2e-3


@pytest.mark.validation
@pytest.mark.parametrize("name", [*WORKSPACES, "shape", "shapeN", "abcd"])
def test_published_toys_are_fitted_as_scipy_fits_them(shared, name):
    """These likelihoods have several minima. SciPy finds the nearest, so it may well be higher; we seldom."""
    model = published(shared, name)
    found = differences_in_nll(model, 200)
    failed = 1 - toys_of(*ready(model), 5000).succeeded.mean()
    higher, lower = np.mean(found.max(axis=0) > 0.05), np.mean(found.min(axis=0) < -0.05)
    print(f"\n{name}: a fit is higher than SciPy's in {higher:.1%} of the toys, and lower in {lower:.1%}")
    assert np.median(np.abs(found[0] - found[1])) < 0.01
    excess = np.maximum(found, 0).max(axis=0)
    assert excess.mean() < 0.01 + 3 * excess.std() / np.sqrt(len(excess))
    assert higher < 0.08
    assert failed < 1e-3


def wide_backgrounds(folder, seed):
    """Errors as large as the backgrounds. The last bin is correlated with no other."""
    rng = np.random.default_rng(seed)
    background, root = rng.uniform(0.5, 4, 5), rng.normal(size=(5, 5))
    root[4, :4] = root[:4, 4] = 0
    document = {"data": rng.poisson(background / 2), "background_yields": background}
    document |= {
        "signal_yields": rng.uniform(0.2, 2, 5),
        "covariance_matrix": root @ root.T + 0.1 * np.eye(5),
    }
    (folder / "wide.json").write_text(json.dumps({key: value.tolist() for key, value in document.items()}))
    return read_model(folder / "wide.json")


@pytest.mark.parametrize("seed", [None, 1, 2, 3])
def test_case_49_simplified_toys_stop_where_a_background_is_zero(request, tmp_path, seed):
    """The means are linear in the parameters, so SLSQP finds the one minimum, also on that edge."""
    model = (
        wide_backgrounds(tmp_path, seed)
        if seed
        else published(request.getfixturevalue("shared"), "simplified")
    )
    engine, spec = ready(model)
    toys, start, steps = toys_of(engine, spec, 30), engine.setup.start, engine.setup.scales
    means, slopes = engine.cells(start), engine.jacobian(start) * steps
    of_background = slopes * (np.arange(len(start)) > 0)

    def objective(pulls, counts, centres):
        mean, offsets = np.maximum(means + slopes @ pulls, 1e-12), (start + pulls * steps)[1:] - centres
        gradient = slopes.T @ (1 - counts / mean) + np.r_[0, offsets] * steps
        return np.sum(mean - counts * np.log(mean)) + offsets @ offsets / 2, gradient

    for t in range(30):
        toy = engine.with_toy_as_data(spec, stream_key(1), t, t % 3)
        counts = toy.channels[0].data
        theirs = minimize(
            objective,
            -start / steps,  # the nominal backgrounds, which are clear of every edge
            (counts, toy.centres),
            jac=True,
            method="SLSQP",
            bounds=[(0, None)] + [(None, None)] * (len(start) - 1),
            constraints=[
                LinearConstraint(slopes, 1e-3 * (counts > 0) - means),
                LinearConstraint(of_background, -means),
            ],
            options={"ftol": 1e-12, "maxiter": 500},
        )
        assert toys.nll_best[t] == pytest.approx(theirs.fun, abs=1e-3)


@pytest.mark.parametrize("ensemble", ["frequentist", "hybrid"])
def test_copies_and_threads_make_the_same_toys(ensemble):
    engine, spec = ready(generated(5), ensemble)
    ours = toys_of(engine, spec, 60)
    with ThreadPoolExecutor(2) as pool:
        copies = [engine, engine, pickle.loads(pickle.dumps(engine))]
        for theirs in pool.map(lambda copy: toys_of(copy, spec, 60), copies):
            np.testing.assert_equal(tuple(theirs), tuple(ours))


def test_a_free_fit_gets_past_a_clipped_bin():
    """The profile falls steeply beyond the last tested s, where an empty bin's mean has just reached zero."""
    engine = Experiment(CompiledEngine(likelihood_of(regularised(generated(1)))), "hybrid").engine
    scanned = engine.fit(np.linspace(0, 6, 25)).record.profile.min()
    record = engine.fit(1.5 * engine.setup.scales[0] * np.array([1e-4, 1.0001, 2.0002])).record
    assert record.succeeded.all() and scanned - 0.1 < record.nll_best[0] <= scanned


def test_asimov_data_are_fitted_by_their_truth():
    engine, spec = ready(generated(6))
    truth = spec.truth[2]
    best = engine.with_asimov_data(truth).fit(np.zeros(0)).best
    assert np.abs((best - truth) / engine.setup.scales).max() < 1e-2


def test_only_a_wild_sample_is_regularised():
    model = generated(7)

    def with_variations(count):
        up, down = np.r_[np.full(count, 24.0), 1.0], np.r_[np.full(count, 24.0), 230.0]
        rows = binned.LogNormals(
            np.full(count + 1, 3), np.full(count + 1, 1), up, down, np.zeros(count + 1, int)
        )
        return regularised(replace(model, log_normals=rows))

    assert not with_variations(1).warnings
    assert "'p3' on 'v' in 'a'" in with_variations(8).warnings[0]


def test_the_engine_imports_no_tensorflow():
    code = "import sys, cls_derivatives.fitting.templates; sys.exit('tensorflow' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
