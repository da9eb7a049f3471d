"""From the published points of a search to its Result."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from ..arrays import Floats
from ..errors import InputError
from ..inputs.curves.scan import Key, PublishedPoints
from .curves.curve import Curve, Curves
from .curves.fit import REPLICAS, Fit, fit_cls, fit_cls_above, fit_clsb, random_shifts
from .curves.plateau import cls_plateau, clsb_plateau
from .curves.samples import Samples, require_falling, tidy, without_outliers
from .result import LEVELS, Points, Result
from .support import support_warnings

_LABELS = {"cls": "CLs", "clsb": "CLs+b", "clb": "CLb"}
_MOST_DRAWN = 2000


def derive_scan(scan: PublishedPoints, source: str, seed: int = 0) -> Result:
    """Fits every curve of the scan. `source` names it in messages."""
    warnings = list(scan.warnings)
    raw = _completed(
        {key: Samples(one.s, one.value, one.error) for key, one in scan.series.items()}, warnings
    )
    observed = {
        kind: _prepared(raw[kind, None], kind, source, warnings) for kind in _LABELS if (kind, None) in raw
    }
    expected = _expected_points(raw, source, warnings)
    if not expected and not observed.keys() & {"cls", "clsb"}:
        raise InputError(f"{source} has neither CLs nor CLs+b; CLb alone gives no limit.")
    normals = random_shifts(seed)
    fits = _fit_observed(observed, expected.get(("cls", 0)), normals, source, warnings)
    for key, points in expected.items():
        try:
            fits[key] = _fit_expected(points, key, normals)
        except InputError as error:
            warnings.append(f"{error} It was left out.")
    if not fits:
        raise InputError(f"{source} has no usable curve. {warnings[-1]}")
    warnings += [text for (_, band), fit in fits.items() if band is None for text in fit.warnings]
    best, *replicas = _assembled(fits, observed.get("clb"))
    result = Result(
        best, replicas, poi=scan.poi, warnings=warnings, extrapolates=True, details=dict(scan.details)
    )
    for kind, points in observed.items():
        shown = points[:: len(points) // _MOST_DRAWN + 1]
        result.points[kind] = Points(shown.s, shown.value, shown.error)
        if kind != "clb":
            curve = fits[kind, None].curves[0]
            (s, gap), (beyond, doubt) = _chord_gap(curve, shown), _tail_gap(curve)
            result.interpolation_error[kind] = np.r_[s, beyond], np.r_[gap, doubt]
    result.details["method"] = {kind: fit.method for (kind, band), fit in fits.items() if band is None}
    result.details["interpolated_limits"] = [
        {"estimator": kind, "cl": cl, "value": value}
        for kind in ("cls", "clsb")
        if kind in observed
        for cl in LEVELS
        if (value := observed[kind].crossing(1 - cl)) is not None
    ]
    result.warnings += support_warnings(result, observed)
    return result


def _chord_gap(curve: Curve, points: Samples) -> tuple[Floats, Floats]:
    """How far straight lines between neighbouring points lie from the curve, in ln CL.

    Only smoothness says what happens between the points, so this is part of a limit's error.
    """
    s = points.s[(points.s >= curve.measured[0]) & (points.s <= curve.measured[1])]
    log_level = curve.log_level(s)
    gap = np.abs(
        np.logaddexp(log_level[:-1], log_level[1:]) - np.log(2) - curve.log_level((s[:-1] + s[1:]) / 2)
    )
    return np.repeat(s, 2)[1:-1], np.repeat(gap, 2)


def _tail_gap(curve: Curve) -> tuple[Floats, Floats]:
    """How far a straight line in probit space, the other plausible tail, lies from the curve's, in ln CL."""
    end = curve.measured[1]
    log_level = min(float(curve.log_level(np.array([end]))[0]), -1e-12)
    z = ndtri_exp(log_level)
    slope = np.exp(float(curve.log_density(np.array([end]))[0]) + z**2 / 2) * np.sqrt(2 * np.pi)
    s = np.maximum(curve.crossing(np.exp(log_level - np.linspace(0.05, 10, 60))), end)
    # Where the other tail is far lower, the limit moves by no more than its distance from the last point.
    gap = np.abs(log_ndtr(z - slope * (s - end)) - curve.log_level(s))
    return s, np.minimum(gap, log_level - curve.log_level(s))


