"""A scan's limits and χ² map as text, as ROOT objects and as a HEPData submission."""

from __future__ import annotations

import io
from typing import Any

import numpy as np

from ...arrays import Array, Floats
from ...results.chi2_map import Chi2Map
from ...results.hypothesis_scan import BAND_COLUMNS, HypothesisScan
from ...results.places import coordinates, varied
from ..labels import plain_label
from .hepdata import submission, variable
from .tables import root_file

_POINTS = 81
_HEADERS = {"observed": "Observed limit", "observed_to": "Observed upper end of the excluded range"}
_HEADERS |= {c: "Expected limit" + (f" {band:+d} sigma" if band else "") for band, c in BAND_COLUMNS.items()}
_HEADERS |= {"theory": "Theory", "p0": "Local p0", "significance": "Local significance"}


def _heights(scan: HypothesisScan, chi2: Chi2Map) -> tuple[Floats, Floats]:
    """Values of s, and χ² at them with a row a hypothesis."""
    s = chi2.grid(_POINTS, 1.6)
    return s, np.array([chi2.of_row(row, s) for row in range(len(scan.places))])


def _numbers(scan: HypothesisScan) -> dict[str, Array]:
    """The table's numerical columns, and the number of each row."""
    columns = {name: column.astype(float) for name, column in scan.table.items() if column.dtype.kind in "fi"}
    return (
        columns if varied(scan.places) else {"hypothesis": np.arange(len(scan.places), dtype=float)} | columns
    )


def _long(scan: HypothesisScan, chi2: Chi2Map) -> dict[str, Array]:
    """The map with a row for each hypothesis and each s."""
    s, heights = _heights(scan, chi2)
    numbers = _numbers(scan)
    where = {name: np.repeat(numbers[name], len(s)) for name in varied(scan.places) or ["hypothesis"]}
    return where | {"signal": np.tile(s, len(heights)), "chi2": heights.ravel()}


def _meaning(scan: HypothesisScan, chi2: Chi2Map) -> str:
    zero = "from the lowest point of the map" if chi2.anchored else "from the lowest point at each hypothesis"
    return f"chi2 of the hypothesis and the signal, {plain_label(scan.poi)}, {zero}."


def scan_as_text(scan: HypothesisScan, chi2: Chi2Map) -> bytes:
    columns, text = _long(scan, chi2), io.StringIO()
    remarks = [_meaning(scan, chi2), *(f"warning: {note}" for note in scan.warnings), " ".join(columns)]
    header = "\n".join(" ".join(remark.split()) for remark in remarks)
    np.savetxt(text, np.column_stack(list(columns.values())), fmt="%.10g", header=header)
    return text.getvalue().encode()


def scan_as_root(scan: HypothesisScan, chi2: Chi2Map | None) -> bytes:
    """The TTrees `limits` and `table`. With one constant, also a TGraph a column and the TH2D `chi2_map`."""
    import uproot

    numbers, objects = _numbers(scan), {}
    trees = {"limits": numbers} | ({"table": _long(scan, chi2)} if chi2 else {})
    if len(names := varied(scan.places)) == 1:
        order = np.argsort(x := coordinates(scan.places)[:, 0])
        for name in (name for name in _HEADERS if np.isfinite(numbers.get(name, np.nan)).any()):
            rows = order[np.isfinite(numbers[name][order])]
            points = {"x": x[rows], "y": numbers[name][rows]}
            objects[name] = uproot.as_TGraph(points, title=name, xAxisLabel=names[0], yAxisLabel=name)
        if chi2:
            s, heights = _heights(scan, chi2)
            objects["chi2_map"] = heights[order], _edges(x[order]), _edges(s)
    return root_file(objects, trees)


def _edges(centres: Floats) -> Floats:
    middles = (centres[1:] + centres[:-1]) / 2
    return np.r_[2 * centres[0] - middles[0], middles, 2 * centres[-1] - middles[-1]]


def scan_as_hepdata(scan: HypothesisScan, chi2: Chi2Map | None, description: str) -> dict[str, bytes]:
    table, poi = scan.table, plain_label(scan.poi)

    def where(repeats: int) -> list[dict[str, Any]]:
        if names := varied(scan.places):
            return [variable(scan.labels.get(name, name), np.repeat(table[name], repeats)) for name in names]
        values = [{"value": str(place)} for place in scan.places for _ in range(repeats)]
        return [{"header": {"name": "Hypothesis"}, "values": values}]

    text = f"Upper limits on {poi} at 95% CL, and the local background p-value."
    if (excess := scan.largest_excess) and excess["global_p0"] is not None:
        text += f" The largest excess has a global p-value of {excess['global_p0']:.3g} ({excess['method']})."
    limits = [
        variable(header, table[name], table.get(f"{name}_error"))
        for name, header in _HEADERS.items()
        if np.isfinite(table.get(name, np.nan)).any()
    ]
    tables = {"limits": (text, where(1), limits)}
    if chi2:
        columns = _long(scan, chi2)
        independent = [*where(_POINTS), variable(scan.poi, columns["signal"])]
        tables["chi2"] = _meaning(scan, chi2), independent, [variable("chi2", columns["chi2"].round(4))]
    return submission(" ".join([description, *scan.warnings]), tables)
