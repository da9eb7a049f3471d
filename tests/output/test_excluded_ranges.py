"""A yield that rises and falls: 20 u² exp(-u) signal events, and none observed, so CLs = exp(-yield)."""

import json

import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

from cls_derivatives import Chi2, InputError, RangeError, Result, combine, count, derive, export, load, save
from cls_derivatives.commands.cli.common import finish
from cls_derivatives.results.curves.curve import Curve, Curves
from cls_derivatives.results.curves.p_value_curve import PValueCurve

U = np.r_[np.linspace(0, 2, 17), np.linspace(2.5, 10, 16)]


def signal(u):
    return 20 * u**2 * np.exp(-u)


def ends(cl, scale=1.0):
    return [brentq(lambda u: scale * signal(u) + np.log(1 - cl), *span) for span in ((0, 2), (2, 20))]


def p_values(u=U, scale=1.0):
    cls = np.exp(-scale * signal(u))
    return PValueCurve.from_points(u, cls, 0.01 * cls)


def lifetime(blind=False):
    branch = U[U <= 2]
    cls, clsb = (Curve(branch, signal(branch) + offset) for offset in (0, 0.5))
    bands = {"expected": {0: cls}, "full_expected": {b: p_values(scale=2.0**-b) for b in range(-2, 3)}}
    return Result(
        Curves(**bands) if blind else Curves(clsb, cls, full_cls=p_values(), **bands), name="R", poi="u"
    )


def test_the_range_has_both_ends_and_their_errors():
    (found,) = lifetime().excluded(0.95)
    low, high = ends(0.95)
    assert (found.low, found.high) == pytest.approx((low, high), rel=2e-4)
    # An error of 1% on CLs is one of 0.01 on the yield.
    slopes = [abs(signal(u) * (2 / u - 1)) for u in (low, high)]
    assert (found.low_error, found.high_error) == pytest.approx([0.01 / slope for slope in slopes], rel=0.01)
    (weaker,) = lifetime().excluded(0.95, band=1)
    assert (weaker.low, weaker.high) == pytest.approx(ends(0.95, 0.5), rel=2e-4)
    assert lifetime().excluded(0.95, band=2) == []


def test_an_end_of_the_scan_is_no_end_of_a_range():
    (found,) = Result(Curves(full_cls=p_values(U[U < 4]))).excluded()
    assert (found.low, found.high) == (pytest.approx(0.496, abs=1e-3), None)
    (found,) = count(3, 3).excluded()
    assert (found.low, found.high) == (pytest.approx(5.3954, abs=1e-4), None)


@given(
    st.lists(st.sampled_from([0, 1e-4, 0.01, 0.04, 0.06, 0.3, 1, 1.01]), min_size=2, max_size=12),
    st.integers(-12, 9),
)
def test_the_ranges_hold_just_the_points_below_the_level(values, power):
    s = np.arange(len(values)) ** 1.5 * 10.0**power
    ranges = PValueCurve.from_points(s, values).stretches(0.05, below=True)
    assert [any(low < x < high for low, high in ranges) for x in s] == [value < 0.05 for value in values]


def test_every_output_gives_the_range_and_no_limit(tmp_path, capsys):
    finish(lifetime(), tmp_path)
    shown = capsys.readouterr()
    for text in (shown.out, (tmp_path / "report.html").read_text()):
        assert "{:.4f} ± 0.0011 to {:.3f}".format(*ends(0.95)) in text
        assert "CLs upper limit" not in text
    assert "first falling branch" in shown.err
    entry = json.loads((tmp_path / "result.json").read_text())["results"]["R"]
    assert [entry["excluded"][0][key] for key in ("cl", "low", "high")] == pytest.approx(
        [0.95, 0.496, 5.19], 1e-3
    )
    assert {limit["value"] for limit in entry["limits"] + entry["expected_limits"]} == {None}
    table = np.genfromtxt(tmp_path / "R.csv", delimiter=",", names=True)
    np.testing.assert_allclose(table["cls"], np.exp(-signal(table["s"])), rtol=0.01)
    assert table["s"][-1] == 10
    assert np.isnan(table["phi"][table["s"] > 2]).all()
    again = load(tmp_path)["R"]
    assert (again.exclusions(), again.warnings) == (lifetime().exclusions(), lifetime().warnings)
    with pytest.raises(InputError, match="rises"):
        derive(tmp_path / "R.csv")


@pytest.mark.parametrize("blind", [True, False])
def test_courses_alone_can_be_saved(tmp_path, blind):
    result = lifetime(blind) if blind else Result(Curves(full_cls=p_values()), name="R")
    save(result, tmp_path, plots=blind)
    entry = json.loads((tmp_path / "result.json").read_text())["results"]["R"]
    assert (entry["excluded"] is None, len(entry["expected_excluded"])) == (blind, 9 * blind)


def test_it_is_never_taken_for_a_limit_or_a_likelihood(tmp_path):
    with pytest.raises(RangeError, match="no upper limit"):
        lifetime().limit()
    for use in (Chi2, lambda result: combine(result, "gauss:1,1"), lambda result: export(result, tmp_path)):
        with pytest.raises(InputError, match="excludes a range"):
            use(lifetime())
    names = {path.name for path in export(lifetime(), tmp_path, "hepdata")}
    assert names == {"curves.yaml", "excluded.yaml", "submission.yaml"}
    table = yaml.safe_load((tmp_path / "hepdata" / "excluded.yaml").read_text())
    assert [end["values"][1]["value"] for end in table["dependent_variables"]] == pytest.approx(
        ends(0.95), 1e-3
    )
