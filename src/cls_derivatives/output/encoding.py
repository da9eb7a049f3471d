"""Strict JSON and CSV."""

from __future__ import annotations

import csv
import io
import json
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..arrays import Array


def plain(value: Any) -> Any:
    """In JSON's own types, with None for a number that is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)


def as_json(document: Mapping[str, Any]) -> bytes:
    return (json.dumps(plain(document), indent=1, allow_nan=False) + "\n").encode()


def rows_as_csv(rows: Iterable[Iterable[Any]]) -> bytes:
    """For cells of any kind. A spreadsheet would run text that starts like a formula, so that is quoted."""

    def cell(value: Any) -> str:
        if isinstance(value, str):
            return "'" * value.startswith(("=", "+", "-", "@", "\t", "\r")) + value
        return "" if value is None or math.isnan(value) else f"{value + 0.0:.12g}"

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(cell, row) for row in rows)
    return text.getvalue().encode(errors="replace")


def as_csv(columns: Mapping[str, Array]) -> bytes:
    """NaN is an empty cell. An infinite χ² is `inf`: that s is excluded, which is not the same as unknown."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    row = ",".join(["%.12g"] * len(columns)) + "\n"
    # Adding zero turns -0 into 0.
    numbers = np.column_stack(list(columns.values())) + 0.0
    text.write((row * len(numbers) % tuple(numbers.ravel().tolist())).replace("nan", ""))
    return text.getvalue().encode(errors="replace")
