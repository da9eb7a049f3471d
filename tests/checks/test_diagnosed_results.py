"""Diagnostics as a search gives them, and as folders keep them."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from counted import B, S, binned, uncertain
from diagnosed import EVERYTHING, HOSTILE, crowded_analysis

from cls_derivatives import InputError, load, merge, save
from cls_derivatives.results.diagnostics import Diagnostics
from cls_derivatives.search import Search
from cls_derivatives.toys.make import Workers


def rows(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_tables_json_and_load_hold_the_same_figures(tmp_path):
    analysis = crowded_analysis()
    save(analysis, tmp_path, plots=False)
    found, written = analysis.diagnostics, json.loads((tmp_path / "result.json").read_text())["diagnostics"]
    assert load(tmp_path).diagnostics == found
    assert written["impacts"]["statistical_limit"] == found.impacts.statistical_limit
    assert written["pulls"][0]["name"] == HOSTILE
    assert rows(tmp_path / "pulls.csv")[0]["name"] == "'" + HOSTILE
    for name, row, column, value in [
        ("impacts", 0, "shift_up_error", found.impacts.parameters[0].shift_up_error),
        ("statistical_limit", 0, "statistical_limit", found.impacts.statistical_limit),
        ("distributions", 3, "background_asymptotic", found.distributions[0].background.asymptotic[3]),
        ("bias", 1, "pull_width", found.bias[1].pull_width),
        ("goodness_of_fit", 0, "p_value", found.goodness_of_fit.p_value),
        ("injection", -1, "value", found.injection.signals_needed[1].value),
    ]:
        assert float(rows(tmp_path / f"{name}.csv")[row][column]) == pytest.approx(value)


def test_a_merge_keeps_them_from_whichever_job_has_them(tmp_path):
    plain = Search(["R"], 2000, folder=tmp_path / "a").run(uncertain(), 2, Workers(1))
    assert plain.diagnostics.pulls and plain.diagnostics.impacts is None
    search = replace(EVERYTHING, diagnostics=["bias"], inject=None)
    replace(search, folder=tmp_path / "b").run(uncertain(), 1, Workers(2))
    merge([tmp_path / "a", tmp_path / "b"], tmp_path / "both", write=lambda *_: None)
    # With other workers too, the figures are the same.
    alone = search.run(uncertain(), 1, Workers(1)).diagnostics
    merged = merge([tmp_path / "both"])
    assert alone.bias and replace(merged.diagnostics, warnings=[]) == alone
    assert sum("diagnostics are not pooled" in text for text in merged.all_warnings) == 1
    assert not merge([tmp_path / "b"]).diagnostics.warnings


def test_a_merge_keeps_the_warnings_of_the_diagnostics_that_it_keeps():
    made = crowded_analysis().diagnostics
    first = Diagnostics(bias=made.bias, warnings=["about the bias"])
    second = Diagnostics(goodness_of_fit=made.goodness_of_fit, warnings=["a poor fit"])
    merged = first.completed_by(second).completed_by(replace(second, warnings=["of a fit that is not shown"]))
    assert merged.warnings[:-1] == ["about the bias", "a poor fit"]
    assert not Diagnostics(made.pulls).completed_by(Diagnostics(made.pulls)).warnings


def test_a_blind_run_shows_nothing_observed():
    search = replace(EVERYTHING, diagnostics=["distributions", "goodness_of_fit"], inject=None)
    found = search.run(uncertain(blind=True), 1, Workers(1))
    (distribution,) = found.diagnostics.distributions
    assert distribution.observed is distribution.clsb is found.diagnostics.goodness_of_fit is None
    assert any("'goodness_of_fit' is left out" in text for text in found.all_warnings)


def test_a_poor_fit_is_a_warning():
    experiment = binned([S + B, B + 0.0, B + 0.0], [30, 5, 40], {"b": 20.0})
    found = Search(["R"], 4000, diagnostics="goodness_of_fit", diagnostic_toys=200).run(
        experiment, 1, Workers(1)
    )
    assert any("describes the data poorly" in text for text in found.all_warnings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"diagnostics": ["impact"]}, "any of distributions"),
        ({"inject": -1}, "from zero up"),
        ({"inject": np.nan}, "from zero up"),
        ({"inject": "5"}, "from zero up"),
        ({"diagnostic_toys": 10**9}, "2,000,000"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        Search(**options)
