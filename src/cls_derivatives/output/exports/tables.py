"""The χ² table, as text and as ROOT objects."""

from __future__ import annotations

import io
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...results.result import Result

DENSITIES = ("delta", "phi")


def as_text(result: Result) -> bytes:
    """Columns that `numpy.loadtxt` reads, with nan where a value is undefined."""
    table = result.table()
    names = [
        "s",
        *(f"chi2_{d}{end}" for d in DENSITIES if result.knows(d) for end in ("", "_error")),
        "extrapolated",
    ]
    remarks = [
        f"s is {result.poi}; chi2 = -2 ln(f / max f), from {result.name}",
        *(f"warning: {text}" for text in result.warnings),
    ]
    header = "\n".join([*(" ".join(remark.split()) for remark in remarks), " ".join(names)])
    text = io.StringIO()
    np.savetxt(text, np.column_stack([table[name] for name in names]), fmt="%.10g", header=header)
    return text.getvalue().encode()


def with_chi2_columns(result: Result) -> dict[str, Array]:
    """Its table, with the recommended χ² and the profile likelihood's."""
    table = result.table()
    return table | (result.chi2.table(table["s"]) | table if result.posterior else {})


def as_root(result: Result) -> bytes:
    """A TGraph for each curve, and a TTree `table` with every column and its error."""
    import uproot

    table: dict[str, Array] = {n: v for n, v in with_chi2_columns(result).items() if np.isfinite(v).any()}
    graphs = {}
    for name, values in table.items():
        if name not in ("s", "extrapolated") and not name.endswith("_error"):
            rows = np.isfinite(values)
            points = {"x": table["s"][rows], "y": values[rows]}
            graphs[name] = uproot.as_TGraph(points, title=name, xAxisLabel=result.poi, yAxisLabel=name)
    return root_file(graphs, {"table": table})


def root_file(objects: dict[str, Any], trees: dict[str, dict[str, Array]]) -> bytes:
    import uproot

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "chi2.root"
        with uproot.recreate(path) as file:
            file.update(objects)
            for name, table in trees.items():
                file.mktree(name, {column: values.dtype for column, values in table.items()}).extend(table)
        return path.read_bytes()
