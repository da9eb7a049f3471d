"""A regression spline through CLs+b, for toys whose weights give its slope badly.

That happens where a prior is far wider than the counting error: a toy then says little about other values of
s. The curve itself is as smooth as the prior, so its values at many points give the slope far better.
"""

from __future__ import annotations

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from ...arrays import Floats

#: A knot is added if it changes the fit by this many standard deviations. Dozens are tried, and a chance
#: one puts a wiggle of several errors into δ.
_SIGNIFICANT = 3.0
_MOST_KNOTS, _FEWEST_POINTS = 40, 6


def regressed(s: Floats, heights: Floats, slopes: Floats, inflation: float) -> tuple[Floats, Floats, Floats]:
    """The points, -ln CL and its slope, without the first points if few toys fail there.

    The first row is the estimate, and the others are its jackknife replicas.
    """
    uncertain = (inflation * heights[1:].std(axis=0) > 0.35 * heights[0]) | (heights[0] < 1e-100)
    first = int(np.max(np.flatnonzero(uncertain & (heights[0] < 0.5)), initial=-1)) + 1
    if len(s) - first < _FEWEST_POINTS:
        return s, heights, slopes
    # Zero is kept in any case, for CLs starts there.
    kept = slice(min(first, int(np.searchsorted(s, 0.0))), first)
    fitted = _spline(s[first:], heights[:, first:], slopes[:, first:], inflation)
    return s[kept.start :], np.c_[heights[:, kept], fitted[0]], np.c_[slopes[:, kept], fitted[1]]


def _spline(s: Floats, heights: Floats, slopes: Floats, inflation: float) -> tuple[Floats, Floats]:
    """A cubic spline in probit space with as few knots as the toys allow. All rows get one linear fit."""
    probit = ndtri_exp(-heights)
    x, rate = _straightened(s, probit)
    data = np.c_[probit, -slopes * np.exp(-heights - _log_gaussian(probit)) / rate]
    weight = 1 / np.maximum(inflation * data[1:].std(axis=0), 1e-9)

    # A column a function: its values at the points, then its slopes.
    powers, beyond = np.arange(4), np.maximum(x[:, None] - x[1:-1], 0.0)
    cubic = np.r_[x[:, None] ** powers, powers * x[:, None] ** np.maximum(powers - 1, 0)]
    basis = np.linalg.qr(weight[:, None] * cubic)[0]
    knots = weight[:, None] * np.r_[beyond**3, 3 * beyond**2]
    knots /= np.linalg.norm(knots, axis=0)
    for _ in range(_MOST_KNOTS):
        # Twice, since a knot beside an earlier one differs from it in the last digits only.
        for _ in range(2):
            knots -= basis @ (basis.T @ knots)
        length = np.linalg.norm(knots, axis=0)
        new = knots[:, length > 1e-10] / length[length > 1e-10]
        gain = (data * weight) @ new
        wanted = np.abs(gain[0]) * (np.abs(gain[0]) > _SIGNIFICANT * inflation * gain[1:].std(axis=0))
        if not wanted.any():
            break
        basis = np.c_[basis, new[:, np.argmax(wanted)]]
    probit, fall = np.split((data * weight) @ basis @ basis.T / weight, 2, axis=1)
    return -log_ndtr(probit), -fall * rate * np.exp(_log_gaussian(probit) - log_ndtr(probit))


def _straightened(s: Floats, probit: Floats) -> tuple[Floats, Floats]:
    """The shifted logarithm of s against which the probit is straightest, and its slope.

    For a log-normal prior it is exactly straight, where a cubic in s itself would need many knots.
    """
    x, weight = (2 * s - s[0] - s[-1]) / np.ptp(s), 1 / np.maximum(probit[1:].std(axis=0), 1e-12)

    def misfit(bend: float) -> float:
        return float(np.polyfit(np.log1p(bend * x) / bend, probit[0], 1, w=weight, full=True)[1][0])

    bend = min(np.linspace(-0.95, 0.95, 20), key=misfit)
    return np.log1p(bend * x) / bend, 2 / np.ptp(s) / (1 + bend * x)


def _log_gaussian(z: Floats) -> Floats:
    return -(z**2 + np.log(2 * np.pi)) / 2
