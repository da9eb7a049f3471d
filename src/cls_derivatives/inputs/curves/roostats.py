"""RooStats' HypoTestInverterResult, and Combine's grids and `limit` trees."""

from __future__ import annotations

import re
from collections import defaultdict
from typing import Any

import numpy as np
import uproot
from scipy.special import log_ndtr, ndtr, ndtri

from ...arrays import Floats
from ...errors import InputError
from .table import Column, Table

GRID_KEY = re.compile(r"HypoTestResult_(mh[^_]+)_([A-Za-z_]\w*?)(-?\d[\d.]*(?:e[-+]?\d+)?)_\d+$")
_BANDS = np.arange(-2, 3)
#: MultiDimFit's deltaNLL where the model cannot be evaluated.
_FAILED = 9990
_BOOKKEEPING = {"limit", "limitErr", "quantileExpected", "mh", "syst", "iToy", "iSeed", "iChannel"}
_BOOKKEEPING |= {"t_cpu", "t_real", "deltaNLL", "nll", "nll0"}
_QUANTILES = np.array([0.025, 0.16, 0.5, 0.84, 0.975])
_EXPECTED = ("expected -2", "expected -1", "expected", "expected +1", "expected +2")


class _Skipped(uproot.model.Model):
    """Stands for RooFit objects that uproot cannot parse, and that hold nothing of the curve."""

    def read_members(self, chunk: Any, cursor: Any, context: Any, file: Any) -> None:
        cursor.move_to(self._cursor.index + self._num_bytes)


def custom_classes() -> dict[str, Any]:
    names = ("RooArgSet", "RooArgList", "RooDataSet")
    return dict(uproot.classes) | {n: type(uproot.model.classname_encode(n), (_Skipped,), {}) for n in names}


def inverter_table(result: Any, name: str) -> Table:
    if result.has_member("fIsTwoSided") and result.member("fIsTwoSided"):
        raise InputError(f"'{name}' is a two-sided (Feldman-Cousins) scan, which has no CLs or CLs+b curve.")
    tests: dict[float, list[Any]] = defaultdict(list)
    for s, test in zip(result.member("fXValues"), result.member("fYObjects"), strict=True):
        tests[float(s)].append(test)
    poi = re.search(r"Result For (\S+)", str(result.member("fTitle")))
    table = Table(_columns(tests), name, poi=poi[1] if poi else None)
    if np.isfinite(stored := float(result.member("fUpperLimit"))):
        table.details["stored_limit"] = {
            "estimator": "cls" if result.member("fUseCLs") else "clsb",
            "cl": float(result.member("fConfidenceLevel")),
            "value": stored,
        }
    return table


def grid_tables(file: Any, keys: list[str]) -> list[Table]:
    """A table for each mass. `keys` carry their cycles: hadd keeps jobs with one name as cycles."""
    masses: dict[tuple[str, str], dict[float, list[Any]]] = defaultdict(lambda: defaultdict(list))
    for key in keys:
        if match := GRID_KEY.search(key.split(";")[0]):
            masses[match[1], match[2]][float(match[3])].append(file[key])
    return [Table(_columns(tests), mass, poi=poi) for (mass, poi), tests in masses.items()]


def _columns(tests: dict[float, list[Any]]) -> list[Column]:
    rows = np.array([_point(group) for group in tests.values()]).reshape(-1, 9)
    return [
        Column("s", np.array(list(tests))),
        Column("CLs+b", rows[:, 0], rows[:, 1]),
        Column("CLb", rows[:, 2], rows[:, 3]),
        *(Column(f"expected {band:+d}" if band else "expected", rows[:, 6 + band]) for band in _BANDS),
    ]


def _point(tests: list[Any]) -> Floats:
    """CLs+b and CLb with their errors, and the five expected CLs, from the jobs at one s."""
    if not tests[0].has_member("fBackgroundIsAlt"):
        raise InputError("The HypoTestResult is too old to say which of its p-values is CLs+b.")
    signal, background = (_hypothesis(tests, is_background) for is_background in (False, True))
    if len(signal[2]) and len(background[2]):
        expected = _expected_from_toys(signal[2], background[2])
    elif signal[1] == background[1] == 0 and 0 < signal[0] < 1 and 0 < background[0] < 1:
        # The asymptotic formulae: the two p-values lie s/σ apart in probit space.
        distance = ndtri(background[0]) - ndtri(signal[0])
        expected = np.exp(log_ndtr(_BANDS - distance) - log_ndtr(_BANDS))
    else:
        expected = np.full(5, np.nan)
    return np.r_[signal[:2], background[:2], expected]


def _hypothesis(tests: list[Any], is_background: bool) -> tuple[float, float, Floats]:
    """The p-value, its error, and the toys' statistics with large meaning background-like."""
    values, errors, sizes, toys, weighted = [], [], [], [np.zeros(0)], False
    for test in tests:
        is_alternate = bool(test.member("fBackgroundIsAlt")) == is_background
        stem = "fAlternatePValue" if is_alternate else "fNullPValue"
        values.append(test.member(stem))
        errors.append(test.member(stem + "Error"))
        sample = test.member("fAltDistr" if is_alternate else "fNullDistr")
        if sample is not None:
            sign = 1 if test.member("fPValueIsRightTail") else -1
            toys.append(sign * np.asarray(sample.member("fSamplingDist"), dtype=float))
            weighted |= len(np.unique(np.asarray(sample.member("fSampleWeights")))) > 1
        sizes.append(1 if sample is None else max(len(toys[-1]), 1))
    share = np.array(sizes) / sum(sizes)
    pooled = toys[0] if weighted else np.concatenate(toys)
    return float(share @ values), float(np.linalg.norm(share * errors)), pooled


