"""One-sided curves: finding the plateau below the best fit, and continuing CLs across it."""

from __future__ import annotations

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr, ndtri

from ...arrays import Floats
from .curve import Curve
from .samples import Samples


def clsb_plateau(points: Samples) -> int:
    """How many leading points of CLs+b a one-sided statistic leaves at 0.5 (formulae) or 1 (toys)."""
    s, value = points.s, points.value
    half = _leading(np.abs(value - 0.5) < 2e-3)
    if half >= 2 and half < len(s) - 1:
        # On a fine grid an ordinary curve also stays near 0.5 for a while, but with the same slope.
        slope = (value[half] - value[-1]) / (s[-1] - s[half])
        if np.ptp(value[:half]) < 0.3 * slope * (s[half - 1] - s[0]):
            return half
    if exact := _leading(np.abs(value - 0.5) < 1e-6):
        return exact if exact > 1 or s[0] == 0 else 0
    if half == 1 and s[0] == 0 and points.error is None:
        # The statistic is zero only to the minimiser's tolerance, and its square root is what counts.
        return 1
    if length := _toy_plateau(points):
        return length
    # After a deficit only s = 0 is left of the plateau: there every toy ties with the data.
    hazard = _hazard(points[:3])
    return int(s[0] == 0 and value[0] > 0.995 and value[1] < 0.7 and hazard[0] > 1.5 * hazard[1])


def cls_plateau(points: Samples, median: Samples | None = None) -> int:
    """How many leading points of CLs lie below the best fit of a one-sided statistic."""
    if length := _toy_plateau(points):
        return length
    if median is not None and np.array_equal(median.s, points.s):
        # Below the best fit the formulae give CLs+b = 1/2 and CLb = 1 - (median CLs)/2.
        on = np.abs(points.value * (2 - median.value) - 1) < 1e-3 * (1 - median.value) + 1e-7
        length = _leading(on)
        if length and points.value[length - 1] < 0.98:
            return length
    return _kink(points)


def _leading(flags: np.ndarray) -> int:
    return len(flags) if flags.all() else int(np.argmin(flags))


def _hazard(points: Samples) -> Floats:
    return -np.diff(np.log(np.clip(points.value, 1e-300, 1.0))) / np.diff(points.s)


def _toy_plateau(points: Samples) -> int:
    """Values at 1, then a step far steeper than the curve after it."""
    length = _leading(points.value > 0.97)
    s, value = points.s, np.clip(points.value, 1e-300, 0.999)
    if length == 0 or s[length - 1] <= 0:
        return 0
    top = length - 1
    # Fits that end just short of s leave a point or two on the step itself.
    for foot in range(length, min(length + 2, len(s) - 1)):
        end = min(foot + max(1, _leading(value[foot + 1 :] > 0.4 * value[foot])), len(s) - 1)
        rows = [top, foot, end]
        probit, height = (-np.diff(f(value[rows])) / np.diff(s[rows]) for f in (ndtri, np.log))
        flat = -np.log(min(points.value[top], 1.0)) / s[top] < 0.1 * height[0]
        steep = probit[0] > 2.2 * probit[1] and height[0] > (0.7 if foot == length else 1.5) * height[1]
        if flat and steep and value[top] - value[foot] > 0.1:
            on_step = foot == length and value[foot] - value[foot + 1] > max(0.15, value[top] - value[foot])
            return foot + int(on_step)
    return 0


def _kink(points: Samples) -> int:
    """Asymptotic CLs alone: it follows 0.5/Φ(s/σ), and turns steeper at the best fit."""
    start = int(points.s[0] == 0)
    if not start:
        points = points.after(0.0, 1.0)
    hazard = _hazard(points[points.value > 0]) if points.value[:6].min() > 0 else np.zeros(0)
    last = _leading(np.diff(hazard) < 0) if len(hazard) > 4 else 0
    if not 1 <= last <= len(hazard) - 5 or points.value[last] <= 0.5 or points.value[1] >= 1:
        return 0
    rate = ndtri(0.5 / points.value[1 : last + 1]) / points.s[1 : last + 1]
    after = hazard[last + 2 : last + 8]
    smooth = np.abs(np.diff(after, 2)).max() < 0.05 * after[0]
    fits = np.ptp(rate) < 0.25 * rate[0] and 0.5 < after[0] / (0.8 * rate[-1]) < 2
    if not (smooth and fits and after[0] > 1.2 * hazard[last]):
        return 0
    # The best fit lies in the flattest step or in the next one, so the point between them goes too.
    return last + 1 + start


def down_to_zero(curve: Curve) -> Curve:
    """CLs continued from its first knot to 1 at s = 0, with no step in the value or the slope.

    It is a straight line in probit space for CLs+b, over a constant CLb.
    """
    edge, height = curve.s[0], curve.minus_log[0]
    rise = curve.slope[0] * edge
    t = np.linspace(0.0, 1.0, 65)[:-1]

    def log_mills(z: float | Floats) -> Floats:
        return -np.square(z) / 2 - 0.5 * np.log(2 * np.pi) - log_ndtr(z)

    def mismatch(z: float) -> float:
        return float(log_ndtr(z + rise * np.exp(-log_mills(z))) - log_ndtr(z) - height)

    if height > 0 and mismatch(-30.0) > 0 > mismatch(12.0):
        z = brentq(mismatch, -30.0, 12.0)
        span = rise * np.exp(-log_mills(z))
        probit = z + span * (1 - t)
        below, slope = log_ndtr(probit[0]) - log_ndtr(probit), span * np.exp(log_mills(probit))
    else:
        # Steeper below the first knot than at it, which no line in probit space is: a parabola instead.
        bend = max(height - rise, -height)
        below, slope = height * t + bend * t * (1 - t), height + bend * (1 - 2 * t)
    return Curve(
        np.r_[edge * t, curve.s],
        np.r_[below, curve.minus_log],
        np.r_[slope / edge, curve.slope],
        measured=curve.measured,
    )
