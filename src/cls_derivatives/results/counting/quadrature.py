"""Integrals and interpolation of logarithms, which stay precise where the values would underflow."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev, legendre

from ...arrays import Floats
from .experiment import Prior

LogFunction = Callable[[Floats], Floats]
_Z_MARKS = np.array([-1e6, -1e3, -40, -8, -4, 0, 4, 8, 40, 1e3, 1e6])
_NODES = chebyshev.chebpts1(12)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))


def log_cells(log_f: LogFunction, low: Floats, high: Floats, order: int) -> Floats:
    """ln ∫ f over each cell, by Gauss-Legendre."""
    nodes, weights = legendre.leggauss(order)
    half = (high - low) / 2
    values = log_f((low + half)[..., None] + half[..., None] * nodes)
    top = np.maximum(values.max(axis=-1), -1e300)
    with np.errstate(divide="ignore"):
        return top + np.log(half * (np.exp(values - top[..., None]) @ weights))


def log_average(log_f: LogFunction, prior: Prior, features: Floats) -> Floats:
    """ln of the average of f over the prior, for each row of `features`: the values where f turns.

    Far in a tail the integrand peaks away from both the prior and f, so the range closes in on that peak.
    """

    def integrand(z: Floats) -> Floats:
        flat = z.reshape(len(features), -1)
        return (log_f(prior.value(flat)) + prior.log_weight(flat)).reshape(z.shape)

    rows = np.arange(len(features))
    fixed = np.hstack([prior.z(features), np.tile(_Z_MARKS, (len(rows), 1))])
    z = fixed = np.sort(np.clip(fixed, max(prior.z_min, _Z_MARKS[0]), _Z_MARKS[-1]), axis=1)
    for _ in range(12):
        values = integrand(z)
        matters = values >= values.max(axis=1, keepdims=True) - 36
        first = np.where(matters, z, np.inf).min(axis=1, keepdims=True)
        last = np.where(matters, z, -np.inf).max(axis=1, keepdims=True)
        # One mark further each way, passing over marks that differ only by rounding.
        low = z[rows, np.maximum((z < first - 1e-11).sum(axis=1) - 1, 0)]
        high = z[rows, np.minimum((z <= last + 1e-11).sum(axis=1), z.shape[1] - 1)]
        settled = np.all(high - low >= 0.7 * (z[:, -1] - z[:, 0]))
        inside = np.clip(fixed, low[:, None], high[:, None])
        z = np.sort(np.hstack([inside, np.linspace(low, high, 17, axis=1)]), axis=1)
        if settled:
            break
    return np.logaddexp.reduce(log_cells(integrand, z[:, :-1], z[:, 1:], 10), axis=1)


class Interpolated:
    """A costly logarithm as Chebyshev pieces, halved until they are precise from `peak` down to `floor`."""

    def __init__(self, log_f: LogFunction, edges: Floats, peak: float, floor: float) -> None:
        low, high = edges[:-1], edges[1:]
        starts, pieces = [], []
        for halvings in range(31):
            x = (low + high)[:, None] / 2 + (high - low)[:, None] / 2 * _NODES
            values = np.maximum(log_f(x.ravel()).reshape(x.shape), floor - 30)
            coefficients = values @ _TO_COEFFICIENTS.T
            top = values.max(axis=1)
            tolerance = 1e-7 * (1 + (np.maximum(peak - top, 0.0) / 4) ** 2) + 1e-10 * np.abs(top)
            rough = np.abs(coefficients[:, -2:]).sum(axis=1) > tolerance
            # The caps end the chase of a singularity or of rounding noise.
            rough &= (top > floor) & (halvings < 30) & (len(low) < 150)
            starts.append(low[~rough])
            pieces.append(coefficients[~rough])
            if not rough.any():
                break
            middle = (low + high)[rough] / 2
            low, high = np.r_[low[rough], middle], np.r_[middle, high[rough]]
        order = np.argsort(np.concatenate(starts))
        self.edges = np.r_[np.concatenate(starts)[order], edges[-1]]
        self._coefficients = np.concatenate(pieces)[order].T.copy()

    def __call__(self, x: Floats) -> Floats:
        within = np.clip(x, self.edges[0], self.edges[-1])
        piece = np.searchsorted(self.edges[1:-1], within, side="right")
        t = 2 * (within - self.edges[piece]) / np.diff(self.edges)[piece] - 1
        return np.where(
            x == within, chebyshev.chebval(t, self._coefficients[:, piece], tensor=False), -np.inf
        )
