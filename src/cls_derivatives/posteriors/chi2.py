"""A result's χ² in the form that minimisers want."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import InputError
from .posterior import Posterior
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


class Chi2:
    """χ² of s, or of a model's parameters, for iminuit and SciPy as it is.

    `model` maps the parameters to s, and lends them its names. Below the smallest possible s, where
    the result's own χ² is infinite, this one rises as a steep, smooth wall.
    """

    errordef = 1.0

    def __init__(
        self, result: Result, model: Callable[..., Any] | None = None, density: str | None = None
    ) -> None:
        self._posterior, self._model = chosen_density(result, density)[1], model
        curve = self._posterior.curve
        top = curve(curve.lower)
        self._edge = (
            curve.lower
            if np.isfinite(self._posterior.chi2(curve.lower))
            else curve.crossing(top * (1 - 1e-9))
        )
        #: The median of s: a start value that is never on the edge.
        self.start = float(curve.crossing(top / 2))
        width = float(curve.crossing(0.16 * top) - curve.crossing(0.84 * top)) / 2
        self._wall = 0.02 * width
        low, high = (-2 * curve.log_density(self._edge + step * width) for step in (0.0, 1e-5))
        self._slope = float((high - low) / (1e-5 * width))
        self._floor = float(self._posterior.chi2(self._edge))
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
        inside = self._posterior.chi2(np.maximum(s, self._edge))
        return np.where(below < 0, wall, np.where(np.isposinf(inside), 1e6, inside))[()]
