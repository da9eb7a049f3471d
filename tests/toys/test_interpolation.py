"""Between the points of a scan, δ must be better than any run's Monte Carlo error."""

import numpy as np
import pytest
from scipy.stats import poisson

from cls_derivatives.results.curves.curve import Curve
from cls_derivatives.results.posterior import Posterior, Replicated
from cls_derivatives.toys.estimate.interpolation import matched_slopes, with_midpoints


@pytest.mark.parametrize(("n", "spacing"), [(0, 0.5), (1, 0.5), (3, 0.5), (10, 0.65), (30, 0.65)])
def test_delta_between_points(n, spacing):
    """With the spacing that a scan uses for few counts, and otherwise."""
    mean = (0.03 + spacing / 2 * np.arange(30)) ** 2
    exact = -poisson.logcdf(n, mean), poisson.pmf(n, mean) / poisson.cdf(n, mean)
    s, heights, slopes = with_midpoints(mean, exact[0][None], exact[1][None])
    x = np.linspace(mean[0], mean[-1], 5000)
    error = np.abs(Curve(s, heights[0], slopes[0]).density(x) - poisson.pmf(n, x)).max()
    # A hundred million toys give δ to 4e-4 of its peak.
    assert error < 4e-4 * poisson.pmf(n, n)


def _delta(s, heights, slopes):
    best, *replicas = (Curve(s, *row) for row in zip(heights, slopes, strict=True))
    return Posterior(Replicated(best, replicas, 8.0))


def _kinked(s, at, size):
    """-ln CL and its slope, for all toys and for 65 replicas without noise."""
    beyond = np.maximum(s - at, 0.0)
    return np.tile(s + s**2 / 8 + size * beyond**2 / 2, (66, 1)), np.tile(1 + s / 4 + size * beyond, (66, 1))


def test_the_error_of_delta_shows_a_kink_between_points():
    """In the mean square over the kink's place, which the points do not tell."""
    s, x, misses, errors = np.arange(9) / 2, np.linspace(0, 4, 401), [], []
    for at in np.linspace(1.0, 1.5, 10, endpoint=False):
        delta = _delta(*with_midpoints(s, *_kinked(s, at, 0.5), 8.0))
        height, slope = (values[0] for values in _kinked(x, at, 0.5))
        misses.append(delta(x) - slope * np.exp(-height))
        errors.append(delta.error(x))
    assert 0.5 < np.linalg.norm(misses) / np.linalg.norm(errors) < 2


def test_the_error_of_delta_shows_a_step_between_points():
    s, at = np.array([0.0, 0.5, 0.8, 1.0, 1.1, 1.3, 1.6, 2.1]), 1.04
    heights, slopes = s + 0.4 * np.maximum(s - at, 0.0), 1 + 0.4 * (s > at)
    delta = _delta(*with_midpoints(s, np.tile(heights, (66, 1)), np.tile(slopes, (66, 1)), 8.0))
    miss = delta(1.05) - 1.4 * np.exp(-1.05 - 0.4 * 0.01)
    assert 0.4 < abs(miss) / delta.error(1.05) < 1.5


def test_a_smooth_curve_gets_no_error_from_its_interpolation():
    s, x = np.arange(9) / 2, np.linspace(0, 4, 401)
    heights, slopes = _kinked(s, 0.0, 0.0)
    assert _delta(*with_midpoints(s, heights, slopes, 8.0)).error(x).max() < 1e-9
    assert _delta(s, heights, matched_slopes(s, heights, slopes, 8.0)).error(x).max() < 1e-9
