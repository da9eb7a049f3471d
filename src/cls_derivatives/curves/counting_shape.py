"""The curve of the counting experiment that is nearest to a set of points.

Searches with few events are close to one, so the smooth fit may start its prior there.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import least_squares
from scipy.special import gammaincc, gammaln

from ..arrays import Floats


def nearest_log_hazard(
    x: Floats, value: Floats, knots: Floats, anchored: bool
) -> tuple[Floats, Floats] | None:
    """Its log hazard at the knots, and the derivatives by its three parameters; None if none fits.

    `x` and `knots` start from zero, in units of where the curve has halved.
    """

    def parts(log_parameters: Floats, at: Floats) -> tuple[Floats, Floats]:
        observed, background, rate = np.exp(log_parameters[:3])
        mean = background + rate * at
        with np.errstate(divide="ignore"):
            log_level = np.log(gammaincc(observed + 1, mean))
        return log_level, np.log(rate) + observed * np.log(mean) - mean - gammaln(observed + 1) - log_level

    def residuals(log_parameters: Floats) -> Floats:
        log_level = parts(log_parameters, np.r_[0.0, x])[0]
        level = np.exp(log_level[1:] - log_level[0] + (0.0 if anchored else log_parameters[3]))
        # The weak pull keeps the parameters finite where the curve is an exponential or a Gaussian.
        return np.r_[(level - value) / np.sqrt(np.maximum(value, 0.0) + 0.01), 3e-4 * log_parameters]

    start = np.array([1.0, 0.5, 0.5, np.clip(np.log(value.max()), -29.0, 0.0)])
    best = least_squares(residuals, start, bounds=([-5, -5, -5, -30], [5, 5, 4, 1]), max_nfev=40).x[:3]
    centre = parts(best, knots)[1]
    if not np.all(np.abs(centre) < 50):
        return None
    slopes = np.array([(parts(best + step, knots)[1] - centre) / 1e-5 for step in 1e-5 * np.eye(3)]).T
    return (centre, slopes) if np.isfinite(slopes).all() else None
