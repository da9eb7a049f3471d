"""Curves in ROOT files: graphs, histograms, and the results of RooStats and Combine."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import uproot

from ...errors import InputError
from . import roostats
from .table import MAX_ROWS, Column, Table

_MAX_OBJECTS = 2000
_GRAPHS = ("TGraph", "TGraphErrors", "TGraphAsymmErrors")


def read_root(path: Path) -> list[Table]:
    try:
        # An open file, because uproot reads a colon in a name as the start of an object's path.
        with path.open("rb") as stream, uproot.open(stream, custom_classes=roostats.custom_classes()) as file:
            return _tables(file, str(path))
    except InputError:
        raise
    except Exception as error:  # uproot has no one class of error for a damaged file
        reason = str(error).strip().split("\n")[0][:120] or type(error).__name__
        raise InputError(
            f"Cannot read the ROOT file {path}; it may be damaged or cut short ({reason})."
        ) from None


def _tables(file: Any, source: str) -> list[Table]:
    cycles = file.classnames()
    # Without a cycle, uproot gives the newest.
    classes = {key.rsplit(";", 1)[0]: kind for key, kind in cycles.items()}
    tables = roostats.grid_tables(
        file, [key for key, kind in cycles.items() if kind.endswith("::HypoTestResult")]
    )
    tables += [
        roostats.inverter_table(file[key], key)
        for key, kind in classes.items()
        if kind == "RooStats::HypoTestInverterResult"
    ]
    if tables:
        return tables
    if classes.get("limit") == "TTree" and "quantileExpected" in file["limit"]:
        if file["limit"].num_entries > MAX_ROWS:
            raise InputError(f"{source} has more rows than the limit of {MAX_ROWS:,}.")
        return roostats.limit_tree_tables(file["limit"], source)
    drawn = [key for key, kind in classes.items() if kind in _GRAPHS or kind.startswith("TH1")]
    if len(drawn) > _MAX_OBJECTS:
        raise InputError(f"{source} has more graphs and histograms than the limit of {_MAX_OBJECTS}.")
    if not drawn:
        found = ", ".join(f"{key} ({kind})" for key, kind in list(classes.items())[:10]) or "nothing"
        raise InputError(f"{source} has no TGraph, TH1, RooStats result or Combine grid. It holds {found}.")
    return [(_graph if classes[key] in _GRAPHS else _histogram)(file[key], key) for key in drawn]


def _label(drawn: Any, key: str, frame: Any) -> tuple[str, str]:
    """The names of s and of the values, from the key, the title and the axes."""
    title, *axes = str(drawn.member("fTitle")).split(";")
    if frame is not None and not axes:
        axes = [str(frame.member(axis).member("fTitle")) for axis in ("fXaxis", "fYaxis")]
    x, y = [*axes, "", ""][:2]
    name = key.rsplit("/", 1)[-1]
    return x, " ".join(dict.fromkeys(text for text in (name, y, title) if text))


def _graph(graph: Any, key: str) -> Table:
    x, y = (np.asarray(graph.member(name), dtype=float) for name in ("fX", "fY"))
    sides = [
        np.asarray(graph.member(n), dtype=float) for n in ("fEY", "fEYlow", "fEYhigh") if graph.has_member(n)
    ]
    poi, name = _label(graph, key, graph.member("fHistogram", none_if_missing=True))
    error = np.mean(sides, axis=0) if sides else None
    return Table([Column("s", x), Column(name, y, error)], key, poi=poi or None, details={"format": "ROOT"})


def _histogram(histogram: Any, key: str) -> Table:
    values, errors = histogram.values().astype(float), histogram.errors()
    # ROOT's default errors, √content or the content itself after one weighted fill, mean nothing here.
    default = np.allclose(errors**2, np.abs(values), rtol=1e-4) or np.allclose(
        errors, np.abs(values), rtol=1e-4
    )
    poi, name = _label(histogram, key, histogram)
    columns = [Column("s", histogram.axis().centers()), Column(name, values, None if default else errors)]
    return Table(columns, key, poi=poi or None, details={"format": "ROOT"})
