"""Counting experiments as formulas, and their exact answers."""

from functools import cache

import numpy as np
from scipy.optimize import brentq
from scipy.stats import norm, poisson

from cls_derivatives.fitting.compiled import CompiledEngine
from cls_derivatives.fitting.experiment import Experiment
from cls_derivatives.likelihood import Channel, Constraints, Hidden, Likelihood, Measurement, Parameters
from cls_derivatives.likelihood import formula as f

S, B, E = (f.parameter(i) for i in range(3))


def gaussian(mean, index=0):
    return Measurement(mean, 0.5 * (mean - f.centre(index)) * (mean - f.centre(index)), 0.0)


def binned(means, counts, starts=None, measurements=(), ensemble="hybrid", hidden=None, **options):
    starts = {"s": 1.0} | (starts or {})
    size, counts = len(starts), np.array(counts, dtype=float)
    lower = np.r_[-np.inf, np.zeros(size - 1)]
    parameters = Parameters(list(starts), np.array([*starts.values()]), lower, np.full(size, np.inf))
    constraints = Constraints(list(measurements))
    channel = Channel("bins", means, counts, hidden=None if hidden is None else Hidden(bins=hidden > 0))
    engine = CompiledEngine(Likelihood(parameters, [channel], constraints))
    return Experiment(engine, ensemble, **options)


@cache
def known(n=3, b=3.0):
    return binned([S + b], [n])


@cache
def uncertain(ensemble="hybrid", blind=False):
    """Seven events, on a background of 6 ± 1 and with an efficiency of 1 ± 0.1."""
    measurements = [gaussian(B - 6.0), gaussian((E - 1.0) * 10.0, 1)]
    hidden = np.ones(1) if blind else None
    return binned(
        [S * E + B], [0 if blind else 7], {"b": 6.0, "e": 1.0}, measurements, ensemble, hidden=hidden
    )


def at_most(n, s, b, b_error=0.0, e=1.0, e_error=0.0):
    """P(count ≤ n), averaged over Gaussian priors."""
    z, weight = np.polynomial.hermite_e.hermegauss(41)
    means = np.maximum(np.add.outer(b + b_error * z, s * (e + e_error * z)), 0.0)
    return weight @ poisson.cdf(n, means) @ weight / weight.sum() ** 2


def limit(n, b, cl=0.95, **errors):
    return brentq(lambda s: at_most(n, s, b, **errors) / at_most(n, 0, b, **errors) - (1 - cl), 0, 30 + 3 * n)


def outcome(band, s, b, **errors):
    return next(n for n in range(10_000) if at_most(n, s, b, **errors) >= norm.cdf(band))


def significance(n, b, **errors):
    return norm.isf(1 - at_most(n - 1, 0, b, **errors))


def signal_for(sigmas, b, **errors):
    n = next(n for n in range(1, 10_000) if significance(n, b, **errors) >= sigmas)
    return brentq(lambda s: at_most(n - 1, s, b, **errors) - 0.5, 0, 3 * n)
