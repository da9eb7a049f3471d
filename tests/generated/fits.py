"""Global fits to many outcomes at once, with at most one nuisance parameter θ, and the test statistics."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.optimize import minimize_scalar

from .measurements import Count, deviance, measurement

#: Stands for zero where a slope is taken at a bound.
TINY = 1e-12
#: As docs/method.md gives it for fits at a bound.
ROOM = 0.05


def minimum(derivatives, start):
    """Where each of many convex functions of x ≥ 0 is least: Newton's method inside a bracket."""
    x, low, high = np.maximum(start, 1e-3), np.zeros(len(start)), np.full(len(start), np.inf)
    at_bound = derivatives(np.full(len(x), TINY), np.arange(len(x)))[0] >= 0
    x[at_bound], left = 0.0, np.flatnonzero(~at_bound)
    for step in range(400):
        if not len(left):
            return x
        here = x[left]
        slope, curvature = derivatives(here, left)
        low[left] = a = np.where(slope < 0, here, low[left])
        high[left] = b = np.where(slope < 0, high[left], here)
        with np.errstate(divide="ignore", invalid="ignore"):
            newton = here - slope / curvature
        trusted = (a < newton) & (newton < b) & (step < 12 or step % 2 == 0)
        going = (slope**2 > 1e-15 * curvature) & (b - a > 1e-14 * here)
        left = left[going]
        x[left] = np.where(trusted, newton, np.where(b < np.inf, (a + b) / 2, 3 * here))[going]
    raise ArithmeticError("A fit of the enumeration did not converge.")


def _along(counts, means, direction):
    """The first two derivatives of the Poisson terms as the means move in a direction."""
    ratio = direction / np.maximum(means, 1e-100)
    weighted = counts * ratio
    return (direction - weighted).sum(axis=0), (weighted * ratio).sum(axis=0)


def fitted(search, counts, centres=None):
    """The fits to each column of `counts` with each of the centres, by default the observed one."""
    nuisance = search.background or search.efficiency
    if centres is None:
        centres = [measurement(nuisance).observed if nuisance else 0.0]
    kind = ScannedFits if nuisance and nuisance.kind == "variation" else Fits
    return kind(search, np.asarray(counts, dtype=float), np.asarray(centres, dtype=float))


def profile_chi2(search, y):
    """Twice the least NLL of the data at the yield y. This alone can have both nuisance parameters."""
    counts = np.c_[list(search.observed)]
    if not (search.background and search.efficiency):
        return 2 * float(fitted(search, counts).profile(y)[0][0])
    data, efficiency = fitted(replace(search, efficiency=None), counts), measurement(search.efficiency)

    def nll(factor):
        return data.profile(y * factor)[0][0] + efficiency.penalty(factor, efficiency.observed)

    return 2 * float(minimize_scalar(nll, bounds=(1e-6, 4), options={"xatol": 1e-4}).fun)


