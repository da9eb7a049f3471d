"""Curves without noise, which are differentiated through their points instead of being smoothed."""

from __future__ import annotations

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import ndtri_exp

from ...arrays import Floats
from .curve import Curve
from .samples import Samples

_MOST_KNOTS = 400
#: Quintic and cubic slopes agree to this, at most points, only if the points have no noise.
_AGREEMENT = 5e-4


def interpolate(points: Samples, normals: Floats) -> list[Curve] | None:
    """The curve through the points and a replica for each row of `normals`; None if they are noisy."""
    inner = np.flatnonzero((points.value < 1 - 1e-12) & (points.value > 1e-300))
    if len(inner) < 8 or points.value.max() > 1 + 1e-9:
        return None
    first = inner[0] - int(inner[0] == 1)
    points = points[first : inner[-1] + 1]
    if points.value.min() <= 0:
        return None
    if len(points) > _MOST_KNOTS:
        points = points[_spread(points)]
    s, height = points.s, -np.log(np.minimum(points.value, 1.0))
    height[height < 1e-12] = 0.0
    if np.any(np.diff(height) <= 0):
        return None
    x = (s - s[0]) / (s[-1] - s[0])
    fine, rough = (np.array(_slopes(x, height, degree)) / (s[-1] - s[0]) for degree in (5, 3))
    gaps = np.abs(fine - rough)
    # A chance agreement at one point does not count.
    padded = np.pad(gaps, ((0, 0), (1, 1)), mode="edge")
    choice = np.argmin(padded[:, :-2] + gaps + padded[:, 2:], axis=0), np.arange(len(s))
    secant = np.diff(height) / np.diff(s)
    floor = 1e-3 * np.minimum(np.r_[secant, np.inf], np.r_[np.inf, secant])
    slope, doubt = np.maximum(fine[choice], floor), gaps[choice]
    if np.quantile(doubt / slope, 0.8) > _AGREEMENT:
        return None
    return replicate(points, slope, doubt, normals)


def replicate(points: Samples, slope: Floats, doubt: Floats, normals: Floats) -> list[Curve]:
    """The curve with these slopes of -ln CL, and its replicas.

    Points that have errors and yet no scatter share their toys, so the errors move them together.
    """
    s, height = points.s, -np.log(np.minimum(points.value, 1.0))
    shift = np.zeros(len(s)) if points.error is None else points.error / points.value
    shift = np.minimum(shift, height / 3)
    tilt = np.gradient(shift, s)
    zigzag = doubt * (-1.0) ** np.arange(len(s))
    curves = [Curve(s, height, slope)]
    if shift.any() or doubt.any():
        for a, b, c in normals[:, :3]:
            moved = np.maximum(slope + a * tilt + b * doubt + c * zigzag, slope / 4)
            curves.append(Curve(s, height + a * shift, moved))
    return curves


def _spread(points: Samples) -> np.ndarray:
    """Rows evenly spread in s, in CL and in row number."""
    fall = np.maximum.accumulate(points.value[0] - points.value)
    along = (points.s - points.s[0]) / np.ptp(points.s) + fall / fall[-1] + np.linspace(0, 1, len(points))
    rows = np.searchsorted(along, np.linspace(0, 3, _MOST_KNOTS))
    return np.unique(np.minimum(rows, len(points) - 1))


def _slopes(x: Floats, height: Floats, degree: int) -> list[Floats]:
    """dH/dx from splines of several functions of H, since each is nearly straight somewhere."""
    plain = make_interp_spline(x, height, degree)(x, 1)
    if height[0] == 0:
        mean = make_interp_spline(x[1:], np.log(height[1:] / x[1:]), degree)
        return [plain, np.exp(np.minimum(mean(x), 300)) * (1 + x * mean(x, 1))]
    z = ndtri_exp(-height)
    probit = -make_interp_spline(x, z, degree)(x, 1) * np.exp(height - z**2 / 2) / np.sqrt(2 * np.pi)
    return [plain, height * make_interp_spline(x, np.log(height), degree)(x, 1), probit]
