"""The likelihoods of s that can enter a combination."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import Akima1DInterpolator
from scipy.special import ndtri

from ..arrays import Floats
from ..errors import InputError
from .posterior import Posterior
from .profile import Profile

LogFunction = Callable[[Floats], Floats]
TABULATED = ("likelihood", "chi2", "nll")


@dataclass(frozen=True, eq=False)
class LikelihoodCurve:
    """ln L(s), up to a constant. Make one with `gaussian`, `from_limit` or `tabulated`."""

    label: str
    #: delta, phi, gaussian, limit or table.
    kind: str
    log: LogFunction
    #: Values of s that trace its shape.
    landmarks: Floats
    #: Below this s it is zero or unknown.
    lower: float = -np.inf
    #: The range that is not extrapolated.
    measured: tuple[float, float] = (-np.inf, np.inf)
    #: Whether it is known to vanish below `lower`.
    complete: bool = True
    replicas: Sequence[LogFunction] = ()
    inflation: float = 1.0
    poi: str = "s"
    warnings: list[str] = field(default_factory=list)
    #: Where it comes from a model: its profile likelihood, and the names of its constrained parameters.
    profile: Profile | None = None
    constrained: Sequence[str] = ()

    @classmethod
    def gaussian(cls, value: float, error: float | tuple[float, float]) -> LikelihoodCurve:
        """A measurement. Two errors, (up, down), give a Gaussian of another width on each side."""
        sizes = np.ravel(np.asarray(error, dtype=float))
        if len(sizes) == 2 and sizes[0] < 0 < sizes[1]:
            sizes = sizes[::-1]
        if (
            len(sizes) not in (1, 2)
            or not np.isfinite([value, *sizes]).all()
            or sizes[0] <= 0
            or sizes[-1] == 0
        ):
            raise InputError(
                f"A measurement needs a value and one or two errors above zero, not {value} and {error}."
            )
        up, down = sizes[0], abs(sizes[-1])

        def log(s: Floats) -> Floats:
            return -(((s - value) / np.where(s > value, up, down)) ** 2) / 2

        z = np.linspace(-8, 8, 81)
        label = f"{value:g} ± {up:g}" if up == down else f"{value:g} +{up:g} -{down:g}"
        return cls(label, "gaussian", log, value + z * np.where(z > 0, up, down))

    @classmethod
    def from_limit(cls, limit: float, cl: float = 0.95) -> LikelihoodCurve:
        """The half Gaussian at zero that has this upper limit. An approximation, and flagged as one."""
        if not (0 < limit < np.inf and 0.5 <= cl < 1):
            raise InputError(
                f"A bare limit must be above 0, at a level from 0.5 to below 1; not {limit} at {cl}."
            )
        warning = (
            "A bare limit was taken as a half Gaussian that peaks at zero. That is an approximation: "
            "it hides any excess, and with few events its tail is far too steep."
        )
        half = cls.gaussian(0.0, limit / ndtri((1 + cl) / 2))
        label = f"limit {limit:g} at {cl * 100:g}%"
        return replace(half, label=label, kind="limit", lower=0.0, complete=False, warnings=[warning])

    @classmethod
    def tabulated(
        cls, s: ArrayLike, values: ArrayLike, holds: str = "likelihood", label: str = "table"
    ) -> LikelihoodCurve:
        """From a table of the `likelihood`, of `chi2` = -2 ln L, or of `nll` = -ln L."""
        x, log_l = _log_table(np.asarray(s, dtype=float), np.asarray(values, dtype=float), holds, label)
        x, log_l, notes = _without_failed_fits(x, log_l)
        known = np.isfinite(log_l)
        first = int(np.argmax(known))
        inner, height = x[known], log_l[known]
        span = inner[-1] - inner[0]
        spline = Akima1DInterpolator((inner - inner[0]) / span, height)
        above, below = _tail(inner, height), _tail(-inner[::-1], height[::-1])
        if above is None:
            raise InputError(f"{label} does not fall towards its largest s, so it sets no upper limit.")
        if below is None and inner[0] > 0 and not first:
            raise InputError(
                f"{label} is still rising at its smallest s, {inner[0]:.4g}; extend it towards 0."
            )

        def log(s: Floats) -> Floats:
            value = np.where(s > inner[-1], above(s), spline(np.clip((s - inner[0]) / span, 0, 1)))
            if first:
                # The table itself runs down to zero.
                with np.errstate(divide="ignore"):
                    ramp = np.log(np.clip((s - x[first - 1]) / (inner[0] - x[first - 1]), 0, 1))
                return value + ramp
            return value if below is None else np.where(s < inner[0], below(-s), value)

        lower = float(x[first - 1] if first else min(inner[0], 0.0))
        complete = bool(first) or height[0] < -4
        if min(height[0], height[-1]) > height.min() + 2:
            notes.append(
                f"The likelihood has a deep minimum at s = {inner[np.argmin(height)]:.4g}. "
                f"Check that the table holds the {holds}."
            )
        landmarks, measured = inner[:: len(inner) // 500 + 1], (x[0], inner[-1])
        return cls(label, "table", log, landmarks, lower, measured, complete, warnings=notes)

    @classmethod
    def of_posterior(cls, posterior: Posterior, label: str, kind: str) -> LikelihoodCurve:
        curve = posterior.curve
        shares = np.r_[np.linspace(1, 0.01, 100), np.geomspace(0.005, 1e-15, 30)]
        landmarks = np.r_[curve.lower, curve.mode, curve.crossing(shares * curve(curve.lower))]
        return cls(
            label,
            kind,
            curve.log_density,
            landmarks[np.isfinite(landmarks)],
            curve.lower,
            curve.measured,
            complete=kind == "delta" and bool(curve(curve.lower) > 0.99),
            replicas=[replica.log_density for replica in posterior.curves.replicas],
            inflation=posterior.curves.inflation,
        )

    def scaled(self, factor: float) -> LikelihoodCurve:
        """As a function of the common parameter, where this input's own s is `factor` times that."""
        if not 0 < factor < np.inf:
            raise InputError(f"A scale factor must be above zero, not {factor}.")

        def stretched(log: LogFunction) -> LogFunction:
            # Rounding must not carry the lower end over the edge.
            return lambda s: log(
                np.where(s >= self.lower / factor, np.maximum(s * factor, self.lower), s * factor)
            )

        return replace(
            self,
            log=stretched(self.log),
            landmarks=self.landmarks / factor,
            lower=self.lower / factor,
            measured=(self.measured[0] / factor, self.measured[1] / factor),
            replicas=[stretched(replica) for replica in self.replicas],
            profile=self.profile and replace(self.profile, s=self.profile.s / factor),
        )


