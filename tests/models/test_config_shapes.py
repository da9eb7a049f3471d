"""A config reaches every shape of zfit and zfit-physics, and convolutions."""

import inspect
import json
import sys
from typing import get_args

import numpy as np
import pytest
import uproot
import zfit
import zfit_physics
from scipy import special, stats

from cls_derivatives import InputError
from cls_derivatives.commands.loading import load_model
from cls_derivatives.inputs.config import load_config
from cls_derivatives.inputs.config.shapes import Analytic

X = np.random.default_rng(3).uniform(0, 10, 60)
FINE = np.arange(0, 10, 1e-3) + 5e-4
LINE, SMEARING = {"shape": "cauchy", "m": 5, "gamma": 0.3}, {"shape": "gauss", "mu": 0, "sigma": 0.4}


@pytest.fixture
def model(tmp_path):
    with uproot.recreate(tmp_path / "a.root") as file:
        file.mktree("data", {"x": "float64"}).extend({"x": X})

    def make(signal, free=None, **keys):
        config = {
            "poi": "s",
            "engine": "compiled",
            "data": {"file": "a.root"},
            "observable": {"range": [0, 10], "bins": 20},
            "components": {"signal": signal | {"yield": "s"}, "flat": {"shape": "uniform", "yield": 50}},
            "parameters": {"s": {"value": 10}} | {name: {"value": v} for name, v in (free or {}).items()},
            "constraints": {
                name: {"type": "gaussian", "mean": v, "sigma": 0.02 * abs(v)}
                for name, v in (free or {}).items()
            },
        }
        (tmp_path / "a.yaml").write_text(json.dumps(config | keys))
        return load_model(load_config(tmp_path / "a.yaml"))

    return make


def check(fitted, density, values=(), binned=False, gap=(0, 0), tolerance=1e-3):
    """The compiled NLL with 40 signal events, at values whose constraints' terms are taken off."""
    engine = fitted.experiment.engine
    seen = (gap[0] > FINE) | (gap[1] < FINE)
    area, flat = np.mean(density(FINE) * seen) * 10, 50 / (10 - np.ptp(gap))
    if binned:
        means = (40 * density(FINE) / area + flat).reshape(20, -1).mean(axis=1) / 2
        rise = 40 - np.histogram(X, 20, (0, 10))[0] @ np.log(2 * means / flat)
    else:
        rise = 40 - np.log1p(40 * density(X[(gap[0] > X) | (gap[1] < X)]) / area / flat).sum()
    values = dict(zip(engine.parameters.names, engine.parameters.start, strict=True)) | dict(values)
    rest = list(values.values())[1:]
    assert np.diff(engine.nll(np.array([[0, *rest], [40, *rest]])))[0] == pytest.approx(rise, abs=tolerance)


def test_every_shape_that_is_a_formula_has_a_key_with_its_arguments():
    ours = {kind.__name__: kind for kind in get_args(Analytic)}
    for package in (zfit, zfit_physics):
        for name, kind in inspect.getmembers(package.pdf, inspect.isclass):
            arguments = inspect.signature(kind.__init__).parameters
            home = kind.__module__.rpartition(".")[2]
            is_formula = package is zfit_physics or home in ("basic", "dist_tfp", "physics", "polynomials")
            # A count is written as a bin, and the other two are bases.
            if is_formula and name not in ("Poisson", "RecursivePolynomial", "WrapDistribution"):
                own = ours.pop(name)
                keys = own.model_fields.keys() - {"shape", "yield_", "fraction", "label", "slope"}
                assert own.package == package.__name__ and keys <= arguments.keys()
    assert not ours


def _two_tails(x):
    t, alpha = np.where(x < 5, (5 - x) / 0.6, (x - 5) / 0.9), np.where(x < 5, 1.2, 1.5)
    return np.exp(np.where(t < alpha, -(t**2) / 2, alpha**2 / 2 - alpha * t))


