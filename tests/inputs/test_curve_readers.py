import json
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pyhf
import pytest
import uproot
import yaml
from hypothesis import given
from hypothesis import strategies as st

from cls_derivatives import InputError, derive
from cls_derivatives.inputs.curves import roostats
from cls_derivatives.inputs.curves.delimited import read_delimited
from cls_derivatives.inputs.curves.names import Role, role_of
from cls_derivatives.inputs.curves.scan import find_scan

pytestmark = pytest.mark.filterwarnings("ignore::cls_derivatives.errors.ClsWarning")

S = np.linspace(0, 8, 17)
CLS = np.exp(-S)
PAIRS = np.c_[S, CLS].tolist()
LIMIT = pytest.approx(2.99573, abs=1e-4)


def rows(form, scale=1):
    return "".join(form.format(s, cls * scale) + "\n" for s, cls in PAIRS)


def variable(name, values):
    return {"header": {"name": name}, "values": [{"value": value} for value in values.tolist()]}


TEXTS = {
    "csv": "mu,CLs\n" + rows("{},{}"),
    "title": "Run 2, 13 TeV, 2018\n\nmu\t$CL_{s}$\n" + rows("{}\t{}") + "End\n",
    "commas": "MU;CLS\n" + rows("{};{}").replace(".", ","),
    "digitiser": rows("{}, {}"),
    "spaces": "# CLs mu\n" + rows("  {1}   {0}"),
    "percent": "s,CLs [%]\n" + rows("{},{}", 100),
    "percent cells": "s,CLs\n" + rows("{},{}%", 100),
    "heplike": yaml.dump({"HL_Type": "HL_Limit", "Cls": PAIRS}),
    "hepdata": yaml.dump(
        {"independent_variables": [variable("mu", S)], "dependent_variables": [variable("CL$_s$", CLS)]}
    ),
    "hepdata csv": "#: name: T\n#: Type,Observed\nmu,CLs\n"
    + rows("{},{}")
    + "\n#: Type,Expected\nmu,CLs\n"
    + rows("{},{}"),
    "hepdata json": json.dumps(
        {
            "headers": [{"name": "mu"}, {"name": "CLs"}],
            "values": [{"x": [{"value": str(s)}], "y": [{"value": str(v), "group": 0}]} for s, v in PAIRS],
        }
    ),
    "pyhf json": json.dumps([{"mu": s, "CLs_obs": v, "CLs_exp": [v] * 5} for s, v in PAIRS]),
}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", TEXTS)
def test_text_formats(tmp_path, name, encoding):
    (tmp_path / "curve").write_text(TEXTS[name], encoding=encoding, newline="\r\n")
    assert derive(tmp_path / "curve").limit().value == LIMIT


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("s,CLs\n0,1\n1,oops\n2,0.1\n3,0.01\n", "line 3 has 'oops'"),
        ("s;CLs\n0;1\n1.000;0,5\n2.000;0,1\n", "commas and points"),
        (rows("{0},{1},{1}"), "--column cls="),
        (rows("{},{}", 0.3), "--kind"),
        ("mass,xs\n" + rows("{},{}"), "no CL column"),
        ("[" * 100_000, "nested deeper"),
        ("", "empty"),
    ],
    ids=range(7),
)
def test_refusals_name_the_cause(tmp_path, text, cause):
    (tmp_path / "curve").write_text(text)
    with pytest.raises(InputError, match=cause):
        derive(tmp_path / "curve")


def test_hepdata_csv_saved_by_a_spreadsheet(tmp_path):
    text = "#: name: T,,,\n#: Type,Expected,,\nmu,CLs,,\n" + "".join(f"{s},{v**2},,\n" for s, v in PAIRS)
    text += ",,,\n#: Type,Observed,,\nmu,CLs,stat +,stat -\n" + rows("{},{},0.001,")
    (tmp_path / "curve.csv").write_text(text)
    result = derive(tmp_path / "curve.csv")
    assert result.limit().value == LIMIT
    assert 2 * result.limit(band=0).value == LIMIT
    assert result.points["cls"].error == pytest.approx(0.001)


