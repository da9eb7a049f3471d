"""A p-value against s that may fall and rise."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicHermiteSpline, PPoly, make_interp_spline

from ...arrays import Floats
from ...errors import InputError

#: The error of ln p where no toy passed, and p is known only to be small.
_UNKNOWN = 2.0


@dataclass(frozen=True, eq=False)
class PValueCurve:
    """ln p and its error at knots, and cubic between them. NaN beyond them: it is never extrapolated.

    Build one with `from_points(s, values, errors)`, and put it into the best `Curves` of a Result.
    The replicas need none, as it holds its own errors.

    * For a yield that is not monotonic: `Curves(clsb, cls, ..., full_cls=..., full_expected={band: ...})`,
      with CLs at all scanned s ≥ 0. The monotone curves cover only the first falling branch, or are left
      out. `Result.excluded(cl, band)` then gives the ranges, and `Result.limit` raises a `RangeError`.
    * For unified intervals: `Curves(..., feldman_cousins=...)`, from s = 0 up, with the share of toys at
      each s whose L(s) / L(ŝ) is at most the data's. See `Result.confidence_intervals`.
    """

    s: Floats
    log_level: Floats
    log_error: Floats
    #: If not, the knots are joined by straight lines, so that two close ones can make a step.
    smooth: bool = True

    @classmethod
    def from_points(
        cls, s: ArrayLike, values: ArrayLike, errors: ArrayLike | None = None, *, smooth: bool = True
    ) -> PValueCurve:
        """Through these p-values, in any order. NaN is left out, and zero means smaller than any other."""
        at, p, error = np.broadcast_arrays(
            *(np.asarray(x, dtype=float) for x in (s, values, 0.0 if errors is None else errors))
        )
        known = np.flatnonzero(np.isfinite(at) & np.isfinite(p))
        rows = known[np.unique(at[known], return_index=True)[1]]
        if len(rows) < 2:
            raise InputError(f"A p-value is needed at two or more values of s, not at {len(rows)}.")
        at, p, error = at[rows], p[rows], error[rows]
        level = np.where(p > 0, p, p[p > 0].min(initial=1e-3) / 10)
        return cls(at, np.log(level), np.where((p > 0) & np.isfinite(error), error / level, _UNKNOWN), smooth)

    def __call__(self, s: ArrayLike) -> Floats:
        return np.exp(np.minimum(self._shape(s), 0.0))[()]

    def error(self, s: ArrayLike) -> Floats:
        """One standard deviation: that of the points, and that of the interpolation between them."""
        return self(s) * self._log_error(s)

    def stretches(self, level: float, below: bool) -> list[tuple[float, float]]:
        """Where p is below the level, or else above it. An end that the knots do not reach is infinite."""
        roots = self._shape.solve(np.log(level), discontinuity=False)
        cuts = np.unique(np.r_[self.s[0], roots[np.isfinite(roots)], self.s[-1]])
        wanted = (self((cuts[:-1] + cuts[1:]) / 2) < level) == below
        cuts[[0, -1]] = -np.inf, np.inf
        ends = cuts[np.flatnonzero(np.diff(np.r_[False, wanted, False]))].tolist()
        return list(zip(ends[::2], ends[1::2], strict=True))

    def crossing_error(self, s: float) -> float:
        """The error of this s, taken as the point where p crosses its level."""
        error, slope, bend = self._log_error(s), abs(self._shape(s, 1)), abs(self._shape(s, 2))
        # Near a turning point the slope vanishes, and the curvature limits the shift.
        with np.errstate(divide="ignore"):
            return float(error and min(error / slope, np.sqrt(2 * error / bend)))

    def _log_error(self, s: ArrayLike) -> Floats:
        return np.hypot(np.interp(np.asarray(s), self.s, self.log_error), self._shape(s) - self._rival(s))

    @cached_property
    def _shape(self) -> PPoly:
        if self.smooth:
            return self._cubic(3)
        secant = np.diff(self.log_level) / np.diff(self.s)
        return PPoly(np.array([secant, self.log_level[:-1]]), self.s, extrapolate=False)

    @cached_property
    def _rival(self) -> PPoly:
        """Another interpolation, whose distance from the first estimates its error."""
        return self._cubic(5 if len(self.s) > 5 else 1) if self.smooth else self._shape

    def _cubic(self, degree: int) -> PPoly:
        s, y = self.s, self.log_level
        x = (s - s[0]) / (s[-1] - s[0])
        slope = make_interp_spline(x, y, min(degree, len(s) - 1))(x, 1) / (s[-1] - s[0])
        # Hyman's filter, so that a step or noise cannot ring across a level.
        secant = np.diff(y) / np.diff(s)
        left, right = np.r_[secant[0], secant], np.r_[secant, secant[-1]]
        most = 3 * np.minimum(np.abs(left), np.abs(right))
        slope = np.clip(slope, -most * ((left < 0) | (right < 0)), most * ((left > 0) | (right > 0)))
        return CubicHermiteSpline(s, y, slope, extrapolate=False)
