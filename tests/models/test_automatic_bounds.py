"""Case 43: automatic bounds give way to constraints, and fits that end on one say so."""

import numpy as np
import pytest

from cls_derivatives import run
from cls_derivatives.commands.loading import load_model
from cls_derivatives.inputs.config.reading import checked_config

PEAK = {"shape": "gauss", "mu": 5, "sigma": 0.5}


def gaussian(mean, sigma):
    return {"type": "gaussian", "mean": mean, "sigma": sigma}


def config(components, constraints, parameters=None, counts=(20,) * 10):
    usual = {"signal": PEAK | {"yield": "s"}, "flat": {"shape": "uniform", "yield": 200}}
    keys = {
        "poi": "s",
        "ensemble": "frequentist",
        "data": {"counts": list(counts)},
        "observable": {"name": "x", "range": [0, 10], "bins": 10},
        "components": usual | components,
        "parameters": {"s": {"value": 5}} | (parameters or {}),
        "constraints": constraints,
    }
    return checked_config(keys, "test", (), None)


def extra(**keys):
    return {"extra": PEAK | {"yield": 10} | keys}


TAIL = {"shape": "crystal_ball", "alpha": 1, "n": 3}
MIXTURE = {
    "shape": "sum",
    "yield": 9,
    "components": {"a": PEAK | {"fraction": "p"}, "b": {"shape": "uniform"}},
}


@pytest.mark.parametrize(
    ("components", "constraint", "parameters", "bounds"),
    [
        (extra(**{"yield": "p"}), (0, 15), {}, (None, None)),
        (extra(**{"yield": "p"}), (-3, 15), {}, (None, None)),
        (extra(**{"yield": "4 * p"}), (1, 0.5), {}, (None, None)),
        (extra(**{"yield": "p"}), (30, 5), {}, (0, None)),
        (extra(**{"yield": "p"}), (0, 15), {"p": {"min": 0}}, (0, None)),
        (extra(**{"yield": "4 / p"}), (1, 0.5), {}, (0, None)),
        ({"signal": PEAK | {"yield": "s * p"}}, (1, 0.5), {}, (0, None)),
        ({"flat": {"shape": "uniform", "yield": "p"}}, (3, 2), {}, (0, None)),
        ({"extra": MIXTURE}, (0.95, 0.05), {}, (0, None)),
        ({"extra": MIXTURE}, (0.0, 0.05), {}, (None, 1)),
        (extra(sigma="p"), (0.5, 0.05), {"p": {"value": 100}}, (0.3, None)),
        (extra(**TAIL | {"n": "p"}), (70, 10), {}, (0.1, 110)),
        (extra(**TAIL | {"alpha": "p"}), (-0.15, 0.025), {}, (-20, -0.05)),
    ],
)
def test_bounds_give_way_unless_the_model_ends_there(components, constraint, parameters, bounds):
    found = config(components, {"p": gaussian(*constraint)}, parameters).definitions().parameters["p"]
    assert (found.lower, found.upper) == pytest.approx(bounds)


def test_a_constraint_on_a_formula_frees_its_parameter():
    parameters = {"p": {"value": 0.1}, "y": "10 * p"}
    found = config(extra(**{"yield": "y"}), {"y": gaussian(0, 15)}, parameters).definitions()
    assert found.parameters["p"].lower is None


def test_a_bound_that_stays_says_what_it_cuts_off():
    found = config({"flat": {"shape": "uniform", "yield": "b"}}, {"b": gaussian(2, 2)}).definitions()
    (warning,) = found.cut_constraints()
    assert "'b' is cut off at 0" in warning
    assert "16%" in warning


def test_case_43_a_spurious_signal_is_the_same_as_a_shift_of_the_signal():
    profiles = []
    for components in (extra(**{"yield": "spur"}), {"signal": PEAK | {"yield": "s + spur"}}):
        record = load_model(config(components, {"spur": gaussian(0, 15)})).experiment.fit([20.0, 40.0]).record
        profiles.append(record.profile[0] - record.nll_best[0])
    np.testing.assert_allclose(*profiles, atol=1e-5)


@pytest.mark.validation
def test_case_43_the_limit_with_a_spurious_signal(shared):
    limit = run(shared.parent / "cases" / "spurious_signal.yaml", toys=20_000, seed=1)["qtilde"].limit()
    assert limit.value == pytest.approx(38.9, abs=3 * limit.error + 0.05)


@pytest.mark.validation
def test_a_fit_that_ends_on_an_automatic_bound_names_it_and_the_fit():
    counts = [20, 20, 20, 20, 40, 40, 20, 20, 20, 20]
    wide = extra(sigma=1.5, **{"yield": "n"})
    counts[3] = counts[6] = 12
    (warning,) = load_model(config(wide, {}, {"n": {"value": 5}}, counts)).experiment.warnings
    assert warning.startswith("The best fit stops at the automatic lower limit of 'n', 0.")
    counts = [20, 20, 26, 26, 8, 8, 26, 26, 20, 20]
    (warning,) = load_model(config(wide, {}, {"n": {"value": 5}}, counts)).experiment.warnings
    assert warning.startswith("The fit without signal stops at")
