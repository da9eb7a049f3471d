"""The global p-value, on fields whose answer is known."""

import itertools

import numpy as np
import pytest
from peak_scans import experiment
from scipy.special import ndtr

from cls_derivatives.results.hypothesis_grid import simplices
from cls_derivatives.search.hypotheses import GridPoint
from cls_derivatives.search.hypotheses.background import BackgroundToys, Excesses
from cls_derivatives.search.hypotheses.look_elsewhere import LookElsewhere, euler_characteristic
from cls_derivatives.toys.make import Workers


def field(points, toys, seed):
    """Unit normals at each point, correlated as Gaussian peaks of unit width are."""
    distances = ((points[:, None] - points) ** 2).sum(axis=2)
    sizes, modes = np.linalg.eigh(np.exp(-distances / 4))
    factor = modes[:, sizes > 1e-6] * np.sqrt(sizes[sizes > 1e-6])
    return factor @ np.random.default_rng(seed).normal(size=(factor.shape[1], toys))


def looked(points, toys, observed):
    elsewhere = LookElsewhere()
    for point, z in zip(points, field(points, toys, 1), strict=True):
        z = np.maximum(np.r_[observed, z], 0.0)
        elsewhere.add(GridPoint(dict(zip("ab", point, strict=False))), {1: Excesses(z, np.zeros(len(z)))})
    return elsewhere


LINE = np.arange(0, 30, 0.4)[:, None]
PLANE = np.array(list(itertools.product(np.arange(0, 6, 0.5), repeat=2)))


def test_independent_hypotheses_have_the_exact_trials_factor_and_are_called_coarse():
    elsewhere = looked(10.0 * np.arange(20)[:, None], 10_000, 2.5)
    found, notes = elsewhere.global_p0(ndtr(-2.5), 0.0)
    assert abs(found["global_p0"] - (1 - ndtr(2.5) ** 20)) < 3 * found["global_p0_error"] < 0.01
    assert (found["method"], notes) == ("toys", [])
    assert "19 of 19 steps are too coarse" in elsewhere.coarse_steps()[0]


@pytest.mark.parametrize(("step", "coarse"), [(0.7, False), (1.6, True)])
def test_steps_are_judged_by_the_width(step, coarse):
    assert bool(looked(step * np.arange(20)[:, None], 4000, 1.0).coarse_steps()) == coarse


@pytest.mark.parametrize(("points", "method"), [(LINE, "upcrossings"), (PLANE, "euler_characteristic")])
def test_the_extrapolation_agrees_with_many_more_toys(points, method):
    found, notes = looked(points, 3000, 4.0).global_p0(ndtr(-4.0), 0.0)
    count = sum(np.sum(field(points, 50_000, seed).max(axis=0) > 4.0) for seed in range(2, 8))
    assert found["method"] == method and found["extrapolated"] and "extrapolated" in notes[0]
    error = np.hypot(found["global_p0_error"], np.sqrt(count) / 3e5)
    assert abs(found["global_p0"] - count / 3e5) < 3 * error < 0.7 * count / 3e5


def test_the_euler_characteristic_counts_regions_less_holes():
    points = np.array(list(itertools.product(range(5), repeat=2)), dtype=float)
    distance = np.abs(points - 2).max(axis=1)
    ring, disc, two = distance == 2, distance <= 1, distance != 1
    above = np.transpose([ring, disc, two, np.abs(points - 2).sum(axis=1) == 4])
    assert euler_characteristic(above, simplices(points)).tolist() == [0, 1, 1, 4]


def test_every_hypothesis_fits_the_same_toys():
    """Far from both peaks' grids, the reference's toys are still drawn event for event."""
    background = BackgroundToys(experiment(0.9, 0.01), 1, 500)
    one, near, far = (background.fitted(experiment(M), None, False, Workers(1))[1] for M in (0.3, 0.301, 0.8))
    assert np.allclose(one.nll, far.nll, rtol=0, atol=1e-9) and one.nll.std() > 5
    assert np.abs(one.z - near.z).max() < 0.1 < np.abs(one.z - far.z).mean()
