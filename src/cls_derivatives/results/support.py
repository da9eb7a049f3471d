"""Warnings for the parts of a derived result that its points cannot support."""

from __future__ import annotations

import numpy as np

from .curves.samples import Samples
from .posterior import Posterior
from .result import Result

_LABELS = {"cls": ("CLs", "φ"), "clsb": ("CLs+b", "δ")}


def support_warnings(result: Result, observed: dict[str, Samples]) -> list[str]:
    warnings = _limits(result)
    kind = "cls" if result.knows("cls") else "clsb"
    if kind in observed:
        warnings += _shape(result.phi if kind == "cls" else result.delta, observed[kind], kind)
    if result.knows("delta"):
        curve = result.delta.curve
        if (
            result.delta.mode <= curve.lower + 1e-6 * (curve.measured[1] - curve.lower)
            and curve(curve.lower) < 0.99
        ):
            warnings.append(
                f"δ is largest at s = {curve.lower:.4g}, where the curve starts. Its true peak lies lower, "
                "so the mode is only an upper bound and χ²_δ is measured from that edge."
            )
        if result.p0 is not None and curve.lower < 0 and result.p0 < 2 * (result.p0_error or 0.0):
            warnings.append("The points do not resolve p0: CLs+b at s = 0 is compatible with 1.")
    return warnings


def _limits(result: Result) -> list[str]:
    warnings = []
    limits = result.limits()
    plain = {(one["estimator"], one["cl"]): one["value"] for one in result.details["interpolated_limits"]}
    names = {id(limit): f"{_LABELS[limit.estimator][0]} at {limit.cl:.0%}" for limit in limits}
    if outside := [names[id(limit)] for limit in limits if limit.extrapolated]:
        warnings.append(f"The limit from {', '.join(outside)} lies outside the points and is extrapolated.")
    for limit in limits:
        crossing = plain.get((limit.estimator, limit.cl))
        if crossing is None or limit.extrapolated or limit.estimator != limits[0].estimator:
            continue
        if abs(limit.value - crossing) > max(0.02 * abs(crossing), 2 * limit.error):
            warnings.append(
                f"The limit from {names[id(limit)]} is {limit.value:.4g} by the fit, but {crossing:.4g} by a "
                "straight line between the nearest points, as a publication may quote it. Look at the plot."
            )
    return warnings


def _shape(posterior: Posterior, points: Samples, kind: str) -> list[str]:
    warnings = []
    curve, (name, density) = posterior.curve, _LABELS[kind]
    low, high = curve.measured
    top = float(curve(curve.lower))
    if (beyond := float(curve(high)) / top) > 0.01:
        warnings.append(
            f"{name} stops at s = {high:.4g}, with {beyond:.1%} of {density} above it. The tail and its χ² "
            "are extrapolated."
        )
    if points.s[0] > 0 and (below := 1 - float(curve(low)) / top) > 0.1:
        warnings.append(
            f"{name} starts at s = {low:.4g}; the {below:.0%} of {density} below it is extrapolated."
        )
    inside = points[(points.s >= low) & (points.s <= high)]
    if len(inside) > 1 and (step := float(np.max(-np.diff(curve(inside.s)))) / top) > 0.3:
        warnings.append(
            f"The grid is coarse: {step:.0%} of {density} lies between two adjacent points, so its shape "
            "there is a guess."
        )
    s = curve.crossing(top * np.linspace(0.95, 0.05, 19))
    if (error := float(np.max(posterior.error(s)) / posterior(posterior.mode))) > 0.15:
        warnings.append(f"The points fix {density} only to {error:.0%} of its peak.")
    rise = inside.value - np.minimum.accumulate(inside.value)
    if inside.error is None and np.mean(rise > 0) < 0.1 and rise.max(initial=0.0) > 0.005:
        warnings.append(
            f"{name} rises by up to {rise.max():.2g} (at s = {inside.s[np.argmax(rise)]:.4g}); the fit "
            f"treats that as noise, but {density} may dip there."
        )
    return warnings
