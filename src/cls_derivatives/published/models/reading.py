"""Tells the formats apart by content, and hands a file to its reader."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from ...errors import InputError
from . import simplified
from .binned import BinnedModel
from .combine import read_datacard
from .patches import patched_workspace
from .sources import document_of, once_per_file, text_of
from .workspace import read_workspace

Kind = Literal["config", "workspace", "datacard", "simplified"]

_NAMES = {
    "workspace": "pyhf workspace",
    "datacard": "Combine datacard",
    "simplified": "simplified likelihood",
}
_DATACARD_LINE = re.compile(r"(?mi)^[ \t]*(?:[ijk]max[ \t]+[\d*]|(?:rate|observation)[ \t]+[-+.]?\d)")
_CONFIG_KEYS = ("components", "model", "observable", "observables")
_WORKSPACE_KEYS = ("measurements", "observations")


def kind_of(path: str | Path) -> Kind:
    """What a file holds. Whatever is no published model counts as a config, whose reader checks it."""
    return _kind_of(Path(path))


@once_per_file
def _kind_of(path: Path) -> Kind:
    text = text_of(path)
    try:
        document = document_of(path)
    except InputError:
        keys = (*_WORKSPACE_KEYS, *simplified.OWN_KEYS, '"samples"')
        if not _DATACARD_LINE.search(text) and any(key in text for key in keys):
            raise
        document = None
    if isinstance(document, dict):
        if any(key in document for key in _CONFIG_KEYS):
            return "config"
        if any(key in document for key in _WORKSPACE_KEYS) or isinstance(document.get("channels"), list):
            return "workspace"
        if any(key in document for key in simplified.OWN_KEYS):
            return "simplified"
    first = document[0] if isinstance(document, list) and document else document
    if isinstance(first, dict) and ("patches" in first or "op" in first):
        raise InputError(
            f"{path} holds patches. Give the workspace as the model, and this file with --patch."
        )
    return "datacard" if not isinstance(document, dict) and _DATACARD_LINE.search(text) else "config"


def read_model(
    path: str | Path,
    patches: Sequence[str | Path] = (),
    patch_name: str | None = None,
    measurement: str | None = None,
    mass: float | None = None,
) -> BinnedModel:
    """Reads a published model.

    For a pyhf workspace, `patches` are files of JSON patches, applied in order; one may be a patch set, from
    which `patch_name` picks. `measurement` defaults to the first. `mass` is a datacard's $MASS.
    """
    path, kind = Path(path), kind_of(path)
    if kind == "config":
        raise InputError(f"{path} is not a pyhf workspace, a Combine datacard or a simplified likelihood.")
    files = [Path(patches)] if isinstance(patches, str | Path) else [Path(patch) for patch in patches]
    for option, value, owner in (
        ("--patch", files or None, "workspace"),
        ("--patch-name", patch_name, "workspace"),
        ("--measurement", measurement, "workspace"),
        ("--mass", mass, "datacard"),
    ):
        if value is not None and kind != owner:
            raise InputError(f"{option} applies to a {_NAMES[owner]}, but {path} is a {_NAMES[kind]}.")
    if kind == "datacard":
        return read_datacard(path, mass)
    try:
        if kind == "simplified":
            return simplified.read_simplified(document_of(path), path)
        return read_workspace(*patched_workspace(path, files, patch_name, measurement), path)
    except OverflowError:
        raise InputError(f"{path} holds a number that is too large.") from None
