"""Between the points of a scan, δ must be better than any run's Monte Carlo error."""

import numpy as np
import pytest
from scipy.stats import poisson

from cls_derivatives.results.curves.curve import Curve
from cls_derivatives.toys.estimate.interpolation import with_midpoints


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
