"""The points of one published curve, and how they are tidied before the fit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import isotonic_regression

from ...arrays import Array, Floats
from ...errors import InputError

MIN_POINTS = 3


@dataclass(frozen=True)
class Samples:
    """Values of a confidence level. `count` is the number of independent rows behind each."""

    s: Floats
    value: Floats
    error: Floats | None = None
    count: Floats | None = None

    def __len__(self) -> int:
        return len(self.s)

    def __getitem__(self, rows: slice | Array) -> Samples:
        error, count = (None if a is None else a[rows] for a in (self.error, self.count))
        return Samples(self.s[rows], self.value[rows], error, count)

    def after(self, s: float, value: float, error: float = 0.0) -> Samples:
        """With one more point in front."""
        return Samples(
            np.r_[s, self.s],
            np.r_[value, self.value],
            None if self.error is None else np.r_[error, self.error],
            None if self.count is None else np.r_[1.0, self.count],
        )

    def merged(self, group: Array) -> Samples:
        """One point for each label in `group`, which must be in rising order."""
        _, first, group = np.unique(group, return_index=True, return_inverse=True)
        count = np.ones(len(self)) if self.count is None else self.count
        weight = count
        if self.error is not None:
            # Weights from a few toys' own errors would favour the downward fluctuations.
            usable = np.minimum.reduceat(np.minimum(self.value, 1.0) - 5 * self.error, first) > 0
            usable &= np.minimum.reduceat(self.error, first) > 0
            relative = np.maximum.reduceat(self.error, first)[group] / np.maximum(self.error, 1e-300)
            weight = np.where(usable[group], relative, 1.0) ** 2
        share = weight / np.bincount(group, weight)[group]
        s = self.s[first] + np.bincount(group, share * (self.s - self.s[first][group]))
        error = None if self.error is None else np.sqrt(np.bincount(group, (share * self.error) ** 2))
        value, count = (np.add.reduceat(a, first) for a in (share * self.value, count))
        return Samples(s, value, error, count)

    def crossing(self, level: float) -> float | None:
        """Where straight lines between the points fall through `level`; the middle one of several."""
        falls = np.flatnonzero((self.value[:-1] > level) & (self.value[1:] <= level))
        if len(falls) == 0:
            return None
        pair = falls[len(falls) // 2] + np.array([1, 0])
        return float(np.interp(level, self.value[pair], self.s[pair]))


def tidy(raw: Samples, label: str) -> Samples:
    """Finite points in order of s, one for each s."""
    points = raw[np.isfinite(raw.s) & np.isfinite(raw.value)]
    if points.error is not None:
        error = np.abs(np.nan_to_num(points.error, posinf=0.0, neginf=0.0))
        points = replace(points, error=error if error.any() else None)
    points = points[np.argsort(points.s, kind="stable")]
    if len(points) < MIN_POINTS or len(np.unique(points.s)) < MIN_POINTS:
        found = len(np.unique(points.s))
        raise InputError(f"{label} has {found} distinct point(s); a curve needs at least {MIN_POINTS}.")
    new = np.r_[True, np.diff(points.s) > 1e-12 * np.abs(points.s[1:])]
    _refuse_several_curves(points, new, label)
    # A row that was copied is no second measurement.
    kept = new | np.r_[True, np.diff(points.value) != 0]
    return points[kept].merged(np.cumsum(new)[kept])


def _refuse_several_curves(points: Samples, new: Array, label: str) -> None:
    first = np.flatnonzero(new)
    last = np.r_[first[1:], len(points)] - 1
    gap = (points.value[first] - points.value[last])[last > first]
    gap = gap[gap != 0]
    if len(gap) < max(3, len(first) / 4) or np.abs(gap).max() < 0.03:
        return
    ordered = abs(np.sign(gap).sum()) > max(3.5 * np.sqrt(len(gap)), 0.8 * len(gap))
    if ordered or np.quantile(np.abs(gap), 0.75) > 0.12:
        raise InputError(
            f"{label} has different values at the same s, up to {np.abs(gap).max():.2g} apart: it seems to "
            "hold several curves (masses, or observed and expected). Keep the rows of one of them."
        )


def without_outliers(points: Samples) -> tuple[Samples, list[float]]:
    """Drops lone points far off their neighbours, as failed fits leave them. Also gives their s."""
    dropped: list[float] = []
    while len(points) > 6 and len(dropped) < min(len(points) / 10, 20):
        value = points.value
        low, high = np.minimum(value[:-2], value[2:]), np.maximum(value[:-2], value[2:])
        off = np.r_[0.0, np.abs(value[1:-1] - np.clip(value[1:-1], low, high)), 0.0]
        off[0], off[-1] = max(value[1:3].min() - value[0], 0.0), max(value[-1] - value[-3:-1].max(), 0.0)
        noise = np.sort(off[value > 0.1])[: -3 or None].max(initial=0.0)
        bar = np.maximum(max(0.05, 4 * noise), 0.0 if points.error is None else 6 * points.error)
        # No toy passes at one point, yet dozens pass further on.
        later = np.maximum.accumulate(value[::-1])[::-1]
        hole = (value == 0) & (later > 30 * value[value > 0].min(initial=1.0))
        suspect = np.flatnonzero((off > bar) | hole)
        if len(suspect) == 0:
            break
        worst = suspect[np.argmax((off + hole)[suspect])]
        dropped.append(float(points.s[worst]))
        points = points[np.arange(len(points)) != worst]
    return points, dropped


def require_falling(points: Samples, label: str) -> None:
    """Refuses what cannot be a confidence level that falls with s."""
    value = points.value
    low, high = value.min(), value.max()
    if low < -0.05 or high > 1.5 or np.median(value) > 1.05:
        raise InputError(
            f"{label} is no CL curve: its values run from {low:.4g} to {high:.4g}, not within 0 to 1. "
            + (
                "If they are percentages, put [%] in the column's name, or divide them by 100."
                if low >= 0 and high <= 105 and np.argmax(value) < 3 and value[-1] < np.median(value)
                else "A likelihood scan can enter `combine` as chi2:FILE, nll:FILE or likelihood:FILE."
            )
        )
    falling = isotonic_regression(value, increasing=False).x
    fall, scatter = falling[0] - falling[-1], np.sqrt(np.mean((value - falling) ** 2))
    peak = int(np.argmax(value))
    bump = peak >= 3 and value[:3].max() < 0.75 * high and high - value[0] > 0.1
    if fall <= max(5 * scatter, 1e-3 * high) or bump or np.count_nonzero(value > 0) < 2:
        hint = " If it is 1 - CLs, name the column so." if value[-1] > value[0] + 0.3 else ""
        raise InputError(
            f"{label} is no CL curve: it does not fall steadily as s grows (first {value[0]:.3g}, "
            f"largest {high:.3g} at s = {points.s[peak]:.4g}, last {value[-1]:.3g}).{hint}"
        )