class Fits:
    """`counts` has a row a bin. An outcome is one of its columns with one of the constraint's `centres`.

    The means are linear in θ, and each NLL has one minimum.
    """

    def __init__(self, search, counts, centres):
        assert not (search.background and search.efficiency)
        self.counts, self.centres = np.repeat(counts, len(centres), axis=1), np.tile(centres, counts.shape[1])
        self.signal, self.known = np.c_[list(search.signal)], np.c_[list(search.known)]
        self.uncertain = np.c_[list(search.uncertain)] if search.background else 0.0 * self.known
        self.scales_signal, self.nuisance = bool(search.efficiency), search.background or search.efficiency
        self.constraint = measurement(self.nuisance) if self.nuisance else Count(0.0, 0.0)
        self._profiles = {}

    def _line(self, y):
        """The means are the first plus the factor times the second."""
        if self.scales_signal:
            return self.known, y * self.signal
        return self.known + y * self.signal, self.uncertain

    def means(self, y, theta):
        base, direction = self._line(y)
        return np.maximum(base + self.constraint.factor(theta) * direction, 0.0)

    def _nll(self, means, theta):
        return deviance(self.counts, means).sum(axis=0) + self.constraint.penalty(theta, self.centres)

    def profile(self, y):
        """The least NLL at the signal yield y, and its θ."""
        if y not in self._profiles:
            self._profiles[y] = self._profile(y)
        return self._profiles[y]

    def _profile(self, y):
        base, direction = self._line(y)
        # Where the signal takes events away, the background must make up for it.
        least = np.max(-base[direction > 0] / direction[direction > 0], initial=0.0)

        def derivatives(above, at):
            theta = least + above
            poisson = _along(self.counts[:, at], base + theta * direction, direction)
            return np.add(poisson, self.constraint.derivatives(theta, self.centres[at]))

        theta = self.constraint.mode(self.centres)
        theta = least + minimum(derivatives, theta - least) if self.nuisance else theta
        return self._nll(self.means(y, theta), theta), theta

    def _best_signal(self, counts, background):
        """The best yield, free until a mean is zero; the means; the bin that stops it, or -1."""
        sign = 1.0 if self.signal.max() > 0 else -1.0
        signal = sign * self.signal
        below, beyond = (
            np.where(side > 0, background / np.maximum(side, 1e-100), np.inf) for side in (signal, -signal)
        )
        room = below.min(axis=0)
        floor, span = np.maximum(background - room * signal, 0.0), room + beyond.min(axis=0)

        def derivatives(x, at):
            slope, curvature = _along(counts[:, at], floor[:, at] + x * signal, signal)
            return np.where(x < span[at], slope, 1.0), np.where(x < span[at], curvature, 0.0)

        start = counts[below.argmin(axis=0), np.arange(counts.shape[1])] / np.abs(signal).sum()
        above = np.minimum(minimum(derivatives, np.minimum(start, span / 2)), span)
        stop = np.select([above == 0, above > span * (1 - 1e-9)], [below.argmin(0), beyond.argmin(0)], -1)
        return sign * (above - room), np.maximum(floor + above * signal, 0.0), stop

    @cached_property
    def best(self):
        """The least NLL of all, and its yield."""

        def derivatives(theta, at):
            counts = self.counts[:, at]
            _, means, stop = self._best_signal(counts, self.known + theta * self.uncertain)
            # The best yield moves with θ: along the valley, or along its bound.
            weight = counts * self.signal / np.maximum(means, 1e-100) ** 2
            valley = (weight * self.uncertain).sum(axis=0) / ((weight * self.signal).sum(axis=0) + 1e-100)
            drift = np.where(stop < 0, valley, (self.uncertain / (self.signal + 1e-100))[stop, 0])
            poisson = _along(counts, means, self.uncertain - drift * self.signal)
            return np.add(poisson, self.constraint.derivatives(theta, self.centres[at]))

        theta = self.constraint.mode(self.centres)
        return self._best_at(minimum(derivatives, theta) if self._shapes_matter else theta)

    @property
    def _shapes_matter(self):
        """If not, a free signal can make up for any θ, which then stays at its centre."""
        return self.uncertain.any() and len(self.signal) > 1

    def _best_at(self, theta):
        factor = self.constraint.factor(theta)
        y, means, _ = self._best_signal(self.counts, self.known + factor * self.uncertain)
        return self._nll(means, theta), y / np.maximum(factor, 1e-100) if self.scales_signal else y

    @cached_property
    def score(self):
        """The slope of the profile log-likelihood at y = 0, and whether the outcome is a deficit."""
        theta = self.profile(0.0)[1]
        slope = -_along(self.counts, self.means(0.0, theta), self.signal)[0]
        return slope * self.constraint.factor(theta) if self.scales_signal else slope, slope < 0

    def statistic(self, name, ordering, y, sigma, step):
        """Larger for more signal. `ordering` ranks deficits by the "signed" root or by the "score".

        With "room" it is the signed root, but at least what a deficit would gain `ROOM` steps below zero.
        `sigma`, a typical error of y, only puts all statistics on one scale, for the width of a tie.
        """
        y = 0.0 if name == "R" else y
        (zero, _), (here, _), (score, deficit) = self.profile(0.0), self.profile(y), self.score
        if name == "Q":
            return np.clip(sigma * ((zero - here) / y if y else score), -1e6, 1e6)
        lowest, best = self.best
        signed = np.sign(best - y) * np.sqrt(2 * np.clip(here - lowest, 0, 1e12))
        if ordering == "room" and y == 0:
            fall = np.maximum(-step * score, 0.0)
            reach = np.minimum(fall, ROOM)
            return np.where(deficit, np.minimum(signed, -np.sqrt(reach * (2 * fall - reach))), signed)
        if ordering != "score":
            return signed
        # With several minima, the slope at zero need not point to the best fit.
        deficit = np.where(np.abs(best) > 1e-6 * sigma, best < 0, deficit)
        return np.where(deficit, -np.sqrt(2 * np.maximum(here - zero, 0)) if y else sigma * score, signed)


class ScannedFits(Fits):
    """For a variation, whose NLL may have several minima: every dip on a grid of θ is followed down."""

    #: Finer near zero, where two minima can lie close together.
    GRID = np.r_[-110:-6:2, -6:6:0.5, 6:111:2] / 10

    def __init__(self, search, counts, centres):
        super().__init__(search, counts, centres)
        self._distinct = counts
        self._penalties = self.constraint.penalty(self.GRID, centres[:, None])

    def _profile(self, y):
        return self._lowest(lambda counts, theta: self.means(y, theta))

    @cached_property
    def best(self):
        def means(counts, theta):
            return self._best_signal(counts, self.known + self.constraint.factor(theta) * self.uncertain)[1]

        return self._best_at(self._lowest(means)[1] if self._shapes_matter else self.centres)

    def _lowest(self, means):
        """The least NLL of each outcome and its θ, where `means(counts, θ)` are the bins' means."""

        def poisson(counts, theta):
            return np.minimum(deviance(counts, means(counts, theta)).sum(axis=0), 1e12)

        def nll(theta):
            return poisson(counts, theta) + self.constraint.penalty(theta, centres)

        grid, distinct = self.GRID, self._distinct
        heights = poisson(np.repeat(distinct, len(grid), axis=1), np.tile(grid, distinct.shape[1]))
        heights = (heights.reshape(-1, 1, len(grid)) + self._penalties).reshape(-1, len(grid))
        falls = heights[:, 1:] < heights[:, :-1]
        edge = np.ones((len(falls), 1), dtype=bool)
        outcome, node = np.nonzero(np.c_[edge, falls] & np.c_[~falls, edge])
        counts, centres = self.counts[:, outcome], self.centres[outcome]
        theta = grid[node]
        for step in (0.04, 0.01, 0.001):
            left, middle, right = nll(theta - step), nll(theta), nll(theta + step)
            curvature = np.maximum(left - 2 * middle + right, 1e-300)
            theta = theta + step * np.clip((left - right) / 2, -3 * curvature, 3 * curvature) / curvature
        found = nll(theta)
        order = np.lexsort((found, outcome))
        lowest = order[np.r_[True, np.diff(outcome) > 0]]
        return found[lowest], theta[lowest]
