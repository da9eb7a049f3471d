"""curves.npz: the knots of every curve and replica, from which an analysis is rebuilt exactly."""

from __future__ import annotations

import io
import json
import zipfile
from dataclasses import asdict
from typing import Any

import numpy as np

from ..arrays import Floats
from ..results.analysis import Analysis
from ..results.curves.curve import Curve, Curves
from ..results.curves.p_value_curve import PValueCurve
from ..results.diagnostics import Diagnostics
from ..results.fit import FitSummary
from ..results.posterior import Replicated
from ..results.profile import Profile
from ..results.recommended import RecommendedChi2
from ..results.result import CrossCheck, Limit, Points, Result
from .encoding import plain


def pack(analysis: Analysis) -> bytes:
    """Two arrays: all the numbers end to end, and a JSON layout that points into them."""
    # Replicas share their knots, so each array is stored once.
    offsets: dict[bytes, dict[str, list[int]]] = {}
    end = 0

    def refer(value: Any) -> Any:
        nonlocal end
        if not isinstance(value, np.ndarray):
            return plain(value)
        if (content := np.asarray(value, dtype=float).tobytes()) not in offsets:
            offsets[content] = {"__numbers__": [end, end + value.size]}
            end += value.size
        return offsets[content]

    layout = {
        "results": {name: _result_layout(result) for name, result in analysis.items()},
        "title": analysis.title,
        "warnings": analysis.warnings,
        "fit": plain(asdict(analysis.fit)) if analysis.fit else None,
        "toys": plain(analysis.toys),
        "provenance": plain(analysis.provenance),
        "diagnostics": plain(asdict(analysis.diagnostics)),
    }
    text = np.frombuffer(json.dumps(layout, default=refer, check_circular=False).encode(), dtype=np.uint8)
    file = io.BytesIO()
    # As numpy.savez_compressed, whose higher level takes far longer and gains little on these numbers.
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, array in (("layout", text), ("numbers", np.frombuffer(b"".join(offsets)))):
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array)
    return file.getvalue()


def unpack(content: bytes) -> Analysis:
    with np.load(io.BytesIO(content), allow_pickle=False) as file:
        text, numbers = file["layout"].tobytes(), file["numbers"]
    layout = json.loads(
        text, object_hook=lambda item: numbers[slice(*item["__numbers__"])] if "__numbers__" in item else item
    )
    if fit := layout["fit"]:
        layout["fit"] = FitSummary.unpack(fit)
    earlier = not any("recommended" in item for item in layout["results"].values())
    layout["results"] = {name: _result(item) for name, item in layout["results"].items()}
    layout["diagnostics"] = Diagnostics.unpack(layout.get("diagnostics"))
    analysis = Analysis(**layout)
    if earlier and analysis.fit:
        # Earlier versions stored neither the recommended χ² nor the constrained parameters' names.
        for result in analysis.values():
            result.recommended = analysis.main.own_chi2 if result.posterior else None
            result.constrained = analysis.diagnostics.constrained
    return analysis


def _result_layout(result: Result) -> dict[str, Any]:
    return {
        "curves": _curves_layout(result.curves),
        "replicas": [_curves_layout(replica) for replica in result.replicas],
        "inflation": result.inflation,
        "name": result.name,
        "poi": result.poi,
        "warnings": result.warnings,
        "points": {name: asdict(points) for name, points in result.points.items()},
        "cross_checks": {
            name: asdict(check) | {"details": plain(check.details)}
            for name, check in result.cross_checks.items()
        },
        "details": plain(result.details),
        "extrapolates": result.extrapolates,
        "interpolation_error": result.interpolation_error,
        "recommended": result.recommended and _chi2_layout(result.recommended),
        "constrained": result.constrained,
    }


def _chi2_layout(chi2: RecommendedChi2) -> dict[str, Any]:
    return {
        "source": chi2.source,
        "density": chi2.density,
        "curves": [_knots(curve) for curve in (chi2.curves.best, *chi2.curves.replicas)],
        "inflation": chi2.curves.inflation,
        "profile": chi2.profile and asdict(chi2.profile),
    }


def _chi2(item: dict[str, Any]) -> RecommendedChi2:
    best, *replicas = map(_curve, item["curves"])
    curves = Replicated(best, replicas, item["inflation"])
    return RecommendedChi2(item["source"], item["density"], curves, Profile.unpack(item["profile"]))


def _result(item: dict[str, Any]) -> Result:
    rebuilt: dict[str, Any] = {
        "curves": _curves(item["curves"]),
        "replicas": [_curves(replica) for replica in item["replicas"]],
        "points": {name: Points(**points) for name, points in item["points"].items()},
        "cross_checks": {
            name: CrossCheck(**check | {"limits": [Limit(**limit) for limit in check["limits"]]})
            for name, check in item["cross_checks"].items()
        },
        "interpolation_error": {name: _pair(pair) for name, pair in item["interpolation_error"].items()},
        "recommended": _chi2(item["recommended"]) if item.get("recommended") else None,
    }
    return Result(**item | rebuilt)


def _knots(curve: Curve | None) -> dict[str, Any] | None:
    names = ("s", "minus_log", "slope", "lower", "measured")
    return None if curve is None else {name: getattr(curve, name) for name in names}


def _curve(knots: dict[str, Any]) -> Curve:
    measured = tuple(knots["measured"])
    return Curve(knots["s"], knots["minus_log"], knots["slope"], lower=knots["lower"], measured=measured)


def _curves_layout(curves: Curves) -> dict[str, Any]:
    return {
        "clsb": _knots(curves.clsb),
        "cls": _knots(curves.cls),
        "clb": curves.clb,
        "expected": {int(band): _knots(curve) for band, curve in curves.expected.items()},
        "expected_clsb": {int(band): _knots(curve) for band, curve in curves.expected_clsb.items()},
        "p0": curves.p0,
        "course": curves.full_cls and asdict(curves.full_cls),
        "expected_courses": {int(band): asdict(p_values) for band, p_values in curves.full_expected.items()},
        "feldman_cousins": curves.feldman_cousins and asdict(curves.feldman_cousins),
    }


def _curves(item: dict[str, Any]) -> Curves:
    return Curves(
        clsb=item["clsb"] and _curve(item["clsb"]),
        cls=item["cls"] and _curve(item["cls"]),
        clb=item["clb"] and _pair(item["clb"]),
        expected={int(band): _curve(knots) for band, knots in item["expected"].items()},
        expected_clsb={int(band): _curve(knots) for band, knots in item["expected_clsb"].items()},
        p0=item["p0"],
        # Earlier versions wrote none of these.
        full_cls=PValueCurve(**item["course"]) if item.get("course") else None,
        full_expected={
            int(band): PValueCurve(**one) for band, one in item.get("expected_courses", {}).items()
        },
        feldman_cousins=PValueCurve(**item["feldman_cousins"]) if item.get("feldman_cousins") else None,
    )


def _pair(pair: list[Any]) -> tuple[Floats, Floats]:
    return np.asarray(pair[0], dtype=float), np.asarray(pair[1], dtype=float)
