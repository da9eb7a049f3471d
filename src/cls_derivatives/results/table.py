"""A result's functions as columns."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Array, Floats
from .posterior import Function

if TYPE_CHECKING:
    from .result import Result

COLUMNS = ("clsb", "clb", "cls", "delta", "phi", "epsilon", "chi2_delta", "chi2_phi")
BAND_COLUMNS = {-2: "expected_m2", -1: "expected_m1", 0: "expected", 1: "expected_p1", 2: "expected_p2"}


def tabulate(result: Result, s: Floats) -> dict[str, Array]:
    curves = result.curves
    values: dict[str, Array] = {"s": s}
    errors: dict[str, Array] = {}
    for name in COLUMNS:
        values[name], errors[f"{name}_error"] = np.full((2, len(s)), np.nan)
        if result.knows(name):
            function = getattr(result, name)
            defined = (s >= (0 if name in ("phi", "chi2_phi") else -np.inf)) & (s <= result.end_of(name))
            values[name] = np.where(defined, function(s), np.nan)
            errors[f"{name}_error"] = np.where(defined, function.error(s), np.nan)
    values |= errors
    for band in result.bands:
        name = f"cls_{BAND_COLUMNS[band]}"
        expected = curves.full_expected.get(band) or Function(
            result.expected(band).curves,
            lambda c, s: np.where((s < 0) | (s > c.measured[1]) & result.rises_again, np.nan, c(s)),
        )
        values[name], values[f"{name}_error"] = expected(s), expected.error(s)
    if unified := curves.feldman_cousins:
        values["p_feldman_cousins"], values["p_feldman_cousins_error"] = unified(s), unified.error(s)
    for name, check in result.cross_checks.items():
        values[name] = np.interp(s, check.s, check.density, left=np.nan, right=np.nan)
    outside = np.zeros(len(s), dtype=bool)
    main = curves.cls if result.posterior else curves.expected.get(0)
    for curve, start in ((curves.clsb, -np.inf), (main, 0.0)):
        if curve is not None:
            beyond = (s > curve.measured[1]) & (not result.rises_again)
            outside |= (s >= start) & ((s < curve.measured[0]) | beyond)
    values["extrapolated"] = outside.astype(int)
    return values
