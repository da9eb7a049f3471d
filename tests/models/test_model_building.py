import json
import math
from pathlib import Path

import numpy as np
import pyhf
import pytest
import uproot
import zfit
from scipy import stats

from cls_derivatives.errors import InputError
from cls_derivatives.inputs.config import load_config
from cls_derivatives.inputs.events import read_inputs
from cls_derivatives.models.building.build import build_model
from cls_derivatives.models.building.channels import evaluating
from cls_derivatives.models.building.constraints import AsymmetricConstraint, PoissonConstraint
from cls_derivatives.models.building.spectra import spectra

ROOT = Path(__file__).parents[2]
EVENTS = np.array([1.0, 4.5, 5.2, 8.0])
TAILS = {"alphal": 1, "nl": 2, "alphar": 2, "nr": 3}


def load(path, *overrides):
    config = load_config(path, overrides)
    return build_model(config, read_inputs(config))


def at(built, **values):
    return evaluating({p: values[p.name] for p in built.loss.get_params() if p.name in values})


def nll(built, **values):
    with at(built, **values):
        return float(built.loss.value(full=True))


@pytest.fixture
def build(tmp_path):
    x = np.random.default_rng(1).uniform(0, 10, 200_000)
    with uproot.recreate(tmp_path / "a.root") as file:
        file.mktree("data", {"x": "float64"}).extend({"x": EVENTS})
        file.mktree("mc", {"x": "float64"}).extend({"x": x})

    def make(components, **keys):
        config = {"poi": "s", "components": components, **keys}
        config["parameters"] = {"s": {"value": 1}} | keys.get("parameters", {})
        if "data" not in keys:
            config |= {"data": {"file": "a.root", "tree": "data"}}
            config.setdefault("observable", {"range": [0, 10], "bins": 5})
        (tmp_path / "a.yaml").write_text(json.dumps(config))
        return load(tmp_path / "a.yaml")

    return make


def template(counts, **keys):
    return {"shape": "template", "source": {"counts": counts}, **keys}


def test_constraints_are_their_distributions():
    p = zfit.Parameter("p", 25.0)
    asymmetric, peak = AsymmetricConstraint(p, 30, 5, 15), math.log(math.sqrt(2 * math.pi) * 10)
    for value, pull in ((25, 1), (30, 0), (60, 2)):
        p.set_value(value)
        assert float(asymmetric.value()) == pytest.approx(peak + pull**2 / 2)
    for mean, count in ((2.5, 6), (2.5, 0), (0.0, 0)):
        p.set_value(mean)
        assert float(PoissonConstraint(p, count).value()) == pytest.approx(-stats.poisson.logpmf(count, mean))


def test_the_paper_model_is_the_likelihood_written_out():
    built = load(ROOT / "configs" / "sys.yaml")
    x, low, high = built.channels[0].observed, 5309.6, 5429.6

    def expected(s, N_b, kappa, M, sigma):
        signal = stats.truncnorm.pdf(x, (low - M) / sigma, (high - M) / sigma, M, sigma)
        background = stats.truncexpon.pdf(x, -kappa * (high - low), low, -1 / kappa)
        pulls = np.array(
            [(N_b - 30) / (15 if N_b > 30 else 5), (kappa + 1e-4) / 3e-5, M - 5369.6, (sigma - 22) / 2]
        )
        return s + N_b - np.log(s * signal + N_b * background).sum() + pulls @ pulls / 2

    a = {"s": 9, "N_b": 40, "kappa": -2e-4, "M": 5371, "sigma": 20}
    b = {"s": -3, "N_b": 27, "kappa": -1e-4, "M": 5369, "sigma": 25}
    assert nll(built, **a) - nll(built, **b) == pytest.approx(expected(**a) - expected(**b), abs=1e-8)


def _tail(t, alpha, n):
    return np.where(
        t > -alpha, np.exp(-(t**2) / 2), np.exp(-(alpha**2) / 2) * np.abs(1 - alpha * (alpha + t) / n) ** -n
    )


def _two_tails(t):
    return np.where(t < 0, _tail(t, 1, 2), _tail(-t, 2, 3))