def test_hepdata_json_with_merged_headers(tmp_path):
    def qualifier(value, group, colspan=1):
        return {"type": "", "value": value, "colspan": colspan, "group": group}

    def entry(value, group):
        return {"value": str(value), "group": group, "errors": [{"symerror": 0, "hide": True}]}

    table = {
        "headers": [{"name": "$\\mu$", "colspan": 1}, {"name": "CL$_s$", "colspan": 2}],
        "qualifiers": {
            "Luminosity": [qualifier("139 fb$^{-1}$", 0, 2)],
            "Limit": [qualifier("Expected", 0), qualifier("Observed", 1)],
        },
        "values": [{"x": [{"value": str(s)}], "y": [entry(v**2, 0), entry(v, 1)]} for s, v in PAIRS],
    }
    (tmp_path / "curve.json").write_text(json.dumps(table))
    result = derive(tmp_path / "curve.json")
    assert result.limit().value == LIMIT
    assert 2 * result.limit(band=0).value == LIMIT


def test_options_settle_a_file(tmp_path):
    (tmp_path / "curve").write_text(rows("{1},7{0},{0}"))
    assert derive(tmp_path / "curve", columns={"s": 3, "clsb": 1}).limit(estimator="clsb").value == LIMIT


@pytest.mark.parametrize(
    ("name", "role"),
    [
        ("CL_{s+b}", Role("clsb")),
        ("CLsb_err", Role("clsb", is_error=True)),
        ("CLs_exp_m1", Role("cls", -1)),
        ("Expected CL$_s$ +2σ", Role("cls", 2)),
        ("95% CLs upper limit", None),
        ("Observed events", None),
    ],
)
def test_names(name, role):
    assert role_of(name) == role


@given(
    st.lists(st.tuples(*[st.floats(-1e30, 1e30)] * 2), min_size=1),
    st.sampled_from(["\t", ";", " ", "; "]),
    st.sampled_from(",."),
)
def test_numbers_are_read_exactly(pairs, delimiter, mark):
    text = "\n".join(delimiter.join(map(repr, pair)) for pair in pairs).replace(".", mark)
    (table,) = read_delimited(text, "text")
    assert list(zip(*(column.values for column in table.columns), strict=True)) == pairs


def test_root_objects(tmp_path):
    with uproot.recreate(tmp_path / "a.root") as file:
        file["CLs_obs"] = uproot.as_TGraph({"x": S, "y": CLS})
        file["CLs_exp"] = np.exp(-S / 2), np.r_[S, 8.5] - 0.25
    result = derive(tmp_path / "a.root")
    assert result.limit().value == LIMIT
    assert result.limit(band=0).value / 2 == LIMIT
    with uproot.recreate(tmp_path / "b.root") as file:
        file.mktree("limit", {"limit": float, "quantileExpected": float}).extend(
            {"limit": S, "quantileExpected": CLS}
        )
    assert derive(tmp_path / "b.root").limit().value == LIMIT
    (tmp_path / "c.root").write_bytes((tmp_path / "a.root").read_bytes()[:300])
    with pytest.raises(InputError):
        derive(tmp_path / "c.root")


class Stored(dict):
    """A RooStats object as uproot gives it; uproot cannot write one."""

    member, has_member = dict.get, dict.__contains__


@pytest.mark.parametrize("background_is_alt", [True, False])
def test_either_hypothesis_may_be_the_null(background_is_alt):
    names = ("fNullPValue", "fAlternatePValue")[:: 1 if background_is_alt else -1]
    common = {"fBackgroundIsAlt": background_is_alt, "fNullPValueError": 0, "fAlternatePValueError": 0}
    file = {
        f"HypoTestResult_mh120_r{s:g}_7;1": Stored(common | {names[0]: 0.3 * v, names[1]: 0.3})
        for s, v in PAIRS
    }
    scan = find_scan(roostats.grid_tables(file, list(file)), "grid")
    assert scan.series["clsb", None].s == pytest.approx(S)
    assert scan.series["clsb", None].value == pytest.approx(0.3 * CLS)


