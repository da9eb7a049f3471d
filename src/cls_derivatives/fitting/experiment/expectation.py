"""What a model expects as its parameters change: distances, information, s_min and Asimov fits."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq, minimize
from scipy.special import xlogy

from ...arrays import Array, Floats
from ...likelihood import FLOOR, POI, Constraints, formula, with_poi
from ...likelihood.derivative import Differentiator
from ...likelihood.formula import Evaluator, Formula
from ...likelihood.quantiles import DEVIATES
from ..engine import Engine, FitSetup
from ..minimiser.multistart import lowest_in_python
from ..spec import Fit, Starts, Toys, fit_only
from .minima import Survey


def moved(values: Floats, index: int, value: float) -> Floats:
    changed = np.array(values, dtype=float)
    changed[index] = value
    return changed


def last_allowed(allowed: Callable[[float], bool], good: float, bad: float, halvings: int) -> float:
    for _ in range(halvings):
        middle = (good + bad) / 2
        good, bad = (middle, bad) if allowed(middle) else (good, middle)
    return float(good)


def _evaluator(formulas: list[Formula], size: int) -> Callable[[Floats], ArrayLike]:
    """As one product of arrays where all are straight lines, as hundreds of constraints usually are."""
    evaluate, differentiate, slopes = Evaluator(formulas), Differentiator(), np.zeros((len(formulas), size))
    for row, line in zip(slopes, formulas, strict=True):
        for i, slope in differentiate(line).items():
            if slope.op != "constant":
                return evaluate
            row[i] = slope.data
    offsets = np.array(evaluate(np.zeros(size)), dtype=float)
    return lambda values: slopes @ values + offsets


class Expectation:
    def __init__(self, engine: Engine, constraints: Constraints) -> None:
        self.cells, self.parameters = engine.cells, engine.parameters
        self._row_cells, self._centres = engine.row_cells, engine.centres
        measurements = constraints.measurements
        self._means = _evaluator([m.mean for m in measurements], len(self.parameters.names))
        self._counts = _evaluator([mean for mean, _ in constraints.counts], len(self.parameters.names))
        self.penalty = Evaluator([formula.add_all([m.term for m in measurements] + constraints.fixed)])
        self._widths = np.ptp(engine.offsets[:, np.abs(DEVIATES) <= 1], axis=1) / 2
        self.constrained = formula.parameters_of(*constraints.terms())

    def position(self, values: Floats, data: bool = True) -> Floats:
        """A point in a space where one unit of distance is one standard deviation (Hellinger's metric)."""
        counts = np.r_[self.cells(values) if data else [], self._counts(values)]
        return np.r_[2 * np.sqrt(np.maximum(counts, 0.0)), np.array(self._means(values)) / self._widths]

    def counts(self, values: Floats) -> Floats:
        """The expected events in every cell, and in every Poisson constraint."""
        return np.r_[self.cells(values), self._counts(values)]

    def is_possible(self, values: Floats) -> bool:
        """Whether no expectation is negative."""
        return not np.min(self.counts(values)) < 0

    def step(self, values: Floats, index: int, data: bool = True) -> float:
        """The change of one parameter that moves the expectation by one standard deviation."""
        here, value = self.position(values, data), values[index]
        room = (self.parameters.upper[index] - value, value - self.parameters.lower[index])
        sign, most = (1, room[0]) if room[0] >= room[1] or (index == POI and room[0] > 0) else (-1, room[1])
        guess = min(abs(value) or 1.0, most) / 10
        step, before, tried = guess, 0.0, []
        for _ in range(60):
            distance = float(
                np.linalg.norm(self.position(moved(values, index, value + sign * step), data) - here)
            )
            tried.append((step, distance))
            saturated = 0 < distance < min(1.0, 1.05 * before)
            if abs(distance - 1) < 1e-3 or (distance < 1 and step >= most / 2) or saturated:
                return step
            factor = np.clip(1 / distance if distance else 1e3, 1e-3, 1e3) if np.isfinite(distance) else 0.1
            # Long strides only while nothing has moved; a shape's effect may level off below one.
            factor = min(factor, 3.0) if distance > 0.01 else factor**0.8
            step, before = min(step * factor, most / 2), distance if factor > 2 else 0.0
        if not distance > 0.1 and 0 < abs(value) < 1e-80:
            # What a fit has left of zero is no hint of a scale. Such a step would freeze the parameter.
            return self.step(moved(values, index, 0.0), index, data)
        # An effect that levels off just below one lets the step grow without end.
        enough = min((size for size, effect in tried if effect > distance / 2), default=step)
        return guess if not distance > 0.1 else enough if step > 1e3 * enough else step

    def end_of_dip(self, values: Floats) -> float:
        """Where a signal that first takes events away, by interference, has made up for that. Else zero."""
        here = self.cells(values)

        def added(s: float) -> float:
            with np.errstate(all="ignore"):
                return float((self.cells(with_poi(values, s)) - here).sum())

        s = np.unique(
            np.minimum(self.step(values, POI) * np.geomspace(1e-6, 1e4, 41), self.parameters.upper[POI])
        )
        totals = np.array([added(value) for value in s])
        signs = np.sign(totals) * (np.abs(totals) > 1e-12 * np.abs(here).sum())
        if not (signs > 0).any() or not (signs[: np.argmax(signs > 0)] < 0).any():
            return 0.0
        # A model with a fixed total adds nothing but rounding.
        high = s[np.argmax(signs > 0)]
        if (
            np.nanmax(totals)
            < 0.1 * np.abs(self.cells(with_poi(values, s[np.nanargmax(totals)])) - here).sum()
        ):
            return 0.0
        end = float(brentq(added, s[(signs < 0) & (s < high)][-1], high, xtol=1e-14 * high))
        left, depth = (np.abs(self.cells(with_poi(values, at)) - here).sum() for at in (end, end / 2))
        # If some bins still have a signal there, it has a shape of its own and is no mere dip.
        return end if left < 1e-4 * depth else 0.0

    def signal_step(self, values: Floats) -> float:
        """`step` for an s at zero that may dip, saturate, fall again, or be in any unit."""
        step, here, dip = self.step(values, POI), self.position(values), self.end_of_dip(values)

        def distance(s: float) -> float:
            with np.errstate(all="ignore"):
                return (s > dip) * float(
                    np.nan_to_num(np.linalg.norm(self.position(with_poi(values, s)) - here))
                )

        if abs(distance(step) - 1) < 0.01 and all(distance(step * u) < 1 for u in (0.9, 0.3, 0.03, 1e-4)):
            return step
        s = np.r_[10.0 ** np.arange(-30, 30, 0.25), abs(self.parameters.start[POI]) or 1.0]
        s = np.unique(np.minimum(s, self.parameters.upper[POI]))
        distances = np.array([distance(value) for value in s])
        goal = min(1.0, distances.max() / 2)
        k = int(np.argmax(distances >= goal))
        low, high = s[max(k - 1, 0)], s[k]
        for _ in range(30):
            middle = np.sqrt(low * high)
            low, high = (low, middle) if distance(middle) >= goal else (middle, high)
        return float(high) if goal > 0 else step

    def information(self, values: Floats, scales: Floats, seen: Floats | None = None) -> Floats:
        """The Fisher information, in `scales`; from the share `seen` of each cell, if given."""
        slopes = self._slopes(values, scales)
        shares = np.ones(slopes.shape[1])
        if seen is not None:
            shares[: len(seen)] = seen
        return np.nan_to_num((slopes * shares) @ slopes.T)

    def _slopes(self, values: Floats, scales: Floats) -> Floats:
        """Of `position`, with a row a parameter."""
        here, slopes = self.position(values), []
        for i, step in enumerate(scales):
            nudge = 1e-4 if values[i] + 1e-4 * step <= self.parameters.upper[i] else -1e-4
            slopes.append((self.position(moved(values, i, values[i] + nudge * step)) - here) / nudge)
        return np.array(slopes)

    def s_min(self, values: Floats, step: float, linear: bool) -> float:
        """The s at which the density first touches zero on the way down."""
        if linear:
            return self._touch(values, step, -1)
        here = self.cells(values)

        def allowed(s: float) -> bool:
            return bool(
                s >= self.parameters.lower[POI] and np.all(self.cells(with_poi(values, s))[here >= 0] >= 0)
            )

        bad = values[POI] - 1e4 * step
        return -np.inf if allowed(bad) else last_allowed(allowed, values[POI], bad, 50)

    def s_max(self, values: Floats, step: float, linear: bool) -> float:
        """The same on the way up, for a signal that is negative somewhere."""
        if linear:
            return self._touch(values, step, 1)
        here = self.cells(values)

        def allowed(s: float) -> bool:
            return not np.any(self.cells(with_poi(values, s))[here >= 0] < -1e-12 * here.max())

        for s in np.unique(np.minimum(values[POI] + step * 2.0 ** np.arange(14), self.parameters.upper[POI])):
            if not allowed(s):
                return last_allowed(allowed, values[POI], s, 30)
        return np.inf

    def _touch(self, values: Floats, step: float, sign: int) -> float:
        here = self.cells(values)
        fall = sign * (here - self.cells(with_poi(values, values[POI] + step))) / step
        falling = (fall > 1e-12 * np.abs(fall).max()) & (here >= 0)
        return float(values[POI] + sign * np.min(here[falling] / fall[falling], initial=np.inf))

    def setup(self, start: Floats, linear: bool, also: list[Floats], multistart: bool = True) -> FitSetup:
        lower, upper = self.parameters.lower, self.parameters.upper
        s_step = self.step(start, POI) if linear or start[POI] else self.signal_step(start)
        # The signal's shape parameters matter only where there is a signal.
        with_signal = with_poi(start, min(start[POI] + 2 * s_step, upper[POI])) if start[POI] == 0 else start
        scales = np.array([s_step if i == POI else self.step(with_signal, i) for i in range(len(start))])
        slopes = self._slopes(start, scales)
        information = np.nan_to_num(slopes @ slopes.T)
        if not linear and start[POI] == 0:
            # The slope at zero may be nil or infinite; the step itself is what the fit should expect.
            information[POI], information[:, POI], information[POI, POI] = 0.0, 0.0, 1.0

        random = np.random.default_rng(0)
        spread = 0.2 * scales
        spread[self.constrained] = [self.step(with_signal, i, data=False) for i in self.constrained]
        spread = np.minimum(spread, 30 * scales)
        draws = with_signal + 1.5 * spread * random.normal(size=(12, len(start)))
        draws[:, POI] = start[POI] + s_step * np.resize(
            [0.0, 3.0, 12.0] if linear else [0.0, 1.5, 5.0], len(draws)
        )
        samples = [start, with_signal, *also, *(v for v in draws if np.all((lower <= v) & (v <= upper)))]
        far = np.clip(
            with_signal + 8 * np.maximum(scales, spread) * random.normal(size=(40, len(start))), lower, upper
        )
        far[:, POI] = (
            np.abs(far[:, POI]) * np.resize([0.0, 1.0], len(far)) if start[POI] == 0 else far[:, POI]
        )
        signed = not all(map(self.is_possible, far))
        s_min, anchor = self.s_min(start, s_step, linear), np.array([start, scales])
        setup = FitSetup(start, scales, information, s_min, linear, signed, samples, anchor)
        return replace(setup, starts=self._starts(setup, slopes)) if multistart else setup

    def _starts(self, setup: FitSetup, slopes: Floats) -> Starts:
        """Takes each constraint's centre and width from its slopes at the start values."""
        start, scales, here = setup.start, setup.scales, self.position(setup.start, data=False)
        of_cells, slopes = np.hsplit(np.nan_to_num(slopes), [slopes.shape[1] - len(here)])
        pulls = np.r_[here[: len(here) - len(self._centres)], self._centres / self._widths] - here
        precision = np.sum(slopes**2, axis=1)
        with np.errstate(all="ignore"):
            centres = start + scales * np.where(precision > 0, slopes @ pulls / precision, 0.0)
            widths = scales / np.sqrt(precision)
        centres = np.clip(centres, self.parameters.lower, self.parameters.upper)
        return Survey(self.cells, self.parameters, setup, centres, widths, of_cells, self._row_cells).starts()

    def following(self, setup: FitSetup, which: Array, values: Floats) -> Floats:
        """The start values with some set to `values`. The others follow, as the expected data tie them."""
        start, rest, information = setup.start.copy(), np.array(setup.nuisances, dtype=int), setup.information
        push = information[np.ix_(rest, which)] @ ((values - start[which]) / setup.scales[which])
        start[which], follow = values, np.zeros(len(start))
        follow[rest] = -np.linalg.solve(information[np.ix_(rest, rest)] + 1e-8 * np.eye(len(rest)), push)
        limits = self.parameters.lower, self.parameters.upper
        guesses = [np.clip(start + share * follow * setup.scales, *limits) for share in (1.0, 0.5, 0.0)]
        return next(filter(self.is_possible, guesses), guesses[-1])

    def lowest(
        self, nll: Callable[[Floats], float], start: Floats, scales: Floats, free: list[int], starts: Starts
    ) -> tuple[float, Floats]:
        """`minimised`, with multi-starts."""

        def fit(values: Floats) -> tuple[float, Floats]:
            return self.minimised(nll, values, scales, free)

        return lowest_in_python(starts, free, nll, fit, *fit(start))

    def minimised(
        self, nll: Callable[[Floats], float], start: Floats, scales: Floats, free: list[int]
    ) -> tuple[float, Floats]:
        """For the few fits that the engines cannot make. Slow, as it knows no derivatives."""
        bounds = (
            np.c_[self.parameters.lower - start, self.parameters.upper - start][free] / scales[free, None]
        )

        def values_at(pulls: Floats) -> Floats:
            values = start.copy()
            values[free] += pulls * scales[free]
            return np.clip(values, np.minimum(self.parameters.lower, start), self.parameters.upper)

        def finite(pulls: Floats) -> float:
            return float(np.nan_to_num(nll(values_at(pulls)), nan=1e30, posinf=1e30))

        pulls = np.zeros(len(free))
        if free:
            options = {"ftol": 1e-11, "maxiter": 300, "eps": 1e-5}
            found = minimize(finite, pulls, method="SLSQP", bounds=bounds, options=options).x
            pulls = min(pulls, found, key=finite)
        return finite(pulls), values_at(pulls)

    def asimov_fit(self, setup: FitSetup, tested: Floats) -> Fit:
        """Fits, at values of s from zero upwards, to data that equal the expectation at the start values."""
        truth = setup.start
        counts, centres = np.maximum(self.counts(truth), 0.0), np.array(self._means(truth))

        def nll(values: Floats) -> float:
            means = self.counts(values)
            deviance = np.abs(means) - counts - xlogy(counts, np.maximum(means, FLOOR) / (counts + FLOOR))
            return float(deviance.sum() + self.penalty(values, centres)[0])

        record, free = Toys.empty(fit_only(truth, tested), np.zeros(1)), setup.nuisances
        lowest, values = self.minimised(nll, truth, setup.scales, free)
        record.best_fit[0], record.score[0] = truth[POI], 0.0
        record.nll_best[0] = record.nll_zero[0] = lowest
        path = np.empty((len(tested), len(truth)))
        for k, s in enumerate(tested):
            values = with_poi(values, s)
            record.profile[0, k], values = self.lowest(nll, values, setup.scales, free, setup.starts)
            path[k] = values
        return Fit(record, truth, truth, path)