def _completed(raw: dict[Key, Samples], warnings: list[str]) -> dict[Key, Samples]:
    """Any two of CLs, CLs+b and CLb give the third."""
    for kind, label in _LABELS.items():
        if (points := raw.get((kind, None))) is not None:
            wanted = ~(points.s < 0) if kind != "clsb" else np.ones(len(points), dtype=bool)
            # Another curve's row at the same s leaves no gap.
            wanted &= ~np.isin(points.s, points.s[np.isfinite(points.value)])
            missing = np.count_nonzero(wanted & (np.isfinite(points.s) != np.isfinite(points.value)))
            if missing:
                warnings.append(f"{missing} row(s) lack s or {label} and were skipped.")
    cls, clsb, clb = (raw.get((kind, None)) for kind in _LABELS)
    if clb is None:
        return raw
    if cls is None and clsb is not None:
        return raw | {("cls", None): _product(clsb, clb, -1)}
    if clsb is None and cls is not None:
        return raw | {("clsb", None): _product(cls, clb, 1)}
    if cls is not None and clsb is not None and np.array_equal(cls.s, clsb.s):
        gap = np.abs(np.nan_to_num(_product(cls, clb, 1).value - clsb.value, posinf=0.0))
        if np.quantile(gap, 0.8) > 0.02:
            warnings.append(f"CLs × CLb differs from CLs+b by up to {gap.max():.2g}. Is the column 1 - CLb?")
    return raw


def _product(points: Samples, clb: Samples, power: int) -> Samples:
    """CLs+b over CLb, or CLs times CLb."""
    if not np.array_equal(points.s, clb.s, equal_nan=True):
        clb = tidy(clb, "CLb")
        value = np.interp(points.s, clb.s, clb.value, left=np.nan, right=np.nan)
        clb = Samples(points.s, value, None if clb.error is None else np.interp(points.s, clb.s, clb.error))
    divisor = np.where(clb.value > 0, clb.value, np.nan)
    value = points.value * divisor**power
    if points.error is None:
        return Samples(points.s, value)
    own, from_clb = points.error * divisor**power, 0.0 if clb.error is None else value * clb.error / divisor
    # The error of CLs already holds that of CLb, which the product takes out again.
    variance = own**2 + from_clb**2 if power < 0 else np.maximum(own**2 - from_clb**2, own**2 / 4)
    return Samples(points.s, value, np.sqrt(variance))


def _prepared(raw: Samples, kind: str, source: str, warnings: list[str]) -> Samples:
    label = f"{_LABELS[kind]} in {source}"
    if kind == "cls":
        # A digitiser puts the point on the axis a little to either side of it.
        on_axis = np.abs(raw.s) < 0.003 * np.nanmax(raw.s, initial=0.0)
        raw = replace(raw, s=np.where(on_axis & (raw.s < 0) & ~np.any(raw.s == 0), 0.0, raw.s))
        raw = raw[~(raw.s < 0)]
    points = tidy(raw, label)
    if kind == "clb":
        if points.value.min() < 0 or points.value.max() > 1.05:
            raise InputError(
                f"{label} runs from {points.value.min():.4g} to {points.value.max():.4g}, not within 0 to 1."
            )
        return points
    points, dropped = without_outliers(points)
    require_falling(points, label)
    if dropped:
        listed = ", ".join(f"{s:.4g}" for s in sorted(dropped))
        warnings.append(
            f"{_LABELS[kind]} is far off its neighbours at s = {listed}; the fit leaves that out."
        )
    return points


def _expected_points(raw: dict[Key, Samples], source: str, warnings: list[str]) -> dict[Key, Samples]:
    found: dict[Key, Samples] = {}
    for (kind, band), one in raw.items():
        if band is not None and kind != "clb":
            try:
                found[kind, band] = _prepared(one, kind, f"{source}, expected {band:+d}σ,", [])
            except InputError as error:
                warnings.append(f"{error} It was left out.")
    median = found.get(("cls", 0))
    if median is not None and median.s[0] == 0 and abs(median.value[0] - 0.5) < 0.02:
        # hepstats' pvalues(CLs=False) uses the same keys for the expected CLs+b.
        found = {("clsb", band): points for (_, band), points in found.items()}
    for kind, band in [(kind, band) for kind, band in found if band and band > 0 and (kind, -band) in found]:
        high, low = found[kind, band], found[kind, -band]
        # Some call the stronger limit +1σ.
        if np.mean(high.value - np.interp(high.s, low.s, low.value)) < 0:
            found[kind, band], found[kind, -band] = low, high
    return found


