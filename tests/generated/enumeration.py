"""Exact CLs+b, CLb, CLs, p0, limits, δ and its mode of a small search. It shares no code with the package.

Everything is a function of the signal yield y. Each probability is computed twice, the second time with
a coarser quadrature and a wider tie, and the difference is its numerical error.
"""

from bisect import bisect_left
from dataclasses import replace
from functools import cache, lru_cache, reduce
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.optimize import brentq
from scipy.special import gammaln, ndtr, pdtr, pdtrc, xlogy

from .fits import fitted
from .measurements import REACH, TAIL, deviance, measurement

#: The width of a tie in standard deviations, and the order of the quadrature: fine, then coarse.
TIE, ORDER = (2e-6, 1e-4), (8, 6)


class Value(NamedTuple):
    value: float
    error: float


def _value(fine, coarse):
    return Value(float(fine), float(abs(fine - coarse)))


def is_profiled(search):
    """Whether toys take a nuisance parameter from the fit to the data."""
    kinds = [nuisance.kind for nuisance in (search.background, search.efficiency) if nuisance]
    return "free" in kinds or (bool(kinds) and search.ensemble == "frequentist")


def exact(search):
    """For R and each statistic of the search, the exact answers under each allowed ordering of deficits."""
    names, extent = dict.fromkeys([*search.statistics, "R"]), Extent(search)
    if len(search.observed) == 1 and not (is_profiled(search) or search.varies or search.signal[0] < 0):
        answer = Answer(OneCount(search), extent)
        return {name: {"count": answer} for name in names}
    outcomes = Outcomes(search, extent)
    # Without room below zero, only a background that the toys measure anew gives deficits a signed root.
    orderings = ("signed", "score", "room") if extent.room > 0 or outcomes.fluctuates else ("score",)
    return {
        name: {
            ordering: Answer(Ranked(outcomes, name, ordering), extent)
            for ordering in (orderings if name in ("R", "q") else ("score",))
        }
        for name in names
    }


class Extent:
    """The yields at which δ and χ² matter, as the profile likelihood of the data tells."""

    def __init__(self, search):
        simpler = replace(search, efficiency=None) if search.background else search
        data = fitted(simpler, np.c_[list(search.observed)])
        best = float(data.best[1][0])
        self.sigma = _beyond(data, 1.0) - max(best, 0.0)
        thetas = data.profile(0.0)[1], data.constraint.mode(data.centres)
        background = np.minimum(*(data.means(0.0, theta)[:, 0] for theta in thetas))
        #: How far the yield can go below zero.
        self.room = min(
            (b / s for b, s in zip(background, search.signal, strict=True) if s > 0), default=np.inf
        )
        self.lowest = max(-0.8 * self.room, min(best, 0.0) - 2 * self.sigma)
        if (search.efficiency and is_profiled(search)) or self.lowest > -0.2 * self.sigma:
            self.lowest = 0.0
        self.positive = np.r_[0.03 * self.sigma, np.linspace(0, _beyond(data, 2.8), 9)[1:]].tolist()
        self.negative = [share * self.lowest for share in (0.95, 0.65, 0.3) if self.lowest]


