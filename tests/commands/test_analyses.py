"""Whole analyses from their configs, and the commands that run them."""

import csv
import json
import subprocess
import sys

import numpy as np
import pytest
import uproot
from zfit_models import CONFIGS, TESTS, within

import cls_derivatives
from cls_derivatives import run
from cls_derivatives.cli import main
from cls_derivatives.toys.store import FILE_NAME, ToyFile


def command(*arguments):
    with pytest.raises(SystemExit) as stop:
        main([str(argument) for argument in arguments])
    return stop.value.code


def test_public_interface():
    assert set(cls_derivatives.__all__) >= {
        *("Analysis", "AsymmetricConstraint", "Chi2", "Likelihood", "export"),
        *("ClsError", "ClsWarning", "ConfidenceInterval", "Discovery"),
        *("FitError", "FrequentistCalculator", "InputError", "POI", "POIarray", "PoissonConstraint"),
        *("Posterior", "Precision", "RangeError", "Result", "SlowModelWarning", "StorageError", "UpperLimit"),
        *("combine", "count", "coverage", "derive", "load", "merge", "run", "save", "stored_toys"),
    }
    assert all(callable(getattr(cls_derivatives, name)) for name in cls_derivatives.__all__)


def test_the_main_job_and_remaking_it_without_the_model(tmp_path, capsys):
    out, again = tmp_path / "out", tmp_path / "again"
    assert (
        command(
            "run",
            CONFIGS / "sys.yaml",
            "--toys",
            20_000,
            "--seed",
            5,
            "--out",
            out,
            "--set",
            "cross_checks=[profile]",
        )
        == 0
    )
    assert "CLs upper limit, 95%" in capsys.readouterr().out
    document = json.loads((out / "result.json").read_text())
    entry = document["results"]["R"]
    limit = next(x for x in entry["limits"] if (x["estimator"], x["cl"]) == ("cls", 0.95))
    assert within(limit["value"], 24.61, limit["error"], 0.1)
    assert document["provenance"]["seed"] == 5
    rows = list(csv.DictReader((out / entry["table"]).read_text(encoding="utf-8").splitlines()))
    assert len(rows) >= 200
    assert rows[0]["phi"] == ""
    assert float(rows[0]["s"]) < -13
    assert float(rows[len(rows) // 2]["profile"]) > 0
    assert len(cls_derivatives.stored_toys(out)["R"]) == 20_000

    script = "import sys, cls_derivatives as c; c.merge(*sys.argv[1:]); assert 'zfit' not in sys.modules"
    subprocess.run([sys.executable, "-c", script, out, again], check=True)
    assert (again / "R.csv").read_text(encoding="utf-8") == (out / "R.csv").read_text(encoding="utf-8")
    assert {path.name for path in again.iterdir()} == {path.name for path in out.iterdir()}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--set", "ensembel=hybrid"], "ensemble"),
        (["--set", "constraints.M.sigma=-1"], "constraints.M"),
        (["--data", "absent.root"], "absent.root"),
        (["--set", "data.tree=Decay"], "DecayTree"),
        (["--set", "data.branch=B_m"], "B_M"),
        (["--set", "data.branch=B_M/1000"], "GeV"),
        (["--toys", "0"], "number of toys"),
        (["--seed", "-1"], "seed"),
        (["--workers", "0"], "workers"),
    ],
)
def test_bad_input_ends_before_any_toy(tmp_path, capsys, arguments, words):
    assert command("run", CONFIGS / "sys.yaml", "--out", tmp_path, *arguments) == 2
    message = capsys.readouterr().err
    assert words in message
    assert "Traceback" not in message
    assert not list(tmp_path.glob("*.clstoys"))


def test_a_bound_ends_the_run_with_its_toys_kept(tmp_path, capsys):
    assert (
        command(
            "run", CONFIGS / "counting.yaml", "--out", tmp_path, "--toys", 5000, "--set", "parameters.s.max=3"
        )
        == 2
    )
    assert "'s' is bounded at 3" in capsys.readouterr().err
    assert len(cls_derivatives.stored_toys(tmp_path)["R"]) == 5000
    assert not (tmp_path / "result.json").exists()