#: Its name at the top level of the package. Within the source, a `Likelihood` is a model.
Likelihood = LikelihoodCurve


def _log_table(s: Floats, values: Floats, holds: str, label: str) -> tuple[Floats, Floats]:
    if holds not in TABULATED:
        raise InputError(f"A table holds one of {', '.join(TABULATED)}; not '{holds}'.")
    if s.ndim != 1 or s.shape != values.shape:
        raise InputError(f"{label} needs one value for each s, but has {values.size} for {s.size}.")
    rows = np.isfinite(s) & (values > -np.inf) & ((values < np.inf) | (holds != "likelihood"))
    s, values = s[rows], values[rows]
    if holds == "likelihood" and np.any(values < 0):
        raise InputError(f"{label} has negative values, so it is no likelihood. Is it ln L, or an NLL?")
    with np.errstate(divide="ignore"):
        log_l = np.log(values) if holds == "likelihood" else -values / (2 if holds == "chi2" else 1)
    s, group = np.unique(s, return_inverse=True)
    high, low = np.full(len(s), -np.inf), np.full(len(s), np.inf)
    np.maximum.at(high, group, log_l)
    np.minimum.at(low, group, log_l)
    # Merged jobs repeat a point or two, and there the better fit counts.
    if np.count_nonzero(high > low + 0.05) > max(2, len(s) / 4):
        raise InputError(
            f"{label} has different values at the same s: it seems to hold several scans, or a scan of two "
            "parameters. Keep one scan, or profile the other parameter first."
        )
    if np.count_nonzero(np.isfinite(high)) < 4:
        raise InputError(f"{label} has fewer than 4 usable points.")
    return s, high - high.max()


def _without_failed_fits(s: Floats, log_l: Floats) -> tuple[Floats, Floats, list[str]]:
    """Drops lone points that jump away from both neighbours, far more than the scan moves around them."""
    with np.errstate(invalid="ignore"):
        step = np.diff(log_l)
        slope = np.abs(step) / np.diff(s)
        jump = np.minimum(slope[1:-2], slope[2:-1])
        lone = (step[1:-2] * step[2:-1] < 0) & (np.minimum(np.abs(step[1:-2]), np.abs(step[2:-1])) > 0.5)
        lone &= np.isfinite(log_l[2:-2]) & (jump > 4 * np.maximum(slope[:-3], slope[3:]))
    failed = np.flatnonzero(lone) + 2
    if len(failed) == 0:
        return s, log_l, []
    listed = ", ".join(f"{at:.4g}" for at in s[failed[:10]])
    note = f"The scan is far off its neighbours at s = {listed}, as after a failed fit; that was left out."
    s, log_l = np.delete(s, failed), np.delete(log_l, failed)
    return s, log_l - log_l.max(), [note]


def _tail(s: Floats, log_l: Floats) -> LogFunction | None:
    """Goes on from the last point along the parabola through the last fall; None if it does not fall."""
    higher = np.flatnonzero(log_l >= min(log_l[-1] + 2, 0.0))
    start = min(higher[-1], len(s) - 3)
    if log_l[-1] > -0.1 or log_l[start] <= log_l[-1]:
        return None
    width = s[-1] - s[start]
    bend, slope, _ = np.polyfit((s[start:] - s[-1]) / width, log_l[start:], 2)
    if bend > 0 or slope >= 0:
        bend, slope = 0.0, min(slope, (log_l[-1] - log_l[start]) / 2)

    def tail(at: Floats) -> Floats:
        t = (at - s[-1]) / width
        return log_l[-1] + t * (slope + bend * t)

    return tail
