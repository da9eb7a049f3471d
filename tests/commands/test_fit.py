"""Fits without toys, against other programs' answers and against exact ones."""

import csv
import json
import shlex

import numpy as np
import pytest
import uproot
from scipy.optimize import brentq
from scipy.special import xlogy
from scipy.stats import norm

import cls_derivatives as cd
from cls_derivatives.cli import main

BANDS = np.arange(-2, 3)
SCANNED_CARD = """bin a
observation 110
bin a a
process s b
process 0 1
rate 10 100
efficiency rateParam a s 100/@0 MH
"""


def counted(n, b, error=1e-6, signal=1.0):
    return {
        "data": [n],
        "background_yields": [b],
        "signal_yields": [signal],
        "absolute_uncertainties": [error],
    }


def template(n, b, factor, **limits):
    return {
        "poi": "g",
        "data": {"counts": [n]},
        "components": {
            "signal": {"shape": "template", "source": {"counts": [1]}, "factor": factor},
            "background": {"shape": "template", "source": {"counts": [b]}},
        },
        "parameters": {"g": {"value": 3, **limits}},
    }


def deviance(n, mean):
    return 2 * (mean - n + xlogy(n, n / mean))


def poisson_interval(n):
    return [brentq(lambda mean: deviance(n, mean) - 1, *ends) for ends in ((1e-9, n), (n, 2 * n + 9))]


def poisson_limit(n, b, worth=1.0):
    """The asymptotic limit on the signal events of one count that is no deficit."""

    def cls(s):
        root, apart = (np.sqrt(deviance(count, b + s) / worth) for count in (n, b))
        return norm.sf(root) / norm.cdf(apart - root)

    return brentq(lambda s: cls(s) - 0.05, n - b + 1e-6, 10 * n)


def has_warning(result, words):
    return any(words in text for text in result.warnings)


def test_a_gaussian_count_has_exact_errors_limits_and_yields():
    # With so many events the count is Gaussian to a part in a thousand.
    n, b, stat, syst = 1e8, 1e8 - 3e4, 1e4, 2e4
    result, total = cd.fit(counted(n, b, syst)), np.hypot(stat, syst)
    best, limits = result.estimate, result.asymptotic
    assert (best.value, best.low, best.high) == pytest.approx((3e4, 3e4 - total, 3e4 + total), rel=1e-3)
    assert (*best.stat, *best.syst) == pytest.approx((-stat, stat, -syst, syst), rel=1e-3)
    assert limits.significance == pytest.approx(3e4 / total, rel=1e-3)
    assert limits.limit == pytest.approx(3e4 + total * norm.isf(0.05 * norm.cdf(3e4 / total)), rel=1e-3)
    assert limits.expected == pytest.approx(total * (BANDS + norm.isf(0.05 * norm.cdf(BANDS))), rel=1e-3)
    # Signal and background are anticorrelated, so their sum is known as well as the count.
    (events,) = result.yields.values()
    assert np.array(sorted(events.values())) == pytest.approx(
        np.array([(3e4, total), (b, syst), (n, stat)]), rel=1e-3
    )
    assert result.parameters[result.poi] == pytest.approx((3e4, total), rel=1e-3)
    assert not result.warnings


def test_a_deficit_has_a_negative_interval_and_no_significance():
    result = cd.fit(counted(80, 100))
    assert result.estimate.interval == pytest.approx(np.array(poisson_interval(80)) - 100, rel=1e-4)
    assert result.asymptotic.significance == 0


def test_an_end_at_s_min_and_few_events_are_named(tmp_path):
    (tmp_path / "card.txt").write_text("bin a\nobservation 0\nbin a a\nprocess s b\nprocess 0 1\nrate 1 3\n")
    result = cd.fit(tmp_path / "card.txt")
    assert (result.estimate.value, *result.estimate.interval) == pytest.approx((-3, -3, -2.5), abs=1e-3)
    assert result.estimate.at_bound == ("low",) and "the low end is a bound" in repr(result)
    assert has_warning(result, "expected events reach zero") and has_warning(result, "formulae fail")


