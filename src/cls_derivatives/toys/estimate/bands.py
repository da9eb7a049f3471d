"""The CLs that outcomes without signal give, from the histograms of the statistic."""

from __future__ import annotations

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import log_ndtr, ndtr, ndtri

from ...arrays import Floats
from ..make.tally import HISTOGRAM
from ..plan import Plan
from ..statistics import depends_on_s


def distributions(plan: Plan, statistic: str, sums: Floats) -> tuple[Floats, Floats]:
    """The share of toys up to each bin, with signal and without: by replica, bin and point."""
    bins = plan.edges[statistic].shape[1] + 1
    signal = sums[:, HISTOGRAM : HISTOGRAM + bins]
    background = sums[:, HISTOGRAM + bins :] if depends_on_s(statistic) else signal[:, :, [plan.zero]]
    with np.errstate(divide="ignore", invalid="ignore"):
        one, other = (np.cumsum(h, axis=1) / h.sum(axis=1, keepdims=True) for h in (signal, background))
    return one, np.broadcast_to(other, one.shape)


def expected_levels(signal: Floats, background: Floats, band: float) -> tuple[Floats, Floats]:
    """ln CLs+b and ln CLb for the outcome `band` standard deviations from the background's median."""
    with np.errstate(divide="ignore", invalid="ignore"):
        top = np.argmax(background >= ndtr(band), axis=1)[:, None]
        low, high = (
            [np.take_along_axis(c, at, axis=1)[:, 0] for c in (signal, background)]
            for at in (np.maximum(top - 1, 0), top)
        )
        (s0, b0), (s1, b1) = (ndtri(np.minimum(pair, 1 - 1e-16)) for pair in (low, high))
        between = np.where(b1 > b0, s0 + (s1 - s0) * (band - b0) / (b1 - b0), np.nan)
        # In an odd bin all toys tie, so the whole of it counts.
        whole = (top[:, 0] % 2 == 1) | ~np.isfinite(between)
        return log_ndtr(np.where(whole, s1, between)), log_ndtr(np.where(whole, b1, band))


def possible(heights: Floats, floor: Floats) -> Floats:
    """-ln CLs by band, as quantiles can be: none above what zero events give, and in order.

    Toys stand for each outcome's own only roughly, where its own fit would give other nuisance values.
    """
    return -np.sort(-np.fmin(heights, floor), axis=0)


def knots(size: Floats, heights: Floats, floor: Floats | None) -> tuple[Floats, Floats, Floats]:
    """Places, heights and slopes of smooth curves, which stay under the floor between the points too."""
    if floor is not None and np.any(heights[0, 1:] > 0.98 * floor[1:]):
        fine = np.interp(np.arange(0, len(size) - 0.9, 0.125), np.arange(len(size)), size)
        heights = np.minimum(CubicSpline(size, heights, axis=1)(fine), np.interp(fine, size, floor))
        size = fine
    return size, heights, CubicSpline(size, heights, axis=1)(size, 1)
