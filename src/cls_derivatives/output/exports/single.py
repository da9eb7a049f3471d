"""What the exports of one result hold."""

from __future__ import annotations

import numpy as np

from ...results.chi2 import for_global_fit
from ...results.ranges import Range
from ...results.result import Limit, Result
from ...results.table import BAND_COLUMNS
from .formats import Columns, HepDataTable, RootObjects, variable, words

_HEADERS = {"clsb": "CLs+b", "clb": "CLb", "cls": "CLs", "cls_expected": "CLs expected"}
_HEADERS |= {f"cls_{column}": f"CLs expected {n:+d} sigma" for n, column in BAND_COLUMNS.items() if n}
_DERIVED = ("delta", "phi", "epsilon", "chi2_delta", "chi2_phi", "p_feldman_cousins", "extrapolated")
_FOR_FITS = ("chi2", "chi2_profile")


class ResultExport:
    def __init__(self, result: Result) -> None:
        self._result = result

    def text(self) -> tuple[str, Columns, list[str]]:
        result = for_global_fit(self._result)
        chi2 = [f"chi2_{d}{end}" for d in ("delta", "phi") if result.knows(d) for end in ("", "_error")]
        table = result.table()
        columns = {name: table[name] for name in ("s", *chi2, "extrapolated")}
        return f"s is {result.poi}; chi2 = -2 ln(f / max f), from {result.name}", columns, result.warnings

    def root(self) -> RootObjects:
        """A TGraph for each curve, and a TTree `table` with every column and its error."""
        table = self._table()
        curves = [name for name in table if name not in ("s", "extrapolated") and not name.endswith("_error")]
        return RootObjects(
            {"table": table}, {name: table[name] for name in curves}, table["s"], self._result.poi, {}
        )

    def hepdata(self) -> dict[str, HepDataTable]:
        result, table, poi = self._result, self._table(), self._result.poi
        # A combination has no confidence levels: its curves are shares of the posterior.
        levels = {"cls": "Share of the posterior above"} if result.is_combination else _HEADERS
        curves = [
            variable(header, table[name], table.get(f"{name}_error"))
            for name, header in (levels | {name: name for name in _DERIVED + _FOR_FITS}).items()
            if name in table
        ]
        limits = result.limits() + result.expected_limits()
        values, errors = [one.value for one in limits], [one.error for one in limits]
        tables = {
            "curves": (
                "Confidence levels, the derivatives delta = -dCLs+b/ds and phi = -dCLs/ds, "
                "epsilon = phi/delta, and -2 ln(f / max f) of each. chi2 is the one for global fits.",
                [variable(poi, table["s"])],
                curves,
            ),
            "limits": (
                "Upper limits.",
                [words("Limit", [f"{limit.estimator}, {_level(limit)}" for limit in limits])],
                [variable(f"Upper limit on {poi}", values, errors)],
            ),
            "excluded": _ranges("Ranges excluded by CLs.", result.exclusions(), poi),
            "intervals": _ranges("Feldman-Cousins intervals.", result.confidence_intervals(), poi),
        }
        return {name: (text, x, y) for name, (text, x, y) in tables.items() if x[0]["values"]}

    def _table(self) -> Columns:
        """The columns that hold any value, with the recommended χ² and the profile likelihood's."""
        result, table = self._result, self._result.table()
        table = table | (result.chi2.table(table["s"]) | table if result.posterior else {})
        return {name: values for name, values in table.items() if np.isfinite(values).any()}


def _level(found: Limit | Range) -> str:
    return f"{found.cl * 100:g}%, " + (
        "observed" if found.band is None else f"expected {found.band:+d} sigma"
    )


def _ranges(text: str, ranges: list[Range], poi: str) -> HepDataTable:
    # None, an open end, becomes NaN and is written as a dash.
    ends = (
        np.array([[r.low, r.low_error, r.high, r.high_error] for r in ranges], dtype=float).reshape(-1, 4).T
    )
    labels = [words("Range", [_level(one) for one in ranges])]
    return text, labels, [variable(f"Lowest {poi}", *ends[:2]), variable(f"Highest {poi}", *ends[2:])]
