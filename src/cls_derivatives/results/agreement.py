"""Gives results their recommended χ², and warns where a χ² parts from the profile likelihood's."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from .posterior import Replicated
from .profile import Profile
from .recommended import PROFILE, RecommendedChi2
from .result import Result

#: Ends the warning about a statistic's own χ², which does not concern a user of the recommended one.
USE_RECOMMENDED = "In a global fit, use the recommended χ² (`chi2`, in chi2.csv)."
#: The statistics whose order of the outcomes changes with s.
REORDERING = ("Q", "q", "qtilde")


def with_chi2(result: Result, recommended: RecommendedChi2) -> Result:
    """The result with this as its χ², and with the warnings that follow."""
    notes = caveats(recommended, result.poi)
    if not (notes and result.name == "R"):
        notes += own_chi2_warnings(result, recommended, recommended.response)
    return replace(result, recommended=recommended, warnings=result.warnings + notes)


def own_chi2_warnings(
    result: Result, recommended: RecommendedChi2, response: tuple[Floats, Floats] | None = None
) -> list[str]:
    """Whether a statistic's own χ² parts from the profile likelihood's.

    Any density in s holds the factor d(events)/ds, which is zero where a coupling is. That is no fault of
    the statistic, so with the `response` of the signal it is taken out first.
    """
    if recommended.profile is None or result.rises_again:
        return []
    for density in filter(result.knows, ("delta", "phi")):
        curve = getattr(result, density).curve
        if np.array_equal(curve.minus_log, recommended.curves.best.minus_log):
            continue
        own = RecommendedChi2(result.name, density, Replicated(curve))
        if gap := _gap(own.per_signal_event(*response) if response else own, recommended.profile, result.poi):
            return [f"chi2_{density} from {result.name} {gap} {USE_RECOMMENDED}"]
    return []


def with_profile(result: Result, profile: Profile | None) -> Result:
    """For a result whose own δ is the recommended one."""
    recommended = replace(result.chi2, profile=profile)
    return replace(
        result, recommended=recommended, warnings=result.warnings + caveats(recommended, result.poi)
    )


def by_profile(result: Result) -> Result:
    """The result with the profile likelihood's χ² in place of the recommended one."""
    if result.chi2.profile is None:
        raise InputError(f"The result '{result.name}' holds no profile likelihood.")
    notes = [text for text in result.warnings if not is_about_chi2(text)]
    return replace(
        result, recommended=RecommendedChi2.of_profile(result.chi2.profile), named=False, warnings=notes
    )


def is_about_chi2(warning: str) -> bool:
    return "a global fit" in warning


def fallback_warnings(chi2: RecommendedChi2) -> list[str]:
    """For toys without R, which earlier versions stored."""
    if chi2.source not in REORDERING:
        return []
    return [
        f"These toys were made without R, so the χ² comes from δ of {chi2.source}, which can be far off with "
        "few events. For a global fit, run the model again: that gives the recommended χ²."
    ]


def caveats(chi2: RecommendedChi2, poi: str) -> list[str]:
    """Where the two part, the one that excludes less is the safe one."""
    if chi2.profile is None or chi2.source == PROFILE:
        return fallback_warnings(chi2)
    subject = f"The recommended χ², from {'δ' if chi2.density == 'delta' else 'φ'} of {chi2.source},"
    if gap := _gap(chi2, chi2.profile, poi, np.positive):
        return [
            f"{subject} {gap} It may exclude too much: in a global fit, use `chi2_profile` (in chi2.csv). "
            "`export --table profile` and `combine FOLDER::profile` take it."
        ]
    if gap := _gap(chi2, chi2.profile, poi, np.negative):
        return [f"{subject} {gap} It excludes less than the profile does, so keep to it in a global fit."]
    return []


def _gap(chi2: Callable[[Floats], Any], profile: Profile, poi: str, size: np.ufunc = np.abs) -> str | None:
    """Where either is under 9 and `size` of their difference is over 1 plus a quarter of the smaller."""
    knots = np.r_[0.0, profile.s[profile.s > 0]]
    s = np.interp(np.linspace(0, len(knots) - 1, 4 * len(knots)), np.arange(len(knots)), knots)
    ours, theirs = (values - values.min() for values in (chi2(s), profile(s)))
    smaller = np.minimum(ours, theirs)
    with np.errstate(invalid="ignore"):
        excess = np.where(smaller < 9, size(ours - theirs) - 1 - smaller / 4, -1.0)
    k = int(np.argmax(excess))
    if not excess[k] > 0:
        return None
    return (
        f"is {ours[k]:.3g} at {poi} = {s[k]:.3g}, where the profile likelihood gives {theirs[k]:.3g} "
        f"(both from their lowest point with {poi} ≥ 0)."
    )