def test_hepstats_forms(tmp_path):
    pvalues = {"clsb": 0.3 * CLS, "clb": 0.3 + 0 * S, "expected": np.exp(-S / 2)}
    np.savez(tmp_path / "p.npz", poivalues=S, **pvalues)
    test = SimpleNamespace(poinull=SimpleNamespace(values=S, name="n"), pvalues=lambda CLs: pvalues)
    for result in (derive(tmp_path / "p.npz"), derive(pvalues, s=S), derive(test)):
        assert result.limit().value == LIMIT
        assert result.epsilon(2.0) == pytest.approx(1 / 0.3)
    np.savez(tmp_path / "p.npz", s=np.array([{}]))
    with pytest.raises(InputError, match="pickle"):
        derive(tmp_path / "p.npz")


def test_pyhf_scan():
    model = pyhf.simplemodels.uncorrelated_background([12.0, 11.0], [50.0, 52.0], [3.0, 7.0])
    data = [51, 48, *model.config.auxdata]
    scan = pyhf.infer.intervals.upper_limits.upper_limit(
        data, model, np.linspace(0, 2.4, 13), return_results=True
    )
    limit = derive(scan).limit()
    assert abs(limit.value - 1.0116) < min(limit.error, 0.002)


def test_no_tensorflow():
    code = (
        "import sys, cls_derivatives as c, cls_derivatives.commands.export;"
        "import cls_derivatives.inputs.curves.root_files;"
        "c.combine(c.derive(s=[0, 1, 2, 3, 4], cls=[1, .4, .15, .05, .02]), 'gauss:1,1');"
        "assert not {'tensorflow', 'zfit', 'hepstats'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-W", "ignore", "-c", code], check=True)


@pytest.mark.validation
def test_a_million_rows(tmp_path):
    s = np.linspace(0, 8, 1_000_000)
    noisy = np.random.default_rng(1).binomial(1000, np.exp(-s)) / 1000
    np.savetxt(tmp_path / "big.csv", np.c_[s, noisy], fmt="%.8g", delimiter=",", header="s,CLs")
    assert derive(tmp_path / "big.csv").limit().value == pytest.approx(2.9957, rel=2e-3)


@pytest.mark.parametrize(
    ("name", "cl", "value", "coarse"),
    [
        ("CERN-EP-2017-034.yaml", 0.95, 6.84e-3, False),
        ("HFLAV_2016_157.yaml", 0.9, 4.93e-8, False),
        ("HFLAV_2016_165.yaml", 0.9, 1.53e-8, False),
        ("HFLAV_2016_169.yaml", 0.9, 6.02e-8, False),
        ("HFLAV_2016_178.yaml", 0.9, 1.44e-8, False),
        ("cls_pvalues.npz", 0.95, 15.74, False),
        ("roostats_workbook_asymptotic.csv", 0.9, 1.455, False),
        ("roostats_workbook_toys.csv", 0.9, 1.42, True),
        ("lhcb_Lb2JpsiSigma_cls.csv", 0.95, 2.26, False),
        ("histfitter_one_bin.root", 0.95, 0.669, True),
        ("grid_ST5000.root", 0.95, 4.16, True),
    ],
)
def test_public_curves(shared, name, cl, value, coarse):
    result = derive(shared / "curves" / name)
    limit = result.limit(cl)
    assert abs(limit.value - value) < (limit.error if coarse else 0.02 * value)
    assert {"estimator": "cls", "cl": cl, "value": pytest.approx(value, rel=3e-3)} in result.details[
        "interpolated_limits"
    ]


@pytest.mark.parametrize(
    ("pattern", "cause"),
    [("higgs*", "no curve.*grid"), ("Rk.root", "no CL curve"), ("hepdata_layouts/*", "no CL column")],
)
def test_public_files_without_a_curve(shared, pattern, cause):
    for path in (shared / "curves").glob(pattern):
        with pytest.raises(InputError, match=cause):
            derive(path)