def test_no_events_in_the_window(tmp_path):
    with uproot.recreate(tmp_path / "empty.root") as file:
        file["DecayTree"] = {"B_M": np.array([5200.0, 5500.0])}
    analysis = run(CONFIGS / "nosys.yaml", data=tmp_path / "empty.root", toys=50_000)
    assert any("no event" in text.lower() or "none of" in text.lower() for text in analysis.all_warnings)
    limit = analysis["R"].limit()
    assert within(limit.value, 2.996, limit.error)
    assert limit.error < 0.1


@pytest.mark.parametrize("ensemble", [pytest.param("hybrid", marks=pytest.mark.validation), "frequentist"])
def test_a_blind_analysis_never_opens_the_data(tmp_path, ensemble):
    keys = ["blind=true", "data.file=absent.root", f"ensemble={ensemble}", "cross_checks=[asymptotic]"]
    # The asymptotic formulae know nothing of a constraint's skew.
    symmetric = ["constraints.N_b={type: gaussian, mean: 30, sigma: 5}"]
    keys += symmetric
    result = run(CONFIGS / "sys.yaml", tmp_path, toys=40_000, overrides=keys)["R"]
    assert (result.limits(), result.p0, result.mode) == ([], None, None)
    median = result.limit(band=0)
    if ensemble == "hybrid":
        # Hybrid toys do not depend on the data, so neither does their expected limit.
        seen = run(CONFIGS / "sys.yaml", toys=40_000, seed=2, overrides=symmetric)["R"].limit(band=0)
        assert within(median.value, seen.value, median.error, seen.error)
    else:
        formula = next(x for x in result.cross_checks["asymptotic"].limits if (x.cl, x.band) == (0.95, 0))
        assert median.value == pytest.approx(formula.value, rel=0.1)


@pytest.mark.validation
def test_rare_decay_agrees_with_roostats():
    analysis = run(CONFIGS / "bmumu.yaml", toys=20_000)
    assert (analysis.toys["engine"], analysis.toys["failed"]) == ("compiled", 0)
    assert len(analysis.fit.parameters) > 15
    for line in (TESTS / "reference" / "roostats_bmumu.jsonl").read_text().splitlines():
        row = json.loads(line)
        for name in ("clsb", "clb"):
            ours, theirs = getattr(analysis["qtilde"], name), row[name]
            assert within(
                ours(row["s"]), theirs, ours.error(row["s"]), np.sqrt(theirs * (1 - theirs) / row["toys"])
            )


def test_templates_agree_with_combine(shared):
    analysis = run(TESTS / "configs" / "combine_templates.yaml", toys=30_000)
    limit = analysis["qtilde"].limit()
    assert within(limit.value, 0.332, limit.error, 0.014)
    assert analysis.toys["retried"] < 30


@pytest.mark.validation
def test_ten_thousand_events_agree_with_the_asymptotic_limit(shared):
    config = TESTS / "configs" / "diphoton.yaml"
    result = run(config, toys=40_000, overrides=["cross_checks=[asymptotic]"])["qtilde"]
    for formula in result.cross_checks["asymptotic"].limits:
        if formula.cl == 0.95 and formula.band in (None, 0):
            limit = result.limit(band=formula.band)
            print(f"toys {limit.value:.2f} ± {limit.error:.2f}, asymptotic {formula.value:.2f}")
            # The formulae are off by a relative 1/√N, with about a thousand events under the peak.
            assert abs(limit.value - formula.value) < 3 * limit.error + formula.value / np.sqrt(1000)


@pytest.mark.parametrize(
    "name",
    [
        "dimuon_rntuple",
        "four_muons",
        pytest.param("z_flat_tree", marks=pytest.mark.validation),
        pytest.param("z_jagged_tree", marks=pytest.mark.validation),
    ],
)
def test_public_samples_feed_a_run(shared, tmp_path, name):
    config, toys = TESTS / "configs" / f"{name}.yaml", 4000
    analysis = run(config, tmp_path, toys=toys, write=lambda *_: None)
    assert (analysis.toys["engine"], analysis.toys["failed"]) == ("compiled", 0)
    # The weights must agree with plain counting where a fifth of the toys pass.
    result, made = analysis["R"], cls_derivatives.stored_toys(tmp_path)
    stored = ToyFile.open(tmp_path / FILE_NAME).plan
    s = stored.s[np.argmin(np.abs(result.clsb(stored.s) - 0.2))]
    passing = made["R"][made["s"] == s] <= stored.observed["R"][1, 0]
    assert within(passing.mean(), result.clsb(s), np.sqrt(0.2 * 0.8 / len(passing)))
    assert result.limit().error < 0.03 * result.limit().value
