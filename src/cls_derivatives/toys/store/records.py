"""The layout of a toy file: a title line, then records that each carry their own checksum.

A record is MARK, its length and CRC-32 (little-endian, 8 and 4 bytes), one line of JSON, and the
raw arrays that the JSON lists. Records are only ever appended, so damage costs only what it hits.
"""

from __future__ import annotations

import json
import math
import os
import struct
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from ...arrays import Array
from ...errors import InputError, StorageError

#: Format 1 differs only in lacking some of the plan's entries.
FORMAT = 2
_TITLE = b"cls_derivatives toys, format "
TITLE = _TITLE + b"%d\n" % FORMAT
MARK = b"\x89TOY"
MAX_RECORD = 1 << 28
_PREFIX = struct.Struct("<4sQI")
_TYPES = ("<f8", "<f4", "<i8", "<u2", "|u1")


class Record(NamedTuple):
    facts: dict[str, Any]
    arrays: dict[str, Array]


def encode(record: Record) -> bytes:
    arrays = {name: np.asarray(a, dtype=a.dtype.newbyteorder("<")) for name, a in record.arrays.items()}
    listing = [[name, a.dtype.str, a.shape] for name, a in arrays.items()]
    body = b"".join(
        [
            json.dumps(record.facts | {"arrays": listing}).encode(),
            b"\n",
            *(a.tobytes() for a in arrays.values()),
        ]
    )
    return _PREFIX.pack(MARK, len(body), zlib.crc32(body)) + body


def write(path: Path, records: Iterable[Record]) -> int:
    """A new file, which appears whole or not at all. Returns its size."""
    partial = path.with_suffix(".partial")
    try:
        with partial.open("wb") as file:
            file.write(TITLE)
            file.writelines(map(encode, records))
            file.flush()
            os.fsync(file.fileno())
        return partial.replace(path).stat().st_size
    except OSError as error:
        raise StorageError(f"Cannot write {path}: {error.strerror}.") from None
    finally:
        partial.unlink(missing_ok=True)


class Reader:
    """Yields the intact records. Then `end` is where the last one ends, and `lost` the bytes skipped."""

    def __init__(self, path: Path) -> None:
        self.path, self.end, self.lost = path, 0, 0

    def __iter__(self) -> Iterator[Record]:
        try:
            with self.path.open("rb") as file:
                yield from self._records(file)
        except OSError as error:
            raise InputError(f"Cannot read {self.path}: {error.strerror}.") from None

    def _records(self, file: BinaryIO) -> Iterator[Record]:
        title = file.readline(64)
        if not any((_TITLE + b"%d\n" % known).startswith(title) for known in range(1, FORMAT + 1)):
            if not title.startswith(_TITLE):
                raise InputError(f"{self.path} is not a toy file.")
            version = title[len(_TITLE) :].decode("ascii", "replace").strip()
            raise InputError(
                f"{self.path} has format {version}; this version reads up to {FORMAT}. Please upgrade."
            )
        self.end, self.lost, size = file.tell(), 0, self.path.stat().st_size
        while (start := file.tell()) < size:
            record = _decode(file, size - start)
            if record is None:
                _seek_mark(file, start + 1)
                self.lost += file.tell() - start
            else:
                self.end = file.tell()
                yield record


def _decode(file: BinaryIO, left: int) -> Record | None:
    try:
        mark, length, checksum = _PREFIX.unpack(file.read(_PREFIX.size))
        if (
            mark != MARK
            or length > min(left, MAX_RECORD)
            or zlib.crc32(body := file.read(length)) != checksum
        ):
            return None
        at = body.index(b"\n") + 1
        facts, arrays = json.loads(body[:at]), {}
        for name, kind, shape in facts.pop("arrays"):
            if kind not in _TYPES:
                return None
            arrays[name] = np.frombuffer(body, kind, math.prod(shape), at).reshape(shape)
            at += arrays[name].nbytes
    except (struct.error, ValueError, KeyError, TypeError, AttributeError, RecursionError):
        return None
    return Record(facts, arrays)


def _seek_mark(file: BinaryIO, position: int) -> None:
    while True:
        file.seek(position)
        chunk = file.read(1 << 20)
        if (found := chunk.find(MARK)) >= 0 or len(chunk) < 1 << 20:
            file.seek(position + (found if found >= 0 else len(chunk)))
            return
        position += len(chunk) - len(MARK)
