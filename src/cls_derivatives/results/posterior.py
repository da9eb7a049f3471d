"""Functions of s with errors, and the posteriors among them."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..errors import ClsWarning, InputError
from .curves.curve import Curve, Curves
from .peaks import around, peak_error

Source = TypeVar("Source")


class Replicated(Generic[Source]):
    """A best estimate, and replicas whose scatter gives the error of anything computed from it.

    `inflation` turns their standard deviation into the error: 1 for a bootstrap, √(n - 1) for a
    jackknife. Without replicas the estimate is exact.
    """

    def __init__(self, best: Source, replicas: Sequence[Source] = (), inflation: float = 1.0) -> None:
        self.best, self.replicas, self.inflation = best, list(replicas), inflation

    @cached_property
    def _stack(self) -> Any:
        return self.best.stacked(self.replicas) if isinstance(self.best, Curve | Curves) else None  # type: ignore[arg-type]

    def values_of(self, figure: Callable[[Source], Any], at_once: bool = False) -> Floats:
        """A row a replica. `at_once` if `figure` also takes stacked curves, which is many times faster."""
        if at_once and self._stack is not None:
            return figure(self._stack)
        return np.array([figure(replica) for replica in self.replicas], dtype=float)

    def error_of(self, figure: Callable[[Source], Any], at_once: bool = False) -> Any:
        central = np.asarray(figure(self.best), dtype=float)
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            if not self.replicas:
                return (central * 0.0 + 0.0)[()]
            values = np.broadcast_to(self.values_of(figure, at_once), (len(self.replicas), *central.shape))
            count, variance = len(values), values.var(axis=0)
            if np.any(np.isnan(variance) & np.isfinite(central)):
                known = np.isfinite(values)
                count = known.sum(axis=0)
                mean = np.where(known, values, 0.0).sum(axis=0) / count
                variance = (np.where(known, values - mean, 0.0) ** 2).sum(axis=0) / count
        return np.where(np.isfinite(central) & (count > 1), self.inflation * np.sqrt(variance), np.nan)[()]


class Function(Generic[Source]):
    """A vectorised function of s with its error. NaN where it is undefined."""

    def __init__(self, source: Replicated[Source], formula: Callable[[Source, Floats], Floats]) -> None:
        self._source, self._formula = source, formula

    def __call__(self, s: ArrayLike) -> Any:
        return np.asarray(self._formula(self._source.best, np.asarray(s, dtype=float)))[()]

    def error(self, s: ArrayLike) -> Any:
        """One standard deviation."""
        at = np.asarray(s, dtype=float)
        return self._source.error_of(lambda source: self._formula(source, at), at_once=True)


class Posterior(Function[Curve]):
    """The density -dCL/ds of a curve, read as a posterior for s.

    Calling it gives the raw derivative, which adds up to one together with the mass that the curve
    leaves below its lower end; so its quantiles are the curve's limits. `pdf` and `sample` leave
    that mass out.
    """

    def __init__(self, curves: Replicated[Curve]) -> None:
        super().__init__(curves, Curve.density)
        self.curves = curves
        self.curve = curves.best
        self.chi2 = Function(curves, Curve.chi2)

    @property
    def mode(self) -> float:
        return self.curve.mode

    @property
    def mode_error(self) -> float:
        if not self.curves.replicas:
            return 0.0
        knots = self.curve.s
        s = np.interp(np.linspace(0, len(knots) - 1, 400), np.arange(len(knots)), knots)
        # A published curve may peak in one of its extrapolated tails.
        beyond = self.mode + np.ptp(knots) * np.array([-1.0, 1.0]) * (not knots[0] <= self.mode <= knots[-1])
        s = around(self.mode, np.union1d(s, np.maximum(beyond, self.curve.lower)))
        replicas = self.curves.values_of(lambda curve: curve.density(s), at_once=True)
        return float(peak_error(s - self.mode, self(s), replicas, self.curves.inflation))

    @property
    def mass_outside(self) -> tuple[float, float]:
        """The mass below and above the scanned range."""
        low, high = self.curve.measured
        return float(self.cdf(low)), float(self.curve(high))

    def pdf(self, s: ArrayLike) -> Any:
        """The density, normalised to one over the values that s can take."""
        return self(s) / self.curve(self.curve.lower)

    def cdf(self, s: ArrayLike) -> Any:
        return -np.expm1(self.curve.log_level(s))

    def quantile(self, probability: ArrayLike) -> Any:
        """The upper limit at this confidence level; NaN where that lies below the curve's lower end."""
        return self.curve.crossing(1 - _checked(probability))

    def quantile_error(self, probability: ArrayLike) -> Any:
        level = 1 - _checked(probability)
        return self.curves.error_of(lambda curve: curve.crossing(level), at_once=True)

    def interval(self, cl: float = 0.6827, kind: str = "shortest") -> tuple[float, float]:
        """The `shortest` or the `central` credible interval."""
        low, high = _interval(self.curve, float(_checked(cl)), kind)
        if not np.isfinite(low):
            warnings.warn(
                f"The {kind} {cl:.1%} interval has no lower end: {self.cdf(self.curve.lower):.1%} of the "
                f"mass lies below the smallest possible s, {self.curve.lower:.4g}.",
                ClsWarning,
                stacklevel=2,
            )
        return float(low), float(high)

    def interval_error(self, cl: float = 0.6827, kind: str = "shortest") -> tuple[float, float]:
        ends = _interval(self.curve, cl, kind)
        if kind == "shortest" and self.curves.replicas and np.isfinite(ends).all():
            low, high = self._shortest_error(cl, ends)
        else:
            levels = [(1 + cl) / 2, (1 - cl) / 2] if kind == "central" else [1.0, 1 - cl]
            low, high = self.curves.error_of(lambda curve: curve.crossing(levels), at_once=True) + 0 * ends
        return float(low), float(high)

    def _shortest_error(self, cl: float, ends: Floats) -> Floats:
        """The ends move with the curve, and with the choice of the shortest among all intervals."""
        # An interval is named by the mass below it, as a share of all that it leaves out.
        spare = float(self.curve(self.curve.lower)) - cl
        chosen = float(np.clip(1 - self.curve(ends[1]) / spare, 0.0, 0.999))
        shares = around(chosen, np.linspace(0, 0.999, 40))
        here = int(np.searchsorted(shares, chosen))

        above = spare * (1 - shares)
        best = np.fmax(self.curve.crossing([above + cl, above]), self.curve.lower)
        best[0, 0] = self.curve.lower

        def surplus(curve: Curve) -> Floats:
            return curve(best) - curve([[curve.lower]]) * (1 - shares)

        # How far each replica moves the ends, to first order.
        replicas = self.curves.values_of(surplus, at_once=True) - surplus(self.curve)
        replicas /= np.where(self(best) > 0, self(best), np.inf)
        widths = replicas[:, 1] - replicas[:, 0]
        moves = peak_error(best - best[:, [here]], best[0] - best[1], -widths, self.curves.inflation)
        # The choice moves up in those replicas whose widths fall that way, which correlates the two parts.
        tilt = widths[:, max(here - 20, 0)] - widths[:, min(here + 20, len(shares) - 1)]
        choice = np.outer(tilt / (tilt.std() or 1.0), moves)
        return np.std(self.curves.inflation * replicas[:, :, here] + choice, axis=0)

    def sample(self, size: int, seed: int | np.random.Generator | None = None) -> Floats:
        """Random values of s from `pdf`."""
        share = 1 - np.random.default_rng(seed).random(size)
        return self.curve.crossing(share * self.curve(self.curve.lower))


def _checked(probability: ArrayLike) -> Floats:
    value = np.asarray(probability, dtype=float)
    if not np.all((value >= 0) & (value <= 1)):
        raise InputError(f"A probability must lie between 0 and 1 (0.95 for 95%), not {value}.")
    return value


def _interval(curve: Curve, cl: float, kind: str) -> Floats:
    if kind == "central":
        return curve.crossing([(1 + cl) / 2, (1 - cl) / 2])
    if kind != "shortest":
        raise InputError(f"An interval is 'shortest' or 'central', not '{kind}'.")
    top = float(curve(curve.lower))
    if top <= cl:
        return np.array([np.nan, curve.crossing(1 - cl)])
    first, last = top, cl
    for _ in range(4):
        levels = np.linspace(first, last, 65)
        low, high = curve.crossing([levels, np.maximum(levels - cl, 0.0)])
        low[levels == top] = curve.lower
        best = int(np.nanargmin(high - low))
        first, last = levels[max(best - 1, 0)], levels[min(best + 1, 64)]
    return np.array([low[best], high[best]])
