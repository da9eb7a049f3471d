"""Simplified likelihoods: Poisson counts whose backgrounds have a multivariate Gaussian constraint."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...arrays import Floats
from ...errors import available
from ...likelihood import formula
from ...likelihood.templates import BinnedModel, Factors, Shifts
from .builder import Builder, Parameter, unit_gaussian
from .sources import Source

MAX_BINS = 1_000

_YIELDS = ("data", "background_yields", "signal_yields")
_UNCERTAINTIES = ("covariance_matrix", "absolute_uncertainties")
_LABELS = ("analysis", "name", "description", "comment")
#: The keys that no config has.
OWN_KEYS = (*_YIELDS[1:], *_UNCERTAINTIES)


def read_simplified(document: dict[Any, Any], path: Source) -> BinnedModel:
    model, keys = Builder(path), (*_YIELDS, *_UNCERTAINTIES, *_LABELS)
    for key in document:
        if key not in keys:
            raise model.refuse(f"the key '{key}' is not supported. {available(str(key), keys)[:-1]}")
    for key in _YIELDS:
        if key not in document:
            raise model.refuse(f"a simplified likelihood needs '{key}'")
    if sum(key in document for key in _UNCERTAINTIES) != 1:
        raise model.refuse("give either 'covariance_matrix' or 'absolute_uncertainties'")
    counts = _numbers(model, document["data"], "'data'")
    background, signal = (_numbers(model, document[key], f"'{key}'", len(counts)) for key in _YIELDS[1:])
    if np.any(background < 0):
        raise model.refuse("'background_yields' has a negative entry")
    if "covariance_matrix" in document:
        directions = _square_root(model, _matrix(model, document["covariance_matrix"], len(counts)))
    else:
        errors = _numbers(model, document["absolute_uncertainties"], "'absolute_uncertainties'", len(counts))
        if np.any(errors < 0):
            raise model.refuse("'absolute_uncertainties' has a negative entry")
        directions = np.diag(errors)

    poi = model.parameter(Parameter("mu", 1.0, lower=0.0))
    model.channel("regions", counts)
    model.add(Factors, formula.parameter(poi), model.sample("signal", signal)[0])
    _, cells = model.sample("background", background)
    for number, direction in enumerate(directions.T):
        if (moved := direction != 0).any():
            parameter = model.parameter(unit_gaussian(f"background[{number}]"))
            model.add(Shifts, parameter, cells[moved], direction[moved])
    # As in spey: a signal may not make up for a background below zero.
    return replace(model.finish(poi), positive_cells=cells)


def _numbers(model: Builder, given: Any, what: str, bins: int | None = None) -> Floats:
    entries = given if isinstance(given, list) else [given]
    if not 0 < len(entries) <= MAX_BINS:
        raise model.refuse(f"{what} has {len(entries):,} entries; the limits are 1 and {MAX_BINS:,}")
    for entry in entries:
        if type(entry) not in (int, float) or not np.isfinite(float(entry)):
            raise model.refuse(f"{what} should be a list of numbers, but holds {entry!r:.40}")
    if bins is not None and len(entries) != bins:
        raise model.refuse(f"{what} has {len(entries)} entries, but 'data' has {bins}")
    return np.array(entries, dtype=float)


def _matrix(model: Builder, given: Any, bins: int) -> Floats:
    rows = given if isinstance(given, list) else [given]
    if len(rows) != bins:
        raise model.refuse(f"'covariance_matrix' has {len(rows)} rows, but 'data' has {bins} entries")
    return np.array(
        [_numbers(model, row, f"row {i} of 'covariance_matrix'", bins) for i, row in enumerate(rows, 1)]
    )


def _square_root(model: Builder, covariance: Floats) -> Floats:
    """A matrix A with A Aᵀ = covariance: each column is the effect of one unit Gaussian."""
    errors = np.sqrt(np.abs(np.diag(covariance)))
    # In correlations, one tolerance serves bins of any size.
    units = np.where(errors > 0, errors, 1.0)
    correlation = covariance / np.outer(units, units)
    for row, column in np.argwhere(np.abs(correlation - correlation.T) > 1e-4):
        raise model.refuse(f"'covariance_matrix' is not symmetric in row {row + 1}, column {column + 1}")
    correlation = (correlation + correlation.T) / 2
    variances, axes = np.linalg.eigh(correlation)
    if variances[0] < -1e-8:
        raise model.refuse(
            f"'covariance_matrix' is no covariance: its correlations have the negative eigenvalue "
            f"{variances[0]:.3g}. Check its entries, or give them with more digits"
        )
    if variances[0] > 1e-8:
        # Triangular, and zero between uncorrelated groups of bins.
        return units[:, None] * np.linalg.cholesky(correlation)
    return errors[:, None] * axes * np.sqrt(np.where(variances > 1e-8, variances, 0))
