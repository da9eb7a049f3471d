"""What -ln CL does between the points, and how well the points tell that.

Arrays have a row for all toys, then the jackknife replicas. All replicas share the points, so their scatter
knows nothing of a kink between two. That error is found by comparing interpolations and is added to the
scatter, from where it reaches δ, χ², the mode and the limits alike. Without an `inflation` it is left out.
"""

from __future__ import annotations

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator

from ...arrays import Floats

#: Interpolations differ by the toys' noise too. Only what exceeds this many errors is counted.
_NOISE = 2.0
#: In a steep tail polynomials disagree wildly, while a monotone curve has little freedom.
_LARGEST_SHARE = 0.25
#: A slope has a step where it changes this many times as much, and as fast, as in the cells on both sides.
_STEP = 4.0


def with_midpoints(
    s: Floats, heights: Floats, slopes: Floats, inflation: float = 0.0
) -> tuple[Floats, Floats, Floats]:
    """Knots halfway, from quintics. Cubics alone would leave δ off by a thousandth of its peak."""
    width, rise = np.diff(s), np.diff(heights)
    left, right = slopes[:, :-1], slopes[:, 1:]
    bend = _curvatures(s, slopes)
    height = heights[:, :-1] + rise / 2 + width / 8 * (left - right)
    slope = 1.5 * rise / width - (left + right) / 4
    more_height = width / 32 * (left - right) + width**2 / 64 * (bend[:, :-1] + bend[:, 1:])
    more_slope = 3 / 8 * rise / width - 3 / 16 * (left + right) + width / 32 * np.diff(bend)
    # In a tail that falls by orders of magnitude from point to point, the higher order is no better.
    mild = (np.abs(more_height[0]) < 0.03 * rise[0]) & (np.abs(more_slope[0]) < 0.06 * slope[0])
    height, slope = height + mild * more_height, slope + mild * more_slope
    if inflation and len(s) > 2:
        # The median of three: a kink next door spoils the quintic from that side only, and on a smooth
        # curve the cubic is far worse than any quintic.
        gaps = np.stack([height, slope], axis=1)[:, None] - _from_either_side(s, heights, slopes)
        from_cubic = np.stack([more_height, more_slope], axis=1)[:, None]
        error = np.median(_beyond_noise(np.hstack([gaps, from_cubic]), inflation), axis=0)
        error[1] = np.maximum(error[1], _half_steps(s, slopes, inflation))
        error = np.minimum(error, _LARGEST_SHARE * np.abs([rise[0] / 4, slope[0]]))
        scatter = scatter_of(error, len(heights), inflation)
        height, slope = height + scatter[:, 0], slope + scatter[:, 1]
    height = np.clip(height, heights[:, :-1], np.maximum(heights[:, 1:], heights[:, :-1]))
    between = np.arange(1, len(s))
    return (
        np.insert(s, between, s[:-1] + width / 2),
        np.insert(heights, between, height, axis=1),
        np.insert(slopes, between, slope, axis=1),
    )


def matched_slopes(s: Floats, heights: Floats, slopes: Floats, inflation: float = 0.0) -> Floats:
    """Slopes that add up to the rise between the points.

    Differences for a moving threshold are biased by a percent or so, and the heights are not. A curve
    through both would make up for that in the middle of each cell, and δ would have ripples.
    """
    summed = PchipInterpolator(s, slopes, axis=1).antiderivative()(s)
    slopes = slopes + np.gradient(heights - summed, s, axis=1)
    if not inflation or len(s) < 3:
        return slopes
    # What bias is left shows against the slope that would make the curvature continuous at each point.
    width = np.diff(s)
    secant, share = np.diff(heights) / width, width[1:] / (width[:-1] + width[1:])
    smooth = share * (3 * secant[:, :-1] - slopes[:, :-2]) + (1 - share) * (3 * secant[:, 1:] - slopes[:, 2:])
    error = np.pad(_beyond_noise(slopes[:, 1:-1] - smooth / 2, inflation), 1, mode="edge")
    # A kink also makes the cells beside a point ask for different corrections. At the ends none confirms it.
    corrections = np.pad(np.diff(heights - summed) / width, ((0, 0), (1, 1)))
    error = np.maximum(error, _beyond_noise(np.diff(corrections) / 2, inflation))
    return slopes + scatter_of(np.minimum(error, _LARGEST_SHARE * np.abs(slopes[0])), len(slopes), inflation)


def _curvatures(s: Floats, slopes: Floats) -> Floats:
    """Two close points enclose a step of the slope, across which one spline would ring."""
    width = np.diff(s)
    steps = np.flatnonzero(4 * width[1:-1] < np.minimum(width[:-2], width[2:])) + 2
    pieces = zip(np.split(s, steps), np.split(slopes, steps, axis=1), strict=True)
    return np.hstack([CubicSpline(x, y, axis=1)(x, 1) for x, y in pieces])


def _half_steps(s: Floats, slopes: Floats, inflation: float) -> Floats:
    """In a cell that holds a step of the slope, half of that step; elsewhere zero.

    All interpolations agree that the slope in the middle is halfway up, though it is on one side or other.
    """
    change = np.diff(slopes)
    certain = _beyond_noise(change, inflation)
    sizes = np.abs([change[0], change[0] / np.diff(s)])
    beside = np.pad(np.maximum(sizes[:, :-2], sizes[:, 2:]), ((0, 0), (1, 1)), constant_values=np.inf)
    return np.where(np.all(sizes > _STEP * beside, axis=0), certain / 2, 0.0)


def _from_either_side(s: Floats, heights: Floats, slopes: Floats) -> Floats:
    """Midpoints of the quintics through each cell's ends and the point before it, or the point after it.

    The axes are the row, the side, height or slope, and the cell. The outer cells have one side only.
    """
    nodes, triples = np.repeat(s, 2), 2 * np.arange(len(s) - 2)
    # Newton's divided differences, where each point counts twice.
    table = [np.repeat(heights, 2, axis=1), np.repeat(slopes, 2, axis=1)[:, :-1]]
    table[1][:, 1::2] = np.diff(heights) / np.diff(s)
    for order in range(2, 6):
        table.append(np.diff(table[-1]) / (nodes[order:] - nodes[:-order]))

    def at(x: Floats) -> Floats:
        height = slope = np.zeros((len(heights), len(x)))
        for order in reversed(range(6)):
            offset = x - nodes[triples + order]
            height, slope = height * offset + table[order][:, triples], slope * offset + height
        return np.stack([height, slope], axis=1)

    middle = (s[1:] + s[:-1]) / 2
    before, after = at(middle[1:]), at(middle[:-1])
    return np.stack([np.dstack([after[..., :1], before]), np.dstack([after, before[..., -1:]])], axis=1)


def _beyond_noise(gaps: Floats, inflation: float) -> Floats:
    noise = _NOISE * inflation * gaps[1:].std(axis=0)
    return np.sqrt(np.fmax(gaps[0] ** 2 - noise**2, 0.0))


def scatter_of(error: Floats, rows: int, inflation: float) -> Floats:
    """Shifts of the replicas that add these errors, each independent of its neighbours."""
    shifts = np.zeros((rows, *error.shape))
    normal = np.random.default_rng(error.size).standard_normal(shifts[1:].shape)
    shifts[1:] = error / inflation * (normal - normal.mean(axis=0)) / normal.std(axis=0)
    return shifts
