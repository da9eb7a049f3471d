"""A counting experiment and the priors of its uncertain numbers."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from ...arrays import Floats
from ...errors import InputError, available

PRIORS = ("gaussian", "lognormal")
#: Beyond this, double precision no longer resolves one event on top of the background.
MOST_EVENTS = 1e8


@dataclass(frozen=True)
class Prior:
    """A number that cannot be negative, as a function of a standard normal variable z.

    A Gaussian is cut at zero and normalised again. A log-normal has its median at `centre` and
    κ = 1 + error / centre, as Combine's lnN has.
    """

    centre: float
    error: float
    lognormal: bool = False

    @property
    def z_min(self) -> float:
        return -math.inf if self.lognormal else -self.centre / self.error

    def value(self, z: Floats) -> Floats:
        if self.lognormal:
            return self.centre * np.exp(np.minimum(z * math.log1p(self.error / self.centre), 200))
        return np.maximum(self.centre + self.error * z, 0.0)

    def z(self, value: Floats) -> Floats:
        if self.lognormal:
            return np.log(np.maximum(value / self.centre, 1e-300)) / math.log1p(self.error / self.centre)
        return (value - self.centre) / self.error

    def log_weight(self, z: Floats) -> Floats:
        return -(z**2) / 2 - math.log(2 * math.pi) / 2 - log_ndtr(-self.z_min)

    def draw(self, size: int, random: np.random.Generator) -> Floats:
        if not self.error:
            return np.full(size, self.centre)
        return self.value(-ndtri((1 - random.random(size)) * ndtr(-self.z_min)))


@dataclass(frozen=True)
class Counting:
    """The count is Poisson around efficiency × s + background, or around zero where that is negative."""

    observed: int
    background: Prior
    efficiency: Prior

    @property
    def s_min(self) -> float:
        return 0.0 - self.background.centre

    @classmethod
    def checked(
        cls, observed: float, background: float, background_error: float, efficiency_error: float, prior: str
    ) -> Counting:
        given = {
            "observed count": observed,
            "background": background,
            "background error": background_error,
            "efficiency error": efficiency_error,
        }
        for name, value in given.items():
            if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= MOST_EVENTS:
                raise InputError(f"The {name} must be a number from 0 to {MOST_EVENTS:g}, not {value!r}.")
        if observed != int(observed):
            raise InputError(f"The observed count must be a whole number, not {observed}.")
        if efficiency_error > 1:
            raise InputError(
                f"The efficiency error is relative (0.1 for 10%) and at most 1, not {efficiency_error:g}."
            )
        if prior not in PRIORS:
            raise InputError(f"Unknown prior '{prior}'. {available(str(prior), PRIORS)}")
        lognormal = prior == "lognormal"
        if lognormal and background_error > 9 * background:
            raise InputError(
                f"A log-normal background of {background:g} cannot have an error of {background_error:g}: "
                "κ = 1 + error / background is at most 10. Use the Gaussian prior."
            )
        # Smaller errors change no digit, and would only be rounding noise in the integrals.
        background_error = background_error if background_error > 1e-7 * background else 0.0
        efficiency_error = efficiency_error if efficiency_error > 1e-7 else 0.0
        return cls(
            int(observed),
            Prior(float(background), float(background_error), lognormal),
            Prior(1.0, float(efficiency_error), lognormal),
        )
