"""A result folder: writing it, and reading it back."""

from __future__ import annotations

import json
import zipfile
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..posteriors.analysis import Analysis
from ..posteriors.result import Result
from .archive import pack, unpack
from .document import as_analysis, describe
from .encoding import as_csv
from .files import FORMAT, checksum, publish
from .report import report

INDEX, CURVES = "result.json", "curves.npz"


def save(analysis: Analysis | Result, folder: str | Path, *, plots: bool = True) -> None:
    """Writes result.json, a CSV for each result, the curves, the plots and report.html."""
    analysis = as_analysis(analysis)
    write(analysis, describe(analysis), Path(folder), plots=plots)


def write(analysis: Analysis, document: dict[str, Any], folder: Path, *, plots: bool) -> None:
    """`save`, for a caller that has already described the analysis."""
    files = {document["results"][name]["table"]: as_csv(result.table()) for name, result in analysis.items()}
    files[CURVES] = pack(analysis)
    captions: dict[str, str] = {}
    if plots:
        # Matplotlib takes a second to import, which `load` should not pay.
        from .plots import analysis_plots

        pictures, captions = analysis_plots(analysis)
        files |= pictures
    files["report.html"] = report(document, files, captions)
    publish(folder, INDEX, document, files)


def load(folder: str | Path) -> Analysis:
    """The analysis that `save` wrote to this folder, errors included."""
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
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{folder} is no result folder: {error.filename}: {error.strerror}.") from None
    except (ValueError, KeyError, TypeError, zipfile.BadZipFile):
        raise InputError(f"{index} is damaged, or was not written by cls-derivatives.") from None
    return analysis
