"""Joint fits of models of any kinds, against calculations that share no code with the package."""

import json
from pathlib import Path

import numpy as np
import pytest
import uproot
import yaml
from scipy.optimize import minimize
from scipy.stats import norm

import cls_derivatives as cd
from cls_derivatives.commands.loading import load_model
from cls_derivatives.commands.settings import read_config
from cls_derivatives.models.published import read_model

CARD = """bin B
observation 57
bin B B
process s b
process 0 1
rate 12 50
theory lnN 1.25 -
lumi lnN - 1.1
fakes lnN - 1.05
"""
SIMPLIFIED = {
    "data": [7, 3],
    "background_yields": [5, 4],
    "signal_yields": [2, 1],
    "absolute_uncertainties": [1, 1],
}
EVENTS = np.r_[np.random.default_rng(5).uniform(0, 10, 60), 4.8, 5.0, 5.1, 5.3]
PEAK = {
    "poi": "mu",
    "observable": {"name": "x", "range": [0, 10]},
    "data": {"file": "events.root"},
    "components": {
        "signal": {"shape": "gauss", "mu": 5, "sigma": "width", "yield": "4 * mu * theory"},
        "flat": {"shape": "uniform", "yield": "n_b"},
    },
    "parameters": {"mu": {"value": 1}, "n_b": {"value": 60}},
    "constraints": {
        "theory": {"type": "lognormal", "median": 1, "kappa": 1.25},
        "width": {"type": "gaussian", "mean": 0.3, "sigma": 0.02},
    },
}
QUIET = {"workers": 1, "write": lambda *_: None}


def workspace(*further, settings=()):
    def normsys(name, kappa):
        return {"name": name, "type": "normsys", "data": {"hi": kappa, "lo": 1 / kappa}}

    strength = {"name": "mu", "type": "normfactor", "data": None}
    samples = [
        {"name": "s", "data": [20.0], "modifiers": [strength, normsys("theory", 1.25)]},
        {"name": "b", "data": [100.0], "modifiers": [normsys("lumi", 1.1), *further]},
    ]
    return {
        "channels": [{"name": "A", "samples": samples}],
        "observations": [{"name": "A", "data": [102]}],
        "measurements": [{"name": "m", "config": {"poi": "mu", "parameters": list(settings)}}],
        "version": "1.0.0",
    }


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "atlas.json").write_text(json.dumps(workspace()))
    (tmp_path / "cms.txt").write_text(CARD)
    (tmp_path / "lhcb.yaml").write_text(yaml.safe_dump(PEAK))
    with uproot.recreate(tmp_path / "events.root") as file:
        file.mktree("t", {"x": float}).extend({"x": EVENTS})
    return tmp_path


def experiment(given, *overrides):
    return load_model(read_config(given, overrides, None)).experiment


def profile(given, s):
    record = experiment(given).fit(s).record
    return record.profile[0] - record.nll_best[0]


def asymptotic_limit(analysis):
    return next(
        x.value
        for x in analysis["qtilde"].cross_checks["asymptotic"].limits
        if (x.cl, x.band) == (0.95, None)
    )


def agree(one, other):
    return abs(one.value - other.value) < 3 * np.hypot(one.error, other.error)


def test_case_53_a_workspace_and_a_card_share_their_systematics(folder):
    joint = cd.run(["atlas.json", "cms.txt"], "out", toys=5000, **QUIET)
    assert asymptotic_limit(joint) == pytest.approx(1.526, abs=1e-3)
    assert "share these parameters by name: theory, lumi." in " ".join(joint.warnings)
    assert [one.channel for one in joint.fit.spectra] == ["atlas: A", "cms: B"]
    assert (
        cd.run(["atlas.json", "cms.txt"], "out", toys=5000, **QUIET)["qtilde"].limit()
        == joint["qtilde"].limit()
    )

    entries = [{"file": "atlas.json", "rename": {"theory": "a", "lumi": "b"}}, {"file": "cms.txt"}]
    assert asymptotic_limit(cd.run({"models": entries}, toys=2000, **QUIET)) == pytest.approx(1.321, abs=1e-3)


def test_a_workspace_a_card_and_an_unbinned_config_have_the_right_profile(folder):
    def nll(mu, theory, lumi, fakes, n_b, width):
        strength = mu * 1.25**theory
        means = np.array(
            [20 * strength + 100 * 1.1**lumi, 0.8 * 12 * strength + 50 * 1.1**lumi * 1.05**fakes]
        )
        density = 4 * strength * norm.pdf(EVENTS, 5, 0.3 + 0.02 * width) + n_b / 10
        counts = np.sum(means - [102, 57] * np.log(means))
        return (
            counts
            + 4 * strength
            + n_b
            - np.log(density).sum()
            + (theory**2 + lumi**2 + fakes**2 + width**2) / 2
        )

    def lowest(function, start):
        return minimize(function, start, method="BFGS", options={"gtol": 1e-6}).fun

    s, start = [0.0, 0.5, 1.5, 3.0], [0, 0, 0, 60, 0]
    best = lowest(lambda x: nll(*x), [1, *start])
    exact = [lowest(lambda x, mu=mu: nll(mu, *x), start) - best for mu in s]
    entries = [{"file": "atlas.json"}, {"file": "cms.txt", "scale": 0.8}, {"file": "lhcb.yaml"}]
    # pyhf's polynomial differs from the exponential by 1e-7.
    assert profile({"models": entries}, s) == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize("ensemble", ["frequentist", pytest.param("hybrid", marks=pytest.mark.validation)])
