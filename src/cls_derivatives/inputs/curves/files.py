"""Tells a file's format by its content, and hands it to its reader."""

from __future__ import annotations

import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, available
from ..strict_json import load_json
from ..text import MAX_BYTES, load_yaml_documents, read_text
from .delimited import join_hepdata_blocks, read_delimited
from .documents import read_document
from .table import Table

#: YAML takes far longer to parse than a plain table.
MAX_DOCUMENT_BYTES = 64 * 2**20
_YAML_LINE = re.compile(r"""(?m)^(?:---\s*$|\s*- +[\[{\w-]|[^#\n,;\t]{1,200}:[ \t]*(?:[\[{].*|#.*)?$)""")


def read_tables(path: Path) -> list[Table]:
    """Every table in a file."""
    try:
        with path.open("rb") as file:
            magic = file.read(6)
    except FileNotFoundError:
        raise InputError(f"The file {path} does not exist.") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if magic.startswith(b"root\0"):
        from .root_files import read_root

        return read_root(path)
    if magic.startswith((b"PK\x03\x04", b"\x93NUMPY")):
        tables = read_document(_arrays(path), str(path))
    elif magic.startswith((b"\x1f\x8b", b"\xd0\xcf\x11\xe0", b"%PDF", b"\x89PNG")):
        raise InputError(
            f"{path} is an archive, a workbook or a picture. Unpack it, or save the curve as CSV."
        )
    else:
        tables = _text_tables(read_text(path), path)
    if not tables:
        raise InputError(f"{path} holds no table of numbers.")
    return tables


def select(tables: list[Table], name: str, source: str) -> Table:
    """The table of this name, or at this position from 1."""
    for same in (lambda text: text == name, lambda text: text.lower() == name.lower()):
        found = [t for t in tables if same(t.name)] or [t for t in tables if same(t.name.rsplit("/", 1)[-1])]
        if len(found) == 1:
            return found[0]
    if name.isdecimal() and 1 <= int(name) <= len(tables):
        return tables[int(name) - 1]
    raise InputError(f"{source} has no single table '{name}'. {available(name, names_of(tables))}")


def names_of(tables: list[Table]) -> list[str]:
    return [table.name or str(i + 1) for i, table in enumerate(tables)]


def _arrays(path: Path) -> Any:
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                members = archive.infolist()
            if not all(member.filename.endswith(".npy") for member in members):
                raise InputError(f"{path} is an archive or a workbook. Unpack it, or save the curve as CSV.")
            if sum(member.file_size for member in members) > MAX_BYTES:
                raise InputError(f"{path} unpacks to more than the limit of {MAX_BYTES // 2**20} MB.")
            with np.load(path, allow_pickle=False) as arrays:
                return dict(arrays)
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path} is larger than the limit of {MAX_BYTES // 2**20} MB.")
        with path.open("rb") as file:
            return np.load(file, allow_pickle=False)
    except InputError:
        raise
    except (ValueError, OSError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        cause = (
            "it holds pickled objects, which are never loaded" if "pickle" in str(error) else "it is damaged"
        )
        raise InputError(
            f"Cannot read the NumPy file {path}: {cause}. Save plain arrays of numbers."
        ) from None


def _text_tables(text: str, path: Path) -> list[Table]:
    source, head = str(path), text[:20_000]
    if not text.strip():
        raise InputError(f"{path} is empty.")
    is_json = bool(re.match(r"\s*(\{|\[\s*[\[{])", head))
    rows = len(re.findall(r"(?m)^[ \t\"]*[-+]?\.?\d[^:\n\]]*$", head))
    named = path.suffix.lower() in (".yaml", ".yml", ".json")
    looks_like_yaml = bool(_YAML_LINE.search(head)) and (named or "[" in head or rows < 2)
    if not (is_json or looks_like_yaml or (named and rows < 2)):
        return join_hepdata_blocks(read_delimited(text, source))
    try:
        return _document_tables(text, path, is_json)
    except InputError:
        if is_json or named or rows < 2:
            raise
    return join_hepdata_blocks(read_delimited(text, source))


def _document_tables(text: str, path: Path, is_json: bool, follow: bool = True) -> list[Table]:
    if len(text) > MAX_DOCUMENT_BYTES:
        raise InputError(
            f"{path} is larger than the limit of {MAX_DOCUMENT_BYTES // 2**20} MB for YAML and JSON."
        )
    documents = _json(text, path) if is_json else load_yaml_documents(text, path)
    tables = []
    for document in documents:
        if follow and isinstance(document, dict) and isinstance(document.get("data_file"), str):
            # A HEPData submission names its tables' files, which lie beside it.
            beside = path.parent / Path(document["data_file"]).name
            for table in _document_tables(read_text(beside), beside, False, follow=False):
                table.name = str(document.get("name", ""))
                tables.append(table)
        else:
            tables += read_document(document, str(path))
    if not tables:
        raise InputError(f"{path} holds no table of numbers.")
    return tables


def _json(text: str, path: Path) -> list[Any]:
    try:
        return [load_json(text, path)]
    except InputError:
        raise
    except ValueError:
        pass
    try:
        return [[load_json(line, path) for line in text.splitlines() if line.strip()]]
    except ValueError:
        # YAML's flow style is JSON with fewer quotes, and its parser names the line at fault.
        return load_yaml_documents(text, path)