def _expected_from_toys(signal: Floats, background: Floats) -> Floats:
    cuts = np.quantile(background, ndtr(-_BANDS), method="lower")[:, None]
    return (signal >= cuts).mean(axis=1) / np.maximum((background >= cuts).mean(axis=1), 1e-300)


def limit_tree_tables(tree: Any, source: str) -> list[Table]:
    """The curve in the tree of --saveGrid or --singlePoint, or the scan of MultiDimFit, for each mass."""
    poi = _scanned(tree, source) if "deltaNLL" in tree else "r"
    names = [n for n in ("limit", "limitErr", "quantileExpected", "mh", "iToy", "deltaNLL", poi) if n in tree]
    branches = {name: tree[name].array(library="np").astype(float) for name in names}
    masses = branches.get("mh", np.zeros(tree.num_entries))
    return [
        _limit_table(
            {name: values[masses == mass] for name, values in branches.items()}, f"mh{mass:g}", poi, source
        )
        for mass in np.unique(masses)
    ]


def _scanned(tree: Any, source: str) -> str:
    """MultiDimFit's parameter: r, or else the one branch of its own that varies."""
    if "r" in tree:
        return "r"
    own = [n for n in tree.keys() if n not in _BOOKKEEPING and not n.startswith("tracked")]  # noqa: SIM118
    varying = [name for name in own if np.ptp(tree[name].array(library="np")) > 0]
    if len(varying) != 1:
        raise InputError(
            f"{source} is a likelihood scan from Combine, but not of one parameter: it varies "
            f"{', '.join(varying[:10]) or 'none'}. Save the parameter and deltaNLL as two columns of a CSV."
        )
    return str(varying[0])


def _limit_table(branches: dict[str, Floats], name: str, poi: str, source: str) -> Table:
    limit, quantile = branches["limit"], branches["quantileExpected"]
    if len(toys := np.unique(branches.get("iToy", []))) > 1:
        raise InputError(f"{source} holds {len(toys)} data sets (branch iToy) and no one curve. Keep one.")
    if "deltaNLL" in branches:
        rows = branches["deltaNLL"] != _FAILED
        columns = [Column(key, branches[key][rows]) for key in (poi, "deltaNLL")]
        return Table(columns, name, holds="nll")
    bands = np.abs(quantile[:, None] - _QUANTILES) < 1e-4
    observed = quantile == -1
    if "r" in branches and len(s := np.unique(branches["r"])) > 1:
        columns = [Column("r", s)]
        labels = ["CLs", *_EXPECTED]
        for label, rows in zip(labels, [observed, *bands.T], strict=True):
            by_r = dict(zip(branches["r"][rows], limit[rows], strict=True))
            columns.append(Column(label, np.array([by_r.get(r, np.nan) for r in s])))
        return Table(columns, name)
    if np.count_nonzero(~observed & ~bands.any(axis=1)) >= 3:
        return _saved_grid(branches, name, source)
    raise InputError(
        f"{source} holds {len(limit)} limits from Combine and no curve. For a grid, run "
        "`combine -M HybridNew --LHCmode LHC-limits --singlePoint R --saveToys --saveHybridResult` or "
        "`combine -M AsymptoticLimits --singlePoint R` at several R, and hadd the files."
    )


def _saved_grid(branches: dict[str, Floats], name: str, source: str) -> Table:
    """--saveGrid writes r and CLs in rising r, then the limit, whose quantile says which curve that was."""
    limit, quantile = branches["limit"], branches["quantileExpected"]
    error = branches.get("limitErr", np.zeros(len(limit)))
    columns: dict[str, Floats] = {}
    bands = np.abs(quantile[:, None] - _QUANTILES) < 1e-4
    # An expected limit lies below the last r of its grid, or has a larger quantile than the CLs there.
    turns = np.r_[False, (np.diff(limit) < 0) | (np.diff(quantile) > 0.01)]
    last = np.r_[np.diff(limit) < 0, True]
    ends = np.flatnonzero((quantile == -1) | (bands.any(axis=1) & turns & last))
    if len(ends) == 0 and len(limit) > 1 and limit[-1] < limit[-2]:
        raise InputError(
            f"{source} is the grid of the expected quantile {quantile[-1]:.3g}, none of the five bands."
        )
    runs = list(zip(np.r_[0, ends[:-1] + 1], ends, strict=True)) if len(ends) else [(0, len(limit))]
    for start, end in runs:
        is_observed = end == len(limit) or quantile[end] == -1
        label = "CLs" if is_observed else f"CLs {_EXPECTED[int(np.argmax(bands[end]))]}"
        columns.setdefault(label, np.full(len(limit), np.nan))[start:end] = quantile[start:end]
    s = np.where(np.isfinite(list(columns.values())).any(axis=0), limit, np.nan)
    return Table([Column("r", s), *(Column(label, values, error) for label, values in columns.items())], name)