def test_toys_of_a_config_and_a_card_are_those_of_one_model(folder, ensemble):
    """A peak as flat as its background makes the events one count, which a card can hold too."""
    flat = PEAK | {
        "components": {
            "signal": {"shape": "uniform", "yield": "9 * mu * theory"},
            "flat": {"shape": "uniform", "yield": "60 * lumi"},
        },
        "parameters": {"mu": {"value": 1}},
        "constraints": {
            name: {"type": "lognormal", "median": 1, "kappa": k}
            for name, k in (("theory", 1.25), ("lumi", 1.1))
        },
    }
    (folder / "both.txt").write_text(
        "bin B C\nobservation 57 64\nbin B B C C\nprocess s b s b\nprocess 0 1 0 1\nrate 12 50 9 60\n"
        "theory lnN 1.25 - 1.25 -\nlumi lnN - 1.1 - 1.1\nfakes lnN - 1.05 - -\n"
    )
    options = QUIET | {"toys": 20_000, "overrides": [f"ensemble={ensemble}"]}
    joint, whole = cd.run([flat, "cms.txt"], **options), cd.run("both.txt", seed=2, **options)
    assert joint.toys["failed"] == 0
    for band in (None, 0):
        assert agree(joint["qtilde"].limit(band=band), whole["qtilde"].limit(band=band))


def test_free_parameters_and_those_of_bins_stay_apart_unless_renamed(folder):
    free = {"name": "k", "type": "normfactor", "data": None}
    stat = {"name": "stat", "type": "staterror", "data": [5.0]}
    for name, count in (("a", 102), ("b", 90)):
        model = workspace(free, stat) | {"observations": [{"name": "A", "data": [count]}]}
        (folder / f"{name}.json").write_text(json.dumps(model))
    (folder / "s.json").write_text(json.dumps(SIMPLIFIED))

    def names(**keys):
        entries = [{"file": "a.json", **keys}, {"file": "b.json"}, {"file": "s.json"}]
        return set(load_model(read_config({"models": entries}, [], None)).likelihood.parameters.names)

    common = {"mu", "theory", "lumi", "stat[0]@a", "stat[0]@b", "background[0]", "background[1]"}
    assert names() == common | {"k@a", "k@b"}
    assert names(rename={"k": "k"}) == common | {"k"}


def test_models_whose_numbered_names_would_clash_keep_their_free_parameters(folder):
    files = ["a.txt", "a.card", "a_1.txt"]
    for name in files:
        (folder / name).write_text(CARD + "k rateParam B b 1\n")
    names = load_model(read_config(files, [], None)).likelihood.parameters.names
    assert [name for name in names if name.startswith("k")] == ["k@a_1", "k@a_2", "k@a_1_3"]


def test_a_free_parameter_takes_the_constraint_that_it_is_renamed_to(folder):
    plain = CARD.partition("theory")[0]
    (folder / "free.txt").write_text(plain + "j rateParam B b 1\n")
    (folder / "measured.txt").write_text(plain.replace("57", "45") + "k rateParam B b 1\nk param 1 0.2\n")

    def nll(k, mu):
        return 2 * (12 * mu + 50 * k[0]) - (57 + 45) * np.log(12 * mu + 50 * k[0]) + (k[0] - 1) ** 2 / 0.08

    s = [0.0, 1.0, 3.0]
    exact = np.array([minimize(nll, [1.0], (mu,), bounds=[(0.1, 2)], tol=1e-12).fun for mu in s])
    found = profile({"models": [{"file": "free.txt", "rename": {"j": "k"}}, {"file": "measured.txt"}]}, s)
    assert found - found[0] == pytest.approx(exact - exact[0], abs=1e-6)

    with pytest.raises(cd.InputError, match="'j' of free starts at 1, but would become a parameter of cms"):
        experiment({"models": [{"file": "free.txt", "rename": {"j": "lumi"}}, {"file": "cms.txt"}]})