class Answer:
    def __init__(self, ranking, extent):
        self.ranking, self.highest, self.extent = ranking, ranking.highest, extent
        self.levels, self._slopes = cache(self._levels), cache(self._differences)

    def _differences(self, y):
        """-dCLs+b/dy, fine and coarse."""
        step = self.extent.sigma * (0.02 if self.ranking.reorders else 0.004)
        clsb = self.ranking.clsb
        return np.array([clsb(y - step, coarse) - clsb(y + step, coarse) for coarse in (0, 1)]) / (2 * step)

    def delta(self, y):
        return _value(*self._slopes(y))

    def mode(self, yields):
        """The peak of δ between these yields; None if δ is largest at the first of them."""
        yields = list(yields)
        for _ in range(5):
            k = int(np.argmax([self._slopes(y)[0] for y in yields]))
            around = yields[max(k - 1, 0) : k + 2]
            yields = sorted([*around, *(np.add(around[1:], around[:-1]) / 2).tolist()])
        if k == 0:
            return None
        x = (np.array(around) - around[1]) / self.extent.sigma
        bend, slope, _ = np.polyfit(x, [self._slopes(y) for y in around], 2)
        peak = _value(*around[1] - self.extent.sigma * slope / (2 * bend))
        # The peak may be a cusp, which no parabola finds.
        return Value(peak.value, np.hypot(peak.error, (around[2] - around[0]) / 8))

    def _levels(self, y, quantile=None):
        """CLs+b, CLb and CLs of the data, or of the outcome at a quantile of those without signal."""
        clsb, clb = np.transpose([self.ranking.tails(y, quantile, coarse) for coarse in (0, 1)])
        return {"clsb": _value(*clsb), "clb": _value(*clb), "cls": _value(*clsb / clb)}

    def p0(self):
        return _value(self.ranking.p0(0), self.ranking.p0(1))

    def limit(self, cl=0.95, band=None, near=None, step=None, shift=0.0):
        """Where CLs crosses 1 - cl. A curve with steps may do so again; this is the crossing nearest `near`.

        `step` is the first stride of the search, and `shift` moves the band's quantile.
        """
        quantile = None if band is None else ndtr(band) + shift
        near = min(near or self.highest / 2, self.highest)
        step, last = step or near / 10, {1: near, -1: near}

        def excess(y):
            return self.levels(y, quantile)["cls"].value - (1 - cl)

        onward = 1 if excess(near) > 0 else -1
        for distance in step * 1.5 ** np.arange(60):
            for side in (onward, -onward) if distance < 0.1 * near else (onward,):
                y = float(np.clip(near + side * distance, 0, self.highest))
                if excess(y) * excess(near) <= 0:
                    root = brentq(excess, last[side], y, xtol=step / 30)
                    # The root may lie on a step, so the error is taken beside it. CLs falls faster than 1/y.
                    beside = [self.levels(end, quantile)["cls"] for end in (last[side], y)]
                    return Value(root, root * min(cls.error / max(cls.value, TAIL) for cls in beside))
                last[side] = y
        return Value(np.inf, 0.0)


@lru_cache(maxsize=64)
def _quadrature(nuisance, pieces, coarse):
    theta, weight = measurement(nuisance).prior(pieces, ORDER[coarse])
    return measurement(nuisance).factor(theta), weight


def _prior(search, y, coarse):
    """The means of the bins (rows) at the nodes of the priors (columns), and the nodes' weights."""
    nodes = []
    for nuisance, events in ((search.efficiency, y * sum(search.signal)), (search.background, None)):
        if nuisance is None:
            nodes.append((np.ones(1), np.ones(1)))
            continue
        events = sum(search.uncertain) if events is None else abs(events)
        counting = np.sqrt(1 + events + sum(search.known))
        pieces = 4 + int(4 * measurement(nuisance).width * events / counting)
        # A mean that is cut at zero has a kink, which needs close nodes.
        is_cut = y < 0 and nuisance is search.background
        nodes.append(_quadrature(nuisance, max(pieces, 30) if is_cut else pieces, coarse))
    (efficiency, first), (background, second) = nodes
    signal = np.multiply.outer(search.signal, y * efficiency)[:, :, None]
    uncertain = np.multiply.outer(search.uncertain or [0.0], background)[:, None]
    means = (signal + uncertain).reshape(len(signal), -1) + np.c_[list(search.known)]
    return np.maximum(means, 0.0), np.outer(first, second).ravel()


class OneCount:
    """One bin and fixed centres: every statistic rises with the count, so nothing needs a fit."""

    reorders = has_steps = False

    def __init__(self, search):
        self.search, self.observed = search, search.observed[0]
        self._count_at, self._sum = cache(self._quantile), cache(self._average)
        self.highest = 30 * (1 + max(self.observed, self._count_at(0.999))) / search.signal[0]

    def _average(self, tail, count, y, coarse):
        means, weights = _prior(self.search, y, coarse)
        return tail(count, means[0]) @ weights

    def _quantile(self, quantile):
        counts = range(int(2 * _prior(self.search, 0.0, 0)[0].max()) + 30)
        return bisect_left(counts, quantile, key=lambda count: self._sum(pdtr, count, 0.0, 0))

    def clsb(self, y, coarse):
        return self._sum(pdtr, self.observed, y, coarse)

    def tails(self, y, quantile, coarse):
        count = self.observed if quantile is None else self._count_at(quantile)
        return [self._sum(pdtr, count, truth, coarse) for truth in (y, 0.0)]

    def p0(self, coarse):
        return self._sum(pdtrc, self.observed - 1, 0.0, coarse) if self.observed else 1.0


