"""Templates from simulation with negative weights."""

import json

import hist
import numpy as np
import pytest
import uproot
from test_model_building import at, load, nll, template
from zfit_models import within

from cls_derivatives import InputError, run

SIGNAL, MAIN = template([2, 3], factor="s"), template([10, 6.4])


def config(folder, counts=(12, 6), main=MAIN, **components):
    keys = {"poi": "s", "ensemble": "frequentist", "statistics": ["qtilde"], "data": {"counts": list(counts)}}
    keys |= {"components": {"signal": SIGNAL, "main": main, **components}, "parameters": {"s": {"value": 1}}}
    (folder / "a.yaml").write_text(json.dumps(keys))
    return folder / "a.yaml"


def total(built, **values):
    with at(built, **values):
        return np.ravel(built.loss.model[0].counts()) - [12, 9.4]


def test_case_31_is_as_one_background(tmp_path):
    limit = run(config(tmp_path, rare=template([1, -0.4])), toys=100_000, workers=1)["qtilde"].limit()
    assert within(limit.value, 1.881, limit.error, 0.0005)
    assert limit.error < 0.03


@pytest.mark.parametrize(
    "source", [{"histogram": "h"}, {"tree": "t", "branch": "x", "weight": "w"}], ids=["TH1", "tree"]
)
def test_weighted_simulation_keeps_its_negative_bin_and_its_error(tmp_path, source):
    x, w = np.array([0.5, 1.5, 1.5]), np.array([1.0, 0.3, -0.4])
    with uproot.recreate(tmp_path / "mc.root") as file:
        file["h"] = hist.Hist.new.Reg(2, 0, 2).Weight().fill(x, weight=w)
        file.mktree("t", {"x": "float64", "w": "float64"}).extend({"x": x, "w": w})
    rare = {"shape": "template", "source": {"file": "mc.root"} | source, "bin_errors": {"type": "poisson"}}
    built = load(config(tmp_path, rare=rare))
    np.testing.assert_allclose(total(built), [1, -0.1])
    np.testing.assert_allclose(total(built, rare_bin1=1.2, rare_bin2=-1), [1.2, -0.6])
    penalty = 0.5 - 0.5 - 6 * np.log(8.8 / 9.3)
    assert nll(built, rare_bin2=-1) - nll(built) == pytest.approx(penalty, abs=1e-7)


@pytest.mark.parametrize(
    ("nominal", "up", "down"),
    [
        ([3, -0.4], [3.5, 0.1], [2.8, -0.6]),
        ([3, 0.2], [3.5, 0.5], [2.8, -0.1]),
        ([1, -1], [1.5, -0.5], [0.5, -1.2]),
        ([5, -4.9], [5.5, -4.5], [4.8, -5]),
        ([-0.2, -0.4], [0.1, -0.3], [-0.3, -0.6]),
    ],
)
def test_variations_pass_through_their_templates(tmp_path, nominal, up, down):
    variations = {"theta": {"up": {"counts": up}, "down": {"counts": down}}}
    built = load(config(tmp_path, rare=template(nominal, variations=variations)))
    for theta, expected in ((0, nominal), (1, up), (-1, down)):
        np.testing.assert_allclose(total(built, theta=theta), expected, atol=1e-12)
    np.testing.assert_allclose(total(built, theta=0.5), np.add(nominal, up) / 2, atol=0.06)


@pytest.mark.parametrize(("kind", "penalty"), [("gaussian", 2.0), ("poisson", 2.0), ("poisson", 1.0)])
def test_an_empty_bin_can_have_an_error(tmp_path, kind, penalty):
    theta = np.sqrt(2 * penalty) if kind == "gaussian" else penalty
    built = load(config(tmp_path, rare=template([0, 0], bin_errors={"type": kind, "sigma": [0, 0.5]})))
    np.testing.assert_allclose(total(built, rare_bin2=theta), [0, theta / 2], atol=1e-12)
    poisson = theta / 2 - 6 * np.log1p(theta / 2 / 9.4)
    assert nll(built, rare_bin2=theta) - nll(built, rare_bin2=0) == pytest.approx(poisson + penalty, abs=1e-7)


def test_an_error_on_a_negative_bin_is_one_on_the_total(tmp_path):
    def limit(**components):
        return run(config(tmp_path, **components), toys=30_000, workers=1)["qtilde"].limit()

    errors = {"type": "gaussian", "sigma": [0, 1.5]}
    apart = limit(rare=template([0.4, -0.4], bin_errors=errors))
    together = limit(main=template([10.4, 6], bin_errors=errors))
    assert within(apart.value, together.value, apart.error, together.error)


@pytest.mark.parametrize(
    ("rare", "message"),
    [
        (template([1, -10]), "Bin 2 of 2 .* expects -0.6 events in all at the start"),
        (template([1, -7]), "Bin 2 of 2 .* expects -0.6 events in all at s = 0"),
        (template([1, -1], **{"yield": 3}), "cannot be scaled to a yield"),
    ],
)
def test_a_total_below_zero_is_refused(tmp_path, rare, message):
    with pytest.raises(InputError, match=message):
        load(config(tmp_path, rare=rare))
