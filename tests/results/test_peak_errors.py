"""Case 37: the mode and the ends of the shortest interval scatter between seeds as their errors say."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from cls_derivatives import run
from cls_derivatives.results.curves.curve import Curve
from cls_derivatives.results.posterior import Posterior, Replicated

S = np.linspace(-5, 5, 41)
GROUPS = 32


def measured(seed, separation, noise):
    """A mixture of two unit normals, whose share, place and width each group of toys measures."""
    groups = np.random.default_rng(seed).normal(0, noise * np.sqrt(GROUPS), (GROUPS, 3))

    def curve(share, shift, stretch):
        z = (S - shift - np.c_[[-separation, separation]]) / (1 + stretch)
        level, density = ([0.5 + share, 0.5 - share] @ f(z) for f in (stats.norm.sf, stats.norm.pdf))
        return Curve(S, -np.log(level), density / level / (1 + stretch))

    replicas = [curve(*row) for row in (groups.sum(axis=0) - groups) / (GROUPS - 1)]
    return Posterior(Replicated(curve(*groups.mean(axis=0)), replicas, np.sqrt(GROUPS - 1)))


def pulls(posteriors):
    values = np.array([[one.mode, *one.interval()] for one in posteriors])
    errors = np.array([[one.mode_error, *one.interval_error()] for one in posteriors])
    return (values - values.mean(axis=0)) / np.maximum(errors, 1e-9)


@pytest.mark.parametrize(("separation", "noise"), [(0.4, 0.01), (1.0, 0.01), (1.3, 0.01)])
def test_case_37_on_round_flat_and_double_peaks(separation, noise):
    seeds = 20
    spread = np.sqrt(
        np.mean(pulls([measured(seed, separation, noise) for seed in range(seeds)]) ** 2, axis=0)
    )
    tolerance = 3 / np.sqrt(2 * seeds)
    assert np.all(spread < 1 + tolerance)
    # The mode's error errs on the large side where δ has a cusp or rival peaks.
    assert np.all(spread > np.array([0.6, 1, 1]) * (1 - tolerance))


@pytest.mark.validation
@pytest.mark.parametrize(
    ("config", "overrides"),
    [
        ("sys.yaml", ["statistics=[qtilde]", "ensemble=frequentist", "feldman_cousins=true"]),
        ("two_observables.yaml", []),
    ],
)
def test_case_37_with_toys(config, overrides):
    path = Path(__file__).parents[2] / "configs" / config
    runs = [run(path, toys=60_000, seed=seed, overrides=overrides) for seed in range(1, 9)]
    squares = np.sum(pulls([one["qtilde"].delta for one in runs]) ** 2, axis=0)
    assert np.all(squares < stats.chi2.isf(0.003, 7))