class Outcomes:
    """Every likely set of counts (rows) with every centre of the constraint (columns), fitted."""

    def __init__(self, search, extent):
        self.search, self.profiled, self.sigma = search, is_profiled(search), extent.sigma
        nuisance = search.background or search.efficiency
        self.data = fitted(search, np.c_[list(search.observed)])
        self.constraint = self.data.constraint
        self.fluctuates = self.profiled and nuisance.kind != "free"
        self.truth, self.weights = cache(self._truth), cache(self._weights)

        self.highest, self.step = _beyond(self.data, 4.0), _step(search, self.data)
        if not self.profiled:
            typical, scatter = search.spread()
            excess = np.ceil(typical + 2 * scatter * np.sign(search.signal)).clip(0)
            self.highest = max(self.highest, _beyond(fitted(search, np.c_[excess]), 3.5))

        yields = [extent.lowest, extent.lowest / 2, *np.linspace(0, self.highest, 9).tolist()]
        self._choose_counts(yields)
        thetas = np.array([self.data.profile(y)[1][0] for y in yields])
        density = 16 if len(self.axes) == 1 else 4
        if search.efficiency and search.varies and len(self.axes) == 1:
            # If the efficiency peaks beside the observed centre, only a narrow range of centres beats that.
            density = 128
        self.centres = self.constraint.centres(thetas, density) if self.fluctuates else self.data.centres
        counts = np.array([axis[index] for axis, index in zip(self.axes, self.index, strict=True)])
        self.fits = fitted(search, counts, self.centres)

    @property
    def _blurred(self):
        return self.fluctuates and self.constraint.continuous and self.search.background is not None

    @property
    def has_ties(self):
        """Whether many outcomes tie, as they also do where θ rests at zero or has no effect."""
        if not self._blurred:
            return True
        background = self.search.background
        if background.kind == "variation":
            return 1 in (background.up, background.down)
        return background.kind != "lognormal" and background.width > 0.3

    def _truth(self, y, coarse):
        if self.profiled:
            return self.data.means(y, self.data.profile(y)[1]), np.ones(1)
        return _prior(self.search, y, coarse)

    def _choose_counts(self, yields):
        means, weights = (np.concatenate([self.truth(y, 0)[k] for y in yields], axis=-1) for k in (0, 1))
        tails = np.minimum(TAIL / weights, 0.5)
        if means.min() > 1e5:
            low = np.floor(means - REACH * np.sqrt(means)).min(axis=1)
            high = np.ceil(means + REACH * np.sqrt(means)).max(axis=1)
        else:
            low = stats.poisson.ppf(tails, means + 1e-30).min(axis=1)
            high = stats.poisson.isf(tails, means + 1e-30).max(axis=1)
        # A continuous centre blurs the edge between outcomes, so a large count needs only every so many.
        self.stride = 1
        if self._blurred and len(low) == 1 and not self.search.varies:
            blur = min(self.constraint.low, self.constraint.high) * self.search.uncertain[0]
            self.stride = max(int(min(blur, np.sqrt(means.min())) / 4), 1)
        self.axes = [np.arange(a, b + 1, self.stride) for a, b in zip(low, high, strict=True)]
        likely = np.max([self._box(y, 0) for y in yields], axis=0) > TAIL / 100
        self.index = np.nonzero(likely)

    def _box(self, y, coarse):
        means, weights = self.truth(y, coarse)
        terms = [_poisson(n, mean[:, None]) for n, mean in zip(self.axes, means, strict=True)]
        others = reduce(
            lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), terms[:-1], np.c_[weights]
        )
        return (others.T @ terms[-1]).reshape([len(n) for n in self.axes]) * self.stride

    def _weights(self, y, coarse):
        weights = self._box(y, coarse)[self.index]
        if abs(weights.sum() - 1) > 1e-5:
            raise ArithmeticError(f"The outcomes hold a probability of {weights.sum()} at a yield of {y}.")
        return weights * 2 * (self.index[0] % 2) if coarse and self.stride > 1 else weights

    def share(self, margin, y, coarse):
        """The probability, at the true yield y, of the outcomes whose margin is zero or more."""
        margin, centres = margin.reshape(-1, len(self.centres)), self.centres
        if not self.fluctuates:
            return self.weights(y, coarse) @ (margin[:, 0] >= 0)
        theta = self.data.profile(y)[1][0]
        if not self.constraint.continuous:
            return self.weights(y, coarse) @ (margin >= 0) @ self.constraint.probability(centres, theta)
        margin, centres = margin[:, :: 1 + coarse], centres[:: 1 + coarse]
        inside = margin >= 0
        row, node = np.nonzero(inside[:, 1:] != inside[:, :-1])
        left, right = margin[row, node], margin[row, node + 1]
        edge = centres[node] + (centres[1] - centres[0]) * left / (left - right)
        # Each edge ends or starts a stretch of centres that count.
        ends = np.where(left >= 0, 1, -1) * self.constraint.below(edge, theta)
        return self.weights(y, coarse) @ (inside[:, -1] + np.bincount(row, ends, len(margin)))


