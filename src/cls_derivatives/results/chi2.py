"""A result's χ² in the form that minimisers want."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import ClsWarning, InputError
from .agreement import USE_RECOMMENDED, fallback_warnings, is_about_chi2, own_chi2_warnings
from .analysis import Analysis, Findings
from .curves.curve import Curves
from .posterior import Posterior
from .recommended import RecommendedChi2
from .result import Result


def require_likelihood(result: Result, label: str = "The result") -> None:
    if result.rises_again:
        raise InputError(
            f"{label} excludes a range, as its CLs rises again: its δ and φ are no likelihood. "
            "Run it with the signal yield as the parameter of interest, and use that result."
        )


def chosen_density(result: Result, density: str | None) -> tuple[str, Posterior]:
    """δ or φ with its name; by default δ, or φ where only CLs is known."""
    if density not in (None, "delta", "phi"):
        raise InputError(f"The density is 'delta' or 'phi', not '{density}'.")
    require_likelihood(result)
    name = density or ("delta" if result.knows("delta") else "phi")
    return name, getattr(result, name)


def for_global_fit(result: Result, density: str | None = None) -> Result:
    """The result whose δ and φ give the χ² that is meant.

    That is the recommended χ², unless the user has named another statistic, or one of its densities.
    """
    chi2 = result.recommended
    if chi2 is None:
        return result
    if result.named and (density or chi2.source != result.name):
        warned = any(map(is_about_chi2, result.warnings))
        notes = [] if warned else own_chi2_warnings(result, chi2)
        return replace(result, recommended=None, warnings=result.warnings + notes)
    notes = [text for text in result.warnings if not text.endswith(USE_RECOMMENDED)]
    notes = list(dict.fromkeys(notes + fallback_warnings(chi2)))
    if result.posterior and np.array_equal(result.posterior.curve.minus_log, chi2.curves.best.minus_log):
        return replace(result, warnings=notes)
    best, *replicas = (Curves(c, c.from_zero()) for c in (chi2.curves.best, *chi2.curves.replicas))
    curves: dict[str, Any] = {"curves": best, "replicas": replicas, "inflation": chi2.curves.inflation}
    return replace(result, **curves, name=chi2.source, warnings=notes, points={}, interpolation_error={})


def chosen_chi2(result: Result, density: str | None) -> RecommendedChi2:
    require_likelihood(result)
    result = for_global_fit(result, density)
    name, posterior = chosen_density(result, density)
    return (
        result.chi2 if name == result.chi2.density else RecommendedChi2(result.name, name, posterior.curves)
    )


class Chi2:
    """χ² of s, or of a model's parameters, for iminuit and SciPy as it is.

    An analysis gives its recommended χ², and `analysis[name]` that statistic's own.
    `model` maps the parameters to s, and lends them its names. Below the smallest possible s, where
    the result's own χ² is infinite, this one rises as a steep, smooth wall.
    """

    errordef = 1.0

    def __init__(
        self, result: Result | Analysis, model: Callable[..., Any] | None = None, density: str | None = None
    ) -> None:
        if isinstance(result, Findings) and not result.results:
            raise InputError("Chi2 takes one hypothesis. For a scan, use scan.at(...), or the map scan.chi2.")
        result = result.main if isinstance(result, Analysis) else result
        for text in for_global_fit(result, density).warnings:
            if is_about_chi2(text):
                warnings.warn(text, ClsWarning, stacklevel=2)
        #: What it equals above the smallest possible s.
        self.function, self._model = chosen_chi2(result, density), model
        curve, lower = self.function.curves.best, self.function.lower
        top = curve(curve.lower)
        self._edge = lower if np.isfinite(self.function(lower)) else curve.crossing(top * (1 - 1e-9))
        #: The median of s: a start value that is never on the edge.
        self.start = float(curve.crossing(top / 2))
        width = float(curve.crossing(0.16 * top) - curve.crossing(0.84 * top)) / 2
        self._wall = 0.02 * width
        low, high = (self.function(self._edge + step * width) for step in (0.0, 1e-5))
        self._slope = float((high - low) / (1e-5 * width))
        self._floor = float(low)
        names = ["s"]
        if model is not None:
            signature = inspect.signature(model).parameters.values()
            names = [p.name for p in signature if p.default is p.empty and p.kind is not p.VAR_KEYWORD]
        # iminuit reads the names and their limits here.
        self._parameters = dict.fromkeys(names)

    def __call__(self, *values: Any) -> Any:
        if len(values) == 1 and np.shape(values[0]) == (len(self._parameters),):
            values = tuple(values[0])  # SciPy passes one array
        s = np.asarray(values[0] if self._model is None else self._model(*values), dtype=float)
        below = np.minimum(s - self._edge, 0.0)
        wall = self._floor + self._slope * below + (below / self._wall) ** 2
        inside = self.function(np.maximum(s, self._edge))
        return np.where(below < 0, wall, np.where(np.isposinf(inside), 1e6, inside))[()]
