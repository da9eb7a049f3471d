"""The χ² for global fits: from δ of a statistic that orders the outcomes alike at every s."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, Floats
from .curves.curve import Curve
from .posterior import Posterior, Replicated
from .profile import Profile

#: The source of a χ² that is the profile likelihood's own.
PROFILE = "profile"
#: Where the toys fix χ² less well than this, the profile likelihood continues it.
_LARGEST_ERROR = 1.0


@dataclass(frozen=True, eq=False)
class RecommendedChi2:
    """A vectorised function of s with `.error(s)`. It is infinite only below the smallest possible s.

    Beyond the values of s at which the density is measured, it rises as the profile likelihood does.
    """

    #: The name of the result that it comes from, or `PROFILE`.
    source: str
    #: "delta" or "phi", and the curves whose derivative that is.
    density: str
    curves: Replicated[Curve]
    profile: Profile | None = None
    #: What `per_signal_event` was given. It is not stored.
    response: tuple[Floats, Floats] | None = None

    @classmethod
    def of_profile(cls, profile: Profile) -> RecommendedChi2:
        """For where no δ can stand for the likelihood."""
        s = _subdivided(profile.s, 4)
        return cls(PROFILE, "delta", Replicated(Curve.from_density(s, -profile(s) / 2)), profile)

    def per_signal_event(self, s: Floats, events: Floats) -> RecommendedChi2:
        """For a signal that is not linear in s, and has these events.

        δ holds the factor d(events)/ds, which a likelihood does not: it would rule out a coupling of zero.
        """
        best = self.curves.best
        sizes, knots = np.unique(np.interp(best.s, s, events), return_index=True)
        fine = _subdivided(best.s, 3)
        at = np.interp(fine, s, events)
        rebuilt = [
            Curve.from_density(fine, Curve(sizes, curve.minus_log[knots]).log_density(at))
            for curve in (best, *self.curves.replicas)
        ]
        curves = Replicated(rebuilt[0], rebuilt[1:], self.curves.inflation)
        return replace(self, curves=curves, response=(s, events))

    def without_errors(self) -> RecommendedChi2:
        """The same values. Without its replicas it is far smaller."""
        curve = self.curves.best
        alone = Curve(curve.s, curve.minus_log, curve.slope, lower=curve.lower, measured=self.measured)
        return replace(self, curves=Replicated(alone))

    def __call__(self, s: ArrayLike) -> Any:
        return self.of(self.curves.best, np.asarray(s, dtype=float))[()]

    def error(self, s: ArrayLike) -> Any:
        """One standard deviation, from the toys or the published points."""
        at = np.asarray(s, dtype=float)
        return self.curves.error_of(lambda curve: self.of(curve, at), at_once=True)

    def of(self, curve: Curve, s: Floats) -> Floats:
        """From one of the replicas."""
        if self.profile is None:
            return np.asarray(curve.chi2(s))
        if self.source == PROFILE:
            return np.asarray(self.profile(s))
        nearest = np.clip(s, *self.measured)
        with np.errstate(invalid="ignore"):
            rise = self.profile(s) - self.profile(nearest)
        follows = np.isfinite(rise)
        rise = np.where(s < self.curves.best.lower, np.maximum(rise, 0.0), rise)
        return np.maximum(curve.chi2(np.where(follows, nearest, s)) + np.where(follows, rise, 0.0), 0.0)

    def of_profile_likelihood(self, s: ArrayLike) -> Any:
        """NaN where there is no model, as for a published curve."""
        return np.full(np.shape(s), np.nan)[()] if self.profile is None else self.profile(s)

    @property
    def lower(self) -> float:
        """Below this s it is infinite."""
        return min(self.curves.best.lower, float(self.profile.s[0]) if self.profile else np.inf)

    @cached_property
    def posterior(self) -> Posterior:
        return Posterior(self.curves)

    @cached_property
    def measured(self) -> tuple[float, float]:
        """The range around the peak that is not extrapolated."""
        curve = self.curves.best
        if self.profile is None:
            return curve.measured
        s = _subdivided(curve.s, 2)
        s = s[(curve.measured[0] <= s) & (s <= curve.measured[1])]
        peak = int(np.argmin(curve.chi2(s)))
        vague = np.flatnonzero(~(self.posterior.chi2.error(s) < _LARGEST_ERROR))
        first, last = max(vague[vague < peak], default=-1) + 1, min(vague[vague > peak], default=len(s)) - 1
        return float(s[first]), float(s[last])

    def table(self, s: Floats) -> dict[str, Array]:
        low, high = self.measured
        return {
            "s": s,
            "chi2": self(s),
            "chi2_error": self.error(s),
            "chi2_profile": self.of_profile_likelihood(s),
            "extrapolated": ((s < low) | (s > high)).astype(int),
        }


def _subdivided(s: Floats, parts: int) -> Floats:
    return np.unique(np.interp(np.arange((len(s) - 1) * parts + 1) / parts, np.arange(len(s)), s))