def _poisson(n, mean):
    """Accurate also for a count of 10⁹, where Stirling's series takes over."""
    large = np.maximum(n, 1e3)
    stirling = np.log(2 * np.pi * large) / 2 + 1 / (12 * large)
    return np.exp(-deviance(n, mean) - np.where(n > 1e3, stirling, gammaln(n + 1) + n - xlogy(n, n)))


def _step(search, data):
    """The yield that moves the fit without signal by one standard deviation, with θ held."""
    theta = data.profile(0.0)[1]

    def distance(y):
        return 2 * np.linalg.norm(np.sqrt(data.means(y, theta)) - np.sqrt(data.means(0.0, theta)))

    return brentq(lambda y: distance(y) - 1, 0, 1e12 / max(np.abs(search.signal)), maxiter=500)


def _beyond(fits, sigmas):
    """The yield that the profile likelihood of one outcome puts so many σ above its best physical one."""
    best = max(float(fits.best[1][0]), 0.0)
    level, high = fits.profile(best)[0][0] + sigmas**2 / 2, best + 1
    while fits.profile(high)[0][0] < level:
        high = best + 4 * (high - best)
    return brentq(lambda y: min(fits.profile(y)[0][0] - level, 1e3), best, high, rtol=1e-3)


class Ranked:
    """The outcomes in the order of one statistic."""

    def __init__(self, outcomes, name, ordering):
        self.outcomes, self.name, self.highest = outcomes, name, outcomes.highest
        #: Whether the order changes with the yield; and if so, whether CLs+b has steps, and so no δ.
        self.reorders = name != "R"
        self.has_steps = self.reorders and outcomes.has_ties
        self._at = cache(
            lambda y: [
                fits.statistic(name, ordering, y, outcomes.sigma, outcomes.step)
                for fits in (outcomes.fits, outcomes.data)
            ]
        )
        self._order = cache(lambda y: np.argsort(self._at(y)[0]))

    def clsb(self, y, coarse):
        values, threshold = self._at(y if self.reorders else 0.0)
        return self.outcomes.share(threshold + TIE[coarse] - values, y, coarse)

    def tails(self, y, quantile, coarse):
        tested = 0.0 if self.name == "R" else y
        values, threshold = self._at(tested)
        if quantile is not None:
            assert not self.outcomes.profiled
            order = self._order(tested)
            threshold = values[
                order[np.searchsorted(np.cumsum(self.outcomes.weights(0.0, 0)[order]), quantile)]
            ]
        return [self.outcomes.share(threshold + TIE[coarse] - values, truth, coarse) for truth in (y, 0.0)]

    def p0(self, coarse):
        values, threshold = self._at(0.0)
        return self.outcomes.share(values - threshold + TIE[coarse], 0.0, coarse)
