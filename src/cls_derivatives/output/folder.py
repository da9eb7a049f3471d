"""A result folder: writing it, and reading it back."""

from __future__ import annotations

import json
import os
import zipfile
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..results.analysis import Analysis
from ..results.hypothesis_scan import HypothesisScan
from ..results.result import Result
from .archive import pack, unpack
from .diagnostic_tables import diagnostic_tables
from .document import as_analysis, describe
from .encoding import as_csv
from .files import CHI2_TABLE, FORMAT, checksum, publish
from .report import report
from .scan_folder import TABLE, curves_of, folder_names, limits_csv, scan_of

INDEX, CURVES = "result.json", "curves.npz"


def save(analysis: Analysis | Result, folder: str | Path, *, plots: bool = True) -> None:
    """Writes result.json, a CSV for each result, the curves, the plots and report.html."""
    analysis = as_analysis(analysis)
    write(analysis, describe(analysis), Path(folder), plots=plots)


def write(analysis: Analysis, document: dict[str, Any], folder: Path, *, plots: bool) -> None:
    """`save`, for a caller that has already described the analysis."""
    files = {document["results"][name]["table"]: as_csv(result.table()) for name, result in analysis.items()}
    if document["chi2"]:
        files[CHI2_TABLE] = as_csv(analysis.main.chi2.table(analysis.main.grid()))
    files |= diagnostic_tables(document["diagnostics"])
    if isinstance(analysis, HypothesisScan):
        _save_each(analysis, folder)
        files[TABLE] = limits_csv(analysis)
    files[CURVES] = pack(curves_of(analysis) if isinstance(analysis, HypothesisScan) else analysis)
    captions: dict[str, str] = {}
    if plots:
        # Matplotlib takes a second to import, which `load` should not pay.
        from .plots import analysis_plots
        from .scan_plots import scan_plots

        pictures, captions = (
            scan_plots(analysis) if isinstance(analysis, HypothesisScan) else analysis_plots(analysis)
        )
        files |= pictures
    files["report.html"] = report(document, files, captions)
    publish(folder, INDEX, document, files)


def _save_each(scan: HypothesisScan, folder: Path) -> None:
    if not (scan.folder and scan.folder.resolve() == folder.resolve()):
        for row, name in enumerate(folder_names(scan.places)):
            if scan.table["folder"][row]:
                save(scan.source(row), folder / name, plots=False)


def scan_in(source: Any) -> HypothesisScan | None:
    """The scan that this object or path stands for, if any."""
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        try:
            json.loads((path if path.name == INDEX else path / INDEX).read_bytes())["hypotheses"]
        except (OSError, ValueError, TypeError, KeyError, RecursionError):
            return None
        source = load(path)
    return source if isinstance(source, HypothesisScan) else None


def load(folder: str | Path) -> Analysis:
    """The analysis that `save` wrote to this folder, errors included; a `HypothesisScan` for a scan."""
    path = Path(folder)
    index = path if path.name == INDEX else path / INDEX
    archive = index.with_name(CURVES)
    try:
        document = json.loads(index.read_bytes())
        version = document["format"]
        if version > FORMAT:
            raise InputError(
                f"{index} has format {version}, and this version reads format {FORMAT}. "
                "Upgrade cls-derivatives."
            )
        content = archive.read_bytes()
        if checksum(content) != document["files"][CURVES]:
            raise InputError(f"{archive} is damaged, or belongs to another result than {index}.")
        analysis = unpack(content)
        analysis.provenance = document["provenance"]
        if "hypotheses" in document:
            return scan_of(document["hypotheses"], analysis, index.parent.resolve(), load)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{folder} is no result folder: {error.filename}: {error.strerror}.") from None
    except (ValueError, KeyError, TypeError, zipfile.BadZipFile):
        raise InputError(f"{index} is damaged, or was not written by cls-derivatives.") from None
    return analysis