#: With their densities in SciPy; or with none, where the definition is zfit-physics' own.
SHAPES = {
    "argus": (
        {"m0": 10.5, "c": -2.0, "p": 0.5},
        lambda x: x * np.sqrt(1 - (x / 10.5) ** 2) * np.exp(2 * (x / 10.5) ** 2),
    ),
    "q_gauss": ({"q": 1.5, "mu": 5, "sigma": 0.8}, stats.t(3, 5, 0.8 / np.sqrt(0.75)).pdf),
    "student_t": ({"ndof": 3.5, "mu": 5, "sigma": 0.8}, stats.t(3.5, 5, 0.8).pdf),
    "generalized_gauss": ({"mu": 5, "sigma": 1.2, "beta": 2.6}, stats.gennorm(2.6, 5, 1.2).pdf),
    "generalized_gauss_exp_tail": (
        {"mu": 5, "sigmal": 0.6, "alphal": 1.2, "sigmar": 0.9, "alphar": 1.5},
        _two_tails,
    ),
    "truncated_gauss": ({"mu": 5, "sigma": 2, "low": -1, "high": 11}, stats.norm(5, 2).pdf),
    "exp_mod_gauss": ({"mu": 3, "sigma": 0.6, "lambd": 0.8}, stats.exponnorm(1 / 0.48, 3, 0.6).pdf),
    "log_normal": ({"mu": 1.2, "sigma": 0.4}, stats.lognorm(0.4, 0, np.exp(1.2)).pdf),
    "gamma": ({"gamma": 3.5, "beta": 0.8, "mu": -0.5}, stats.gamma(3.5, -0.5, 0.8).pdf),
    "chi_squared": ({"ndof": 5.5}, stats.chi2(5.5).pdf),
    "cruijff": ({"mu": 5, "sigmal": 0.6, "alphal": 0.05, "sigmar": 0.9, "alphar": 0.2}, None),
    "cms_shape": ({"m": 3, "beta": 0.9, "gamma": 0.4}, None),
    "erf_exp": ({"mu": 3, "beta": 0.2, "gamma": 0.1, "n": 1.4}, None),
    "novosibirsk": ({"mu": 5, "sigma": 0.8, "lambd": -0.2}, None),
    "relativistic_breit_wigner": ({"m": 5, "gamma": 0.8}, lambda x: 1 / ((x**2 - 25) ** 2 + 16)),
    "tsallis": ({"m": 1, "t": 0.8, "n": 4}, None),
}


@pytest.mark.parametrize(
    "shape", [pytest.param(shape, marks=[pytest.mark.validation] * (shape != "argus")) for shape in SHAPES]
)
def test_a_shape_with_every_argument_free(model, shape):
    arguments, density = SHAPES[shape]
    fitted = model({"shape": shape} | {key: key for key in arguments}, arguments)
    if density is None:
        kind = getattr(zfit_physics.pdf, fitted.config.components["signal"].zfit_class)
        theirs = kind(**{key: float(v) for key, v in arguments.items()}, obs=zfit.Space("x", 0, 10))
        density = lambda x: np.ravel(theirs.pdf(x, norm=False))  # noqa: E731
    check(fitted, density)


def test_a_shape_of_zfit_physics_without_that_package(model, monkeypatch):
    monkeypatch.setitem(sys.modules, "zfit_physics", None)
    with pytest.raises(InputError, match=r"components\.signal: this shape needs `pip install zfit-physics`"):
        model({"shape": "argus", "m0": 11, "c": -1, "p": 0.5})


def convolution(physics=LINE, resolution=SMEARING, **keys):
    return {"shape": "convolution", "physics": physics, "resolution": resolution, "reach": 2.5} | keys


@pytest.mark.parametrize(
    "keys",
    [
        {},
        pytest.param({"likelihood": "binned"}, marks=pytest.mark.validation),
        pytest.param({"observable": {"range": [[0, 3], [4.5, 10]]}}, marks=pytest.mark.validation),
    ],
)
def test_a_smeared_cauchy_is_a_voigt(model, keys):
    signal = convolution(LINE | {"gamma": "g"}, SMEARING | {"mu": 0.1, "sigma": "w"})
    fitted = model(signal, {"g": 0.3, "w": 0.4}, **keys)
    options = {"binned": "likelihood" in keys, "gap": (3, 4.5) if "observable" in keys else (0, 0)}
    # The grid leaves a thousandth of the signal misplaced.
    check(
        fitted,
        lambda x: special.voigt_profile(x - 5.1, 0.35, 0.25),
        {"g": 0.25, "w": 0.35},
        **options,
        tolerance=0.01,
    )


@pytest.mark.validation
def test_smearing_brings_events_in_from_beyond_the_window(model):
    steps = {"shape": "histogram", "source": {"counts": [3, 1]}}
    parts = {"steps": steps | {"fraction": 0.5}, "falling": {"shape": "exponential", "slope": -0.3}}
    fitted = model(convolution({"shape": "sum", "components": parts}))

    def density(x):
        # Each half is normalised from -2.5 to 12.5.
        falling = 0.3 * np.exp(-0.3 * (x + 2.5) + (0.3 * 0.4) ** 2 / 2) / -np.expm1(-4.5)
        return (1 + 2 * stats.norm.sf(x, 5, 0.4)) / 30 + falling

    check(fitted, density, tolerance=0.01)


@pytest.mark.parametrize(
    ("signal", "message"),
    [
        (convolution(LINE | {"yield": 3}), "the physics takes no 'yield'"),
        (convolution(convolution()), "the physics cannot hold a 'convolution'"),
        (convolution(LINE, {"shape": "kde", "source": {"file": "a.root"}}), "resolution cannot hold a 'kde'"),
        (convolution(LINE, SMEARING | {"sigma": "w"}), r"signal\.resolution\.sigma: unknown parameter 'w'"),
        (convolution(LINE | {"gamma": 1e-5}), "a part is too narrow"),
        ({"shape": "q_gauss", "q": 3.5, "mu": 5, "sigma": 1}, "q must be between 1 and 3"),
    ],
)
def test_refusals(model, signal, message):
    with pytest.raises(InputError, match=message):
        model(signal)
