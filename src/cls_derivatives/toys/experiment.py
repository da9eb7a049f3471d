"""A model and its data, fitted and ready for toys."""

from __future__ import annotations

import copy
import hashlib
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Floats
from ..engine.base import Engine
from ..engine.recipe import FAILED, Fit, Priors, Recipe, no_priors
from ..errors import FitError, InputError
from ..kernel.likelihood import Constraints
from .expectation import Expectation, moved
from .priors import hybrid_priors, modes

ENSEMBLES = ("hybrid", "frequentist")


class Experiment:
    """Finds the values from which every fit starts: the best fit to the data with s = 0.

    Starting there, and not at the user's values, makes results independent of those, unless the
    likelihood has several minima. With
    `any_origin`, a parameter that is no signal strength (a mass, say) starts at its best fit instead.
    A `blind` experiment stands the background expectation in for the data.
    """

    def __init__(
        self,
        engine: Engine,
        constraints: Constraints,
        data: list[Floats],
        ensemble: str,
        *,
        blind: bool = False,
        any_origin: bool = False,
    ) -> None:
        self.constraints, self.ensemble, self.blind, self._data = constraints, ensemble, blind, data
        self.parameters, self.poi = engine.parameters, engine.parameters.names[0]
        self.expectation = Expectation(engine, constraints)
        self.warnings: list[str] = []
        start = self.parameters.start
        self.linear = self.expectation.is_linear(start)
        if np.array_equal(engine.cells(start), engine.cells(moved(start, 0, self._beside(start)))):
            raise InputError(f"The expected events do not depend on '{self.poi}' at the start values.")
        at_zero = self.linear or not any_origin
        if at_zero:
            if self.parameters.lower[0] > 0 and not self.linear:
                raise InputError(
                    f"CLs needs {self.poi} = 0, but its lower limit is {self.parameters.lower[0]:g}."
                )
            engine = engine.with_lowest_s(min(self.parameters.lower[0], 0.0))
            start = moved(start, 0, 0.0)
        self.engine = engine.on(self.expectation.terrain(start, self.linear, []))
        if not blind:
            self._settle(at_zero)

    @property
    def step(self) -> float:
        """The signal that makes a one standard deviation change, with the nuisance parameters fixed."""
        return float(self.engine.terrain.steps[0])

    @cached_property
    def priors(self) -> Priors:
        return hybrid_priors(self.parameters, self.constraints) if self.ensemble == "hybrid" else no_priors()

    @property
    def profiled(self) -> list[int]:
        """The nuisance parameters that toys take from the fit to the data at their s."""
        return [i for i in range(1, len(self.parameters.names)) if i not in self.priors.drawn]

    def fit(self, tested: Floats | list[float] = []) -> Fit:  # noqa: B006
        """Fits to the data: with s free, at zero, and at each tested value in rising order."""
        tested = np.array(tested, dtype=float)
        if self.blind:
            return self.expectation.asimov_fit(self.engine.terrain.start, self.engine.terrain.steps, tested)
        fit = self.engine.fit(tested)
        if fit.record.status[0] & FAILED:
            raise FitError(_FAILED.format(self.poi))
        return fit

    def recipe(self, s: Floats, tested: Floats, reweight: bool) -> Recipe:
        """For toys generated at each of `s`, which rises."""
        truth = np.tile(self.engine.terrain.start, (len(s), 1))
        truth[:, 0] = s
        nearby = truth.copy()
        nudge = 1e-5 * self.step
        nearby[:, 0] += nudge
        if self.profiled:
            fit = self.fit(s)
            if not np.isfinite(fit.record.profile).all():
                worst = s[~np.isfinite(fit.record.profile[0])][-1]
                raise InputError(
                    f"No toys can be made at {self.poi} = {worst:g}: the density is negative there."
                )
            truth = fit.path.copy()
            if reweight:
                # Upwards only, since a point may lie at s_min; second order all the same.
                h = 0.01 * self.step
                one, two = (self.fit(s + n * h).path for n in (1, 2))
                nearby = truth + nudge * (4 * one - 3 * truth - two) / (2 * h)
        linear = self.linear and not self.profiled
        frequentist = self.ensemble == "frequentist"
        return Recipe(
            truth, nearby, np.array(tested, dtype=float), self.priors, frequentist, reweight, linear
        )

    def below_bound(self) -> Experiment:
        """The same experiment with s free down to s_min, whatever its own lower limit, if possible."""
        if not (self.linear and self.engine.parallel):
            return self
        return self.with_engine(self.engine.with_lowest_s(-np.inf))

    @property
    def typical_values(self) -> Floats:
        """The truth of a typical toy without signal: drawn parameters are at their priors' modes."""
        values = self.engine.terrain.start.copy()
        values[self.priors.drawn] = modes(self.priors)
        return values

    @property
    def s_min(self) -> float:
        """Where the density of a typical toy first touches zero."""
        return self.expectation.s_min(self.typical_values, self.step, self.linear)

    def notes(self) -> list[str]:
        """What the reader of a scan should know about the model."""
        notes, lowest = list(self.warnings), self.engine.parameters.lower[0]
        if self.ensemble == "hybrid" and self.profiled:
            names = ", ".join(self.parameters.names[i] for i in self.profiled)
            notes.append(
                f"Hybrid toys take {names} from the fit to the data at each {self.poi}, for lack of a prior."
            )
        if not self.blind and self.linear and lowest > max(0.999 * self.s_min, -4 * self.step):
            notes.append(
                f"'{self.poi}' has a lower limit of {lowest:g}, at which fits to deficits stop and δ ends. "
                f"Lower it to {1.5 * self.s_min:.3g} or below to see the whole of δ."
            )
        return notes

    def with_engine(self, engine: Engine) -> Experiment:
        changed = copy.copy(self)
        changed.engine = engine
        return changed

    def fingerprint(self) -> dict[str, Any]:
        """Exact facts, and numbers that any change of the model would move."""
        parameters, terrain = self.engine.parameters, self.engine.terrain
        data = hashlib.sha256(
            b"".join(np.sort(d, axis=0).tobytes() if d.ndim > 1 else d.tobytes() for d in self._data)
        )
        data.update(str([d.shape for d in self._data]).encode())
        random = np.random.default_rng(1)
        probes: list[float] = []
        for _ in range(3):
            values = terrain.start + terrain.steps * np.r_[2.0, random.uniform(-1, 1, len(terrain.start) - 1)]
            values = np.clip(values, parameters.lower, parameters.upper)
            position = self.expectation.position(values)
            waves = np.cos(np.outer([0, 1, 3, 7, 20, 50], np.linspace(0, np.pi, len(position))))
            probes += [
                *(waves @ position) / np.sqrt(len(position)),
                0.0 if self.blind else self.engine.nll(values)[0],
            ]
        return {
            "data": "blind" if self.blind else data.hexdigest(),
            "parameters": [
                [n, repr(float(a)), repr(float(b))]
                for n, a, b in zip(parameters.names, parameters.lower, parameters.upper, strict=True)
            ],
            "ensemble": self.ensemble,
            "engine": self.engine.name,
            "model": np.nan_to_num(probes, posinf=1e300).tolist(),
        }

    def _beside(self, start: Floats) -> float:
        step = self.expectation.step(start, 0)
        return start[0] + (step if start[0] + step <= self.parameters.upper[0] else -step)

    def _settle(self, at_zero: bool) -> None:
        fits = [fit for fit in self._scattered_fits() if not fit.record.status[0] & FAILED]
        if not fits:
            raise FitError(_FAILED.format(self.poi))
        # The first of equally good fits, so that a parameter without effect keeps the user's value.
        best = min(fits, key=lambda fit: round(fit.record.nll_best[0] - fits[0].record.nll_best[0], 3))
        zero = min(fits, key=lambda fit: round(fit.record.nll_zero[0] - fits[0].record.nll_zero[0], 3))
        start = (zero.zero if at_zero else best.best).copy()
        if loose := self._signal_only():
            peaks = [fit for fit in fits if fit.best[0] > 0] or fits
            best = min(peaks, key=lambda fit: round(fit.record.nll_best[0] - fits[0].record.nll_best[0], 3))
            start[loose] = best.best[loose]
            self.warnings.append(
                f"Only the signal depends on {', '.join(self.parameters.names[i] for i in loose)}, with no "
                "constraint. Every fit starts at the data's largest excess and finds the nearest maximum, so "
                "p-values are local and limits are loose. Constrain it, or fix it and scan over it."
            )
        self.engine = self.engine.on(self.expectation.terrain(start, self.linear, [best.best]))
        fit = self.fit()
        self._check_limits(fit)
        gap = fit.record.nll_best[0] - best.record.nll_best[0]
        if gap > 0.01:
            self.warnings.append(
                f"The likelihood has several minima: one at {self.poi} = {best.best[0]:.4g} is lower by "
                f"{gap:.2g} than the one used. Data and toys are fitted alike, so p-values hold, but limits "
                "may be weaker."
            )

    def _check_limits(self, fit: Fit) -> None:
        """A limit that holds a nuisance parameter back pushes the signal to make up for it."""
        steps = self.engine.terrain.steps
        for side, limits in (("lower", self.parameters.lower), ("upper", self.parameters.upper)):
            held = np.any(np.abs(np.array([fit.best, fit.zero]) - limits) < 1e-4 * steps, axis=0)
            # A yield that stops at zero is physical.
            for i in np.flatnonzero(held[1:] & (limits[1:] != 0)) + 1:
                self.warnings.append(
                    f"The fit to the data stops at the {side} limit of '{self.parameters.names[i]}', "
                    f"{limits[i]:g}. That can fake or hide a signal; widen the limit unless it is physical."
                )

    def _scattered_fits(self) -> list[Fit]:
        terrain, random = self.engine.terrain, np.random.default_rng(2)
        lower, upper, loose = self.parameters.lower, self.parameters.upper, self._signal_only()
        fits = [self.engine.fit(np.zeros(0))]
        tries = (64 if loose else 8) if self.engine.parallel else 8 * bool(loose)
        for n in range(tries if len(terrain.start) > 1 else 0):
            start = fits[0].zero + 2 * terrain.steps * random.normal(size=len(terrain.start))
            # A peak of unknown position may be anywhere between its limits.
            for place, i in enumerate(i for i in loose if np.isfinite(upper[i] - lower[i])):
                start[i] = lower[i] + (upper[i] - lower[i]) * (
                    random.random() if place else (n + 0.5) / tries
                )
            engine = copy.copy(self.engine)
            engine.terrain = replace(terrain, start=moved(np.clip(start, lower, upper), 0, terrain.start[0]))
            fits.append(engine.fit(np.zeros(0)))
        return fits

    def _signal_only(self) -> list[int]:
        """Parameters that nothing determines without a signal, such as a free peak position."""
        terrain = self.engine.terrain
        idle = np.diag(terrain.information) < 1e-9
        return [i for i in range(1, len(idle)) if idle[i] and terrain.start[0] == 0]


_FAILED = (
    "The fit to the data failed. Check the start values and limits, and that the model is positive "
    "at every event, also with {} = 0."
)
