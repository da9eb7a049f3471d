import contextlib
import json
import subprocess
import sys
from pathlib import Path

import jsonschema
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cls_derivatives.commands.cli.configs import example, schema
from cls_derivatives.errors import InputError
from cls_derivatives.inputs.config import load_config
from cls_derivatives.inputs.config.expression import Expression
from cls_derivatives.inputs.events import read_inputs
from cls_derivatives.inputs.text import load_yaml

ROOT = Path(__file__).parents[2]
SYS, BMUMU, COUNTING = (ROOT / "configs" / f"{name}.yaml" for name in ("sys", "bmumu", "counting"))


def test_defaults_and_overrides():
    config = load_config(
        SYS, ["toys=1e6", "statistics=Q", "constraints.M.sigma=3", "observable.range.1=5500"]
    )
    assert (config.toys, config.statistics, config.seed, config.likelihood) == (10**6, ["Q"], 1, "unbinned")
    assert config.constraints["M"].sigma == 3
    assert config.observable.range == (5309.6, 5500)
    assert load_config(COUNTING).likelihood == "binned"


def test_null_removes_a_key():
    config = load_config(SYS, ["constraints.N_b=null", "parameters.N_b=30"])
    assert not config.definitions().parameters["N_b"].floating


def test_an_override_leaves_other_uses_of_an_anchor():
    config = load_config(BMUMU, ["channels.bdt1.components.hh.sigma=20"])
    assert [channel.components["hh"].sigma for channel in config.channels.values()] == [20, 35, 35, 35]


def test_data_is_relative_to_the_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    channel = load_config(BMUMU, ["data.cut=B_M > 0"], Path("mine.root")).all_channels()["bdt1"]
    assert channel.data.file == [str(tmp_path / "mine.root")]
    assert channel.data.cut == "(B_M > 0) && (BDT < 0.25)"
    with pytest.raises(InputError, match="gives counts"):
        load_config(COUNTING, data=Path("mine.root"))


def test_default_bounds():
    parameters = load_config(BMUMU).definitions().parameters
    bounds = {name: (p.lower, p.upper) for name, p in parameters.items()}
    assert bounds["BR"] == bounds["mass"] == bounds["norm_theta"] == (None, None)
    assert bounds["N_comb1"] == bounds["eff1"] == (0, None)
    assert (bounds["resolution"], bounds["tail"]) == ((0.23, None), (0.1, 20))
    assert sum(p.floating for p in parameters.values()) == 17


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("ensamble=hybrid", "unknown key 'ensamble'. Did you mean 'ensemble'"),
        ("components.signal.sigm=2", "components.signal: unknown key 'sigm'. Did you mean 'sigma'"),
        ("components.signal.shape=gaus", "Did you mean 'gauss'"),
        ("components.signal.mu=null", "components.signal: the key 'mu' is missing"),
        ("components.signal.mu=m", "components.signal.mu: unknown parameter 'm'. Did you mean 'M'"),
        ("components.signal.mu=5369,6", "decimals with a point"),
        ("components.signal.mu=M > 1", "a formula of parameters may use"),
        ("components.signal.mu=open(M)", "unknown function 'open'"),
        ("components.signal.sigma=-sigma", "sigma must be positive"),
        ("components.signal.yield=3", "no component depends on 's'"),
        ("components.signal.yield=null", "a 'yield', or all but one a 'fraction'"),
        ("constraints.M.sigma=-1", "constraints.M.sigma: should be greater than 0"),
        ("constraints.M.mean=.nan", "finite"),
        ("constraints.Nb={type: gaussian, mean: 1, sigma: 1}", "Did you mean 'N_b'"),
        ("constraints.s={type: gaussian, mean: 1, sigma: 1}", "cannot be constrained"),
        ("parameters.N_b=30", "'N_b' is fixed"),
        ("parameters.Nb.value=3", "no component depends on it"),
        ("parameters.s=5", "must be a free parameter"),
        ("parameters.s.max=2", "outside its min and max"),
        ("parameters.a=2 * a", "circle"),
        ("observable.range=[2, 1]", "above the one before"),
        ("observable.range=[1]", "observable.range: too few"),
        ("observable.bins=0", "observable.bins: should be greater than or equal to 1"),
        ("statistics=[r]", "'R', 'Q', 'q' or 'qtilde'"),
        ("toys=true", "a number is needed"),
        ("data.cut=a > 1 & b < 2", "bind before a comparison"),
        ("data=null", "unless the analysis is blind"),
        ("loss=a.py:f", "found components and loss"),
        ("poi.x=1", "it has no 'x'"),
        ("toys", "dotted.key=value"),
    ],
)
def test_mistakes_are_named(override, message):
    with pytest.raises(InputError) as error:
        load_config(SYS, [override])
    assert message in str(error.value)
    assert "\n" not in str(error.value)


