"""The main job: from a config to limits, δ, φ, ε and χ²."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from ..config import Config
from ..config.hypotheses import scan_options
from ..hypotheses import SCAN_PRECISION
from ..output.folder import save
from ..posteriors.analysis import Analysis
from ..search import Search
from ..toys.make import Workers
from ..toys.scan import Precision, check_run
from ..toys.store import locked
from .model import asked_precision, fit_model, read_config, without_warnings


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
    patch: str | Path | Sequence[str | Path] = (),
    patch_name: str | None = None,
    measurement: str | None = None,
    mass: float | Sequence[float] = (),
) -> Analysis:
    """Runs a config or a published model. The arguments that are given replace its keys of the same name.

    With `out`, toys are stored there as they are made, a second call resumes or adds to them, and
    `write` puts the tables and plots beside them. `fresh` sets stored toys aside instead.
    """
    settings = read_config(
        config, overrides, data, patch=patch, patch_name=patch_name, measurement=measurement, mass=mass
    )
    seed = settings.seed if seed is None else seed
    toys = settings.toys if toys is None else toys
    check_run(seed, toys)
    workers, scheduler = settings.workers if workers is None else workers, scheduler or settings.scheduler
    with locked(out) as folder, without_warnings():
        options: dict[str, Any] = {
            "folder": folder,
            "fresh": fresh,
            "estimator": settings.estimator,
            "cross_checks": settings.cross_checks,
            "feldman_cousins": settings.feldman_cousins,
            "include": [value for value in (settings.scan.min, settings.scan.max) if value is not None],
            "points": settings.scan.points,
            "require_limit": True,
            **settings.model_dump(include={"diagnostics", "inject", "diagnostic_toys"}),
        }
        if settings.model:
            from .published import search_published

            search = Search(settings.statistics, toys, **options)
            analysis = search_published(settings, search, seed, Workers(workers, scheduler), progress)
        else:
            model = fit_model(settings, seed=seed, workers=workers, scheduler=scheduler, progress=progress)
            if model.built.has_weights and toys is None:
                from .weighted import asymptotic_analysis

                analysis = asymptotic_analysis(model)
            else:
                usual = SCAN_PRECISION if settings.hypotheses else Precision()
                options |= scan_options(settings)
                options |= {"precision": asked_precision(settings, usual), "outline": model.outline()}
                analysis = model.calculator.scan(model.built.poi, settings.statistics, toys, **options)
        if folder:
            write(analysis, folder.path)
    return analysis
