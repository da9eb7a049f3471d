"""From a zfit loss to an `Experiment`, on the fastest engine that can take it."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..engine.base import Engine
from ..engine.compiled import CompiledEngine
from ..engine.zfit_loop import ZfitLoop, is_custom
from ..errors import InputError
from ..kernel.formula import NotCompilable
from ..kernel.translation import Translation
from .experiment import ENSEMBLES, Experiment

ENGINES = ("auto", "compiled", "zfit")


def check_options(ensemble: str, engine: str) -> None:
    for name, value, known in (("ensemble", ensemble, ENSEMBLES), ("engine", engine, ENGINES)):
        if value not in known:
            raise InputError(f"The {name} is one of {', '.join(known)}, not '{value}'.")


def prepare(
    loss: Any,
    poi: Any,
    *,
    ensemble: str = "frequentist",
    engine: str = "auto",
    minimizer: Any = None,
    blind: bool = False,
    any_origin: bool = False,
) -> Experiment:
    check_options(ensemble, engine)
    translation = Translation(loss, poi, blind)
    translation.require_possible_data()
    penalties = translation.penalties

    def experiment_on(chosen: Engine) -> Experiment:
        experiment = Experiment(
            chosen, penalties.constraints, translation.data, ensemble, blind=blind, any_origin=any_origin
        )
        notes = penalties.notes + (penalties.frequentist_notes if ensemble == "frequentist" else [])
        experiment.warnings += dict.fromkeys(notes)
        return experiment

    try:
        if engine == "zfit":
            raise NotCompilable("the setting engine='zfit'")
        if engine == "auto" and is_custom(minimizer):
            raise NotCompilable(
                f"the custom minimiser {type(minimizer).__name__} (engine='compiled' sets it aside)"
            )
        likelihood = translation.likelihood()
        translation.check(likelihood, [likelihood.parameters.start])
        experiment = experiment_on(CompiledEngine(likelihood))
        terrain, parameters = experiment.engine.terrain, translation.parameters
        shifts = np.random.default_rng(3).uniform(-1, 1, (2, len(terrain.start)))
        shifts[:, 0] = (1.0, 3.0)
        trials = np.clip(terrain.start + terrain.steps * shifts, parameters.lower, parameters.upper)
        translation.check(likelihood, list(trials))
    except NotCompilable as reason:
        if engine == "compiled":
            raise InputError(f"The model cannot be compiled, because of {reason}.") from None
        experiment = experiment_on(ZfitLoop(translation, minimizer, str(reason)))
    return experiment
