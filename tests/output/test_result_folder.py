import csv
import errno
import json
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from cls_derivatives import Analysis, InputError, Result, StorageError, count, load, save
from cls_derivatives.commands.cli.common import finish
from cls_derivatives.output.summary import measured
from cls_derivatives.results.analysis import FitSummary
from cls_derivatives.results.curves.curve import Curve, Curves
from cls_derivatives.results.result import CrossCheck, Limit


@pytest.fixture(scope="module")
def result():
    return count(3, 3)


def document(folder):
    return json.loads((folder / "result.json").read_text(), parse_constant=pytest.fail)


def test_the_files_hold_the_numbers(result, tmp_path):
    save(result, tmp_path, plots=False)
    found = document(tmp_path)["results"]["count"]
    limits = {(x["estimator"], x["cl"]): x["value"] for x in found["limits"]}
    assert len(found["limits"]) == 4 and limits["cls", 0.95] == pytest.approx(5.39545)
    rows = list(csv.DictReader((tmp_path / found["table"]).read_text().splitlines()))
    assert len(rows) >= 200
    assert (rows[0]["s"], rows[0]["phi"], rows[0]["chi2_delta"]) == ("-3", "", "inf")
    assert float(next(row for row in rows if row["s"] == "2")["phi"]) == pytest.approx(0.216883, abs=1e-6)


def test_load_gives_back_the_same(tmp_path):
    toys = count(1, 0.5, toys=2000)
    toys.replicas = toys.replicas[:10]
    toys.cross_checks["other"] = CrossCheck("Other", np.arange(3.0), np.ones(3), [Limit("x", 0.9, 1.0, 0.1)])
    analysis = Analysis(
        {"R": toys}, "Title", ["note"], FitSummary({"s": (1.0, None)}), {"total": 5}, {"seed": 1}
    )
    save(analysis, tmp_path, plots=False)
    back = load(tmp_path)
    for name, column in toys.table().items():
        np.testing.assert_array_equal(back["R"].table()[name], column)
    assert back["R"].limits() == toys.limits()
    assert back["R"].cross_checks["other"].limits == toys.cross_checks["other"].limits
    assert (back.title, back.warnings, back.fit, back.toys) == ("Title", ["note"], analysis.fit, {"total": 5})


def test_a_stored_folder_of_format_one_opens():
    stored = load(Path(__file__).parent / "format1")["count"]
    assert stored.limit().value == pytest.approx(-np.log(0.05))
    assert stored.limit().error == pytest.approx(0.03, rel=0.01)


def test_a_limit_that_is_not_reached_is_null(tmp_path):
    save(Result(Curves(cls=Curve([0, 1, 2.5], [0, 1, 2.5]))), tmp_path, plots=False)
    found = document(tmp_path)
    assert [x["value"] for x in found["results"]["result"]["limits"]] == [pytest.approx(np.log(10)), None]
    assert "upper end" in found["warnings"][0]


def test_stale_files_go_and_other_files_stay(result, tmp_path):
    save(Analysis({"Q": result, "q": result, "../x": result}), tmp_path, plots=False)
    assert [x["table"] for x in document(tmp_path)["results"].values()] == ["Q.csv", "q_2.csv", "x.csv"]
    for name in ("toys.clstoys", "count.csv"):
        (tmp_path / name).write_text("mine")
    save(result, tmp_path, plots=False)
    kept = {path.name for path in tmp_path.iterdir()} - {
        "result.json",
        "report.html",
        "curves.npz",
        "count.csv",
    }
    assert kept == {"toys.clstoys", "count.csv.kept1", "chi2.csv"}


def test_a_full_disk_leaves_the_earlier_result(result, tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    save(result, tmp_path, plots=False)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(StorageError, match="No space"):
        save(count(0, 0), tmp_path, plots=False)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_what_cannot_be_loaded_is_refused(result, tmp_path):
    with pytest.raises(InputError, match="no result folder"):
        load(tmp_path)
    save(result, tmp_path, plots=False)
    (tmp_path / "curves.npz").write_bytes(b"cut")
    with pytest.raises(InputError, match="damaged"):
        load(tmp_path)
    (tmp_path / "result.json").write_text('{"format": 2}')
    with pytest.raises(InputError, match="format 2"):
        load(tmp_path)


def test_summary_and_report(result, tmp_path, capsys):
    details = {"interpolated_limits": [{"estimator": "cls", "cl": 0.95, "value": 5.41}]}
    noted = replace(result, warnings=["<b>careful</b>"], details=details)
    finish(Analysis({"R": noted}, warnings=noted.warnings), tmp_path, plots=False)
    out, err = capsys.readouterr()
    assert "5.3954  [interpolated: 5.41]" in out and err.count("careful") == 1
    assert "&lt;b&gt;careful" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_rounding():
    assert measured(19.3141, 0.0213) == "19.314 ± 0.021"
    assert measured(1.0791e-9, 3.2e-12) == "(1.0791 ± 0.0032)e-9"
    assert measured(1001646.4, 0) == "1001646"


def test_counting_and_output_stay_light(tmp_path):
    script = f"""
import sys, typer
from cls_derivatives.commands.cli.counting import count
assert "scipy" not in sys.modules
app = typer.Typer()
app.command()(count)
app(["--observed", "1", "--background", "0.5", "--out", {str(tmp_path)!r}], standalone_mode=False)
assert not {{"tensorflow", "llvmlite", "zfit"}} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert "4.3581" in done.stdout
    assert (tmp_path / "densities.pdf").read_bytes().startswith(b"%PDF")
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count("data:image/png") == 5
