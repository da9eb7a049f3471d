"""Writes a result in other programs' formats."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .. import __version__
from ..errors import InputError, StorageError, available
from ..exports.flavio import as_flavio
from ..exports.hepdata import as_hepdata
from ..exports.tables import as_root, as_text
from ..posteriors.chi2 import chosen_density, require_likelihood
from .derive import derive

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

    The other arguments are for flavio: the `observable` as flavio names it, the measurement's `name`,
    the `density` (φ by default, whose quantiles are the CLs limits), and the observable's value at s = 1.
    """
    formats = [formats] if isinstance(formats, str) else list(formats)
    if unknown := [one for one in formats if one not in FORMATS]:
        raise InputError(f"There is no format '{unknown[0]}'. {available(unknown[0], FORMATS)}")
    if not 0 < unit < float("inf"):
        raise InputError(f"The unit must be above zero, not {unit}.")
    result = derive(source)
    if formats != ["hepdata"]:
        require_likelihood(result, "Only the format hepdata applies. The result")
    if result.posterior is None and formats != ["hepdata"]:
        raise InputError(
            "The result has no observed curve, so it has no χ²; only the format hepdata applies."
        )
    credit = f"Made with cls-derivatives {__version__}."
    files: dict[str, bytes] = {}
    if "text" in formats:
        files["chi2.txt"] = as_text(result)
    if "root" in formats:
        files["chi2.root"] = as_root(result)
    if "flavio" in formats:
        density, posterior = chosen_density(result, density or ("phi" if result.knows("phi") else None))
        observable = observable or result.poi
        description = " ".join([f"The density {density} of {result.poi}.", credit, *result.warnings])
        files["flavio.yml"] = as_flavio(
            posterior, unit, observable, name or f"cls-derivatives {observable}", description
        )
    if "hepdata" in formats:
        files |= {f"hepdata/{file}": content for file, content in as_hepdata(result, credit).items()}
    paths = [Path(folder) / file for file in files]
    try:
        for path, content in zip(paths, files.values(), strict=True):
            path.parent.mkdir(parents=True, exist_ok=True)
            # A table that a full disk cut short would still load.
            partial = path.with_name(path.name + ".part")
            partial.write_bytes(content)
            partial.replace(path)
    except OSError as error:
        raise StorageError(f"Cannot write to {folder}: {error.strerror}.") from None
    return paths
