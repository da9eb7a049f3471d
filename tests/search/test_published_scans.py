"""Patch sets and a datacard's masses as hypotheses."""

import json

import numpy as np
import pyhf
import pytest
from scipy import stats

import cls_derivatives as cd

CARD = """
imax 1
bin one
observation 7
bin one one
process signal background
process 0 1
rate 1 3
efficiency rateParam one signal 100/@0 MH
"""


def test_each_mass_of_a_datacard(tmp_path):
    """One count serves every mass, so looking elsewhere costs nothing."""
    (tmp_path / "card.txt").write_text(CARD)
    scan = cd.run(tmp_path / "card.txt", mass=[100, 5], toys=6000, workers=1, overrides=["cross_checks=[]"])
    exact = cd.count(7, 3).limit().value * np.array([0.05, 1])
    assert np.all(np.abs(scan.table["observed"] - exact) < 3.5 * scan.table["observed_error"])
    excess = scan.largest_excess
    assert abs(excess["global_p0"] - stats.poisson.sf(6, 3)) < 3 * excess["global_p0_error"]
    assert [one["low"] for one in scan.excluded()] == [5]


@pytest.mark.validation
def test_each_patch_of_a_set(tmp_path):
    """Each signal lies in a bin of its own, and has a nuisance parameter that the other lacks."""
    workspace = {
        "channels": [{"name": "c", "samples": [{"name": "b", "data": [3.0, 3.0], "modifiers": []}]}],
        "observations": [{"name": "c", "data": [7.0, 2.0]}],
        "measurements": [{"name": "m", "config": {"poi": "mu", "parameters": []}}],
        "version": "1.0.0",
    }
    patches = []
    for name, data in (("left", [2.0, 0.0]), ("right", [0.0, 2.0])):
        own = [{"name": name, "type": "normsys", "data": {"hi": 1.01, "lo": 0.99}}]
        signal = {
            "name": "s",
            "data": data,
            "modifiers": [{"name": "mu", "type": "normfactor", "data": None}, *own],
        }
        operations = [{"op": "add", "path": "/channels/0/samples/1", "value": signal}]
        patches.append({"metadata": {"name": name, "values": [name]}, "patch": operations})
    metadata = {"references": {"hepdata": "ins1234567"}, "description": "", "labels": ["side"]}
    metadata["digests"] = {"sha256": pyhf.utils.digest(workspace)}
    (tmp_path / "set.json").write_text(
        json.dumps({"metadata": metadata, "patches": patches, "version": "1.0.0"})
    )
    (tmp_path / "model.json").write_text(json.dumps(workspace))
    cd.run(tmp_path / "model.json", tmp_path / "out", patch=tmp_path / "set.json", toys=4000, workers=1)
    scan = cd.load(tmp_path / "out")
    excess = scan.largest_excess
    assert excess["name"] == "left" and scan.at("left")["qtilde"].p0 == excess["p0"]
    assert abs(excess["global_p0"] - (1 - stats.poisson.cdf(6, 3) ** 2)) < 3 * excess["global_p0_error"]