SHAPES = [
    (
        {"shape": "BifurGauss", "mu": 5, "sigmal": 1, "sigmar": 2},
        lambda t: stats.norm.pdf(np.where(t < 0, t, t / 2)),
    ),
    ({"shape": "crystal_ball", "mu": 5, "sigma": 1, "alpha": -1, "n": 2}, lambda t: _tail(-t, 1, 2)),
    ({"shape": "DoubleCB", "mu": 5, "sigma": 1, **TAILS}, _two_tails),
    (
        {"shape": "generalized_cb", "mu": 5, "sigmal": 1, "sigmar": 2, **TAILS},
        lambda t: _two_tails(np.where(t < 0, t, t / 2)),
    ),
    (
        {"shape": "gauss_exp_tail", "mu": 5, "sigma": 1, "alpha": 1},
        lambda t: np.exp(np.where(t < -1, 0.5 + t, -(t**2) / 2)),
    ),
    (
        {"shape": "johnson_su", "mu": 5, "lambd": 2, "gamma": 0.5, "delta": 1.5},
        stats.johnsonsu(0.5, 1.5, 0, 2).pdf,
    ),
    ({"shape": "cauchy", "m": 5, "gamma": 2}, stats.cauchy(0, 2).pdf),
    ({"shape": "exponential", "slope": 0}, np.ones_like),
    (
        {"shape": "chebyshev", "coeffs": [0.3, 0.2]},
        lambda t: np.polynomial.chebyshev.chebval(t / 5, [1, 0.3, 0.2]),
    ),
    (
        {"shape": "legendre", "coeffs": [0.3, 0.2]},
        lambda t: np.polynomial.legendre.legval(t / 5, [1, 0.3, 0.2]),
    ),
    ({"shape": "bernstein", "coeffs": [1, 3]}, lambda t: 2 + t / 5),
    ({"shape": "histogram", "source": {"counts": [1, 3]}}, lambda t: np.where(t < 0, 1, 3)),
    (
        {"shape": "histogram", "source": {"counts": [3, 14]}, "bins": [0, 3, 10]},
        lambda t: np.where(t < -2, 1, 2),
    ),
]


@pytest.mark.parametrize(("shape", "density"), SHAPES, ids=[shape["shape"] for shape, _ in SHAPES])
def test_shapes_unbinned_and_binned(build, shape, density):
    fine = density(np.arange(-5, 5, 1e-4) + 5e-5)
    components = {"a": shape | {"yield": "3 * s"}}
    unbinned, binned = build(components), build(components, likelihood="binned")
    with at(unbinned):
        values = unbinned.loss.model[0].ext_pdf(EVENTS)
    np.testing.assert_allclose(values, 3 * density(EVENTS - 5) / fine.mean() / 10, rtol=1e-6)
    counts = 3 * fine.reshape(5, -1).sum(axis=1) / fine.sum()
    np.testing.assert_allclose(spectra(binned.channels, {})[0].total, counts, rtol=1e-6)


def test_a_kde_follows_the_weights_and_keeps_its_edges(build):
    source = {"file": "a.root", "tree": "mc", "weight": "2 + cos(x * pi() / 10)"}
    built = build({"a": {"shape": "kde", "source": source, "yield": "s"}})
    (spectrum,) = spectra(built.channels, {})
    # At an edge, the estimate's own statistical error is 1%.
    np.testing.assert_allclose(
        spectrum.total, (2 + np.cos(np.array(spectrum.x) * np.pi / 10)) / 10, rtol=0.03
    )
    with at(built):
        half = float(np.ravel(built.loss.model[0].integrate((0, 5)))[0])
    assert half == pytest.approx(0.5 + 0.5 / np.pi, abs=0.005)


def test_nested_sums(build):
    core, wide = ({"shape": "gauss", "mu": 5, "sigma": sigma} for sigma in (0.2, 0.6))
    flat = {"shape": "uniform", "yield": 2}
    components = {
        "signal": {
            "shape": "sum",
            "yield": "s",
            "components": {"wide": wide, "core": core | {"fraction": 0.7}},
        },
        "others": {"shape": "sum", "components": {"b1": flat, "b2": flat}},
    }

    def whole(name, x):
        return 0.7 * getattr(stats.norm, name)(x, 5, 0.2) + 0.3 * getattr(stats.norm, name)(x, 5, 0.6)

    built = build(components)
    assert list(built.channels[0].components) == ["signal", "b1", "b2"]
    with at(built, s=3):
        np.testing.assert_allclose(built.loss.model[0].ext_pdf(EVENTS), 3 * whole("pdf", EVENTS) + 0.4)
    binned = build(components, likelihood="binned")
    with at(binned, s=3):
        counts = binned.loss.model[0].counts()
    np.testing.assert_allclose(counts, 3 * np.diff(whole("cdf", np.arange(0, 11, 2))) + 0.8)


