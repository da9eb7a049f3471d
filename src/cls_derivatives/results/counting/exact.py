"""The exact curves of a counting experiment, with the count as the test statistic."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import gammaincc, ndtr

from ...arrays import Floats
from ...errors import ClsError
from ..curves.curve import Curve, Curves
from ..result import BANDS
from .density import log_delta, log_likelihood, poisson_features
from .experiment import Counting, Prior
from .quadrature import LogFunction, log_average, log_cells

#: How many e-folds δ is followed: observed, nearly to where doubles underflow; expected, past any limit.
_DEPTH, _EXPECTED_DEPTH = 650, 60


def exact_curves(experiment: Counting) -> Curves:
    clsb = clsb_curve(experiment, _DEPTH)
    counts = expected_counts(experiment.background)
    curves = {n: clsb_curve(replace(experiment, observed=n), _EXPECTED_DEPTH) for n in set(counts.values())}
    ties = np.exp(log_likelihood(experiment, np.zeros(1))[0])
    p0 = min(float(ties - np.expm1(clsb.log_level(0.0))), 1.0)
    return Curves(
        clsb=clsb,
        cls=clsb.from_zero(),
        clb=(np.array([0.0]), np.array([clsb(0.0)])),
        expected={band: curves[n].from_zero() for band, n in counts.items()},
        expected_clsb={band: curves[n] for band, n in counts.items()},
        p0=p0 if experiment.observed else 1.0,
    )


def expected_counts(background: Prior) -> dict[int, int]:
    """By band, the quantile of the count without signal."""

    def share_up_to(n: int) -> float:
        if not background.error:
            return float(gammaincc(n + 1, background.centre))
        with np.errstate(divide="ignore"):
            share = log_average(lambda b: np.log(gammaincc(n + 1, b)), background, poisson_features(n)[None])
        return float(np.exp(share[0]))

    counts, low = {}, -1
    for band in BANDS:
        high = max(low + 1, int(background.centre))
        while share_up_to(high) < ndtr(band):
            low, high = high, 2 * high + 1
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if share_up_to(middle) < ndtr(band) else (low, middle)
        counts[band] = high
    return counts


def clsb_curve(experiment: Counting, depth: float) -> Curve:
    """Integrates δ, adding knots until the curve between them gives δ back."""
    log_f, s = log_delta(experiment, depth)
    for _ in range(40):
        curve, total = _integrated(log_f, s)
        s = curve.s
        rough = _rough(curve, log_f, depth)
        if not rough.any() or len(s) > 30_000:
            break
        s = np.union1d(s, (s[:-1] + np.diff(s) / 2)[rough])
    curve, total = _integrated(log_f, _around_peak(log_f, s))
    if not abs(total - 1) < 1e-5:
        raise ClsError(
            f"The sum over the priors is not precise for these numbers: δ adds up to {total:.7g}, not 1. "
            "Use toys instead."
        )
    # The last e-folds lean on a guess of what lies beyond them.
    keep = (curve.s >= experiment.s_min) & (curve.minus_log <= curve.minus_log[-1] - 10)
    s, height, slope = curve.s[keep], curve.minus_log[keep], curve.slope[keep]
    if s[0] > experiment.s_min:
        s, height, slope = np.r_[experiment.s_min, s], np.r_[0.0, height], np.r_[0.0, slope]
    return Curve(s, height, slope)


def _around_peak(log_f: LogFunction, s: Floats) -> Floats:
    """With finer knots at the peak, where the mode depends on the second derivative of the cubics."""
    best = int(np.argmax(log_f(s)))
    if not 0 < best < len(s) - 1 or min(np.diff(s[best - 1 : best + 2])) < 1e-3:
        return s
    return np.union1d(s, np.interp(np.arange(-31, 32) / 32, [-1, 0, 1], s[best - 1 : best + 2]))


def _integrated(log_f: LogFunction, s: Floats) -> tuple[Curve, float]:
    """Sums from both ends, so that CL and 1 - CL are each precise where they are small."""
    values, width = log_f(s), np.diff(s)
    with np.errstate(invalid="ignore"):
        rise = np.nan_to_num(np.diff(values), nan=0.0, posinf=0.0, neginf=0.0)
    # In a steep cell, only the part near its higher end counts.
    part = width * 30 / np.maximum(np.abs(rise), 30)
    low = np.where(rise > 0, s[1:] - part, s[:-1])
    cells = log_cells(log_f, low, low + part, 16)
    beyond = max(values[-1] + np.log(width[-1] / max(-rise[-1], 1e-3)), cells[cells > -np.inf][-1] - 40)
    below = np.logaddexp.accumulate(np.r_[-np.inf, cells])
    above = np.logaddexp.accumulate(np.r_[beyond, cells[::-1]])[::-1]
    height = np.maximum.accumulate(np.logaddexp(0.0, below - above))
    return Curve(s, height, np.exp(values - above)), float(np.exp(above[0]))


def _rough(curve: Curve, log_f: LogFunction, depth: float) -> np.ndarray:
    """The cells in which the curve's derivative misses δ."""
    s, height, width = curve.s, curve.minus_log, np.diff(curve.s)
    probes = s[:-1] + width * np.array([[0.2], [0.5], [0.8]])
    true, ends = log_f(probes), log_f(s)
    top = np.maximum(true.max(axis=0), np.maximum(ends[:-1], ends[1:]))
    positive = s[:-1] >= 0
    fall = np.where(positive, top[positive].max(), top.max()) - top
    with np.errstate(invalid="ignore", divide="ignore"):
        miss = np.abs(curve.log_density(probes) - true).max(axis=0)
        rounding = 1e-14 * height[1:] * (1 + np.abs(top) * (height[1:] < 1)) / np.diff(height)
    tolerance = np.minimum(2e-7 * (1 + fall) ** 2, 1e-3) + np.nan_to_num(rounding, posinf=0.0)
    matters = (fall < depth) | ((height[1:] > 1) & ~positive)
    # A cell that is steep and wide is halved even in the last e-folds, since its mass feeds those before.
    matters &= height[:-1] < height[-1] - 5
    return (miss > tolerance) & matters & (width > 1e-6 + 1e-11 * np.abs(s[1:]))