def test_inputs_that_hold_arrays_can_be_joined(folder):
    lists = [SIMPLIFIED, SIMPLIFIED | {"data": [4, 6]}]
    arrays = [{key: np.array(value) for key, value in one.items()} for one in lists]
    likelihoods = [load_model(read_config(one, [], None)).likelihood for one in lists]
    s = [0.0, 1.0, 2.0]
    apart = sum(profile(one, s) for one in lists)
    for given in (arrays, likelihoods):
        found = profile(given, s)
        assert found - found[0] == pytest.approx(apart - apart[0], abs=1e-6)


def test_the_provenance_names_the_files_that_joined_configs_read(folder):
    (folder / "outer.yaml").write_text("models: [{file: lhcb.yaml}, {file: cms.txt}]\n")
    model = load_model(read_config(["atlas.json", "outer.yaml"], [], None))
    assert model.likelihood.poi == "mu"
    names = [Path(file["path"]).name for file in model.metadata.provenance["files"]]
    assert names == ["atlas.json", "outer.yaml", "lhcb.yaml", "cms.txt", "events.root"]


def test_likelihoods_can_be_added_and_parameters_fixed(folder):
    a, b = (load_model(read_config(name, [], None)).likelihood for name in ("atlas.json", "cms.txt"))
    s = [0.0, 1.0, 2.0]
    assert profile(a + b, s) == pytest.approx(profile(["atlas.json", "cms.txt"], s), abs=1e-8)
    means = np.outer(s, [20, 12]) + np.array([100 * 1.1, 50 * 1.1])
    exact = np.sum(means - [102, 57] * np.log(means), axis=1)
    found = profile((a + b).fixing({"theory": 0.0, "lumi": 1.0, "fakes": 0.0}), s)
    assert found - found[0] == pytest.approx(exact - exact[0], abs=1e-8)


def test_a_dict_and_a_model_that_was_read_are_as_good_as_the_file(folder):
    limits = [
        cd.run(one, toys=2000, **QUIET)["qtilde"].limit()
        for one in ("atlas.json", workspace(), read_model("atlas.json"))
    ]
    assert limits[0] == limits[1] == limits[2]
    arrays = {key: np.array(value) for key, value in SIMPLIFIED.items()}
    assert profile(arrays, [1.0]) == profile(SIMPLIFIED, [1.0])


def test_one_blind_model_blinds_all(folder):
    (folder / "blind.yaml").write_text("model: {file: cms.txt}\nblind: true\n")
    joint = experiment(["atlas.json", "blind.yaml"])
    assert joint.blind and not any(counts.any() for counts, _ in joint.likelihood.datasets)
    assert all(one.counts is None for one in joint.likelihood.spectra(joint.best_fit))


def test_several_masses_are_scanned_for_the_card(folder):
    scan = cd.run(["atlas.json", "cms.txt"], mass=[120, 125], toys=2000, **QUIET)
    assert scan.table["mass"].tolist() == [120, 125] and np.isfinite(scan.table["observed"]).all()


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        (
            [workspace(settings=[{"name": "lumi", "auxdata": [0.5]}]), "cms.txt"],
            {},
            "'lumi' is a Gaussian, 0.5 ± 1 in model 1, but a Gaussian, 0 ± 1 in cms",
        ),
        (["cms.txt", "cms.txt"], {}, "given twice"),
        ({"models": [{"file": "cms.txt"}, {"file": "./cms.txt"}]}, {}, "given twice"),
        (["atlas.json", "cms.txt"], {"overrides": ["poi=fakes"]}, "it is a nuisance parameter of cms"),
        (
            {"models": [{"file": "atlas.json"}, {"file": "cms.txt", "rename": {"fakes": "mu"}}]},
            {},
            "'fakes' of cms cannot become 'mu'",
        ),
        (
            {"models": [{"file": "atlas.json"}, {"file": "cms.txt", "rename": {"r": "r_cms"}}]},
            {},
            "'r' of cms cannot become 'r_cms'",
        ),
        (
            {"models": [{"file": "cms.txt", "rename": {"lumy": "x"}}]},
            {},
            "no parameter 'lumy'. Did you mean 'lumi'",
        ),
        ({"models": [{"file": "cms.txt", "rename": {"lumi": "fakes"}}]}, {}, "two parameters of cms"),
        ({"models": [{"file": "loop.yaml"}]}, {}, "includes itself"),
        (["atlas.json", workspace()], {"patch": "p.json"}, "there are several"),
        (["atlas.json", SIMPLIFIED], {"mass": 125}, "--mass applies to a Combine datacard"),
        ("atlas.json", {"out": "cms.txt"}, "give them as one list"),
        (42, {}, "Give a config or a published model"),
        ([], {}, "Give a config or a published model"),
    ],
)
def test_bad_input_is_named(folder, given, options, message):
    (folder / "loop.yaml").write_text("models: [{file: loop.yaml}, {file: loop.yaml, scale: 2}]\n")
    with pytest.raises(cd.InputError, match=message):
        cd.run(given, toys=100, **options, **QUIET)
