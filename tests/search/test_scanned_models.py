"""Scans of configs and of zfit losses."""

import json

import numpy as np
import pytest
import zfit
from zfit_models import CONFIGS, calculator, flat, product, spread

import cls_derivatives as cd
from cls_derivatives.fitting.kernels import formula_kernels
from cls_derivatives.inputs.config import load_config
from cls_derivatives.inputs.config.hypotheses import axes_of, predicted

pytestmark = pytest.mark.filterwarnings("ignore::cls_derivatives.ClsWarning")
SCAN = CONFIGS / "scan.yaml"


@pytest.mark.parametrize(
    ("given", "values"),
    [
        ("{min: 0.1, max: 0.4, step: 0.1}", [0.1, 0.2, 0.3, 0.4]),
        ("{min: 1000, max: 1250, step: 100}", [1000, 1100, 1200, 1250]),
        ("{min: 1, max: 100, points: 3, log: true}", [1, 10, 100]),
        ("1500", [1500]),
    ],
)
def test_the_values_include_both_ends(given, values):
    assert axes_of(load_config(SCAN, [f"hypotheses={{M: {given}}}"])) == {"M": values}


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("hypotheses={N_b: [1, 2]}", "must be a constant"),
        ("hypotheses={s: [1, 2]}", "parameter of interest"),
        ("hypotheses.M.step=1e-6", "at most 10,000"),
        ("hypotheses.M.min=3000", "must not be above max"),
        ("theory=N_b * M", "'N_b' is no constant"),
    ],
)
def test_bad_scans_are_refused(override, message):
    with pytest.raises(cd.InputError, match=message):
        load_config(SCAN, [override])


def test_theory_follows_formulas_of_the_constants():
    config = load_config(SCAN, ["parameters.x=M / k", "parameters.k=500", "theory=x ** 2"])
    assert predicted(config, {"M": 1000.0}) == 4.0


def test_a_config_is_compiled_once_and_gives_the_reference_q0(monkeypatch):
    written, write = [], formula_kernels.write_program
    monkeypatch.setattr(formula_kernels, "write_program", lambda *given: written.append(1) or write(*given))
    scan = cd.run(SCAN, toys=2000, workers=1, overrides=["hypotheses={M: [1170, 1590]}"])
    assert scan.table["q0"] == pytest.approx([7.5992, 11.3704], abs=2e-4) and len(written) == 1


@pytest.mark.parametrize(
    "squared", [False, pytest.param(True, marks=pytest.mark.validation)], ids=["one kernel", "a kernel each"]
)
def test_the_calculator_scans_an_efficiency(squared):
    """Three events on a background of three exclude 5.3954 signal events."""
    poi, efficiency = zfit.Parameter("g", 1.0), zfit.Parameter("efficiency", 0.7, floating=False)
    signal = product("signal", product("square", poi, poi) if squared else poi, efficiency)
    loss = zfit.loss.ExtendedUnbinnedNLL(flat(signal, zfit.Parameter("b", 3.0, floating=False)), spread(3))
    scan = calculator(loss, workers=1).scan(poi, toys=8000, hypotheses={efficiency: [0.01, 1.0]})
    exact = (5.3954 / np.array([0.01, 1.0])) ** (0.5 if squared else 1)
    assert np.all(np.abs(scan.table["observed"] - exact) < 3.5 * scan.table["observed_error"])
    assert float(efficiency.value()) == 0.7 and scan.largest_excess["global_p0"] == 1
    with pytest.raises(cd.InputError, match="does not depend on 'M'"):
        calculator(loss).scan(poi, hypotheses={"M": [1.0]})


@pytest.mark.validation
def test_the_bump_hunt_agrees_with_brute_force(shared, tmp_path):
    reference = json.loads((shared / "bump" / "reference.json").read_text())
    scan, theirs = cd.run(SCAN, tmp_path), reference["scan"]
    table, excess, toys = scan.table, scan.largest_excess, theirs["toys"]
    assert np.abs(table["q0"] - theirs["q0"]).max() < 2e-4
    assert np.all(table["observed_error"] < 0.01 * table["observed"])

    def pulls(ours, error, p):
        return (ours - p) / np.sqrt(error**2 + ours * (1 - ours) / toys)

    local = pulls(table["p0"], table["p0_error"], np.array(theirs["local_p0"]))[table["q0"] > 1e-3]
    overall = pulls(excess["global_p0"], excess["global_p0_error"], theirs["global_p0"])
    curves = []
    for one in reference["one_observable"]:
        result, above = scan.at(one["mass"])["qtilde"], np.array(one["clsb"]) < 1
        s = np.array(one["s"], dtype=float)[above]
        for name in ("clsb", "clb"):
            function = getattr(result, name)
            curves += [*pulls(function(s), function.error(s), np.array(one[name])[above])]
    print(f"\nGlobal p0 {excess['global_p0']:.4f} ± {excess['global_p0_error']:.4f}, pull {overall:.1f}")
    for name, found in (("Local p0", local), ("CLs+b and CLb", np.array(curves))):
        print(f"{name}: {len(found)} pulls, rms {np.sqrt(np.mean(found**2)):.2f}, top {abs(found).max():.1f}")
        assert np.abs(found).max() < 3.5
    assert excess["at"] == {"M": theirs["largest_excess_at"]} and abs(overall) < 3