@pytest.mark.parametrize("likelihood", ["unbinned", "binned"])
def test_a_model_without_yields(build, likelihood):
    components = {"b": {"shape": "uniform"}, "a": {"shape": "gauss", "mu": 5, "sigma": 0.5, "fraction": "s"}}
    built = build(components, parameters={"s": {"value": 0.25}}, likelihood=likelihood)
    assert not built.loss.is_extended
    np.testing.assert_allclose(spectra(built.channels, {})[0].components["b"], 0.75 * 4 / 5)


def test_template_morphing(build):
    nominal, up, down = np.array([[10.0, 30.0], [30.0, 30.0], [4.0, 28.0]])
    variations = {"t": {"up": {"counts": list(up)}, "down": {"counts": list(down)}}}
    built = build({"a": template(list(nominal), factor="s", variations=variations)}, data={"counts": [9, 31]})
    # At 0.5 the smooth step is 203/256, and the area is already a plain power.
    share = 0.25 + 0.25 * (0.375 + 0.125 * 203 / 256)
    between = 40 * 1.5**0.5 * np.array([share, 1 - share])
    for t, expected in ((0, nominal), (1, up), (-1, down), (2, [67.5, 22.5]), (0.5, between)):
        np.testing.assert_allclose(spectra(built.channels, {"t": t})[0].total, expected)
    assert nll(built, t=1) - nll(built) == pytest.approx(
        0.5 - stats.poisson.logpmf([9, 31], up).sum() + stats.poisson.logpmf([9, 31], nominal).sum()
    )


def test_bin_errors_are_pyhfs_shapesys(build):
    background = template([50, 52], bin_errors={"type": "poisson", "sigma": [3, 7]})
    built = build({"signal": template([12, 11], factor="s"), "b": background}, data={"counts": [51, 48]})
    model = pyhf.simplemodels.uncorrelated_background([12, 11], [50, 52], [3, 7])
    data = [51, 48, *model.config.auxdata]
    theirs = model.logpdf([1, 1, 1], data)[0] - model.logpdf([0.3, 1.1, 0.8], data)[0]
    assert nll(built, s=0.3, b_bin1=1.1, b_bin2=0.8) - nll(built) == pytest.approx(theirs)


def test_every_kind_of_constraint(build):
    constraints = {
        "b": {"type": "poisson", "observed": 6, "scale": 2},
        "k": {"type": "lognormal", "median": 2, "kappa": 1.5},
        "uv": {
            "type": "correlated",
            "parameters": ["u", "v"],
            "mean": [1, 2],
            "sigma": [0.1, 0.2],
            "correlation": [[1, 0.5], [0.5, 1]],
        },
    }
    components = {"a": {"shape": "uniform", "yield": "s * k + b + u * v"}}
    built = build(components, data={"counts": 3}, constraints=constraints)

    def expected(b, k_theta, u, v):
        pair = stats.multivariate_normal.logpdf([u, v], [1, 2], [[0.01, 0.01], [0.01, 0.04]])
        return (
            k_theta**2 / 2 - pair - stats.poisson.logpmf([3, 6], [2 * 1.5**k_theta + b + u * v, 2 * b]).sum()
        )

    moved = {"b": 4, "k_theta": -1, "u": 1.1, "v": 1.7}
    assert nll(built, **moved) - nll(built) == pytest.approx(expected(**moved) - expected(3, 0, 1, 2))


def test_a_control_channel_equals_a_poisson_constraint(build):
    region = {"signal": template([1], factor="s"), "b": template([1], factor="b")}
    channels = {
        "search": {"data": {"counts": 3}, "components": region},
        "control": {"data": {"counts": 6}, "components": {"b": template([2], factor="b")}},
    }
    one = build(region, data={"counts": 3}, constraints={"b": {"type": "poisson", "observed": 6, "scale": 2}})
    two = build(None, data=None, channels=channels, parameters={"b": {"value": 3}})
    assert nll(one, s=5, b=2) - nll(one) == pytest.approx(nll(two, s=5, b=2) - nll(two))


