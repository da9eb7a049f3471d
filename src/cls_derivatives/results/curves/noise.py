"""The ways in which the points of a published curve may scatter."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from .samples import Samples


@dataclass(frozen=True)
class Noise:
    """The relative error of each point as a function of the true CL, up to one of `levels`."""

    sigma: Callable[[Floats], Floats]
    levels: Floats
    log_prior: Floats


def noise_models(points: Samples) -> list[Noise]:
    """The stated errors, or without them the scatter that toys, rounding and digitisers leave."""
    if points.error is not None:
        return [_stated(points.value, points.error)]
    value = points.value
    rows = 1.0 if points.count is None else points.count
    # Where toys run out, one toy is the resolution.
    grain = value[value > 0].min() * (1.0 if value.min() <= 0 else 0.1)
    variances: list[Callable[[Floats], Floats]] = [
        lambda cl: (cl + grain) * (np.maximum(1 - cl, 0.0) + 0.01),  # a share of toys
        lambda cl: (cl + grain) * (np.maximum(1 - cl, 0.0) + 0.3),  # a ratio of two, CLb large
        lambda cl: cl + grain,  # CLb near one half
        lambda cl: (cl + grain) * (1 + cl) / 2,  # CLb small
        lambda cl: (cl + grain) ** 2 + 1e-300,  # read off a logarithmic axis
        lambda cl: np.full(len(cl), 0.1),  # rounded, or read off a linear axis
    ]
    levels = np.geomspace(1e-5, 0.5, 56)
    # A handful of points cannot tell noise from shape; nobody publishes a scan with ten toys a point.
    log_prior = -2 * np.log1p((levels / 0.05) ** 2)

    def relative(variance: Callable[[Floats], Floats]) -> Callable[[Floats], Floats]:
        return lambda cl: np.minimum(np.sqrt(variance(cl) / rows) / cl, 1e100)

    return [Noise(relative(variance), levels, log_prior) for variance in variances]


def _stated(value: Floats, error: Floats) -> Noise:
    # A binomial error of zero, at CL = 0 or 1, means one toy.
    given = np.flatnonzero(error > 0)
    error = np.interp(np.arange(len(error)), given, error[given])
    grain = np.minimum(error, error**2 / np.maximum(value, 1e-300))

    def sigma(cl: Floats) -> Floats:
        # Errors from few toys follow the fluctuation; the curve's own value is fairer.
        rescale = np.sqrt((cl + grain) / (np.maximum(value, grain) + grain))
        return np.clip(error * np.clip(rescale, 0.5, 3.0) / cl, 1e-7, 1e100)

    # The errors are believed unless the scatter plainly exceeds them.
    levels = np.geomspace(1.0, 1000.0, 36)
    return Noise(sigma, levels, np.where(levels == 1, 0.0, -6.0))
