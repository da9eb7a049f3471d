"""What a model expects as its parameters change: distances, information, s_min and Asimov fits."""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize
from scipy.special import xlogy

from ..arrays import Floats
from ..engine.base import Engine, Terrain
from ..engine.recipe import Fit, Toys, fit_only
from ..kernel import formula
from ..kernel.formula import Evaluator
from ..kernel.likelihood import FLOOR, Constraints
from ..kernel.quantiles import DEVIATES


def moved(values: Floats, index: int, value: float) -> Floats:
    changed = np.array(values, dtype=float)
    changed[index] = value
    return changed


class Expectation:
    def __init__(self, engine: Engine, constraints: Constraints) -> None:
        self._cells, self._parameters = engine.cells, engine.parameters
        measurements = constraints.measurements
        self._means = Evaluator(m.mean for m in measurements)
        self._counts = Evaluator(mean for mean, _ in constraints.counts)
        self._penalty = Evaluator([formula.add_all([m.term for m in measurements] + constraints.fixed)])
        self._widths = np.ptp(engine.offsets[:, np.abs(DEVIATES) <= 1], axis=1) / 2
        self._constrained = formula.parameters_of(*constraints.terms())

    def position(self, values: Floats, data: bool = True) -> Floats:
        """A point in a space where one unit of distance is one standard deviation (Hellinger's metric)."""
        counts = np.r_[self._cells(values) if data else [], self._counts(values)]
        return np.r_[2 * np.sqrt(np.maximum(counts, 0.0)), np.array(self._means(values)) / self._widths]

    def is_possible(self, values: Floats) -> bool:
        """Whether no expectation is negative."""
        return not np.min(np.r_[self._cells(values), self._counts(values)]) < 0

    def step(self, values: Floats, index: int, data: bool = True) -> float:
        """The change of one parameter that moves the expectation by one standard deviation."""
        here, value = self.position(values, data), values[index]
        room = (self._parameters.upper[index] - value, value - self._parameters.lower[index])
        sign, most = (1, room[0]) if room[0] >= room[1] or index == 0 < room[0] else (-1, room[1])
        guess = min(abs(value) or 1.0, most) / 10
        step, before = guess, 0.0
        for _ in range(60):
            distance = float(
                np.linalg.norm(self.position(moved(values, index, value + sign * step), data) - here)
            )
            saturated = 0 < distance < min(1.0, 1.05 * before)
            if abs(distance - 1) < 1e-3 or (distance < 1 and step >= most / 2) or saturated:
                return step
            factor = np.clip(1 / distance if distance else 1e3, 1e-3, 1e3) if np.isfinite(distance) else 0.1
            # Long strides only while nothing has moved; a shape's effect may level off below one.
            factor = min(factor, 3.0) if distance > 0.01 else factor**0.8
            step, before = min(step * factor, most / 2), distance if factor > 2 else 0.0
        return step if distance > 0.1 else guess

    def is_linear(self, values: Floats) -> bool:
        """Whether the expectation is linear in s, as it is for a yield or a branching fraction."""
        if 0 in self._constrained:
            return False
        top = min(max(values[0], 0.0) + 3 * self.step(values, 0), self._parameters.upper[0])
        low = max(self._parameters.lower[0], 0.0)
        ends = [self._cells(moved(values, 0, s)) for s in (low, top)]
        inside = [(u, self._cells(moved(values, 0, low + u * (top - low)))) for u in (0.3, 0.8)]
        size = np.abs(ends[1] - ends[0]).sum()
        return all(np.abs(ends[0] * (1 - u) + ends[1] * u - cells).sum() < 1e-7 * size for u, cells in inside)

    def s_min(self, values: Floats, step: float, linear: bool) -> float:
        """The s at which the density first touches zero on the way down."""
        here = self._cells(values)
        if linear:
            slope = (self._cells(moved(values, 0, values[0] + step)) - here) / step
            rising = (slope > 1e-12 * np.abs(slope).max()) & (here >= 0)
            return float(values[0] - np.min(here[rising] / slope[rising], initial=np.inf))

        def allowed(s: float) -> bool:
            return bool(
                s >= self._parameters.lower[0] and np.all(self._cells(moved(values, 0, s))[here >= 0] >= 0)
            )

        good, bad = values[0], values[0] - 1e4 * step
        if allowed(bad):
            return -np.inf
        for _ in range(50):
            middle = (good + bad) / 2
            good, bad = (middle, bad) if allowed(middle) else (good, middle)
        return float(good)

    def terrain(self, start: Floats, linear: bool, also: list[Floats]) -> Terrain:
        lower, upper = self._parameters.lower, self._parameters.upper
        s_step = self.step(start, 0)
        # The signal's shape parameters matter only where there is a signal.
        with_signal = moved(start, 0, min(start[0] + 2 * s_step, upper[0])) if start[0] == 0 else start
        steps = np.array([s_step] + [self.step(with_signal, i) for i in range(1, len(start))])
        here, slopes = self.position(start), []
        for i, step in enumerate(steps):
            nudge = 1e-4 if start[i] + 1e-4 * step <= upper[i] else -1e-4
            slopes.append((self.position(moved(start, i, start[i] + nudge * step)) - here) / nudge)
        information = np.nan_to_num(np.array(slopes) @ np.array(slopes).T)

        random = np.random.default_rng(0)
        spread = 0.2 * steps
        spread[self._constrained] = [self.step(with_signal, i, data=False) for i in self._constrained]
        spread = np.minimum(spread, 30 * steps)
        draws = with_signal + 1.5 * spread * random.normal(size=(12, len(start)))
        draws[:, 0] = start[0] + s_step * np.resize(
            [0.0, 3.0, 12.0] if linear else [0.0, 1.5, 5.0], len(draws)
        )
        samples = [start, with_signal, *also, *(v for v in draws if np.all((lower <= v) & (v <= upper)))]
        far = np.clip(
            with_signal + 8 * np.maximum(steps, spread) * random.normal(size=(40, len(start))), lower, upper
        )
        far[:, 0] = np.abs(far[:, 0]) * np.resize([0.0, 1.0], len(far)) if start[0] == 0 else far[:, 0]
        signed = not all(map(self.is_possible, far))
        return Terrain(start, steps, information, self.s_min(start, s_step, linear), linear, signed, samples)

    def asimov_fit(self, truth: Floats, steps: Floats, tested: Floats) -> Fit:
        """Fits, at values of s from that of `truth` upwards, to data that equal the expectation there."""
        counts = np.maximum(np.r_[self._cells(truth), self._counts(truth)], 0.0)
        centres = np.array(self._means(truth))
        bounds = np.c_[self._parameters.lower - truth, self._parameters.upper - truth][1:] / steps[1:, None]

        def nll(pulls: Floats, s: float) -> float:
            values = np.r_[s, truth[1:] + pulls * steps[1:]]
            means = np.r_[self._cells(values), self._counts(values)]
            deviance = np.abs(means) - counts - xlogy(counts, np.maximum(means, FLOOR) / (counts + FLOOR))
            return float(np.nan_to_num(deviance.sum() + self._penalty(values, centres)[0], nan=1e30))

        def profile(s: float, pulls: Floats) -> tuple[float, Floats]:
            if len(pulls):
                options = {"ftol": 1e-11, "maxiter": 300, "eps": 1e-6}
                pulls = minimize(nll, pulls, (s,), method="SLSQP", bounds=bounds, options=options).x
            return nll(pulls, s), pulls

        record = Toys.empty(fit_only(truth, tested), np.zeros(1))
        lowest, pulls = profile(truth[0], np.zeros(len(truth) - 1))
        record.best_fit[0], record.nll_best[0], record.nll_zero[0], record.score[0] = (
            truth[0],
            lowest,
            lowest,
            0,
        )
        path = np.empty((len(tested), len(truth)))
        for k, s in enumerate(tested):
            record.profile[0, k], pulls = profile(s, pulls)
            path[k] = np.r_[s, truth[1:] + pulls * steps[1:]]
        return Fit(record, truth, truth, path)