def test_an_impossible_bin_is_named(build):
    components = {"signal": template([1, 0], factor="s"), "b": template([3, 0])}
    assert math.isfinite(nll(build(components, data={"counts": [3, 0]})))
    with pytest.raises(InputError, match=r"Bin 2 of 2 \(1 to 2\).* has 1 observed"):
        build(components, data={"counts": [3, 1]})
    only_signal = components | {"signal": template([1, 1], factor="s")}
    build(only_signal, data={"counts": [3, 1]}, parameters={"s": {"value": 0}})


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        ({"shape": "gauss", "mu": 5000, "sigma": 20}, "unit of the window"),
        ({"shape": "chebyshev", "coeffs": [2]}, "negative"),
    ],
)
def test_impossible_shapes_are_refused(build, shape, message):
    with pytest.raises(InputError, match=message):
        build({"a": shape | {"yield": "s"}})


def test_spectra_leave_the_parameters_alone_and_hide_blind_data():
    built = load(ROOT / "configs" / "sys.yaml", "blind=true", "data.file=absent.root")
    (spectrum,) = spectra(built.channels, {"s": -2.0, "N_b": 40.0})
    assert spectrum.counts is None
    assert np.trapezoid(spectrum.total, spectrum.x) / 5 == pytest.approx(38, rel=1e-5)
    assert float(built.poi.value()) == 5


LOSS = """
import numpy as np
import zfit

def make():
    x = zfit.Space("x", 0, 10)
    signal = zfit.pdf.Gauss(5, 0.5, x, extended=zfit.Parameter("s", 1), label="peak")
    flat = zfit.pdf.Uniform(0, 10, x, extended=zfit.Parameter("b", 3), label="flat")
    data = zfit.Data(np.array([1.0, 5.0]), obs=x)
    return zfit.loss.ExtendedUnbinnedNLL(zfit.pdf.SumPDF([signal, flat]), data)

def broken():
    return 1 / 0
"""


def test_a_loss_from_a_function(tmp_path):
    (tmp_path / "mine.py").write_text(LOSS)
    (path := tmp_path / "a.yaml").write_text("poi: s\nloss: mine.py:make\nobservable: {bins: 2}")
    (spectrum,) = spectra(load(path).channels, {"b": 6})
    assert (spectrum.counts, list(spectrum.components)) == ([1, 1], ["peak", "flat"])
    np.testing.assert_allclose(spectrum.components["flat"], 3)
    for override, message in [
        ("loss=mine.py:mak", "Did you mean 'make'"),
        ("loss=mine.py:broken", "line 13: ZeroDivisionError"),
        ("poi=S", "Did you mean 's'"),
        ("blind=true", "would read the observed events"),
        ("data.file=a.yaml", "would ignore the data file"),
    ]:
        with pytest.raises(InputError, match=message):
            load(path, override)


def test_bmumu_uses_every_event_once():
    built = load(ROOT / "configs" / "bmumu.yaml")
    assert sum(len(channel.observed) for channel in built.channels) == 161
    assert len(built.loss.get_params()) == 17


@pytest.mark.validation
def test_bmumu_has_the_q_of_roostats():
    built = load(ROOT / "configs" / "bmumu.yaml")
    minuit = zfit.minimize.Minuit(tol=1e-5, gradient=True)
    nuisances = [p for p in built.loss.get_params() if p is not built.poi]
    minuit.minimize(built.loss)
    best = float(built.loss.value(full=True))
    for line in (ROOT / "tests" / "reference" / "roostats_bmumu.jsonl").read_text().splitlines():
        point = json.loads(line)
        built.poi.assign(point["s"])
        minuit.minimize(built.loss, nuisances)
        # RooStats' Minuit stops within 1e-3 of the minimum in each of its two fits.
        q = 2 * (float(built.loss.value(full=True)) - best)
        assert q == pytest.approx(point["q_observed"], abs=4e-3)


@pytest.mark.parametrize("path", sorted(ROOT.glob("tests/configs/*.yaml")), ids=lambda path: path.stem)
def test_public_samples_give_a_model_that_resembles_them(shared, path):
    built = load(path)
    (channel,) = built.channels
    events = channel.observed.sum() if channel.is_binned else len(channel.observed)
    assert math.isfinite(nll(built))
    assert abs(float(channel.model.get_yield().value()) - events) < 3 * math.sqrt(events)