def test_channels_cannot_share_their_events():
    with pytest.raises(InputError, match="count twice"):
        load_config(BMUMU, ["channels.bdt2.data.cut=BDT < 0.25"])


def test_overlapping_cuts_are_refused():
    with pytest.raises(InputError, match="'bdt3' and 'bdt4' share 18 observed events"):
        read_inputs(load_config(BMUMU, ["channels.bdt3.data.cut=BDT >= 0.5"]))


def _keys(node, prefix=""):
    for key, value in node.items():
        yield prefix + key
        if isinstance(value, dict):
            yield from _keys(value, f"{prefix}{key}.")


@given(st.sampled_from(list(_keys(load_yaml(SYS.read_text(), SYS)))))
def test_no_value_causes_a_traceback(key):
    for value in ("null", "[]", "{}", "[[1]]", "-1", "0", "x", "true", "''", ".inf", "{1: 2}", "9" * 400):
        with contextlib.suppress(InputError):
            load_config(SYS, [f"{key}={value}"])


def test_formulas():
    formula = Expression("-lambda^2 + TMath::Sqrt(B.M) * pow(2, `a-b`) / 4")
    assert formula.compute({"lambda": 3.0, "B.M": 16.0, "a-b": 3.0}, np) == -1


@given(st.text("ab1 .()[]+-*/^!&|<=,'$:`"))
def test_any_expression_is_read_or_refused(text):
    with contextlib.suppress(InputError):
        Expression(text)


def test_the_published_schema_is_current_and_accepts_every_config(capsys):
    schema()
    published = json.loads((ROOT / "docs" / "config.schema.json").read_text())
    assert json.loads(capsys.readouterr().out) == published, (
        "run: cls-derivatives schema > docs/config.schema.json"
    )
    validator = jsonschema.Draft202012Validator(published)
    for path in [*ROOT.glob("configs/*.yaml"), *ROOT.glob("tests/configs/*.yaml")]:
        validator.validate(load_yaml(path.read_text(), path))
    assert not validator.is_valid({"poi": "s", "ensamble": "hybrid"})


def test_examples_are_copied_and_edits_are_kept(tmp_path):
    example(tmp_path)
    example(tmp_path)
    assert len(read_inputs(load_config(tmp_path / "sys.yaml")).channels["main"].observed) == 38
    (tmp_path / "sys.yaml").write_text("mine")
    with pytest.raises(InputError, match="differs"):
        example(tmp_path)
    assert (tmp_path / "sys.yaml").read_text() == "mine"


def test_reading_needs_no_tensorflow():
    code = (
        "import sys; from cls_derivatives.inputs.config import load_config;"
        "from cls_derivatives.inputs.events import read_inputs;"
        f"read_inputs(load_config({str(BMUMU)!r})); assert 'tensorflow' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_key_left_empty_is_absent(tmp_path):
    model = "poi: s\ncomponents:\n  a:\n    shape: template\n    source: {counts: [1]}\n    factor: s * b\n"
    rest = "parameters:\n  s: {value: 1%s}\nconstraints:\n  b: {type: gaussian, mean: 1, sigma: 1}\n%s"
    (tmp_path / "clean.yaml").write_text(model + rest % ("", "data: {counts: [1]}"))
    (tmp_path / "empty.yaml").write_text(
        f"title:\nblind:\nstatistics:\nscan:\nprecision: {{limit: }}\n{model}    variations:\n  other:\n"
        + rest % (", min: , fixed: ", "  c:\ndata: {counts: [1], file: , unit_factor: }")
    )
    clean, empty = (load_config(tmp_path / name).model_dump() for name in ("clean.yaml", "empty.yaml"))
    assert empty == clean
    with pytest.raises(InputError, match="the key 'poi' is missing"):
        load_config(tmp_path / "empty.yaml", ["poi="])
