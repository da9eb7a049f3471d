"""A scan's folder: its table, its part of result.json, and a folder for each hypothesis."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, StorageError
from ..results.analysis import Analysis
from ..results.hypothesis_scan import BAND_COLUMNS, HypothesisScan
from ..results.places import Place
from .encoding import as_json, rows_as_csv
from .files import file_stems

TABLE = "limits.csv"
#: Written before the first toy, so that a scan that was killed can be merged too.
LIST = "hypotheses.json"
_TEXTS = ("name", "folder", "problem")
_RESERVED = (
    *_TEXTS,
    *BAND_COLUMNS.values(),
    "observed",
    "p0",
    "q0",
    "significance",
    "toys",
    "theory",
    "mode",
)


def folder_names(places: Sequence[Place]) -> list[str]:
    """Within the scan's folder. Also refuses hypotheses that could not make a table."""
    if taken := [name for name in places[0].values if name.removesuffix("_error") in _RESERVED]:
        raise InputError(f"hypotheses: the name '{taken[0]}' is needed for a column; rename that constant.")
    spelt = [place.name or str(place).replace(".", "p") for place in places]
    if twice := [text for text, count in Counter(spelt).items() if count > 1]:
        raise InputError(f"The hypothesis {twice[0]} is given twice.")
    return [f"hypotheses/{stem}" for stem in file_stems(spelt).values()]


def described(scan: HypothesisScan) -> dict[str, Any]:
    return {
        "parameters": scan.parameters,
        "table": TABLE,
        "poi": scan.poi,
        "statistic": scan.statistic,
        "labels": scan.labels,
        "largest_excess": scan.largest_excess,
        "excluded": scan.excluded(),
        "expected_excluded": scan.excluded("expected"),
        "places": [asdict(place) for place in scan.places],
        "columns": scan.table,
    }


def scan_of(
    entry: dict[str, Any], stored: Analysis, folder: Path, load: Callable[[Path], Analysis]
) -> HypothesisScan:
    """From `described`, and the archive of `curves_of`."""
    places = [Place(**place) for place in entry["places"]]
    names, texts = folder_names(places), (*_TEXTS, *entry["parameters"])
    return HypothesisScan(
        title=stored.title,
        warnings=stored.warnings,
        toys=stored.toys,
        provenance=stored.provenance,
        places=places,
        table={k: np.array(v, dtype=None if k in texts else float) for k, v in entry["columns"].items()},
        **{key: entry[key] for key in ("poi", "labels", "statistic", "largest_excess")},
        curves=[stored.get(str(row)) for row in range(len(places))],
        source=lambda row: load(folder / names[row]),
        folder=folder,
    )


def curves_of(scan: HypothesisScan) -> Analysis:
    curves = {str(row): result for row, result in enumerate(scan.curves) if result}
    return Analysis(curves, scan.title, scan.warnings, None, scan.toys, scan.provenance)


def limits_csv(scan: HypothesisScan) -> bytes:
    return rows_as_csv([scan.table, *zip(*scan.table.values(), strict=True)])


def write_list(folder: Path, places: Sequence[Place], facts: dict[str, Any]) -> None:
    partial = folder / f".{LIST}.part"
    try:
        partial.write_bytes(as_json({"places": [asdict(place) for place in places]} | facts))
        partial.replace(folder / LIST)
    except OSError as error:
        raise StorageError(f"Cannot write to {folder}: {error.strerror}.") from None


def read_list(folder: Path) -> tuple[list[Place], dict[str, Any]]:
    """The places, and the labels, title and provenance."""
    try:
        listed = json.loads((folder / LIST).read_bytes())
        places = [Place(**place) for place in listed["places"]]
        folder_names(places)
        return places, {key: listed[key] for key in ("labels", "title", "provenance")}
    except OSError as error:
        raise InputError(f"{folder} holds no scan's toys: {LIST}: {error.strerror}.") from None
    except (ValueError, KeyError, TypeError, IndexError, AttributeError):
        raise InputError(f"{folder / LIST} is damaged. Run the scan's command again to rewrite it.") from None