def _fit_observed(
    observed: dict[str, Samples],
    median: Samples | None,
    normals: Floats,
    source: str,
    warnings: list[str],
) -> dict[Key, Fit]:
    fits: dict[Key, Fit] = {}
    cls, clsb = observed.get("cls"), observed.get("clsb")
    edge = None
    if clsb is not None:
        length = clsb_plateau(clsb)
        edge = clsb.s[length - 1] if length else None
        rest = clsb[length:]
        start = _clb_at_zero(rest, cls) if cls is not None and edge == 0 else None
        points = rest if start is None else rest.after(0.0, *start)
        fits["clsb", None] = fit = fit_clsb(
            points, normals, f"CLs+b in {source}", rest.s[0] if length else None
        )
        if edge == 0 and abs(fit.curves[0](0.0) - clsb.value[0]) > 0.005:
            warnings.append(
                f"CLs+b = {clsb.value[0]:.3g} at s = 0 comes from a one-sided statistic and was left out. "
                f"δ below s = {rest.s[0]:.4g}, and p0, are extrapolated."
            )
    elif cls is not None and (length := cls_plateau(cls, median)):
        edge = cls.s[length - 1]
    if cls is not None:
        if edge is not None and edge > 0:
            fits["cls", None] = fit_cls_above(cls[cls.s > edge], normals, f"CLs in {source}")
        else:
            fits["cls", None] = fit_cls(cls, normals, f"CLs in {source}")
    if edge is not None and edge > 0:
        first = min(fit.curves[0].measured[0] for fit in fits.values())
        warnings.append(
            f"The curve is one-sided: its plateau up to s = {edge:.4g} says nothing about the likelihood. "
            f"Below s = {first:.4g} it is continued in probit space: the mode and p0 are extrapolated."
        )
    return fits


def _clb_at_zero(clsb: Samples, cls: Samples) -> tuple[float, float] | None:
    """CLs+b at s = 0 is CLb there, which changes slowly and so extrapolates far better. With its error."""
    ratio = np.interp(clsb.s, cls.s, cls.value)
    rows = np.flatnonzero((ratio > 1e-3) & (clsb.value > 0))[: 3 if clsb.error is None else 6]
    if len(rows) < 3 or not np.isin(clsb.s[rows], cls.s).all():
        return None
    x, z = clsb.s[rows] / clsb.s[rows[-1]], ndtri(np.clip(clsb.value[rows] / ratio[rows], 1e-12, 1 - 1e-12))
    value = float(ndtr(np.polyfit(x, z, 1)[-1]))
    return (value, 0.0 if clsb.error is None else float(clsb.error[0])) if value > clsb.value[0] else None


def _fit_expected(points: Samples, key: Key, normals: Floats) -> Fit:
    label = f"The expected ({key[1]:+d}σ) {_LABELS[key[0]]}"
    if key[0] == "clsb":
        return fit_clsb(points[clsb_plateau(points) :], normals, label)
    length = cls_plateau(points)
    return (fit_cls_above if length else fit_cls)(points[length:], normals, label)


def _assembled(fits: dict[Key, Fit], clb: Samples | None) -> list[Curves]:
    def curves(index: int) -> Curves:
        chosen: dict[Key, Curve] = {key: fit.curves[index % len(fit.curves)] for key, fit in fits.items()}
        return Curves(
            clsb=chosen.get(("clsb", None)),
            cls=chosen.get(("cls", None)),
            clb=None
            if clb is None
            else (clb.s[:: len(clb) // _MOST_DRAWN + 1], clb.value[:: len(clb) // _MOST_DRAWN + 1]),
            expected={band: c for (kind, band), c in chosen.items() if band is not None and kind == "cls"},
            expected_clsb={
                band: c for (kind, band), c in chosen.items() if band is not None and kind == "clsb"
            },
        )

    return [curves(index) for index in range(REPLICAS + 1)]
