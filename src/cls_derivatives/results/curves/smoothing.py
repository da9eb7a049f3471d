"""A smooth falling curve through noisy or sparse points.

The logarithm of the hazard, -d ln CL/ds, is a Gaussian process, so the curve cannot rise and an
exponential is its simplest shape. The process's mean, amplitude and length, and the size and form of the
noise, are averaged over by their marginal likelihood. Replicas are drawn from the same average, so
they hold the noise, the doubt about the smoothness and the freedom between coarse points.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import isotonic_regression

from ...arrays import Floats
from .counting_shape import nearest_log_hazard
from .curve import Curve
from .noise import Noise, noise_models
from .samples import Samples

_X = np.linspace(0.0, 1.0, 161)
_MOST_POINTS = 160
_LENGTHS = (0.3, 1.0, 3.0)
_AMPLITUDES = np.geomspace(0.15, 150.0, 15)
_MODES = 24


@dataclass(frozen=True)
class Smoothed:
    #: The best curve, then its replicas.
    curves: list[Curve]
    #: The scatter of the points in units of their stated errors; None without errors.
    error_scale: float | None
    #: -ln CL at the start, and its error, before it was kept from being negative.
    start: tuple[float, float]


def smooth(points: Samples, normals: Floats, anchor: float | None = None) -> Smoothed:
    """Fits the points. With an `anchor`, the curve is 1 at that s, below the first point."""
    problem = _Problem(points, anchor)
    state = problem.first_guess()
    candidates = [(i, noise) for i in range(len(problem.priors)) for noise in noise_models(problem.points)]
    damping, previous = 1.0, np.zeros(len(state))
    for iteration in range(60):
        fits = problem.linearised(state, candidates)
        top = max(fit.log_weight.max() for fit in fits)
        weights = np.array([np.exp(fit.log_weight - top).sum() for fit in fits])
        weights /= weights.sum()
        step = sum(w * fit.mean() for w, fit in zip(weights, fits, strict=True)) - state
        if step @ previous < 0:
            damping = max(0.6 * damping, 0.1)
        size, previous = np.abs(step[1:]).max(), step
        state = state + step * min(damping, 1 / max(size, 1e-300))
        if size < 4e-3:
            break
        if iteration >= 2 and size < 0.2:
            candidates = [c for c, w in zip(candidates, weights, strict=True) if w > 1e-3]
    # Seeded by the caller's numbers, so that one seed fixes everything.
    rng = np.random.default_rng(np.frombuffer(normals[0].tobytes(), dtype=np.uint32))
    chosen = rng.choice(len(fits), len(normals), p=weights)
    shifts = np.array([fits[i].draw(rng, row) for i, row in zip(chosen, normals, strict=True)])
    shifts -= shifts.mean(axis=0)
    curves = [problem.curve(state, shift) for shift in (np.zeros(len(state)), *shifts)]
    scale = None if points.error is None else float(weights @ [fit.noise_scale() for fit in fits])
    return Smoothed(curves, scale, (float(state[0]), float(shifts[:, 0].std())))


@cache
def _modes(length: float) -> Floats:
    """The leading modes of a Matérn 7/2 process with a free constant, as columns."""
    r = np.sqrt(7) * np.abs(_X[:, None] - _X) / length
    variance, vectors = np.linalg.eigh((1 + r + 0.4 * r**2 + r**3 / 15) * np.exp(-r) + 4.0)
    return vectors[:, -_MODES:] * np.sqrt(np.maximum(variance[-_MODES:], 0.0))


class _Linear:
    """The linearised fit for one length and one form of noise, at every amplitude and noise level."""

    def __init__(
        self, centre: Floats, basis: Floats, design: Floats, target: Floats, noise: Noise, cl: Floats
    ):
        sigma = noise.sigma(cl)
        design, target = design / sigma[:, None], target / sigma
        rows, columns = design.shape
        left, singular, right = np.linalg.svd(design, full_matrices=rows < columns)
        along = left.T @ target
        rest = np.sum((target - left @ along) ** 2)
        self._centre, self._basis, self._noise = centre, basis @ right.T, noise
        self._singular, self._along = (np.pad(a, (0, columns - len(a))) for a in (singular, along))
        amplitude, level = _AMPLITUDES[:, None, None], noise.levels[None, :, None]
        ratio = 1 + (amplitude * self._singular / level) ** 2
        chi2 = ((self._along**2 / ratio).sum(axis=2) + rest) / noise.levels**2
        volume = np.log(ratio).sum(axis=2) / 2 + rows * np.log(noise.levels) + np.log(sigma).sum()
        self.log_weight = noise.log_prior - chi2 / 2 - volume
        self._weight = np.exp(self.log_weight - self.log_weight.max())
        self._weight /= self._weight.sum()
        self._spread = amplitude / np.sqrt(ratio)
        self._means = (self._spread / level) ** 2 * self._singular * self._along

    def mean(self) -> Floats:
        return self._centre + self._basis @ np.einsum("ij,ijk->k", self._weight, self._means)

    def draw(self, rng: np.random.Generator, normals: Floats) -> Floats:
        cell = np.unravel_index(rng.choice(self._weight.size, p=self._weight.ravel()), self._weight.shape)
        spread = self._spread[cell]
        return self._centre + self._basis @ (self._means[cell] + spread * normals[: len(spread)])

    def noise_scale(self) -> float:
        return float(self._weight.sum(axis=0) @ self._noise.levels)


class _Problem:
    """The state is -ln CL at the start, then the log hazard at the knots, in units of `_unit`."""

    def __init__(self, points: Samples, anchor: float | None) -> None:
        self._anchored = anchor is not None
        start = points.s[0] if anchor is None else anchor
        falling = isotonic_regression(points.value, increasing=False).x
        top = 1.0 if self._anchored else falling[0]
        half = points.s[np.argmax(falling <= (top + falling[-1]) / 2)]
        # Knots are even up to where the curve has halved, and logarithmic in the tail.
        self._unit = max(half, points.s[1]) - start
        reach = np.arcsinh((points.s[-1] - start) / self._unit)
        self._knots = start + self._unit * np.sinh(reach * _X)
        self._knots[-1] = points.s[-1]
        if len(points) > _MOST_POINTS:
            points = points.merged(np.searchsorted(self._knots, points.s))
        self.points = points
        self._x = np.arcsinh((points.s - start) / self._unit) / reach
        integral = CubicSpline(_X, np.diag(reach * np.cosh(reach * _X))).antiderivative()
        self._to_points, self._to_knots = integral(self._x), integral(_X)
        #: The log hazard's mean (None for a constant) and its modes at unit amplitude.
        self.priors: list[tuple[Floats | None, Floats]] = [(None, _modes(length)) for length in _LENGTHS]
        x, knots = ((s - start) / self._unit for s in (points.s, self._knots))
        if len(points) >= 8 and (near := nearest_log_hazard(x, points.value, knots, self._anchored)):
            # Its parameters came from these points, so they stay free at every amplitude and pay for that.
            self.priors.append((near[0], np.c_[near[1] / _AMPLITUDES[0], 0.05 * _modes(1.0)]))

    def first_guess(self) -> Floats:
        value = self.points.value
        falling = isotonic_regression(value, increasing=False).x
        height = -np.log(np.clip(falling, value[value > 0].min() / 3, 1.0))
        start = 0.0 if self._anchored else height[0]
        x = self._x
        if self._anchored:
            x, height = np.r_[0.0, x], np.r_[0.0, height]
        coarse = np.linspace(0, len(_X) - 1, 11).astype(int)
        rise = np.diff(np.interp(_X[coarse], x, height))
        hazard = np.maximum(rise, 1e-3 * min(rise.sum(), 1.0)) / np.diff(self._knots[coarse] / self._unit)
        return np.r_[start, np.interp(_X, (_X[coarse[1:]] + _X[coarse[:-1]]) / 2, np.log(hazard))]

    def linearised(self, state: Floats, candidates: list[tuple[int, Noise]]) -> list[_Linear]:
        hazard, value = np.exp(state[1:]), self.points.value
        height = np.clip(state[0] + self._to_points @ hazard, -1.0, 700.0)
        cl = np.exp(-height)
        jacobian = np.c_[np.ones(len(cl)), self._to_points * hazard]
        # Relative to the curve. Far from the points, as at the start, a logarithm converges faster.
        ratio = value / cl
        residual = np.where(ratio > 3, -2 - 3 * np.log(np.maximum(ratio, 3) / 3), 1 - ratio)
        fits = []
        for prior, noise in candidates:
            mean, modes = self.priors[prior]
            centre = np.r_[state[0], np.full(len(_X), np.median(state[1:])) if mean is None else mean]
            basis = np.zeros((len(state), modes.shape[1] + 1))
            basis[0, 0], basis[1:, 1:] = 0.0 if self._anchored else 1.0, modes
            target = residual + jacobian @ (state - centre)
            fits.append(_Linear(centre, basis, jacobian @ basis, target, noise, cl))
        return fits

    def curve(self, state: Floats, shift: Floats) -> Curve:
        # Linear in the shift, as the errors were worked out, but never down to zero.
        change = shift[1:]
        factor = np.where(change > -0.8, 1 + change, 0.04 / np.maximum(-0.6 - change, 0.2))
        hazard = np.exp(state[1:]) * factor
        start = state[0] + shift[0]
        if start <= 0 and not self._anchored:
            # Compatible with 1, which a falling curve has not quite reached.
            start = hazard[0] * (self._knots[1] - self._knots[0]) / self._unit
        return Curve(self._knots, start + self._to_knots @ hazard, hazard / self._unit)
