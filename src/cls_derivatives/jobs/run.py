"""The main job: from a config to limits, δ, φ, ε and χ²."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..config import Config
from ..config.hypotheses import scan_options
from ..hypotheses import SCAN_PRECISION
from ..output.folder import save
from ..posteriors.analysis import Analysis
from ..toys.scan import Precision, check_run
from ..toys.store import locked
from .model import fit_model, read_config, without_warnings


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
    workers, scheduler = settings.workers if workers is None else workers, scheduler or settings.scheduler
    usual = SCAN_PRECISION if settings.hypotheses else Precision()
    with locked(out) as folder, without_warnings():
        model = fit_model(settings, seed=seed, workers=workers, scheduler=scheduler, progress=progress)
        analysis = model.calculator.scan(
            model.built.poi,
            settings.statistics,
            toys,
            precision=replace(usual, **settings.precision.model_dump(exclude_unset=True)),
            folder=folder,
            fresh=fresh,
            estimator=settings.estimator,
            cross_checks=settings.cross_checks,
            feldman_cousins=settings.feldman_cousins,
            include=[value for value in (settings.scan.min, settings.scan.max) if value is not None],
            points=settings.scan.points,
            require_limit=True,
            outline=model.outline(),
            **scan_options(settings),
        )
        if folder:
            write(analysis, folder.path)
    return analysis
