"""Writes a result in other programs' formats."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .. import __version__
from ..errors import InputError, available
from ..output.exports.flavio import as_flavio
from ..output.exports.hepdata import as_hepdata
from ..output.exports.scans import scan_as_hepdata, scan_as_root, scan_as_text
from ..output.exports.tables import as_root, as_text
from ..output.files import write_files
from ..output.folder import scan_in
from ..results.chi2 import chosen_density, for_global_fit, require_likelihood
from ..results.hypothesis_scan import HypothesisScan
from .derive import derive, whole_run

FORMATS = ("text", "root", "flavio", "hepdata")


def export(
    source: Any,
    folder: str | Path,
    formats: str | Sequence[str] = FORMATS,
    *,
    observable: str | None = None,
    name: str | None = None,
    density: str | None = None,
    unit: float = 1.0,
) -> list[Path]:
    """Writes chi2.txt, chi2.root, flavio.yml and hepdata/ for a result, or for anything `derive` takes.

    chi2.txt and flavio.yml hold the recommended χ², unless the source is one named statistic of a run.
    The other arguments are for flavio: the `observable` as flavio names it, the measurement's `name`,
    the `density` (φ by default, whose quantiles are the CLs limits), and the observable's value at s = 1.
    A scan gives its limits and its χ² map, from δ by default, in every format but flavio's.
    """
    formats = [formats] if isinstance(formats, str) else list(formats)
    if unknown := [one for one in formats if one not in FORMATS]:
        raise InputError(f"There is no format '{unknown[0]}'. {available(unknown[0], FORMATS)}")
    if not 0 < unit < float("inf"):
        raise InputError(f"The unit must be above zero, not {unit}.")
    credit = f"Made with cls-derivatives {__version__}."
    if scan := scan_in(source):
        return write_files(Path(folder), _of_scan(scan, formats, density, credit))
    result = derive(whole_run(source))
    if formats != ["hepdata"]:
        require_likelihood(result, "Only the format hepdata applies. The result")
    if result.posterior is None and formats != ["hepdata"]:
        raise InputError(
            "The result has no observed curve, so it has no χ²; only the format hepdata applies."
        )
    files: dict[str, bytes] = {}
    if "text" in formats:
        files["chi2.txt"] = as_text(for_global_fit(result))
    if "root" in formats:
        files["chi2.root"] = as_root(result)
    if "flavio" in formats:
        fitted = for_global_fit(result, density)
        density, posterior = chosen_density(fitted, density or ("phi" if fitted.knows("phi") else None))
        observable = observable or result.poi
        description = " ".join(
            [f"The density {density} of {result.poi}, from {fitted.name}.", credit, *fitted.warnings]
        )
        files["flavio.yml"] = as_flavio(
            posterior, unit, observable, name or f"cls-derivatives {observable}", description
        )
    if "hepdata" in formats:
        files |= {f"hepdata/{file}": content for file, content in as_hepdata(result, credit).items()}
    return write_files(Path(folder), files)


def _of_scan(scan: HypothesisScan, formats: list[str], density: str | None, credit: str) -> dict[str, bytes]:
    if "flavio" in formats and set(formats) != set(FORMATS):
        raise InputError("flavio takes one hypothesis at a time: export one of the scan's folders.")
    # A blind scan still has its expected limits.
    chi2 = scan.chi2_map(density) if any(scan.curves) or formats == ["text"] else None
    files = {"chi2.txt": scan_as_text(scan, chi2)} if chi2 and "text" in formats else {}
    if "root" in formats:
        files["chi2.root"] = scan_as_root(scan, chi2)
    if "hepdata" in formats:
        files |= {f"hepdata/{file}": text for file, text in scan_as_hepdata(scan, chi2, credit).items()}
    return files
