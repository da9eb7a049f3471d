"""Constraints that zfit lacks."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from zfit.core.constraint import BaseConstraint

from ...errors import InputError


class AsymmetricConstraint(BaseConstraint):
    """A measurement `observation` +sigma_high -sigma_low: a split normal, continuous at its mode."""

    def __init__(self, param: Any, observation: float, sigma_low: float, sigma_high: float) -> None:
        if not (math.isfinite(observation) and 0 < sigma_low < math.inf and 0 < sigma_high < math.inf):
            raise InputError(
                f"The constraint on '{param.name}' needs a finite observation and two positive errors, "
                f"not {observation}, {sigma_low} and {sigma_high}."
            )
        super().__init__(params={"param_0": param}, name="AsymmetricConstraint")
        self.param = param
        self.observation = float(observation)
        self.sigma_low, self.sigma_high = float(sigma_low), float(sigma_high)

    def _value(self) -> Any:
        offset = self.param.value() - self.observation
        pull = tf.where(offset < 0, offset / self.sigma_low, offset / self.sigma_high)
        return 0.5 * pull * pull + math.log(math.sqrt(math.pi / 2) * (self.sigma_low + self.sigma_high))


class PoissonConstraint(BaseConstraint):
    """Counts in control regions: Poisson(observation | parameter), for one parameter or several.

    zfit's class of this name swaps the count and the rate.
    """

    def __init__(self, params: Any, observation: float | Sequence[float]) -> None:
        means = list(params) if isinstance(params, list | tuple) else [params]
        counts = [float(count) for count in np.ravel(observation)]
        if len(means) != len(counts) or not all(0 <= count < math.inf for count in counts):
            raise InputError(
                f"A Poisson constraint needs one count, zero or more, for each of its {len(means)} "
                f"parameters, not {counts}."
            )
        super().__init__(params={f"param_{i}": p for i, p in enumerate(means)}, name="PoissonConstraint")
        self.means, self.observation = means, counts

    def _value(self) -> Any:
        total = tf.constant(0.0, tf.float64)
        for mean, count in zip(self.means, self.observation, strict=True):
            mu = mean.value()
            total += mu - count * tf.math.log(mu) + math.lgamma(count + 1) if count else mu
        return total
