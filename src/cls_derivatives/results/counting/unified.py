"""The Feldman–Cousins p-value of one count: the chance of an outcome with L(s) / L(ŝ) at most the data's."""

from __future__ import annotations

import itertools

import numpy as np
from scipy.special import gammainc, gammaincc, gammaln, kl_div, ndtri, xlog1py, xlogy

from ...arrays import Array, Floats
from ..curves.p_value_curve import PValueCurve
from ..ranges import unified_interval
from ..result import INTERVAL_LEVELS
from .experiment import Counting

_MOST_STEPS = 500
#: Outcomes are a Kronecker sequence in (count, background, efficiency). Its random shifts give the error.
_POINTS, _SHIFTS, _STRIDES = 1024, 16, 1.2207440846057596 ** -np.arange(1.0, 4.0)


def unified_p_values(experiment: Counting) -> PValueCurve | None:
    """None for log-normal errors, whose likelihood may have several maxima."""
    errors = [prior for prior in (experiment.background, experiment.efficiency) if prior.error]
    if not errors:
        return _summed(experiment.observed, experiment.background.centre)
    return None if errors[0].lognormal else _profiled(experiment)


def _summed(n: int, b: float) -> PValueCurve:
    """Exact. p steps down or up wherever another count overtakes the observed one in the ordering."""
    best = max(n, b, 1e-200)
    above = np.arange(int(best) + 1, best + 16 * best**0.5 + 80)
    below = np.arange(max(int(n - 80 * n**0.5 - 2000), 0), n if n > b else 0)

    def overtaking(k: Array) -> Floats:
        gap = np.maximum(k, b) - best
        return best * np.expm1((xlog1py(k, gap / best) - gap) / (k - n)) + (best - b)

    rises, falls = overtaking(below), overtaking(above)

    def p_values(s: Floats) -> PValueCurve:
        # The counts from `first` to `last`, bar n itself, rank above n.
        passed = np.searchsorted(rises, s, side="right")
        first = np.where(passed > 0, below[:1].sum() + passed, 0)
        last = np.where(s > 0, int(best) + np.searchsorted(falls, s), n)
        short = passed < len(rises)
        fewer, more = np.where(short, first, n + 1), np.where(short, n, last + 1)
        p = gammainc(more, s + b) + np.where(fewer > 0, gammaincc(np.maximum(fewer, 1), s + b), 0.0)
        return PValueCurve(s, np.log(np.clip(p, 1e-300, 1.0)), np.zeros(len(s)), smooth=False)

    def sides(steps: Floats) -> Floats:
        return np.outer(steps[steps > 0], [1 - 1e-11, 1 + 1e-11]).ravel()

    end = falls[-1]
    start = max(best - b - 8 * best**0.5, 0.0)
    even = np.r_[np.linspace(0, start, 200), np.linspace(start, end, 1500), np.geomspace(1e-9, 1, 200) * end]
    near = rises[rises > start]
    s = np.unique(np.concatenate([even, *(sides(x[:: len(x) // _MOST_STEPS + 1]) for x in (near, falls))]))
    # Large counts have too many steps to keep, except where the intervals end.
    steps = np.r_[rises, falls]
    for edge in _ends(p_values(s)):
        at, cell = int(np.searchsorted(steps, edge)), int(np.searchsorted(s, edge))
        fine = np.linspace(s[max(cell - 1, 0)], s[cell], 33)
        s = np.union1d(s, np.r_[fine, sides(steps[max(at - _MOST_STEPS // 2, 0) : at + _MOST_STEPS // 2])])
    return p_values(s[s <= end])


def _profiled(experiment: Counting) -> PValueCurve:
    """In the frequentist ensemble: the measured background and efficiency fluctuate around their fit."""
    n, b, e = float(experiment.observed), experiment.background, experiment.efficiency
    data = np.array([n]), np.array([b.centre]), np.ones(1)
    shifts = np.random.default_rng(1).random((3, _SHIFTS, 1))
    uniform = (shifts + _STRIDES[:, None, None] * np.arange(_POINTS)) % 1
    normal = ndtri(uniform[1:])

    def p_value(s: float) -> tuple[float, float]:
        _, background, efficiency = _fit(experiment, s, *data)
        mean = float((efficiency * s + background)[0])
        counts = np.arange(max(int(mean - 6 * mean**0.5 - 5), 0), mean + 6 * mean**0.5 + 15)
        below = np.cumsum(np.exp(xlogy(counts, mean) - mean - gammaln(counts + 1)))
        drawn = counts[np.searchsorted(below, uniform[0] * below[-1])]
        q = _statistic(
            experiment, s, drawn, background + b.error * normal[0], efficiency + e.error * normal[1]
        )
        shares = np.mean(q >= _statistic(experiment, s, *data) - 1e-9, axis=1)
        return shares.mean(), shares.std(ddof=1) / _SHIFTS**0.5

    # Knots in even steps of the statistic's signed root, as far as these points resolve p.
    best, width = max(n - b.centre, 0.0), np.hypot((n + b.centre + 1) ** 0.5, b.error)
    away = np.geomspace(1e-7 * width, 1e3 * (width + best), 1000)
    trial = np.unique(np.maximum(best + np.r_[-away, 0.0, away], 0.0))
    root = np.maximum.accumulate(np.sign(trial - best) * np.sqrt(_statistic(experiment, trial, *data)))
    wanted = np.linspace(max(root[0], -3.2), min(root[-1], 3.2), 28)
    found = {s: p_value(s) for s in np.interp(wanted, root, trial).tolist() + [0.0] * bool(root[0] > -3.2)}

    def p_values() -> PValueCurve:
        return PValueCurve.from_points(list(found), *np.transpose(list(found.values())))

    for _ in range(2):
        s = p_values().s
        cells = set(np.searchsorted(s, _ends(p_values())).tolist())
        found |= {x: p_value(x) for i in cells for x in np.linspace(s[i - 1], s[i], 4)[1:-1].tolist()}
    return p_values()


def _ends(p_values: PValueCurve) -> list[float]:
    intervals = [unified_interval(p_values, cl) for cl in INTERVAL_LEVELS]
    return [end for one in intervals for end in (one.low, one.high) if end]


def _statistic(experiment: Counting, s: float | Floats, n: Floats, b: Floats, e: Floats) -> Floats:
    """-2 ln L(s) / L(ŝ) for a count, and the measured background and efficiency."""
    # Above the background, ŝ explains the count fully, and only a measurement below zero costs anything.
    perfect = _penalty(experiment, np.minimum(b, 0.0), np.minimum(e, 0.0))
    least = np.where(n >= b, perfect, _fit(experiment, 0.0, n, b, e)[0])
    return 2 * np.maximum(_fit(experiment, s, n, b, e)[0] - least, 0.0)


def _fit(experiment: Counting, s: float | Floats, n: Floats, b: Floats, e: Floats) -> tuple[Floats, ...]:
    """The least -ln L at s, with its background and efficiency.

    The problem is convex, and a quadratic gives its solution for each choice of which of them are at zero.
    """
    priors = experiment.background, experiment.efficiency
    best: tuple[Floats, ...] = (np.array(np.inf), b, e)
    # The slope below is at least -1, which limits how far each can fall.
    falls = priors[0].error ** 2 > b, priors[1].error ** 2 * s > e
    choices = [(1.0, 0.0) if np.any(may_vanish) else (1.0,) for may_vanish in falls]
    for free_b, free_e in itertools.product(*choices):
        of_b, of_e = free_b * priors[0].error ** 2, free_e * priors[1].error ** 2 * s
        centre, variance = free_b * b + free_e * e * s, of_b + of_e * s
        # The mean is centre + variance × slope, where slope = n / mean - 1.
        total, root = centre + variance, np.sqrt((centre - variance) ** 2 + 4 * n * variance)
        with np.errstate(divide="ignore", invalid="ignore"):
            slope = np.where(total > 0, 2 * (n - centre) / (total + root), (root - total) / (2 * variance))
        slope = np.nan_to_num(slope, posinf=0.0, neginf=0.0)
        own_b, own_e = np.maximum(free_b * b + of_b * slope, 0.0), np.maximum(free_e * e + of_e * slope, 0.0)
        nll = kl_div(n, own_e * s + own_b) + _penalty(experiment, own_b - b, own_e - e)
        better = nll < best[0]
        best = tuple(np.where(better, new, old) for new, old in zip((nll, own_b, own_e), best, strict=True))
    return best


def _penalty(experiment: Counting, off_b: Floats, off_e: Floats) -> Floats:
    b, e = experiment.background.error or np.inf, experiment.efficiency.error or np.inf
    return ((off_b / b) ** 2 + (off_e / e) ** 2) / 2
