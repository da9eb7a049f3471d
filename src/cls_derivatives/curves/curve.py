"""One falling confidence-level curve and its derivative."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicHermiteSpline, PchipInterpolator
from scipy.optimize import isotonic_regression
from scipy.special import log_ndtr, ndtri_exp

from ..arrays import Floats
from .course import Course

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


class Curve:
    """CL(s), held as H = -ln CL and its slope dH/ds at knots, and cubic between them.

    H is exact at CL = 1, linear for an exponential, and keeps its precision in both tails.
    Above the last knot the slope grows linearly, as a Gaussian tail's does. Below the first
    the curve goes on straight in probit space down to `lower`, where the density ends
    (by default at the first knot). `measured` is the range that is not extrapolated.
    """

    def __init__(
        self,
        s: ArrayLike,
        minus_log: ArrayLike,
        slope: ArrayLike | None = None,
        *,
        lower: float | None = None,
        measured: tuple[float, float] | None = None,
    ) -> None:
        self.s = np.asarray(s, dtype=float)
        height = np.maximum(np.asarray(minus_log, dtype=float), 0.0)
        if np.any(np.diff(height) < 0):
            height = isotonic_regression(height).x
        if slope is None:
            slope = PchipInterpolator(self.s, height)(self.s, 1)
        # A cubic is monotone if its end slopes are within three times the secant (Fritsch and Carlson).
        most = 3 * np.diff(height) / np.diff(self.s)
        self.minus_log: Floats = height
        self.slope: Floats = np.clip(slope, 0.0, np.minimum(np.r_[most, np.inf], np.r_[np.inf, most]))
        self.lower = float(self.s[0] if lower is None or height[0] == 0 else min(lower, self.s[0]))
        self.measured = (float(self.s[0]), float(self.s[-1])) if measured is None else measured
        self._spline = CubicHermiteSpline(self.s, height, self.slope)

    @classmethod
    def from_density(
        cls, s: ArrayLike, log_density: ArrayLike, measured: tuple[float, float] | None = None
    ) -> Curve:
        """The share above s of a density given on a fine grid, up to a factor and far into its tail."""
        s = np.asarray(s, dtype=float)
        log_f = np.asarray(log_density, dtype=float)
        log_f = log_f - log_f.max()
        end = np.flatnonzero(log_f > -600)[-1] + 1
        s, f = s[:end], np.exp(log_f[:end])
        shape, width = PchipInterpolator(s, f), np.diff(s)
        pieces = width * (f[:-1] + 4 * shape(s[:-1] + width / 2) + f[1:]) / 6
        tail = f[-1] * width[-1] / (np.log(f[-2] / f[-1]) if f[-2] > f[-1] else 1.0)
        below = np.r_[0.0, np.cumsum(pieces)]
        above = np.r_[np.cumsum(pieces[::-1])[::-1], 0.0] + tail
        return cls(s, np.log1p(below / above), f / above, measured=measured)

    def from_zero(self) -> Curve:
        """This curve over its value at s = 0: CLs from CLs+b, where CLb does not depend on s."""
        # A knot that misses zero only by rounding would make a flat cell, and so a hole in φ.
        s = np.r_[0.0, self.s[self.s > 1e-9 * np.diff(self.s).min()]]
        # Knots in the extrapolated parts make both curves go on alike, so that their ratio stays constant.
        if self.lower < self.s[0] > 1e-6 * (self.s[-1] - self.s[0]):
            s = np.union1d(s, np.linspace(0.0, self.s[0], 33))
        start = -self.log_level(0.0)
        if self.minus_log[-1] - start <= 2:
            tail = self.crossing(np.exp(-max(self.minus_log[-1], start) - np.arange(1, 4)))
            s = np.r_[s, tail[np.isfinite(tail)]]
        height, slope = self._evaluate(s)
        return Curve(s, height - height[0], slope, measured=(max(self.measured[0], 0.0), self.measured[1]))

    def scaled(self, factor: float) -> Curve:
        """The same curve against `factor` times s."""
        measured = (self.measured[0] * factor, self.measured[1] * factor)
        return Curve(
            self.s * factor, self.minus_log, self.slope / factor, lower=self.lower * factor, measured=measured
        )

    def __call__(self, s: ArrayLike) -> Floats:
        return np.exp(self.log_level(s))

    def log_level(self, s: ArrayLike) -> Floats:
        return -self._evaluate(s)[0]

    def log_density(self, s: ArrayLike) -> Floats:
        """ln(-dCL/ds)."""
        height, slope = self._evaluate(s)
        with np.errstate(divide="ignore"):
            return np.log(slope) - height

    def density(self, s: ArrayLike) -> Floats:
        """-dCL/ds, never negative."""
        return np.exp(self.log_density(s))

    def crossing(self, level: ArrayLike) -> Floats:
        """The s at which the curve falls to `level`; NaN if it starts below that level."""
        with np.errstate(divide="ignore"):
            target = -np.log(np.asarray(level, dtype=float))
        shape, target = target.shape, target.ravel()
        found = np.full(target.shape, np.nan)
        inside = (target >= self.minus_log[0]) & (target <= self.minus_log[-1])
        found[inside] = self._invert(target[inside])
        above = (target > self.minus_log[-1]) & np.isfinite(target)
        slope, bend = self._upper_tail
        rise = target[above] - self.minus_log[-1]
        with np.errstate(divide="ignore"):
            found[above] = self.s[-1] + 2 * rise / (slope + np.sqrt(slope**2 + 2 * bend * rise))
        found[target == np.inf] = np.inf
        below = target < self.minus_log[0]
        if below.any() and self.lower < self.s[0]:
            probit, rate = self._lower_tail
            with np.errstate(divide="ignore"):
                s = self.s[0] - (ndtri_exp(-target[below]) - probit) / rate
            found[below] = np.where(s >= self.lower, s, np.nan)
        return found.reshape(shape)[()]

    @cached_property
    def mode(self) -> float:
        """Where the density is largest."""
        s = np.interp(np.arange(0, len(self.s) - 0.9, 0.125), np.arange(len(self.s)), self.s)
        if self.lower < self.s[0]:
            probit, rate = self._lower_tail
            if probit < 0 < rate:
                s = np.r_[max(self.lower, self.s[0] + probit / rate), s]
        slope, bend = self._upper_tail
        if bend > slope**2:
            s = np.r_[s, self.s[-1] + (np.sqrt(bend) - slope) / bend]
        for _ in range(6):
            best = int(np.argmax(self.log_density(s)))
            peak = s[best]
            s = np.linspace(s[max(best - 1, 0)], s[min(best + 1, len(s) - 1)], 33)
        return float(peak)

    def _invert(self, target: Floats) -> Floats:
        cell = np.clip(np.searchsorted(self.minus_log, target) - 1, 0, len(self.s) - 2)
        a, b, c, d = self._spline.c[:, cell]
        low, step = np.zeros(len(target)), np.diff(self.s)[cell]
        for _ in range(48):
            step = step / 2
            x = low + step
            low = np.where(((a * x + b) * x + c) * x + d < target, x, low)
        return self.s[cell] + low

    @cached_property
    def _upper_tail(self) -> tuple[float, float]:
        """Slope and curvature of H at the end, the latter over the last factor e² against noise."""
        first = int(np.clip(np.searchsorted(self.minus_log, self.minus_log[-1] - 2), 0, len(self.s) - 2))
        span = self.s[-1] - self.s[first]
        secant = (self.minus_log[-1] - self.minus_log[first]) / span
        slope = float(self.slope[-1] or secant)
        return slope, max(float(2 * (slope - secant) / span), 0.0)

    @cached_property
    def _lower_tail(self) -> tuple[float, float]:
        """The probit of CL at the first knot, and how fast it falls there."""
        probit = float(ndtri_exp(-self.minus_log[0]))
        return probit, float(self.slope[0] * np.exp(probit**2 / 2 + _LOG_ROOT_TWO_PI - self.minus_log[0]))

    def _evaluate(self, s: ArrayLike) -> tuple[Floats, Floats]:
        s = np.asarray(s, dtype=float)
        within = np.clip(s, self.s[0], self.s[-1])
        height, slope = self._spline(within), self._spline(within, 1)
        if np.any(above := s > self.s[-1]):
            rate, bend = self._upper_tail
            beyond = np.clip(s - self.s[-1], 0.0, 1e100)
            height = height + beyond * (rate + bend * beyond / 2)
            slope = np.where(above, rate + bend * beyond, slope)
        if self.lower < self.s[0] and np.any(below := s < self.s[0]):
            start, rate = self._lower_tail
            probit = start + rate * np.minimum(self.s[0] - np.clip(s, self.lower, self.s[0]), 1e100)
            log_level = log_ndtr(probit)
            height = np.where(below, -log_level, height)
            slope = np.where(below, rate * np.exp(-(probit**2) / 2 - _LOG_ROOT_TWO_PI - log_level), slope)
        return np.maximum(height, 0.0)[()], np.where(s < self.lower, 0.0, np.maximum(slope, 0.0))[()]


@dataclass(frozen=True)
class Curves:
    """The curves of one experiment and one test statistic. What is unknown is None or absent."""

    clsb: Curve | None = None
    cls: Curve | None = None
    #: (s, CLb) where it is known directly; otherwise CLb is CLs+b over CLs.
    clb: tuple[Floats, Floats] | None = None
    #: CLs expected without signal, by number of standard deviations; +2 gives the weakest limit.
    expected: dict[int, Curve] = field(default_factory=dict)
    expected_clsb: dict[int, Curve] = field(default_factory=dict)
    #: The background p-value with ties included, where toys or sums give it.
    p0: float | None = None
    #: Where CLs rises again: its whole course, observed and by band. The curves above then hold only its
    #: first falling branch.
    course: Course | None = None
    expected_courses: dict[int, Course] = field(default_factory=dict)
    #: The p-value of unified intervals.
    feldman_cousins: Course | None = None
