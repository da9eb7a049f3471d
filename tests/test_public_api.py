"""What programs may rely on. Names and arguments can be added, but none taken away or moved."""

import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import cls_derivatives as cd

ROOT = Path(__file__).parents[1]
#: The arguments in order; those after * are keywords.
SIGNATURES = {
    "AsymmetricConstraint": "param observation sigma_low sigma_high",
    "Chi2": "result model density",
    "ConfidenceInterval": "calculator poinull qtilde",
    "Discovery": "calculator poinull",
    "FrequentistCalculator": "input minimizer ntoysnull ntoysalt sampler sample * seed ensemble engine "
    "workers scheduler progress",
    "Likelihood": "label kind log landmarks lower measured complete replicas inflation poi warnings",
    "POI": "parameter value",
    "POIarray": "parameter values",
    "PoissonConstraint": "params observation",
    "Precision": "limit delta max_toys",
    "UpperLimit": "calculator poinull poialt qtilde",
    "combine": "inputs * scales prior poi seed",
    "count": "observed background background_error efficiency_error * prior toys seed s",
    "coverage": "config * data seed workers overrides progress",
    "derive": "source * s clsb clb cls clsb_error clb_error cls_error expected table columns kind poi seed",
    "export": "source folder formats * observable name density unit",
    "load": "folder",
    "merge": "folders out * write",
    "run": "config out * data toys seed workers scheduler overrides fresh progress write "
    "patch patch_name measurement mass",
    "save": "analysis folder * plots",
    "stored_toys": "folder",
}
MEMBERS = {
    "Analysis": "all_warnings items",
    "FrequentistCalculator": "pvalue expected_pvalue qnull qalt get_toys_null scan to_yaml from_yaml",
    "Posterior": "pdf cdf quantile quantile_error interval interval_error sample mode mass_outside error",
    "Result": "clsb clb cls delta phi epsilon chi2_delta chi2_phi limit limits expected expected_limits "
    "excluded rises_again confidence_intervals p_feldman_cousins mode mode_error p0 p0_error p0_paper "
    "significance table",
    "UpperLimit": "upperlimit pvalues",
}
BASES = {
    "ClsError": Exception,
    "InputError": ValueError,
    "RangeError": cd.InputError,
    "FitError": cd.ClsError,
    "StorageError": cd.ClsError,
    "ClsWarning": UserWarning,
    "SlowModelWarning": cd.ClsWarning,
}


def test_the_names_and_their_members_stay():
    assert {*SIGNATURES, *MEMBERS, *BASES} <= set(cd.__all__)
    assert all(issubclass(getattr(cd, name), base) for name, base in BASES.items())
    for name, members in MEMBERS.items():
        assert set(members.split()) <= set(dir(getattr(cd, name)))


@pytest.mark.parametrize("name", SIGNATURES)
def test_the_arguments_stay(name):
    in_order, _, keywords = (part.split() for part in SIGNATURES[name].partition("*"))
    parameters = inspect.signature(getattr(cd, name)).parameters
    positional = [
        key for key, p in parameters.items() if p.kind in (p.POSITIONAL_OR_KEYWORD, p.VAR_POSITIONAL)
    ]
    assert positional[: len(in_order)] == in_order
    assert set(keywords) <= set(parameters)


def test_a_type_checker_sees_every_name(tmp_path):
    pytest.importorskip("mypy")
    lines = ["import cls_derivatives as cd", *(f"reveal_type(cd.{name})" for name in cd.__all__), "cd.cuont"]
    (tmp_path / "user.py").write_text("\n".join([*lines, "reveal_type(cd.count(3, 3).limit().value)"]))
    # Without the other packages' types, which take a minute to read.
    options = [
        "--no-site-packages",
        "--ignore-missing-imports",
        "--follow-imports=silent",
        "--no-implicit-reexport",
    ]
    report = subprocess.run(
        [sys.executable, "-m", "mypy", *options, "--cache-dir", os.devnull, "user.py"],
        cwd=tmp_path,
        env=os.environ | {"MYPYPATH": str(ROOT / "src")},
        capture_output=True,
        text=True,
    ).stdout
    *types, value = re.findall(r'Revealed type is "(.*)"', report)
    # Those that are hepstats' own have no types to see.
    unknown = [name for name, kind in zip(cd.__all__, types, strict=True) if kind == "Any"]
    assert [name for name in unknown if getattr(cd, name).__module__.startswith("cls_derivatives")] == []
    assert value.endswith("float")
    assert re.findall(r'error: .*?"(\w+)"', report) == ["cuont"]
