"""The curve of the counting experiment that is nearest to a set of points.

Searches with few events are close to one, so the smooth fit may start its prior there.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import least_squares
from scipy.special import gammaincc, gammaln

from ...arrays import Floats

#: Of the logarithms of the count, the background, the events per unit of x, and the first value.
_BOUNDS = ([-5, -5, -5, -30], [5, 5, 4, 1])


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

    typical = np.array([1.0, 1.0, 0.5, np.clip(np.log(value.max()), -29.0, 0.0)])

    def residuals(log_parameters: Floats, pull: float) -> Floats:
        log_level = parts(log_parameters, np.r_[0.0, x])[0]
        level = np.exp(log_level[1:] - log_level[0] + (0.0 if anchored else log_parameters[3]))
        # The pull keeps the parameters finite where the curve is an exponential or a Gaussian.
        return np.r_[
            (level - value) / np.sqrt(np.maximum(value, 0.0) + 0.01), pull * (log_parameters - typical)
        ]

    best, pull = typical, 3e-4
    for _ in range(2):
        fit = least_squares(residuals, best, bounds=_BOUNDS, max_nfev=20, ftol=1e-3, args=(pull,))
        # The noisier the points, the less they may drag the shape to an extreme.
        best, pull = fit.x, float(np.sqrt(np.mean(fit.fun[: len(x)] ** 2)))
    best = best[:3]
    centre = parts(best, knots)[1]
    if not np.all(np.abs(centre) < 50):
        return None
    slopes = np.array([(parts(best + step, knots)[1] - centre) / 1e-5 for step in 1e-5 * np.eye(3)]).T
    return (centre, slopes) if np.isfinite(slopes).all() else None
