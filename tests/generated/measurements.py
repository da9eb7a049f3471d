"""The constraint on θ: as a penalty, as a prior, and as a measurement that fluctuates.

θ is itself a factor ≥ 0 on a yield, except in a `Variation`.
"""

from functools import cache

import numpy as np
from scipy import stats
from scipy.interpolate import KroghInterpolator
from scipy.special import ndtr, xlog1py, xlogy

#: Sums and integrals stop where this much probability is left, or at this many standard deviations.
TAIL, REACH = 1e-10, 6.5
_legendre = cache(np.polynomial.legendre.leggauss)


@cache
def measurement(nuisance):
    if nuisance.kind in ("poisson", "free"):
        # No constraint at all is a count of zero in a region of no size.
        return Count(nuisance.count, nuisance.scale if nuisance.kind == "poisson" else 0.0)
    if nuisance.kind == "variation":
        return Variation(nuisance.up, nuisance.down, nuisance.interpolation)
    low = nuisance.width
    return SplitNormal(low, nuisance.sigma_high or low, nuisance.kind == "lognormal")


def panels(edges, order):
    """Gauss-Legendre nodes and weights between each pair of edges."""
    x, w = _legendre(order)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + x)).ravel(), (half * w).ravel()


def deviance(count, mean):
    """-ln Poisson(count | mean), less its least value."""
    unit = np.where(count > 0, count, 1)
    if np.max(count) < 1e5:
        return mean - count - xlogy(count, mean / unit)
    # The ratio of two large numbers has lost the digits that matter.
    return mean - count - xlog1py(count, (mean - count) / unit)


class Count:
    continuous = False

    def __init__(self, observed, scale):
        self.observed, self.scale = observed, scale
        self.width = np.sqrt(observed + 1) / scale if scale else 0.0

    def factor(self, theta):
        return theta

    def mode(self, centre):
        return centre / self.scale if self.scale else np.ones_like(centre)

    def penalty(self, theta, centre):
        return deviance(centre, self.scale * theta)

    def derivatives(self, theta, centre):
        return self.scale - centre / theta, centre / theta**2

    def prior(self, pieces, order):
        gamma = stats.gamma(self.observed + 1, scale=1 / self.scale)
        theta, weight = panels(np.linspace(gamma.ppf(TAIL), gamma.isf(TAIL), 2 * pieces + 1), order)
        return theta, weight * gamma.pdf(theta)

    def centres(self, thetas, density):
        low, high = self.scale * np.min(thetas), self.scale * np.max(thetas)
        return np.arange(
            stats.poisson.ppf(TAIL, low) if low else 0, stats.poisson.isf(TAIL, high + 1e-30) + 1
        )

    def probability(self, centres, theta):
        return stats.poisson.pmf(centres, self.scale * theta)


class SplitNormal:
    """In θ, or in ln θ. With equal widths it is a Gaussian."""

    continuous = True

    def __init__(self, low, high, logarithmic):
        self.low, self.high, self.logarithmic = low, high, logarithmic
        self.observed, self.width = 0.0 if logarithmic else 1.0, max(low, high)

    def factor(self, theta):
        return theta

    def _position(self, theta):
        return np.log(theta) if self.logarithmic else theta

    def _pull(self, theta, centre):
        offset = self._position(theta) - centre
        sigma = np.where(offset < 0, self.low, self.high)
        return offset / sigma, sigma

    def mode(self, centre):
        return np.exp(centre) if self.logarithmic else np.maximum(centre, 0.0)

    def penalty(self, theta, centre):
        return self._pull(theta, centre)[0] ** 2 / 2

    def derivatives(self, theta, centre):
        pull, sigma = self._pull(theta, centre)
        if self.logarithmic:
            return pull / (sigma * theta), np.maximum(1 - pull * sigma, 0.1) / (sigma * theta) ** 2
        return pull / sigma, sigma**-2.0

    def prior(self, pieces, order):
        centre = self.observed
        lowest = max(centre - REACH * self.low, -np.inf if self.logarithmic else 0.0)
        below = np.linspace(lowest, centre, pieces, endpoint=False)
        x, weight = panels(np.r_[below, np.linspace(centre, centre + REACH * self.high, pieces + 1)], order)
        theta = np.exp(x) if self.logarithmic else x
        weight = weight * np.exp(-self.penalty(theta, centre))
        return theta, weight / weight.sum()

    def centres(self, thetas, density):
        """`density` nodes a standard deviation. The observed centre is an even one, as are both ends."""
        step = min(self.low, self.high, max(self.low, self.high) / 1.5) / density
        offsets = self._position(thetas) - self.observed
        low = np.floor((min(offsets.min(), 0) - REACH * self.high) / step / 2)
        high = np.ceil((max(offsets.max(), 0) + REACH * self.low) / step / 2)
        return self.observed + step * np.arange(2 * low, 2 * high + 1)

    def below(self, centre, theta):
        """The probability to measure less than `centre`."""
        pull, _ = self._pull(theta, centre)
        share = 2 / (self.low + self.high)
        return np.where(pull > 0, share * self.high * ndtr(-pull), 1 - share * self.low * ndtr(pull))


class Variation(SplitNormal):
    """A unit Gaussian θ, and a factor that is `up` at +1 and `down` at -1. The factor need not be monotonic.

    The interpolations are those of Combine's "lnN", and of pyhf's "normsys" and "histosys".
    """

    def __init__(self, up, down, interpolation):
        super().__init__(1.0, 1.0, logarithmic=False)
        self.up, self.down, self.interpolation = up, down, interpolation
        self.observed, self.width = 0.0, max(abs(up - 1), abs(down - 1))
        rise, fall = np.log(up), np.log(down)
        ends = [[down, -down * fall, down * fall**2], [1.0], [up, up * rise, up * rise**2]]
        joint = KroghInterpolator([-1, -1, -1, 0, 1, 1, 1], np.concatenate(ends))
        self._polynomial = np.polynomial.Chebyshev.interpolate(joint, 6).convert(
            kind=np.polynomial.Polynomial
        )

    def factor(self, theta):
        if self.interpolation == "histosys":
            return np.maximum(1 + _joined(theta, self.up - 1, self.down - 1), 1e-9)
        if self.interpolation == "lnN":
            return np.exp(_joined(2 * theta, np.log(self.up), np.log(self.down)) / 2)
        outside = np.exp(theta * np.where(theta > 0, np.log(self.up), -np.log(self.down)))
        return np.where(np.abs(theta) < 1, self._polynomial(theta), outside)

    def mode(self, centre):
        return centre

    def prior(self, pieces, order):
        # Edges at ±1/2 and ±1, where the interpolations change form.
        theta, weight = panels(np.linspace(-REACH, REACH, 26 * (1 + pieces // 13) + 1), order)
        return theta, weight * stats.norm.pdf(theta)

    def centres(self, thetas, density):
        # The fit to the data may lie on either side of zero.
        return super().centres(np.r_[thetas, -thetas], density / 2)


def _joined(x, up, down):
    """x `up` above 1 and -x `down` below -1, with two continuous derivatives."""
    square = np.minimum(x * x, 1.0)
    size = np.where(square < 1, square * (15 - square * (10 - 3 * square)) / 8, np.abs(x))
    return (x * (up - down) + size * (up + down)) / 2
