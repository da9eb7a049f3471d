"""From a published model to its fitted experiment, without TensorFlow."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array, Floats
from ..config import Config
from ..config.hypotheses import predicted
from ..engine.binned import BinnedEngine
from ..errors import FitError, InputError, available
from ..events.files import checksum
from ..experiment import Experiment
from ..experiment.expectation import Expectation
from ..experiment.response import has_negative_side
from ..hypotheses import SCAN_PRECISION, Hypothesis, Place, Sweep, grid_of
from ..output.scan_folder import folder_names
from ..posteriors.analysis import NUMBERED, Analysis, FitSummary, Spectrum
from ..published.models import BinnedModel, patch_names, read_model
from ..published.models.binned import Constraint, Parameters
from ..search import Outline, Search
from ..toys.make import Workers
from ..toys.scan import Precision
from ..toys.store import FILE_NAME, Folder, ToyFile, difference
from .default_bounds import notes_on_defaults, opened
from .model import asked_precision

#: What suits a model with hundreds of parameters.
_PRECISION = Precision(0.01, 0.03)
_NEGATIVE_DRAWS = (
    "Hybrid toys draw correlated backgrounds from their whole Gaussian, so one with a large error can come "
    "out below zero; only its sum with the signal is cut there. The frequentist ensemble has no such toys."
)
_EARLIER_BOUNDS = (
    "The stored toys were made within the format's default bounds, and with a simplified likelihood's "
    "backgrounds free to go below zero. This run goes on with that model; --fresh starts anew without it."
)


def search_published(config: Config, search: Search, seed: int, workers: Workers, progress: bool) -> Analysis:
    """One search; or one for each patch of a set, or for each of several masses."""
    assert config.model is not None
    given = config.model
    sets = (
        [] if given.patch_name else [one for name in given.patch for one in patch_names(config.folder / name)]
    )
    folder = search.folder.path if isinstance(search.folder, Folder) else search.folder
    resumed = Path(folder) if folder and not search.fresh else None
    cases: list[tuple[Place, dict[str, Any]]]
    if len(sets) > 1:
        cases = [(Place(values, name=name), {"patch_name": name}) for name, values in sets]
    elif len(set(given.mass)) > 1:
        cases = [(Place(values), {"mass": [values["mass"]]}) for values in grid_of({"mass": given.mass})]
    else:
        experiment, outline = fit_published(config, resumed)
        search = replace(search, precision=asked_precision(config, _PRECISION), outline=outline)
        return search.run(experiment, seed, workers, progress)
    hypotheses = [
        Hypothesis(
            # A signal strength of one is what the model itself predicts.
            replace(place, theory=1.0 if config.theory is None else predicted(config, place.values)),
            partial(
                fit_published,
                config.model_copy(update={"model": given.model_copy(update=keys)}),
                resumed and resumed / name,
            ),
        )
        for (place, keys), name in zip(cases, folder_names([place for place, _ in cases]), strict=True)
    ]
    search = replace(search, precision=asked_precision(config, SCAN_PRECISION), outline=_outline(config))
    return Sweep(search, config.global_toys).run(hypotheses, seed, workers, progress)


def fit_published(config: Config, resumed: Path | None = None) -> tuple[Experiment, Outline]:
    """`resumed` is a folder that may hold toys of this model already."""
    given = config.model
    assert given is not None
    if len(set(given.mass)) > 1:
        raise InputError("model.mass: this takes one mass, not several.")
    path, *patches = (config.folder / name for name in (given.file, *given.patch))
    mass = given.mass[0] if given.mass else None
    read = read_model(path, patches, given.patch_name, given.measurement, mass)
    model = _adjusted(opened(read), config)
    experiment, outline = _fitted(model, config)
    stored = ToyFile.fingerprint_in(resumed / FILE_NAME) if resumed else None
    if stored and difference(stored, stored | experiment.fingerprint()):
        earlier = replace(read, positive_cells=read.positive_cells[:0])
        with contextlib.suppress(InputError, FitError):
            then, its_outline = _fitted(_adjusted(earlier, config), config)
            if not difference(stored, stored | then.fingerprint()):
                return then, replace(its_outline, warnings=[*its_outline.warnings, _EARLIER_BOUNDS])
    # A bound that the config moves is no default any more.
    notes = notes_on_defaults(_with_settings(read.parameters, config), model.parameters, experiment)
    return experiment, replace(outline, warnings=outline.warnings + notes)


def _fitted(model: BinnedModel, config: Config) -> tuple[Experiment, Outline]:
    hidden = _signal_bins(model) if config.blind else np.zeros(len(model.observed), dtype=bool)
    model = replace(model, observed=np.where(hidden, 0.0, model.observed))
    engine = BinnedEngine(model)
    lifted = engine.with_lowest_s(-np.inf)
    # A signal strength's lower limit of zero would only keep deficits from showing in δ.
    if not engine.linear and has_negative_side(
        Expectation(lifted, engine.constraints), engine.parameters.start
    ):
        engine = lifted
    experiment = Experiment(
        engine,
        engine.constraints,
        [model.observed],
        config.ensemble,
        hidden=hidden.astype(float) if config.blind else None,
    ).below_bound()
    fit = FitSummary({}, _spectra(model, engine.model_values(experiment.best_fit), hidden))
    # Rows beside the cells keep correlated backgrounds positive in fits, but not in a draw from their prior.
    notes = [_NEGATIVE_DRAWS] * bool(config.ensemble == "hybrid" and (engine.row_cells < 0).any())
    return experiment, replace(_outline(config), warnings=engine.warnings + notes, fit=fit)


def _outline(config: Config) -> Outline:
    assert config.model is not None
    files = [config.folder / name for name in (config.model.file, *config.model.patch)]
    provenance = {
        "config": config.model_dump(mode="json", exclude_none=True),
        "files": [{"path": str(file), "sha256": checksum(file)} for file in files if file.is_file()],
    }
    return Outline(config.title or files[0].name, provenance=provenance)


def _adjusted(model: BinnedModel, config: Config) -> BinnedModel:
    """With the config's `poi` and `parameters`."""
    rows, names = model.parameters, list(model.parameters.name)
    for key, name in [*(("parameters", name) for name in config.parameters), ("poi", config.poi or names[0])]:
        if name not in names:
            raise InputError(f"{key}: the model has no parameter '{name}'. {available(name, names)}")
    rows = _with_settings(rows, config)
    for name in config.parameters:
        if not rows.lower[names.index(name)] < rows.upper[names.index(name)]:
            raise InputError(f"parameters.{name}: its lower limit would not be below its upper one.")
    rows = rows._replace(start=np.where(rows.fixed, rows.start, np.clip(rows.start, rows.lower, rows.upper)))
    poi = names.index(config.poi) if config.poi else model.poi
    if rows.fixed[poi] or rows.constraint[poi] != Constraint.NONE:
        raise InputError(f"The parameter of interest '{names[poi]}' must be free, and have no constraint.")
    return replace(model, parameters=rows, poi=poi)


