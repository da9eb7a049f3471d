"""From a config to its model, in the hands of the calculator: the first step of every job with toys."""

from __future__ import annotations

import contextlib
import os
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..config import Config, load_config
from ..config.reading import checked_config
from ..errors import ClsWarning, InputError, SlowModelWarning, needing_zfit
from ..events import read_inputs
from ..experiment import Experiment
from ..posteriors.analysis import FitSummary
from ..published.models import kind_of
from ..search import Outline
from ..toys.scan import Precision

if TYPE_CHECKING:
    from ..calculator import FrequentistCalculator
    from ..model.build import BuiltModel


@dataclass(frozen=True)
class FittedModel:
    config: Config
    built: BuiltModel
    calculator: FrequentistCalculator

    @cached_property
    def experiment(self) -> Experiment:
        with without_warnings():
            return self.calculator.experiment(self.built.poi)

    @property
    def provenance(self) -> dict[str, Any]:
        return {"config": self.config.model_dump(mode="json", exclude_none=True), **self.built.provenance}

    def outline(self) -> Outline:
        from ..model.spectra import spectra

        fit = None
        if not self.config.hypotheses:
            values = dict(zip(self.experiment.parameters.names, self.experiment.best_fit, strict=True))
            fit = FitSummary({}, spectra(self.built.channels, values))
        return Outline(
            self.config.title,
            self.built.poi_label,
            warnings=self.built.warnings,
            fit=fit,
            provenance=self.provenance,
        )


def read_config(
    config: str | Path | Config, overrides: Sequence[str], data: str | Path | None, **options: Any
) -> Config:
    """A published model counts as a config with the key `model`. The options are further keys of that."""
    options = {key: value for key, value in options.items() if value is not None and np.size(value)}
    if patches := options.get("patch"):
        patches = [patches] if isinstance(patches, str | Path) else patches
        options["patch"] = [str(Path(patch).expanduser().absolute()) for patch in patches]
    if isinstance(config, Config):
        settings = config
    elif kind_of(path := Path(config)) == "config":
        settings = load_config(path, overrides, None if data is None else Path(data))
    else:
        keys = {"model": {"file": str(path.absolute())}}
        settings = checked_config(keys, path, overrides, None if data is None else Path(data))
    if not options:
        return settings
    if settings.model is None:
        flag = next(iter(options)).replace("_", "-")
        raise InputError(f"--{flag} applies to a published model, but this config defines its own.")
    checked = checked_config({"model": settings.model.model_dump() | options}, "The options", (), None)
    return settings.model_copy(update={"model": checked.model})


def asked_precision(config: Config, usual: Precision) -> Precision:
    return replace(usual, **config.precision.model_dump(exclude_unset=True))


def fit_model(config: Config, **options: Any) -> FittedModel:
    """Files are read and checked before TensorFlow is imported, so bad input is refused at once.

    The options are the calculator's.
    """
    inputs = read_inputs(config)
    for name, quiet in (
        ("TF_CPP_MIN_LOG_LEVEL", "3"),
        ("ZFIT_DISABLE_TF_WARNINGS", "1"),
        ("TF_ENABLE_ONEDNN_OPTS", "0"),
    ):
        os.environ.setdefault(name, quiet)
    with needing_zfit("A config that builds its own model"):
        import zfit

        from ..calculator import FrequentistCalculator
        from ..model.build import build_model

    built = build_model(config, inputs)
    calculator = FrequentistCalculator(
        built.loss,
        zfit.minimize.Minuit(),
        ensemble=config.ensemble,
        engine=config.engine,
        blind=built.blind,
        unread=[c for c, channel in enumerate(inputs.channels.values()) if channel.observed is None],
        **options,
    )
    return FittedModel(config, built, calculator)


@contextlib.contextmanager
def without_warnings() -> Iterator[None]:
    """A job's warnings are part of its result. Only the notice of a slow model cannot wait for that."""
    with warnings.catch_warnings():
        own = [rule for rule in warnings.filters if issubclass(SlowModelWarning, rule[2])]
        warnings.simplefilter("ignore", ClsWarning)
        warnings.simplefilter("default", SlowModelWarning)
        # The user's filters still decide about that notice.
        for action, message, _, module, line in reversed(own):
            text, place = (getattr(pattern, "pattern", pattern or "") for pattern in (message, module))
            warnings.filterwarnings(action, text, SlowModelWarning, place, line)  # type: ignore[arg-type]
        yield
