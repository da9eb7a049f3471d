"""The toys of a run on disk, written as they are made."""

from __future__ import annotations

import errno
import os
import time
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from ... import __version__
from ...arrays import Array
from ...errors import InputError, StorageError
from ...likelihood import POI
from ..make import Block, Span, Tally
from ..plan import Plan
from .records import Reader, Record, encode, write

FILE_NAME = "toys.clstoys"
_SYNC_SECONDS = 5.0
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class ToyFile:
    """A plan, the fingerprint of what it was made for, and the blocks so far.

    `context` is what the tables and plots need beside the toys; `target` is the total that the
    current round of toys is heading for.
    """

    def __init__(self, path: Path, plan: Plan, fingerprint: dict[str, Any]) -> None:
        self.path, self.plan, self.fingerprint = path, plan, fingerprint
        self.tally, self.target = Tally(), 0
        self.context: dict[str, Any] = {}
        self.warnings: list[str] = []
        self._end, self._synced = 0, time.monotonic()

    @classmethod
    def create(
        cls, path: Path, plan: Plan, fingerprint: dict[str, Any], records: Iterable[Record] = ()
    ) -> ToyFile:
        facts, arrays = plan.pack()
        head = Record(
            {"kind": "plan", "version": __version__, "fingerprint": fingerprint, "plan": facts}, arrays
        )
        stored = cls(path, plan, fingerprint)
        stored._end = write(path, map(stored._absorb, chain([head], records)))
        return stored

    @classmethod
    def open(cls, path: Path) -> ToyFile:
        reader = Reader(path)
        records = iter(reader)
        head = next(records, None)
        if head is None or head.facts.get("kind") != "plan":
            raise InputError(
                f"The start of {path} is damaged, so its toys cannot be used. Start anew with --fresh."
            )
        try:
            stored = cls(path, Plan.unpack(head.facts["plan"], head.arrays), head.facts["fingerprint"])
            for record in records:
                stored._absorb(record)
        except (KeyError, TypeError, IndexError) as error:
            raise InputError(f"{path} is not a valid toy file: it lacks {error}.") from None
        stored._end = reader.end
        if reader.lost:
            stored.warnings.append(
                f"{path.name} was cut short or damaged ({reader.lost:,} bytes unreadable). "
                f"Its {stored.tally.total:,} intact toys are used."
            )
        return stored

    @staticmethod
    def fingerprint_in(path: Path) -> dict[str, Any] | None:
        """Without reading the toys. None if there is no such file, or its start is damaged."""
        head = next(iter(Reader(path)), None) if path.is_file() else None
        return head.facts.get("fingerprint") if head else None

    @staticmethod
    def blocks_in(path: Path) -> Iterator[Record]:
        return (record for record in Reader(path) if record.facts.get("kind") == "block")

    def toys(self) -> dict[str, Array]:
        """Every toy's seed, generating s, status, best fit and R."""
        parts = [
            {"seed": np.full(len(record.arrays["toy status"]), record.facts["seed"])}
            | {name[4:]: array for name, array in record.arrays.items() if name.startswith("toy ")}
            for record in self.blocks_in(self.path)
        ]
        columns = {
            name: np.concatenate([part[name] for part in parts]) for name in (parts[0] if parts else ())
        }
        return columns | ({"s": self.plan.spec.truth[columns["point"], POI]} if parts else {})

    def add(self, block: Block) -> None:
        arrays = {f"sum {name}": a for name, a in block.sums.items()}
        arrays |= {f"toy {name}": a for name, a in block.toys.items()}
        self._append(Record({"kind": "block", **block.span._asdict()}, arrays))

    def set_target(self, total: int) -> None:
        self._append(Record({"kind": "target", "total": total}, {}))

    def set_context(self, context: dict[str, Any]) -> None:
        self._append(Record({"kind": "context", "context": context}, {}))

    def _absorb(self, record: Record) -> Record:
        facts = record.facts
        if facts["kind"] == "block":
            span = Span(*(facts[name] for name in Span._fields))
            sums = {name[4:]: array for name, array in record.arrays.items() if name.startswith("sum ")}
            self.tally.add(Block(span, sums, {}))
        elif facts["kind"] == "target":
            self.target = facts["total"]
        elif facts["kind"] == "context":
            self.context = facts["context"]
        return record

    def _append(self, record: Record) -> None:
        try:
            with self.path.open("r+b") as file:
                # Drops the torn end that a killed run or a full disk leaves.
                file.truncate(self._end)
                file.seek(self._end)
                file.write(encode(record))
                file.flush()
                if time.monotonic() > self._synced + _SYNC_SECONDS:
                    os.fsync(file.fileno())
                    self._synced = time.monotonic()
                self._end = file.tell()
        except OSError as error:
            remedy = "make room" if error.errno in _FULL else "make the file writable"
            raise StorageError(
                f"Cannot write to {self.path}: {error.strerror}. The {self.tally.total:,} toys made so far "
                f"are kept; {remedy} and run the same command again to go on."
            ) from None
        self._absorb(record)
