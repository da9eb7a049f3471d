"""δ of a counting experiment.

P(N ≤ n | μ) is the chance that a Gamma(n + 1) variable G exceeds μ. So CLs+b(s) is the chance that
(G - background) / efficiency exceeds s, and δ is the density of that ratio: one integral for each prior.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import gammaln, xlogy

from ...arrays import Floats
from .experiment import Counting
from .quadrature import Interpolated, LogFunction, log_average

_SIGMAS = np.array([-8.0, -4, -2, 0, 2, 4, 8, 16])


def log_poisson(n: int, mean: Floats) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        if n < 1000:
            value = xlogy(n, mean) - mean - gammaln(n + 1)
        else:
            # Stirling's form, in which the large terms have already cancelled.
            value = n * np.log1p((mean - n) / n) - (mean - n) - math.log(2 * math.pi * n) / 2 - 1 / (12 * n)
    return np.where(mean >= 0, value, -np.inf)


def poisson_features(n: int) -> Floats:
    """The means at which the Poisson probability of n turns."""
    return np.unique(np.maximum(np.r_[0.0, n + math.sqrt(n + 1) * _SIGMAS], 0.0))


def log_likelihood(experiment: Counting, signal: Floats) -> Floats:
    """ln P(observed | so many signal events), averaged over the background."""
    n, background = experiment.observed, experiment.background
    if not background.error:
        return log_poisson(n, signal + background.centre)
    column = signal[:, None]
    return log_average(lambda b: log_poisson(n, column + b), background, poisson_features(n) - column)


def log_delta(experiment: Counting, depth: float) -> tuple[LogFunction, Floats]:
    """ln δ, cheap to call, and knots that span it until it has fallen by `depth` e-folds."""
    n, background, efficiency = experiment.observed, experiment.background, experiment.efficiency

    def direct(signal: Floats) -> Floats:
        return log_likelihood(experiment, signal)

    edges, peak, floor = _span(experiment, direct, depth + 40 * bool(efficiency.error))
    of_signal: LogFunction = direct
    features = poisson_features(n) - background.centre
    if background.error:
        of_signal = Interpolated(direct, edges, peak, floor)
        spread = background.value(_SIGMAS[:-1])
        features = np.unique(np.r_[features, n - spread, -spread[1::2]])
    if not efficiency.error:
        return of_signal, edges

    def smeared(s: Floats) -> Floats:
        column = s[:, None]
        turns = features / np.where(column == 0, 1e-100, column)
        with np.errstate(divide="ignore"):
            return log_average(lambda e: np.log(e) + of_signal(e * column), efficiency, turns)

    edges, peak, floor = _span(experiment, smeared, depth)
    return Interpolated(smeared, edges, peak, floor), edges


def _span(experiment: Counting, log_f: LogFunction, depth: float) -> tuple[Floats, float, float]:
    """Knots that widen away from the peak, from zero and from s_min, and the levels of peak and end."""
    n, b, spread = experiment.observed, experiment.background.centre, experiment.background.error
    steps = 4.0 ** np.arange(-1, 31)
    blur = spread + experiment.efficiency.error * b
    anchors = [(0.0, 1.0), (-b, min(blur, 1.0) or 1.0), (n - b, math.sqrt(n + 1))]
    s = np.unique(np.concatenate([at + width * np.r_[-steps, 0.0, steps] for at, width in anchors]))
    s = s[np.abs(s) <= 1e9 * (1 + n + b + spread)]
    # Knots that rounding alone keeps apart are one knot.
    crowded = np.r_[False, np.diff(s) < 1e-9 * np.abs(s[1:])] | (np.abs(s) < 1e-12)
    s = np.union1d(s[~crowded & (np.abs(s + b) > 1e-9 * b)], [0.0, -b])
    if not spread and (b == 0 or not experiment.efficiency.error):
        s = s[s >= -b]
    values = log_f(s)
    # After a deficit, φ is made of the tail above zero, however small that is.
    peak = float(values[s >= 0].max())
    floor = peak - depth
    above = np.flatnonzero(values > floor)
    return s[max(above[0] - 1, 0) : above[-1] + 2], peak, floor
