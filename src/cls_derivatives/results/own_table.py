"""Our own CSV tables, which hold the derivatives too and so need no fit."""

from __future__ import annotations

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from ..inputs.curves.table import Table
from .curves.curve import Curve, Curves
from .curves.fit import REPLICAS, random_shifts
from .curves.interpolation import replicate
from .curves.samples import Samples
from .result import Result
from .table import BAND_COLUMNS, COLUMNS

_EXPECTED = {f"cls_{BAND_COLUMNS[band]}": band for band in (0, -2, -1, 1, 2)}


def read_own_table(table: Table, seed: int = 0) -> Result | None:
    """The result that was written to this table; None if it is not one of ours, or has been edited."""
    columns = {column.name: column.values for column in table.columns if not column.fault}
    if not {"s", *COLUMNS} <= columns.keys() or not np.all(np.diff(columns["s"]) > 0):
        return None
    for name in columns.keys() & {"cls", *_EXPECTED}:
        level = columns[name][np.isfinite(columns[name])]
        if np.any(level - np.minimum.accumulate(level) > 0.02) and np.isnan(columns["phi"][-1]):
            raise InputError("CLs rises again in this table, so it gives no upper limit. Load its folder.")
    normals = random_shifts(seed)
    found: dict[str, list[Curve]] = {}
    for name, density in [("clsb", "delta"), ("cls", "phi"), *((name, "") for name in _EXPECTED)]:
        if name in columns and np.count_nonzero(columns[name] > 0) > 0:
            if (curves := _curves(columns, name, density, normals)) is None:
                return None
            found[name] = curves
    if not found:
        return None
    known = np.isfinite(columns["clb"])

    def assembled(index: int) -> Curves:
        chosen = {name: curves[index % len(curves)] for name, curves in found.items()}
        expected = {band: chosen[name] for name, band in _EXPECTED.items() if name in chosen}
        clb = (columns["s"][known], columns["clb"][known]) if known.any() else None
        return Curves(chosen.get("clsb"), chosen.get("cls"), clb, expected)

    count = REPLICAS if any(len(curves) > 1 for curves in found.values()) else 0
    return Result(assembled(0), [assembled(i + 1) for i in range(count)], extrapolates=True)


def _curves(columns: dict[str, Floats], name: str, density: str, normals: Floats) -> list[Curve] | None:
    rows = columns[name] > 0
    error = columns.get(f"{name}_error")
    points = Samples(columns["s"], columns[name], None if error is None else np.nan_to_num(error))[rows]
    if len(points) < 20 or np.any(np.diff(points.value) > 0) or points.value[0] > 1:
        return None
    if density:
        slope = columns[density][rows] / points.value
        fall = np.trapezoid(columns[density][rows], points.s) / (points.value[0] - points.value[-1] or 1.0)
        if not abs(fall - 1) < 0.05:
            return None
    else:
        slope = np.gradient(-np.log(points.value), points.s, edge_order=2)
    curves = replicate(points, slope, np.zeros(len(points)), normals)
    measured = points.s[columns.get("extrapolated", 0 * columns["s"])[rows] == 0]
    for curve in curves if len(measured) else ():
        curve.measured = (float(measured[0]), float(measured[-1]))
    return curves