def _with_settings(rows: Parameters, config: Config) -> Parameters:
    columns = {column: getattr(rows, column).copy() for column in ("start", "lower", "upper", "fixed")}
    for name, given in config.parameters.items():
        for column, key in zip(columns, ("value", "min", "max", "fixed"), strict=True):
            if key in given.model_fields_set and getattr(given, key) is not None:
                columns[column][rows.name.index(name)] = getattr(given, key)
    return rows._replace(**columns)


def _have_signal(model: BinnedModel, contents: Callable[[Floats], Floats], first: Array) -> Array:
    """Whether each stretch of the contents, from one `first` to the next, depends on the POI."""
    values = np.tile(model.parameters.start, (3, 1))
    values[:, model.poi] = 0.0, 0.37, 1.0
    return np.logical_or.reduceat(np.ptp([contents(row) for row in values], axis=0) > 0, first[:-1])


def _signal_bins(model: BinnedModel) -> Array:
    """Every bin of the channels whose expectation depends on the parameter of interest."""
    first = model.channels.first_bin
    return np.repeat(_have_signal(model, model.expected, first), np.diff(first))


def _spectra(model: BinnedModel, values: Floats, hidden: Array) -> list[Spectrum]:
    total, yields, samples, found = model.expected(values), model.yields(values), model.samples, []
    is_signal = _have_signal(model, model.yields, samples.first_cell)
    for c, (name, edges) in enumerate(zip(model.channels.name, model.channels.edges, strict=True)):
        bins = slice(*model.channels.first_bin[c : c + 2])
        own = np.flatnonzero(samples.channel == c)
        parts = {samples.name[k]: yields[slice(*samples.first_cell[k : k + 2])].tolist() for k in own}
        found.append(
            Spectrum(
                name,
                NUMBERED if edges is None else "Observable",
                (np.arange(len(total[bins]) + 1.0) if edges is None else edges).tolist(),
                None if hidden[bins].any() else model.observed[bins].tolist(),
                None,
                total[bins].tolist(),
                parts,
                stacked=[samples.name[k] for k in own if not is_signal[k]],
            )
        )
    return found
