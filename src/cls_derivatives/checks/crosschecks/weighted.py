"""Asymptotic CLs for weighted events, whose likelihood ratio is no χ² until it is rescaled.

The weighted NLL has the curvature H = Σ w g gᵀ, where g is an event's score, but its gradient has the
covariance C = Σ w² g gᵀ. So the estimates have the covariance H⁻¹ C H⁻¹, and the profile likelihood ratio
in s is multiplied by (H⁻¹)ₛₛ / (H⁻¹ C H⁻¹)ₛₛ. Constraints add their own information to both matrices.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from ...errors import FitError, InputError
from ...fitting.engine import Engine
from ...fitting.experiment.expectation import Expectation, moved
from ...fitting.experiment.response import is_linear
from ...likelihood import Channel, Likelihood
from ...likelihood.formula import Evaluator

_POINTS = 48
#: The scan ends where data and the +2σ outcome are both excluded by this many standard deviations.
_REACH = 4.0


@dataclass(frozen=True)
class Roots:
    """At each s, in standard deviations: how far the data lie below s, and how far the background does."""

    s: Floats
    observed: Floats
    separation: Floats
    #: The profile likelihood's, with its scale corrected for the weights.
    chi2: Floats


class _Sample:
    """The events of a channel, or its filled bins, with the sums of their weights and squared weights."""

    def __init__(self, channel: Channel, weights: Floats | None) -> None:
        expected = channel.expected
        self._evaluate, self._floor = (
            Evaluator(expected if isinstance(expected, list) else [expected]),
            channel.floor,
        )
        if channel.window:
            self._x, self.sums = channel.data, np.ones(len(channel.data)) if weights is None else weights
            self.squares, self.uncounted = self.sums**2, self.sums - 1
        else:
            self._x, self.sums = np.arange(len(channel.data), dtype=float), channel.data
            self.squares, self.uncounted = self.sums if weights is None else weights, np.zeros(len(self._x))

    def means(self, values: Floats) -> Floats:
        return np.broadcast_to(np.ravel(self._evaluate(values, x=self._x)), len(self._x)) + self._floor


class WeightedFit:
    """`engine` has the events without their weights. The fits keep s ≥ 0, as q-tilde does."""

    def __init__(self, engine: Engine, likelihood: Likelihood, weights: Sequence[Floats | None]) -> None:
        self._engine = engine.with_lowest_s(0.0)
        self._expectation = Expectation(self._engine, likelihood.constraints)
        self._samples = [_Sample(*pair) for pair in zip(likelihood.channels, weights, strict=False)]
        start = moved(engine.parameters.start, 0, 0.0)
        self._nuisances, linear = list(range(1, len(start))), is_linear(self._expectation, start)
        for _ in range(12):
            self._setup = self._expectation.setup(start, linear, [])
            start = self._fit(start, self._nuisances)[1]
            if np.all(np.abs(start - self._setup.start) <= 0.01 * self._setup.steps):
                break
        # A natural step is that of unit weights, so with small ones it may lead beyond what is possible.
        signals = np.minimum(self._setup.steps[0] * np.array([0.01, 1.0, 5.0]), engine.parameters.upper[0])
        others = [other for s in signals if np.isfinite(self._nll(other := moved(start, 0, s)))]
        fits = [self._fit(values, [0, *self._nuisances]) for values in (start, *others)]
        self._lowest, self.best = min(fits, key=lambda fit: fit[0])

    @property
    def errors(self) -> Floats:
        return self._setup.steps * np.sqrt(np.diag(self._covariances(self.best)[1]))

    def factor(self, values: Floats) -> float:
        naive, right = self._covariances(values)
        if not (naive[0, 0] > 0 and right[0, 0] > 0):
            raise InputError(
                "The weighted events are too few, or too many of their weights are negative, to tell the "
                "error of the signal."
            )
        return float(naive[0, 0] / right[0, 0])

    def roots(self) -> Roots:
        top, upper = self.best[0] + 4 * self.errors[0], self._engine.parameters.upper[0]
        top = top if top > 0 else self._setup.steps[0]
        for _ in range(20):
            end = self._at(np.array([min(top, upper)]))
            if top >= upper or min(end.observed[0], end.separation[0] - 2) > _REACH:
                break
            top *= 1.3
        # Closer together near zero, where the curves bend most.
        return self._at(min(top, upper) * np.r_[2e-3, np.linspace(0, 1, _POINTS)[1:] ** 1.3])

    def _at(self, s: Floats) -> Roots:
        asimov = self._expectation.asimov_fit(self._setup, s).record
        values, rises, factors = self._setup.start, [], []
        for value in s:
            nll, values = self._fit(moved(values, 0, value), self._nuisances)
            rises.append(nll - self._lowest)
            factors.append(self.factor(values))
        if min(rises) < -1e-3:
            raise FitError("The weighted likelihood has several minima. Try other start values.")
        root = np.sign(s - self.best[0]) * np.sqrt(2 * np.maximum(rises, 0.0) * factors)
        separation = np.sqrt(2 * np.maximum(asimov.profile[0] - asimov.nll_best[0], 1e-14) * factors)
        root = np.where(root > separation, (root**2 + separation**2) / (2 * separation), root)
        return Roots(s, root, separation, 2 * np.maximum(rises, 0.0) * factors)

    def _nll(self, values: Floats) -> float:
        with np.errstate(all="ignore"):
            rest = sum(x.uncounted @ np.log(x.means(values)) for x in self._samples if x.uncounted.any())
        return float(self._engine.nll(values)[0] - rest)

    def _fit(self, start: Floats, free: list[int]) -> tuple[float, Floats]:
        offset = self._nll(start)
        nll, values = self._expectation.lowest(
            lambda v: self._nll(v) - offset, start, self._setup.steps, free, self._setup.starts
        )
        if not abs(nll) < 1e29:
            raise FitError("The fit to the weighted events failed. Check the start values and limits.")
        return nll + offset, values

    def _covariances(self, values: Floats) -> tuple[Floats, Floats]:
        """Of the estimates, in natural steps: as the curvature alone would have it, and corrected."""
        steps, upper = self._setup.steps, self._engine.parameters.upper
        unseen = np.zeros(len(self._engine.cells(values)))
        curvature = self._expectation.information(values, steps, unseen) + 1e-10 * np.eye(len(steps))
        scatter = curvature.copy()
        nudges = np.where(values + 1e-4 * steps <= upper, 1e-4, -1e-4)
        for sample in self._samples:
            here = sample.means(values)
            beside = np.array([sample.means(values + shift) for shift in np.diag(nudges * steps)])
            scores = (beside / here - 1) / nudges[:, None]
            curvature += (scores * sample.sums) @ scores.T
            scatter += (scores * sample.squares) @ scores.T
        inverse = np.linalg.inv(curvature).astype(float)
        return inverse, inverse @ scatter @ inverse
