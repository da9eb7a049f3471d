"""From the points of one curve to the smooth curve, its replicas and what to warn of."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ...arrays import Floats
from ...errors import InputError
from .curve import Curve
from .interpolation import interpolate
from .plateau import down_to_zero
from .polyline import is_polyline
from .samples import Samples
from .smoothing import smooth

REPLICAS = 80


@dataclass(frozen=True)
class Fit:
    #: The best curve, then its replicas.
    curves: list[Curve]
    method: str
    warnings: list[str] = field(default_factory=list)


def random_shifts(seed: int) -> Floats:
    """Normal numbers, one row a replica, with exactly zero mean and unit covariance."""
    half = np.linalg.qr(np.random.default_rng(seed).normal(size=(REPLICAS // 2, REPLICAS // 2)))[0]
    return np.r_[half, -half] * np.sqrt(REPLICAS / 2)


def fit_clsb(points: Samples, normals: Floats, label: str, measured_from: float | None = None) -> Fit:
    """CLs+b, continued to s = 0 in probit space if the points start above it."""
    points = _informative(points, label)
    fit = _fitted(points, normals, label)
    low = points.s[0] if measured_from is None else measured_from
    return _marked(fit, low, points, min(points.s[0], 0.0))


def fit_cls(points: Samples, normals: Floats, label: str) -> Fit:
    """CLs, which is 1 at s = 0 whether or not a point says so."""
    points = _informative(points[points.s >= 0], label)
    first = points.s[0]
    if first == 0 and abs(points.value[0] - 1) > 1e-9:
        fit = _fitted(points, normals, label, near_one=True)
        if abs((start := points.value[0]) - 1) > 0.02 and (fit.curves[0](0.0) < 0.98 or start > 1.1):
            fit.warnings.append(
                f"{label} is {start:.3g} at s = 0, where CLs is 1 by definition. Check that it is not CLs+b."
            )
    elif first == 0:
        fit = _fitted(points, normals, label, anchored=True)
    elif first <= 1.5 * (points.s[1] - first) and points.value[0] > 0.7:
        fit = _fitted(points.after(0.0, 1.0), normals, label, anchored=True)
    else:
        return fit_cls_above(points, normals, label)
    return _marked(fit, first, points, 0.0)


def fit_cls_above(points: Samples, normals: Floats, label: str) -> Fit:
    """CLs from points well above s = 0, or above a plateau, and continued down from them."""
    points = _informative(points, label)
    fit = _fitted(points, normals, label)
    return _marked(
        replace(fit, curves=[down_to_zero(curve) for curve in fit.curves]), points.s[0], points, 0.0
    )


def _informative(points: Samples, label: str) -> Samples:
    """Without the long runs of ones and zeros at the ends, which say no more than their first few."""
    inner = np.flatnonzero((points.value > 0) & (points.value < 1))
    if len(inner) < 2:
        raise InputError(
            f"{label} has {len(inner)} usable point(s) between 0 and 1, too few for a derivative. "
            "Scan more finely where the curve falls."
        )
    spare = max(3, len(inner) // 20)
    return points[max(inner[0] - spare, 0) : inner[-1] + 1 + spare]


def _fitted(
    points: Samples, normals: Floats, label: str, anchored: bool = False, near_one: bool = False
) -> Fit:
    if (curves := interpolate(points, normals)) is not None:
        return Fit(curves, "interpolated")
    result = None if anchored else smooth(points, normals)
    if result is None or (near_one and abs(result.start[0]) < 3 * result.start[1]):
        result = smooth(points[1:], normals, anchor=0.0)
    warnings = []
    if result.error_scale is not None and result.error_scale > 1.5:
        warnings.append(
            f"{label} scatters {result.error_scale:.2g} times as much as its errors allow; "
            "the errors were scaled up to match."
        )
    off = points.value - result.curves[0](points.s)
    if (scatter := np.sqrt(np.mean(off[points.value > 0.02 * points.value.max()] ** 2))) > 0.04:
        warnings.append(f"{label} scatters by {scatter:.2g} around the fit: its derivative is rough.")
    if points.error is None and is_polyline(points):
        warnings.append(
            f"{label} looks like straight pieces. If it was traced along the lines between a plot's markers, "
            "its derivative has false steps and its limits are too high: give the markers alone."
        )
    return Fit(result.curves, "smoothed", warnings)


def _marked(fit: Fit, low: float, points: Samples, lower: float) -> Fit:
    high = points.s[points.value > 0][-1]
    curves = []
    for curve in fit.curves:
        if curve.s[0] > 0 and curve.minus_log[0] == 0:
            curve = Curve(np.r_[0.0, curve.s], np.r_[0.0, curve.minus_log], np.r_[0.0, curve.slope])
        # Beyond the last point above zero the fit has nothing to hold on to; the tail takes over.
        knots = slice(max(int(np.searchsorted(curve.s, high)) + 1, 3))
        measured = (float(low), float(min(high, curve.s[-1])))
        curves.append(
            Curve(curve.s[knots], curve.minus_log[knots], curve.slope[knots], lower=lower, measured=measured)
        )
    return replace(fit, curves=curves)
