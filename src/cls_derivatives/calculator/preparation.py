"""From a zfit loss to an `Experiment`, on the fastest engine that can take it."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Floats
from ..engine.base import Engine
from ..engine.compiled import CompiledEngine
from ..engine.zfit_loop import ZfitLoop, is_custom
from ..errors import ClsWarning, InputError
from ..experiment import ENSEMBLES, Experiment
from ..experiment.expectation import Expectation, moved
from ..experiment.response import has_negative_side, is_linear
from ..kernel.blinding import Blind
from ..kernel.continuation import continued
from ..kernel.formula import NotCompilable
from ..kernel.likelihood import Likelihood
from ..kernel.translation import Translation
from ..model.vetoes import Vetoes
from .counts import with_counts_as_bins

ENGINES = ("auto", "compiled", "zfit")
#: A single search for a vetoed peak is made from its tail, unless that is a smaller share than this.
_NO_ACCEPTANCE = 0.01


class Experiments:
    """Those of one loss, by parameter of interest, each prepared once."""

    def __init__(
        self, loss: Any, minimizer: Any, ensemble: str, engine: str, blind: Blind, unread: Sequence[int]
    ) -> None:
        for name, value, known in (("ensemble", ensemble, ENSEMBLES), ("engine", engine, ENGINES)):
            if value not in known:
                raise InputError(f"The {name} is one of {', '.join(known)}, not '{value}'.")
        self.loss, self.ensemble = loss, ensemble
        self.options = {"engine": engine, "minimizer": minimizer, "blind": blind, "unread": unread}
        self.made: dict[tuple[str, bool], Experiment] = {}
        self._states: dict[str, dict[str, Any]] = {}
        self._nll: dict[tuple[str, float], float] = {}
        self._said: set[str] = set()

    def of(self, poi: Any, any_origin: bool = True) -> Experiment:
        """With `any_origin`, also for a parameter that is no signal strength."""
        key, state = (poi.name, any_origin), self._state(poi)
        before = self._states.setdefault(poi.name, state)
        if changed := [name for name in state if state[name] != before.get(name)]:
            raise InputError(
                f"{changed[0]} has changed since this calculator was first used, so its toys no longer "
                "apply. Make a new calculator."
            )
        if key not in self.made:
            other = self.made.get((poi.name, not any_origin))
            self.made[key] = (
                other
                if other and other.linear
                else prepare(self.loss, poi, ensemble=self.ensemble, any_origin=any_origin, **self.options)
            )
            self.say(self.made[key].warnings)
        return self.made[key]

    def observed_nll(self, poi: Any, values: Floats) -> Floats:
        """Each value has a fit of its own, so that its NLL does not depend on the others asked for."""
        self.require_data()
        experiment = self.of(poi)
        for value in values:
            if (poi.name, value) not in self._nll:
                self._nll[poi.name, value] = float(experiment.fit([value]).record.profile[0, 0])
        return np.array([self._nll[poi.name, value] for value in values])

    def require_data(self) -> None:
        if self.options["blind"]:
            raise InputError("A blind calculator has no observed results. Use its `scan` for expected ones.")

    def say(self, texts: list[str]) -> None:
        """Warns, once for each text."""
        for text in texts:
            if text not in self._said:
                self._said.add(text)
                warnings.warn(text, ClsWarning, stacklevel=2)

    def _state(self, poi: Any) -> dict[str, Any]:
        """All that can be changed in a loss and would change its toys."""
        state: dict[str, Any] = {
            f"Data set {c}": getattr(d, "hashint", None) for c, d in enumerate(self.loss.data)
        }
        for p in self.loss.get_params(floating=None, is_yield=None):
            value = None if p.floating or p is poi else float(p.value())
            state[f"The parameter '{p.name}'"] = (value, float(p.lower), float(p.upper))
        return state


def prepare(
    loss: Any,
    poi: Any,
    *,
    ensemble: str = "frequentist",
    engine: str = "auto",
    minimizer: Any = None,
    blind: Blind = False,
    unread: Sequence[int] = (),
    any_origin: bool = False,
) -> Experiment:
    translation = Translation(with_counts_as_bins(loss), poi, blind, unread)
    acceptance = Vetoes(loss, poi).acceptance()
    if acceptance.kept < _NO_ACCEPTANCE:
        acceptance.require()
    translation.require_possible_data()
    experiment_on = partial(experiment_of, translation, ensemble, any_origin)
    try:
        if engine == "zfit":
            raise NotCompilable("the setting engine='zfit'")
        if engine == "auto" and is_custom(minimizer):
            raise NotCompilable(
                f"the custom minimiser {type(minimizer).__name__} (engine='compiled' sets it aside)"
            )
        likelihood = translation.likelihood()
        translation.check_shapes(likelihood, [likelihood.parameters.start])
        experiment = (
            experiment_on(CompiledEngine(likelihood)) if any_origin else _two_sided(likelihood, experiment_on)
        )
        translation.check(likelihood, trial_values(translation, experiment))
    except NotCompilable as reason:
        if engine == "compiled":
            raise InputError(f"The model cannot be compiled, because of {reason}.") from None
        experiment = experiment_on(ZfitLoop(translation, minimizer, str(reason)))
    experiment.warnings += acceptance.warnings
    return experiment


def experiment_of(
    translation: Translation, ensemble: str, any_origin: bool, engine: Engine, is_continued: bool = False
) -> Experiment:
    penalties = translation.penalties
    experiment = Experiment(
        engine,
        penalties.constraints,
        translation.data,
        ensemble,
        hidden=translation.hidden_shares(engine.places()),
        any_origin=any_origin,
        continued=is_continued,
    )
    notes = penalties.notes + (penalties.frequentist_notes if ensemble == "frequentist" else [])
    experiment.warnings += dict.fromkeys(notes + (translation.reach.notes if engine.parallel else []))
    return experiment


def trial_values(translation: Translation, experiment: Experiment) -> list[Floats]:
    """Parameter values at which to compare the formulas with zfit."""
    terrain, parameters, size = (
        experiment.engine.terrain,
        translation.parameters,
        len(experiment.parameters.names),
    )
    shifts = np.random.default_rng(3).uniform(-1, 1, (2, size))
    shifts[:, 0] = (1.0, 3.0)
    return list(
        np.clip(terrain.start + terrain.steps * shifts, parameters.lower[:size], parameters.upper[:size])
    )


def _two_sided(likelihood: Likelihood, experiment_on: Callable[[Engine, bool], Experiment]) -> Experiment:
    """Continued below s = 0, unless the model itself has deficits there."""
    engine, parameters = CompiledEngine(likelihood), likelihood.parameters
    own, zero = Expectation(engine, likelihood.constraints), moved(parameters.start, 0, 0.0)
    if (
        parameters.lower[0] > 0
        or 0 in own.constrained
        or is_linear(own, parameters.start)
        or has_negative_side(own, zero)
    ):
        return experiment_on(engine, False)
    defined = bool(np.isfinite(own.cells(zero)).all())
    if not defined:
        rough = continued(likelihood, abs(parameters.start[0]) or 1.0, defined)
        own = Expectation(CompiledEngine(rough), likelihood.constraints)
    step = own.signal_step(zero)
    for _ in range(2):
        experiment = experiment_on(CompiledEngine(continued(likelihood, float(f"{step:.2g}"), defined)), True)
        if abs(experiment.step / step - 1) < 0.1:
            break
        step = experiment.step
    if parameters.lower[0] < 0:
        experiment.warnings.append(
            f"Negative {experiment.poi} does not simply take signal away, so only {experiment.poi} ≥ 0 is "
            "scanned."
        )
    return experiment
