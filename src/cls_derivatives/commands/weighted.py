"""The result for weighted observed events: asymptotic, as no toys can stand for them."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtr

from ..arrays import Floats
from ..checks.crosschecks.weighted import Roots, WeightedFit
from ..errors import ClsWarning, InputError
from ..fitting.compiled import CompiledEngine
from ..likelihood.formula import NotCompilable
from ..models.building.build import BuiltModel, channels_of
from ..models.building.spectra import spectra
from ..models.tracing.translation import Translation
from ..results.agreement import with_profile
from ..results.analysis import Analysis, FitSummary
from ..results.profile import Profile
from ..results.result import BANDS, Result
from .derive import derive
from .own_model import OwnModel

NAME, METHOD = "asymptotic", "asymptotic q-tilde, with errors corrected for the weights"
#: With fewer effective events than this, the asymptotic formulae are rough.
_FEW = 30


class _WithWeights(Translation):
    takes_weights = True


def weighted_limits(loss: Any, poi: Any) -> Analysis:
    """The asymptotic result for a zfit loss whose data have weights, with errors corrected for them."""
    poi = getattr(poi, "parameter", poi)
    built = BuiltModel(loss, poi, str(poi.label or poi.name), channels_of(loss), [], {})
    if not built.has_weights:
        raise InputError("The data of this loss have no weights. Use `FrequentistCalculator`, with toys.")
    analysis = _analysis(built)
    for text in analysis.all_warnings:
        warnings.warn(text, ClsWarning, stacklevel=2)
    return analysis


def asymptotic_analysis(model: OwnModel) -> Analysis:
    config = model.config
    for key in ("blind", "hypotheses", "feldman_cousins", "inject", "diagnostics"):
        if getattr(config, key, None):
            raise InputError(f"{key} needs toys, which cannot stand for weighted events.")
    return replace(_analysis(model.built), title=config.title, provenance=model.metadata.provenance)


def _analysis(built: BuiltModel) -> Analysis:
    translation = _WithWeights(built.loss, built.poi)
    translation.require_possible_data()
    try:
        likelihood = translation.likelihood()
        translation.check(likelihood, [likelihood.parameters.start])
        fit = WeightedFit(CompiledEngine(likelihood), likelihood, translation.weights)
        translation.check(likelihood, [fit.best])
    except NotCompilable as reason:
        raise InputError(
            f"Weighted events need a compiled model. This one is not, because of {reason}."
        ) from None
    pairs = [
        (data, own)
        for data, own in zip(translation.data, translation.weights, strict=True)
        if own is not None
    ]
    total = sum(float((own if data.ndim > 1 else data).sum()) for data, own in pairs)
    effective = total**2 / sum(float((own**2 if data.ndim > 1 else own).sum()) for data, own in pairs)
    notes = [
        f"The observed events have weights, so no toys were made. The result is {METHOD}.",
        *built.warnings,
        *translation.penalties.notes,
    ]
    if effective < _FEW:
        notes.append(
            f"The weights amount to only {effective:.3g} events, which is few for asymptotic formulae."
        )
    details = {"method": METHOD, "sum_of_weights": total, "effective_events": effective, "toys": 0}
    roots = fit.roots()
    result = replace(_result(roots), name=NAME, poi=built.poi_label, details=details, points={})
    result = with_profile(result, Profile(np.r_[0.0, roots.s[1:]], _from_zero(roots.s, roots.chi2)))
    values = dict(zip(likelihood.parameters.names, fit.best.tolist(), strict=True))
    errors = [float(error) if np.isfinite(error) else None for error in fit.errors]
    summary = FitSummary(
        dict(zip(values, zip(values.values(), errors, strict=True), strict=True)),
        spectra(built.channels, values),
    )
    return Analysis({NAME: result}, warnings=notes, fit=summary)


def _from_zero(s: Floats, values: Floats) -> Floats:
    """With the first value, whose s is tiny, moved to s = 0."""
    return np.r_[values[0] - (values[1] - values[0]) * s[0] / (s[1] - s[0]), values[1:]]


def _result(roots: Roots) -> Result:
    # At s = 0 nothing separates the hypotheses; the data's distance from them goes on smoothly.
    s, separation = np.r_[0.0, roots.s[1:]], np.r_[0.0, roots.separation[1:]]
    observed = _from_zero(roots.s, roots.observed)
    expected = {band: ndtr(band - separation) / ndtr(band) for band in BANDS}
    return derive(s=s, clsb=ndtr(-observed), clb=ndtr(separation - observed), expected=expected)
