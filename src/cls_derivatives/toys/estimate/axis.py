"""Curves are smooth in the signal's events, so they are made against those and then put against s."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator

from ...arrays import Floats
from ...results.curves.curve import Curve
from ...results.curves.p_value_curve import PValueCurve
from ..plan import Plan


class SignalAxis:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        #: The signal's size at each point, which is s itself where it is linear; and its slope.
        self.size = plan.strength(plan.s)
        self.slope = plan.secants if len(plan.secants) else np.ones(len(plan.s))
        #: One past the last point before the signal falls again.
        self.rising = int(np.searchsorted(plan.s, plan.turns[0] * 0.96)) if plan.turns else len(plan.s)

    def curves(
        self, size: Floats, heights: Floats, slopes: Floats, lower: float | None = None
    ) -> list[Curve]:
        """One for each row of -ln CL and its slope at these sizes. They go on down to `lower`, if given."""
        if len(self._plan.response):
            s, fine, rate = self._plan.response[:, self._plan.response[0] <= self._plan.s[self.rising - 1]]
            inside = (size[0] <= fine) & (fine <= size[-1])
            curves = [Curve(size, *pair) for pair in zip(heights, slopes, strict=True)]
            heights = np.array([-curve.log_level(fine[inside]) for curve in curves])
            slopes = np.exp([curve.log_density(fine[inside]) for curve in curves] + heights) * rate[inside]
            size = s[inside]
        return [Curve(size, *pair, lower=lower) for pair in zip(heights, slopes, strict=True)]

    def p_values(self, minus_log: Floats, error: Floats) -> PValueCurve:
        """Of a level that is known at the points from zero up; where no toy passed it is tiny."""
        plan = self._plan
        s, size, fine = plan.s[plan.zero :], self.size[plan.zero :], plan.response[:2, plan.response[0] >= 0]
        known = np.isfinite(minus_log) & (error < 0.5)
        height = np.where(known, minus_log, max(minus_log[known].max(), 7.0))
        error, heights = np.where(known, error, 1.0), np.interp(fine[0], s, height)
        for low, high in pairwise([0.0, *plan.turns, np.inf]):
            # Near a turn the signal hardly moves, so a point just beyond it serves both branches.
            points = np.flatnonzero(known & (low * 0.95 <= s) & (s <= high * 1.05))
            points = points[np.unique(size[points], return_index=True)[1]]
            points = points[np.diff(size[points], prepend=-np.inf) > 0.01 * np.median(np.abs(np.diff(size)))]
            if len(points) > 1:
                reached = (size[points[0]] <= fine[1]) & (fine[1] <= size[points[-1]])
                inside = (low <= fine[0]) & (fine[0] <= high) & reached
                spline = CubicSpline if np.all(np.diff(height[points]) > 0) else PchipInterpolator
                heights[inside] = spline(size[points], height[points])(fine[1, inside])
        return PValueCurve(fine[0], -np.maximum(heights, 0.0), np.interp(fine[0], s, error))
