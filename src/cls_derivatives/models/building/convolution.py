"""A config's convolution: zfit's, on a grid that is even and fine enough."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import zfit

from ...arrays import Floats
from ...errors import InputError
from ..tracing.convolution import MOST_POINTS

_FEWEST = 25
#: The share of the area by which a grid twice as fine may change the shape.
_TOLERANCE = 1e-3


def smeared(at: str, physics: Any, resolution: Any, space: Any, points: int | None, **options: Any) -> Any:
    """`physics` spans `space` and the resolution's range beyond each end."""
    window, reach = np.ravel(space.v1.limits), float(np.ravel(resolution.space.v1.upper)[0])
    points = points or _enough_points(at, physics, resolution, window, reach)
    x, offsets = _grids(window, reach, points)
    if len(x) > MOST_POINTS:
        raise InputError(
            f"{at}: its grid would need more than {MOST_POINTS} points over the window, as a part is too "
            "narrow. Use a narrower window, fewer 'points', or a shape that needs no grid, such as 'voigt'."
        )
    pdf = zfit.pdf.FFTConvPDFV1(physics, resolution, obs=space, **options)
    # zfit's own two grids differ in their steps, which narrows the resolution by one part in their number.
    pdf._conv_limits |= {
        "func": (x[:1, None], x[-1:, None]),
        "kernel": (offsets[:1, None], offsets[-1:, None]),
        "nbins_func": len(x),
        "nbins_kernel": len(offsets),
    }
    return pdf


def _grids(window: Floats, reach: float, points: int) -> tuple[Floats, Floats]:
    """Of the physics, and the middles of the resolution's cells, of which one lies at zero."""
    half = points // 2
    step = reach / (half + 0.5)
    cells = min(math.ceil(np.ptp(window) / step), MOST_POINTS * 4)
    offsets = np.linspace(-half * step, half * step, 2 * half + 1)
    return window[0] + step * np.arange(-half, cells + half + 1), offsets


def _enough_points(at: str, physics: Any, resolution: Any, window: Floats, reach: float) -> int:
    places = np.linspace(window[0], window[1], 4 * MOST_POINTS)

    def shape(points: int, shift: float) -> Floats:
        x, offsets = _grids(window, reach, points)
        x = x + shift * (x[1] - x[0])
        true, smearing = np.ravel(physics.pdf(x, norm=False)), np.ravel(resolution.pdf(offsets, norm=False))
        if not np.isfinite(np.r_[true, smearing]).all():
            raise InputError(f"{at} is undefined at the start values, in the window or within 'reach' of it.")
        y = np.interp(places, x, np.convolve(true, smearing, "same"))
        return y / (y.sum() or np.nan)

    points = _FEWEST
    while len(_grids(window, reach, points)[0]) <= MOST_POINTS:
        # Shifted, or a narrow line on a point of both grids would pass.
        if np.abs(shape(2 * points - 1, 0.37) - shape(points, 0.0)).sum() < _TOLERANCE:
            break
        points = 2 * points - 1
    return points