def test_a_signal_that_the_background_can_imitate_has_no_interval_and_no_limit(tmp_path):
    (tmp_path / "card.txt").write_text(SCANNED_CARD + "free rateParam a b 1\n")
    result = cd.fit(tmp_path / "card.txt", mass=100)
    assert (*result.estimate.interval, result.asymptotic.limit) == (None, None, None)
    assert has_warning(result, "imitate the signal")


def test_a_stated_upper_bound_is_never_given_as_a_limit():
    result = cd.fit(counted(110, 100), overrides=["parameters.mu.max=15"])
    assert (result.estimate.high, result.estimate.at_bound) == (15, ("high",))
    assert result.asymptotic.limit is None and has_warning(result, "Raise its upper limit of 15")


@pytest.mark.parametrize(
    ("card", "value", "down", "up"),
    [("shapeInterp", 0.619, 0.601, 0.608), ("shapeNInterp", 0.603, 0.606, 0.607)],
)
def test_best_fits_are_those_of_combine(shared, card, value, down, up):
    result = cd.fit(shared / f"models/combine/template-analysis_{card}.txt", mass=200)
    assert result.estimate.interval == pytest.approx((value - down, value + up), abs=1.5e-3)
    # Minuit stops within about a hundredth of a standard deviation of the minimum.
    assert result.estimate.value == pytest.approx(value, abs=0.006)
    # Without the bins' own errors in the yields, the total would be known less well than it is counted.
    ((total, error),) = (own["total"] for own in result.yields.values())
    assert total == pytest.approx(sum(result.spectra[0].total), rel=1e-6) and error < np.sqrt(total)


@pytest.mark.parametrize("name", ["displaced", "sbottom_A"])
def test_limits_are_those_of_pyhf(shared, name):
    folder = shared / "models/pyhf"
    theirs = json.loads((folder / "reference.json").read_text())[name]["asymptotic"]
    ours = cd.fit(folder / f"{name}.json", patch=folder / f"{name}_signal.json").asymptotic
    assert (ours.limit, ours.expected[2]) == pytest.approx(
        (theirs["limit"], theirs["expected_median"]), rel=1e-3
    )


def test_case_53_a_joint_fit_shares_its_parameters(shared):
    inputs = [shared.parent / "cases" / name for name in ("joint_workspace.json", "joint_card.txt")]
    for result in (cd.fit(*inputs), cd.fit(inputs)):
        assert result.asymptotic.limit == pytest.approx(1.526, abs=1e-3)
        assert has_warning(result, "share these parameters by name: theory, lumi")


def test_a_blind_fit_does_not_depend_on_the_hidden_count():
    one, other = (cd.fit(counted(n, 100, 5), overrides=["blind=true"]) for n in (90, 140))
    assert repr(one) == repr(other) and (one.yields, one.parameters) == (other.yields, other.parameters)
    assert (one.estimate.value, one.asymptotic.limit, one.asymptotic.significance) == (None, None, None)
    assert one.asymptotic.expected[2] == pytest.approx(
        cd.fit(counted(100, 100, 5)).asymptotic.limit, rel=1e-4
    )


