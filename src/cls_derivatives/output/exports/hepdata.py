"""A HEPData submission with the curves and the limits."""

from __future__ import annotations

from typing import Any

import numpy as np
import yaml

from ...results.ranges import Range
from ...results.result import Limit, Result
from .tables import with_chi2_columns

_HEADERS = {"clsb": "CLs+b", "clb": "CLb", "cls": "CLs"} | {
    f"cls_expected{key}": f"CLs expected{band}"
    for key, band in {
        "": "",
        "_m2": " -2 sigma",
        "_m1": " -1 sigma",
        "_p1": " +1 sigma",
        "_p2": " +2 sigma",
    }.items()
}
_DERIVED = ("delta", "phi", "epsilon", "chi2_delta", "chi2_phi", "p_feldman_cousins", "extrapolated")
_FOR_FITS = ("chi2", "chi2_profile")


def as_hepdata(result: Result, description: str) -> dict[str, bytes]:
    """The files of the submission, by name."""
    table = with_chi2_columns(result)
    # A combination has no confidence levels: its curves are shares of the posterior.
    levels = {"cls": "Share of the posterior above"} if result.is_combination else _HEADERS
    curves = [
        variable(header, table[name], table.get(f"{name}_error"))
        for name, header in (levels | {name: name for name in _DERIVED + _FOR_FITS}).items()
        if name in table and np.isfinite(table[name]).any()
    ]
    limits = result.limits() + result.expected_limits()
    labels = [f"{limit.estimator}, {_level(limit)}" for limit in limits]
    tables = {
        "curves": (
            "Confidence levels, the derivatives delta = -dCLs+b/ds and phi = -dCLs/ds, epsilon = phi/delta, "
            "and -2 ln(f / max f) of each. chi2 is the one for global fits.",
            variable(result.poi, table["s"]),
            curves,
        ),
        "limits": (
            "Upper limits.",
            {"header": {"name": "Limit"}, "values": [{"value": label} for label in labels]},
            [
                variable(
                    f"Upper limit on {result.poi}",
                    [one.value for one in limits],
                    [one.error for one in limits],
                )
            ],
        ),
        "excluded": _ranges("Ranges excluded by CLs.", result.exclusions(), result.poi),
        "intervals": _ranges("Feldman-Cousins intervals.", result.confidence_intervals(), result.poi),
    }
    filled = {name: (text, [x], y) for name, (text, x, y) in tables.items() if x["values"]}
    return submission(" ".join([description, *result.warnings]), filled)


def submission(comment: str, tables: dict[str, tuple[str, list[Any], list[Any]]]) -> dict[str, bytes]:
    """`tables` holds each one's description, and its independent and dependent variables."""
    files, entries = {}, [{"comment": comment}]
    for name, (text, independent, dependent) in tables.items():
        files[f"{name}.yaml"] = _dump(
            [{"independent_variables": independent, "dependent_variables": dependent}]
        )
        keywords = [{"name": "phrases", "values": ["Limit"]}]
        entry: dict[str, Any] = {"name": name.title(), "description": text, "keywords": keywords}
        entries.append(entry | {"data_file": f"{name}.yaml"})
    return files | {"submission.yaml": _dump(entries)}


def _level(found: Limit | Range) -> str:
    return f"{found.cl * 100:g}%, " + (
        "observed" if found.band is None else f"expected {found.band:+d} sigma"
    )


def _ranges(text: str, ranges: list[Range], poi: str) -> tuple[str, dict[str, Any], list[dict[str, Any]]]:
    # None, an open end, becomes NaN and is written as a dash.
    ends = (
        np.array([[r.low, r.low_error, r.high, r.high_error] for r in ranges], dtype=float).reshape(-1, 4).T
    )
    labels = {"header": {"name": "Range"}, "values": [{"value": _level(one)} for one in ranges]}
    return text, labels, [variable(f"Lowest {poi}", *ends[:2]), variable(f"Highest {poi}", *ends[2:])]


def variable(name: str, values: Any, errors: Any = None) -> dict[str, Any]:
    entries: list[dict[str, Any]] = []
    for i, value in enumerate(values):
        entries.append({"value": float(f"{value:.12g}") if np.isfinite(value) else "-"})
        # HEPData rejects errors of zero.
        if errors is not None and np.isfinite(value) and 0 < errors[i] < np.inf:
            entries[-1]["errors"] = [{"symerror": float(f"{errors[i]:.3g}"), "label": "numerical"}]
    return {"header": {"name": name}, "values": entries}


def _dump(documents: list[Any]) -> bytes:
    dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
    return yaml.dump_all(documents, Dumper=dumper, default_flow_style=None, sort_keys=False).encode()
