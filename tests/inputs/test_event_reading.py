import hashlib
import json
from pathlib import Path

import awkward as ak
import hist
import numpy as np
import pytest
import uproot
from hypothesis import given
from hypothesis import strategies as st

from cls_derivatives.errors import InputError
from cls_derivatives.inputs.config import load_config
from cls_derivatives.inputs.config.expression import Expression
from cls_derivatives.inputs.events import read_inputs, trees
from cls_derivatives.inputs.events.columns import evaluate

ROOT = Path(__file__).parents[2]
BRANCHES = {
    "m": np.array([1, 2, 3, 4, 20, np.nan], dtype=np.float32),
    "flags": np.array([0, 1, 4, 5, 4, 4], dtype=np.uint8),
    "good": np.array([True, False, True, False, True, True]),
    "pt": ak.Array([[], [1.0], [2.0, 7.0], [3.0, 5.0, 8.0], [], [6.0]]),
    "pair": np.arange(12.0).reshape(6, 2),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("events")
    counts = hist.Hist.new.Reg(10, 0, 10).Double().fill([0.5, 2.5, 2.6, 3.5, 9.5, 11])
    for name in ("a.root", "b.root"):
        with uproot.recreate(folder / name) as file:
            file.mktree("deep/er/tree", {k: ak.type(v).content for k, v in BRANCHES.items()}).extend(BRANCHES)
            file.mkrntuple("ntuple", ak.Array(BRANCHES))
            file.mktree("empty", {"m": "float64"})
            file["deep/counts"], file["scaled"] = counts, counts * 0.3
    (folder / "short.root").write_bytes((folder / "a.root").read_bytes()[:700])
    return folder


def read(folder, data, *overrides):
    config = {
        "poi": "s",
        "data": {"file": "a.root"} | ({} if "histogram" in data else {"tree": "deep/er/tree"}) | data,
        "observable": {"name": "m", "range": [0, 10]},
        "components": {"signal": {"shape": "uniform", "yield": "s"}},
        "parameters": {"s": {"value": 1}},
    }
    (folder / "config.yaml").write_text(json.dumps(config))
    return read_inputs(load_config(folder / "config.yaml", overrides))


def observed(*arguments):
    return read(*arguments).channels["main"].observed.tolist()


@pytest.mark.parametrize("tree", ["deep/er/tree", "ntuple"])
@pytest.mark.parametrize(
    ("data", "expected"),
    [
        ({}, [1, 2, 3, 4]),
        ({"cut": "m > 1 && !(m == 3) || flags == 0"}, [1, 2, 4]),
        ({"cut": "(m > 1) & ~(m == 3) | (flags == 0)"}, [1, 2, 4]),
        ({"cut": "1 < m < 4 and not good"}, [2]),
        ({"cut": "(flags & 4) != 0"}, [3, 4]),
        ({"cut": "!flags"}, [1]),
        ({"cut": "flags - 2 < 0"}, [1, 2]),
        ({"cut": "TMath::Abs(m - 3) < 2^0.5"}, [2, 3, 4]),
        ({"cut": "pt[1] != 7"}, [4]),
        ({"cut": "count(pt) < 2 || pt[1] > 6"}, [1, 2, 3]),
        ({"cut": "Sum$(pt > 2) >= 2"}, [4]),
        # Case 50: the meanings of TTree::Draw.
        ({"cut": "Max$(pt) < 5"}, [1, 2]),
        ({"cut": "Min$(pt) < 2"}, [1, 2]),
        ({"cut": "max(pt) < 5"}, [2]),
        ({"cut": "(m + 0.5) % 2 == 1"}, [1, 3]),
        ({"cut": "(0.5 - m) % 2.5 == -1"}, [2, 4]),
        ({"cut": "fmod(m, 2.5) == 0.5"}, [3]),
        ({"cut": "m / flags < 0.9"}, [1, 3, 4]),
        ({"cut": "Sum$(1 / (pt - 2)) < 0.5"}, [1, 2, 3]),
        ({"cut": "sqrt(m - 3) > 0.5"}, [1, 2, 4]),
        ({"cut": "TMath::Sqrt(m - 3) > 0.5"}, [4]),
        ({"cut": "log(m - 2) > -1 && acos(m) < 1 / 2"}, [1, 2, 3, 4]),
        ({"cut": "log(pt[1] - 7) == 0"}, [3, 4]),
        ({"cut": "any(pt > 6) & good"}, [3]),
        ({"branch": "flags / 2", "cut": "good"}, [0, 2, 2, 2]),
        ({"branch": "pt", "cut": "m > 2 && pt < 8"}, [2, 7, 3, 5]),
        ({"branch": "pt[-1]"}, [1, 7, 8, 6]),
        ({"branch": "pt[pt > 4][0]"}, [7, 5, 6]),
        ({"branch": "max(pt)", "cut": "1"}, [1, 7, 8, 6]),
        ({"branch": "pair[1]"}, [1, 3, 5, 7, 9]),
        ({"unit_factor": 2.5, "cut": "m > 1"}, [5, 7.5]),
        ({"file": "[ab].root"}, [1, 2, 3, 4] * 2),
    ],
)
def test_selections(folder, monkeypatch, tree, data, expected):
    monkeypatch.setattr(trees, "CHUNK", 8)
    assert observed(folder, {"tree": tree} | data) == expected


@pytest.mark.parametrize(
    ("cut", "note"),
    [
        ("m / flags < 0.9", "For 1 entries"),
        ("flags > 0 && m / flags < 0.9", None),
        ("(m > 1) * m / 8", "would take for weights"),
        ("flags & 4", None),
    ],
)
def test_case_50_notes_where_conventions_decide(folder, cut, note):
    notes = [text for text in read(folder, {"cut": cut}).warnings if "TTree::Draw" in text]
    assert [note in text for text in notes] == ([True] if note else [])


@pytest.mark.parametrize(("cut", "expected"), [("Max$(pt)<30", [1, 2, 3, 5.5]), ("m%2==1", [1, 3, 5.5])])
def test_case_50_cuts_select_what_ttree_draw_does(shared, folder, cut, expected):
    path = shared.parent / "cases" / "empty_lists.root"
    assert observed(folder, {"file": str(path), "tree": "t", "cut": cut}) == expected


def test_roots_reductions_take_a_whole_row():
    nested = ak.Array([[[1.0], [2.0, 4.0]], [[], []], []])
    for text, wanted in ("Sum$(x)", [7, 0, 0]), ("Max$(x)", [4, 0, 0]), ("Length$(x)", [3, 0, 0]):
        assert ak.to_list(evaluate(Expression(text), {"x": nested}, 3)) == wanted


def test_every_event_is_accounted_for(folder):
    inputs = read(folder, {"cut": "good"})
    assert inputs.provenance["events"]["data"] == {
        "read": 6,
        "cut": 2,
        "nan": 1,
        "out_of_range": 1,
        "selected": 2,
    }
    assert (
        inputs.provenance["files"][0]["sha256"]
        == hashlib.sha256((folder / "a.root").read_bytes()).hexdigest()
    )
    assert "1 values" in inputs.warnings[0]
    assert "share a row" in read(folder, {"branch": "pt"}).warnings[0]


def test_an_empty_window_is_valid(folder):
    inputs = read(folder, {}, "observable.range=[5, 10]")
    assert len(inputs.channels["main"].observed) == 0
    assert "5 lie outside" in inputs.warnings[0]
    assert read(folder, {"tree": "empty"}).warnings == []


def test_a_blind_analysis_opens_no_data(folder):
    inputs = read(folder, {"file": "absent.root"}, "blind=true")
    assert inputs.channels["main"].observed is None
    assert inputs.provenance == {"files": [], "events": {}}


def test_histograms_are_added_cropped_and_rebinned(folder):
    data = {"file": ["a.root", "b.root"], "histogram": "deep/counts"}
    assert observed(folder, data) == [2, 0, 4, 2, 0, 0, 0, 0, 0, 2]
    assert observed(folder, data, "observable.range=[2, 8]", "observable.bins=3") == [6, 0, 0]
    assert observed(folder, {}, "likelihood=binned", "observable.bins=[0, 2, 10]") == [1, 3]


@pytest.mark.parametrize(
    ("data", "overrides", "message"),
    [
        ({"file": "aa.root"}, [], "Did you mean 'a.root'"),
        ({"file": ["a.root", "[ab].root"]}, [], "listed twice"),
        ({"file": "config.yaml"}, [], "not a ROOT file"),
        ({"file": "short.root"}, [], "truncated or damaged"),
        ({"tree": "deep/tree"}, [], "Did you mean 'deep/er/tree'"),
        ({"tree": None}, [], "several trees"),
        ({"tree": "scaled"}, [], "is a TH1D, not a tree"),
        ({"cut": "M > 1"}, [], "no branch 'M'. Did you mean 'm'"),
        ({"cut": "pt > 1"}, [], "Reduce it with any()"),
        ({"cut": "m[0] > 1"}, [], "a list in each row"),
        ({"cut": "m == 'a'"}, [], "text can only"),
        ({"cut": "flags % 2 * 3 > 0"}, [], "Add brackets"),
        ({"cut": "(m & 4) > 0"}, [], "whole-number"),
        ({"branch": "pt + pair"}, [], "different lengths"),
        ({}, ["observable.range=[900, 5000]"], "unit_factor: 1000'"),
        ({"unit_factor": 1000}, [], "unit_factor: 1'"),
        ({}, ["observable.range=null"], "needs a 'range'"),
        ({}, ["likelihood=binned"], "needs 'bins'"),
        ({"histogram": "scaled"}, [], "weighted or scaled"),
        ({"histogram": "deep/counts"}, ["observable.bins=3"], "3.33333 is not a bin edge"),
        ({"histogram": "deep/counts"}, ["observable.range=[0, 10000]"], "GeV against MeV"),
    ],
)
def test_mistakes_in_sources_are_named(folder, data, overrides, message):
    with pytest.raises(InputError) as error:
        read(folder, data, *overrides)
    assert message in str(error.value)


@given(st.lists(st.lists(st.integers(-9, 9), max_size=3), min_size=1), st.integers(-9, 9))
def test_cuts_on_lists_match_a_plain_loop(rows, threshold):
    column = ak.values_astype(ak.Array([*rows, [0]]), np.int64)[:-1]
    cut = Expression(f"!(x[1] <= {threshold}) || Sum$(x) < 0")
    passed = evaluate(cut, {"x": column}, len(rows)) == 1
    assert list(passed) == [(len(x) > 1 and x[1] > threshold) or sum(x) < 0 for x in rows]


def test_public_files_agree_with_a_direct_reading(shared):
    def selected(name):
        return read_inputs(load_config(ROOT / "tests" / "configs" / f"{name}.yaml")).channels["main"].observed

    z = uproot.open(shared / "events" / "uproot-Zmumu.root")["events"].arrays(library="np")
    keep = (z["Type"] == "GG") & (z["Q1"] != z["Q2"]) & (z["M"] >= 60) & (z["M"] < 120)
    np.testing.assert_array_equal(selected("z_flat_tree"), z["M"][keep])
    rows = uproot.open(shared / "events" / "uproot-HZZ.root")["events"].arrays(filter_name="Muon_*")
    pairs = rows[ak.num(rows.Muon_E) > 1]
    pairs = pairs[pairs.Muon_Charge[:, 0] != pairs.Muon_Charge[:, 1]]
    e, *p = (np.array(pairs[f"Muon_{k}"][:, :2].tolist()).sum(axis=1) for k in ("E", "Px", "Py", "Pz"))
    mass = np.sqrt(e**2 - np.sum(np.square(p), axis=0))
    np.testing.assert_allclose(selected("z_jagged_tree"), mass[(mass >= 70) & (mass < 120)], rtol=1e-10)
    assert selected("combine_templates").sum() == 85
    assert len(selected("diphoton")) == 10_000
