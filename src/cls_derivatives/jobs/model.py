"""From a config to its fitted model: the first step of every job with toys."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..config import Config, load_config
from ..events import read_inputs
from ..toys.experiment import Experiment
from ..toys.warm_up import warming_up

if TYPE_CHECKING:
    from ..model.build import BuiltModel


@dataclass(frozen=True)
class FittedModel:
    config: Config
    built: BuiltModel
    experiment: Experiment

    @property
    def provenance(self) -> dict[str, Any]:
        return {"config": self.config.model_dump(mode="json", exclude_none=True), **self.built.provenance}


def read_config(config: str | Path | Config, overrides: Sequence[str], data: str | Path | None) -> Config:
    return (
        config
        if isinstance(config, Config)
        else load_config(Path(config), overrides, None if data is None else Path(data))
    )


def fit_model(config: Config) -> FittedModel:
    """Files are read and checked before TensorFlow is imported, so bad input is refused at once."""
    inputs = read_inputs(config)
    for name, quiet in (
        ("TF_CPP_MIN_LOG_LEVEL", "3"),
        ("ZFIT_DISABLE_TF_WARNINGS", "1"),
        ("TF_ENABLE_ONEDNN_OPTS", "0"),
    ):
        os.environ.setdefault(name, quiet)
    with warming_up():
        from ..model.build import build_model
        from ..toys.preparation import prepare

        built = build_model(config, inputs)
    experiment = prepare(
        built.loss, built.poi, ensemble=config.ensemble, engine=config.engine, blind=bool(config.blind)
    )
    return FittedModel(config, built, experiment.below_bound())
