"""A model's files as text or documents, gzipped or not, and read once while they stay the same."""

from __future__ import annotations

import functools
import gzip
import json
import re
import tempfile
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from ...errors import InputError
from ...inputs.strict_json import load_json
from ...inputs.text import MAX_BYTES, load_yaml, read_text, refuse_comments_in_json

MAX_YAML_BYTES = 16 * 2**20
_KEPT_FILES = 16

Content = TypeVar("Content")


class Document:
    """A dict that stands in for a JSON file. NumPy's arrays count as lists."""

    def __init__(self, content: dict[Any, Any]) -> None:
        try:
            self.text = json.dumps(content, default=lambda item: item.tolist())
        except (AttributeError, TypeError, ValueError, RecursionError) as error:
            raise InputError(f"The dict must hold only what a JSON file could: {error}.") from None

    def __str__(self) -> str:
        return "the dict"


#: What a model is read from.
Source = Path | Document


def once_per_file(read: Callable[[Any], Content]) -> Callable[[Any], Content]:
    """Remembers what `read` gave for a file until the file changes. Callers share the result."""

    @functools.lru_cache(maxsize=_KEPT_FILES)
    def remembered(path: Path, stamp: tuple[int, ...]) -> Content:
        return read(path)

    @functools.wraps(read)
    def reader(path: Source) -> Content:
        if isinstance(path, Document):
            return read(path)
        try:
            status = path.stat()
        except (OSError, ValueError):
            return read(path)
        # Time stamps are coarse: a file written just now can change again and keep its stamp.
        if abs(time.time() - status.st_mtime) < 2:
            return read(path)
        stamp = status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
        return remembered(path, stamp)

    return reader


def text_of(path: Source) -> str:
    if isinstance(path, Document):
        return path.text
    try:
        with path.open("rb") as file:
            magic = file.read(5)
    except OSError:
        magic = b""  # read_text names the cause
    if magic == b"root\0":
        raise InputError(f"{path} is a ROOT file. Give the config or datacard that uses it.")
    text = _unpacked(path) if magic.startswith(b"\x1f\x8b") else read_text(path)
    # Text copied from a web page has no-break spaces.
    return text if _is_braced(text) else text.replace("\xa0", " ")


def _unpacked(path: Path) -> str:
    try:
        with gzip.open(path) as packed:
            raw = packed.read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error):
        raise InputError(f"Cannot unpack {path}: it is damaged or cut short.") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path} unpacks to more than the limit of {MAX_BYTES // 2**20} MB.")
    if raw[257:262] == b"ustar":
        raise InputError(f"{path} is an archive of several files. Unpack it, and give the model's file.")
    with tempfile.TemporaryDirectory() as folder:
        (plain := Path(folder, "unpacked")).write_bytes(raw)
        try:
            return read_text(plain)
        except InputError as error:
            raise InputError(str(error).replace(str(plain), str(path))) from None


def _is_braced(text: str) -> bool:
    return bool(re.match(r"\s*[\[{]", text))


@once_per_file
def document_of(path: Source) -> Any:
    """The content of a JSON or YAML file."""
    text = text_of(path)
    try:
        return load_json(text, str(path))
    except InputError:
        raise
    except ValueError as error:
        fault = f"{path} is not valid JSON: {error}."
    refuse_comments_in_json(text, str(path))
    if len(text) > MAX_YAML_BYTES:
        raise InputError(f"{fault} As YAML, it is larger than the limit of {MAX_YAML_BYTES // 2**20} MB.")
    try:
        return load_yaml(text.replace("\xa0", " "), str(path))
    except InputError:
        if _is_braced(text) and '":' in text:
            raise InputError(fault) from None
        raise
