"""The main job: from a config to limits, δ, φ, ε and χ²."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..config import Config
from ..crosschecks.selection import add_cross_checks
from ..errors import SlowModelWarning
from ..output.folder import save
from ..posteriors.analysis import Analysis
from ..toys.context import Context
from ..toys.planning import Request
from ..toys.scan import SLOW_TOYS, Precision, check_run
from ..toys.store import locked
from ..toys.stored_scan import open_scan
from ..toys.summary import context_of, slow_notice
from ..toys.workers import Workers
from .conclusion import conclude
from .model import FittedModel, fit_model, read_config


def run(
    config: str | Path | Config,
    out: str | Path | None = None,
    *,
    data: str | Path | None = None,
    toys: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    overrides: Sequence[str] = (),
    fresh: bool = False,
    progress: bool = False,
    write: Callable[[Analysis, Path], Any] = save,
) -> Analysis:
    """Runs a config. The arguments that are given replace its keys of the same name.

    With `out`, toys are stored there as they are made, a second call resumes or adds to them, and
    `write` puts the tables and plots beside them. `fresh` sets stored toys aside instead.
    """
    settings = read_config(config, overrides, data)
    seed = settings.seed if seed is None else seed
    toys = settings.toys if toys is None else toys
    check_run(seed, toys)
    pool = Workers(settings.workers if workers is None else workers, scheduler or settings.scheduler)
    folder = None if out is None else Path(out)
    with locked(folder):
        model = fit_model(settings)
        experiment, context = model.experiment, _context(model)
        if not experiment.engine.parallel:
            notice = slow_notice(experiment, None, toys or SLOW_TOYS, settings.statistics != ["R"])
            warnings.warn(notice, SlowModelWarning, stacklevel=2)
            context.warnings.append(notice.partition(" Expect")[0])
        ends = [value for value in (settings.scan.min, settings.scan.max) if value is not None]
        scan = open_scan(
            experiment, Request(list(settings.statistics), ends, settings.scan.points), seed, folder, fresh
        )
        add_cross_checks(context, experiment, scan.plan.s, seed)
        if scan.stored and scan.stored.context != context.pack():
            scan.stored.set_context(context.pack())
        started = time.perf_counter()
        goal = toys or Precision(**settings.precision.model_dump())
        scan.run(experiment.engine, seed, goal, pool, progress, settings.estimator)
        context.toys["seconds"] = round(time.perf_counter() - started, 2)
        analysis = conclude(scan, context)
        if folder:
            write(analysis, folder)
    return analysis


def _context(model: FittedModel) -> Context:
    from ..model.spectra import spectra

    context, config = context_of(model.experiment), model.config
    assert context.fit is not None
    values = {name: value for name, (value, _) in context.fit.parameters.items()}
    return replace(
        context,
        title=config.title or "",
        label=model.built.poi_label,
        estimator=config.estimator,
        warnings=model.built.warnings + context.warnings,
        fit=replace(context.fit, spectra=spectra(model.built, values)),
        provenance=model.provenance,
        wanted_checks=list(config.cross_checks),
    )
