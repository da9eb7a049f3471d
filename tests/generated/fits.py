"""Fits to many outcomes at once, with at most one nuisance parameter θ, and the test statistics."""

from functools import cached_property

import numpy as np

from .measurements import Count, deviance, measurement

#: Stands for zero where a slope is taken at a bound.
TINY = 1e-12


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


class Fits:
    """`counts` has a row a bin and a column an outcome; `centres` has the constraint's centre of each."""

    def __init__(self, search, counts, centres):
        assert not (search.background and search.efficiency)
        self.counts, self.centres = np.asarray(counts, dtype=float), np.asarray(centres, dtype=float)
        self.signal, self.known = np.c_[list(search.signal)], np.c_[list(search.known)]
        self.uncertain = np.c_[list(search.uncertain)] if search.background else 0.0 * self.known
        self.scales_signal, self.nuisance = bool(search.efficiency), search.background or search.efficiency
        self.constraint = measurement(self.nuisance) if self.nuisance else Count(0.0, 0.0)
        self._profiles = {}

    def _line(self, y):
        """The means are the first plus θ times the second."""
        if self.scales_signal:
            return self.known, y * self.signal
        return self.known + y * self.signal, self.uncertain

    def means(self, y, theta):
        base, direction = self._line(y)
        return np.maximum(base + theta * direction, 0.0)

    def _nll(self, means, theta):
        return deviance(self.counts, means).sum(axis=0) + self.constraint.penalty(theta, self.centres)

    def profile(self, y):
        """The least NLL at the signal yield y ≥ 0, and its θ."""
        if y not in self._profiles:
            base, direction = self._line(y)

            def derivatives(theta, at):
                poisson = _along(self.counts[:, at], base + theta * direction, direction)
                return np.add(poisson, self.constraint.derivatives(theta, self.centres[at]))

            theta = self.constraint.mode(self.centres)
            theta = minimum(derivatives, theta) if self.nuisance else theta
            self._profiles[y] = self._nll(self.means(y, theta), theta), theta
        return self._profiles[y]

    def _best_signal(self, counts, background):
        """The best yield, free until a mean is zero; the means; the bin that stops it, or -1."""
        room = np.where(self.signal > 0, background / np.maximum(self.signal, 1e-100), np.inf)
        floor = np.maximum(background - room.min(axis=0) * self.signal, 0.0)
        above = minimum(
            lambda x, at: _along(counts[:, at], floor[:, at] + x * self.signal, self.signal),
            counts[room.argmin(axis=0), np.arange(counts.shape[1])] / self.signal.sum(),
        )
        return above - room.min(axis=0), floor + above * self.signal, np.where(above, -1, room.argmin(axis=0))

    @cached_property
    def best(self):
        """The least NLL of all, and its yield."""

        def derivatives(theta, at):
            counts = self.counts[:, at]
            _, means, stop = self._best_signal(counts, self.known + theta * self.uncertain)
            # The best yield moves with θ: along the valley, or along its bound.
            weight = counts * self.signal / np.maximum(means, 1e-100) ** 2
            valley = (weight * self.uncertain).sum(axis=0) / ((weight * self.signal).sum(axis=0) + 1e-100)
            drift = np.where(stop < 0, valley, (self.uncertain / np.maximum(self.signal, 1e-100))[stop, 0])
            poisson = _along(counts, means, self.uncertain - drift * self.signal)
            return np.add(poisson, self.constraint.derivatives(theta, self.centres[at]))

        theta = self.constraint.mode(self.centres)
        theta = minimum(derivatives, theta) if self.uncertain.any() else theta
        y, means, _ = self._best_signal(self.counts, self.known + theta * self.uncertain)
        return self._nll(means, theta), y / np.maximum(theta, 1e-100) if self.scales_signal else y

    @cached_property
    def score(self):
        """The slope of the profile log-likelihood at y = 0, and whether the outcome is a deficit."""
        theta = self.profile(0.0)[1]
        slope = -_along(self.counts, self.means(0.0, theta), self.signal)[0]
        return slope * theta if self.scales_signal else slope, slope < 0

    def statistic(self, name, ordering, y, sigma):
        """Larger for more signal. `ordering` ranks deficits by the "signed" root or by the "score".

        `sigma`, a typical error of y, only puts all statistics on one scale, for the width of a tie.
        """
        y = 0.0 if name == "R" else y
        (zero, _), (here, _), (score, deficit) = self.profile(0.0), self.profile(y), self.score
        if name == "Q":
            return np.clip(sigma * ((zero - here) / y if y else score), -1e6, 1e6)
        lowest, best = self.best
        signed = np.sign(best - y) * np.sqrt(2 * np.clip(here - lowest, 0, 1e12))
        if ordering == "signed" and name != "qtilde":
            return signed
        return np.where(deficit, -np.sqrt(2 * np.maximum(here - zero, 0)) if y else sigma * score, signed)