def test_the_command_writes_its_folder_and_run_agrees(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.json").write_text(json.dumps(counted(120, 100, 5)))
    with pytest.raises(SystemExit, match="0"):
        main(shlex.split("fit a.json"))
    assert "Best fit" in capsys.readouterr().out
    folder = tmp_path / "results/a-fit"
    assert all((folder / name).exists() for name in ("profile.png", "fit.png", "yields.csv", "profile.csv"))
    with pytest.raises(cd.InputError, match="a fit without toys"):
        cd.load(folder)

    def quietly(found, path):
        cd.save(found, path, plots=False)

    analysis = cd.run("a.json", "toys", toys=2000, workers=1, write=quietly)
    cd.merge(["toys"], "merged", write=quietly)
    assert cd.load("merged").fit.estimates == analysis.fit.estimates
    fitted, merged = (
        json.loads((path / "result.json").read_text()) for path in (folder, tmp_path / "merged")
    )
    assert list(fitted["estimates"]["mu"]) == ["value", "low", "high", "stat", "syst"]
    assert list(fitted["asymptotic"]) == ["limit", "expected", "significance"]
    for ours, theirs in (
        (fitted["asymptotic"], merged["asymptotic"]),
        (*fitted["estimates"].values(), *merged["estimates"].values()),
    ):
        assert np.hstack(list(ours.values())) == pytest.approx(np.hstack(list(theirs.values())), rel=3e-4)
    with pytest.raises(cd.InputError, match="holds toys"):
        cd.fit("a.json", "toys")


def test_several_masses_give_a_row_each(tmp_path):
    (tmp_path / "card.txt").write_text(SCANNED_CARD)
    scan = cd.fit(tmp_path / "card.txt", tmp_path / "out", mass=[100, 200])
    rows = list(csv.DictReader((tmp_path / "out/fits.csv").read_text().splitlines()))
    limits = [poisson_limit(110, 100) / events for events in (10, 5)]
    assert [float(row["observed"]) for row in rows] == pytest.approx(limits, rel=2e-4)
    assert [one.estimate.value for one in scan.fits] == pytest.approx([1, 2], rel=1e-4)


@pytest.mark.parametrize("engine", ["compiled", pytest.param("zfit", marks=pytest.mark.validation)])
def test_a_coupling_has_the_roots_of_its_yield(engine):
    result = cd.fit(template(130, 100, "g^2", min=0) | {"engine": engine})
    assert result.estimate.interval == pytest.approx(np.sqrt(np.array(poisson_interval(130)) - 100), rel=2e-4)
    assert result.asymptotic.limit == pytest.approx(np.sqrt(poisson_limit(130, 100)), rel=2e-4)


def test_a_signal_that_falls_again_gives_an_excluded_range():
    result = cd.fit(template(115, 100, "200 * g^2 * exp(-g)", min=0))
    ((low, high),) = result.asymptotic.excluded
    assert [200 * g**2 * np.exp(-g) for g in (low, high)] == pytest.approx(
        [poisson_limit(115, 100)] * 2, rel=1e-3
    )
    assert result.asymptotic.limit is None and has_warning(result, "χ² is also below one")
    assert result.asymptotic.significance == pytest.approx(np.sqrt(deviance(115, 100)), rel=1e-4)


@pytest.mark.parametrize("n", [130, 92, 60])
def test_a_signal_that_first_takes_events_away_is_fitted_there_too(n):
    result = cd.fit(template(n, 100, "20 * g^2 - 40 * g", min=0))
    g = result.estimate.value
    assert 100 + 20 * g**2 - 40 * g == pytest.approx(max(n, 80), abs=0.05)
    assert result.asymptotic.limit > 2 and (result.asymptotic.significance > 0) == (n > 100)


@pytest.mark.parametrize("background", [150, 260])
def test_weighted_events_get_corrected_errors(tmp_path, background):
    weights = np.resize([0.2, 0.8], 400)
    with uproot.recreate(tmp_path / "a.root") as file:
        file["data"] = {"x": np.linspace(0.1, 9.9, 400), "w": weights}
    config = {
        "poi": "s",
        "observable": {"name": "x", "range": [0, 10]},
        "data": {"file": str(tmp_path / "a.root"), "weight": "w"},
        "components": {"sig": {"shape": "uniform", "yield": "s"}, "bkg": {"shape": "uniform", "yield": "b"}},
        "parameters": {"s": {"value": 5}},
        "constraints": {"b": {"type": "gaussian", "mean": background, "sigma": 8}},
    }
    result, variance = cd.fit(config), np.sum(weights**2)
    best = result.estimate
    assert best.value == pytest.approx(200 - background, abs=0.01)
    # The two sides differ, as for any count. Their mean is the standard deviation, up to terms in 1/n.
    assert np.ptp(best.stat) / 2 == pytest.approx(np.sqrt(variance), rel=0.01)
    assert np.ptp(best.errors) / 2 == pytest.approx(np.sqrt(variance + 64), rel=0.01)
    assert result.yields["main"]["total"] == pytest.approx((200, np.sqrt(variance)), rel=1e-3)
    assert has_warning(result, "corrected for the weights")


def test_hepstats_asymptotic_calculator_is_exported():
    from hepstats.hypotests.calculators import AsymptoticCalculator

    assert cd.AsymptoticCalculator is AsymptoticCalculator
