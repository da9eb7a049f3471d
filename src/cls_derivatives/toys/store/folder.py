"""A folder's toys: only one run writes to them, and they never mix with those of another model."""

from __future__ import annotations

import contextlib
import itertools
import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from ...errors import InputError, StorageError
from ..plan import Plan
from .file import FILE_NAME, ToyFile

_WAYS_OUT = "Choose another folder, or pass --fresh to set those toys aside and start anew."
_DIFFERENCES = {
    "data": "other data",
    "parameters": "other parameters or parameter limits",
    "ensemble": "another ensemble",
    "engine": "another engine",
    "scan": "other statistics or scan settings",
    "model": "another model",
}


class OtherToys(InputError):
    """A folder holds the toys of another run."""


@dataclass(frozen=True)
class Folder:
    """One whose lock is held."""

    path: Path

    def toys(self, fingerprint: dict[str, Any], seed: int, plan: Callable[[], Plan], fresh: bool) -> ToyFile:
        """Those stored here, if they were made for the same thing; or a new file."""
        path, fingerprint = self.path / FILE_NAME, json.loads(json.dumps(fingerprint))
        if fresh or not path.exists():
            new = plan()
            notes = [f"The earlier toys are kept as {_set_aside(path).name}."] if path.exists() else []
            stored = ToyFile.create(path, new, fingerprint)
            stored.warnings += notes
            return stored
        stored = ToyFile.open(path)
        if gap := difference(stored.fingerprint, fingerprint):
            raise OtherToys(f"The toys in {self.path} were made with {gap}. {_WAYS_OUT}")
        if stored.tally.seeds not in ([], [seed]):
            seeds = ", ".join(map(str, stored.tally.seeds))
            raise OtherToys(f"The toys in {self.path} were made with seed {seeds}, not {seed}. {_WAYS_OUT}")
        return stored


@contextlib.contextmanager
def locked(folder: str | Path | Folder | None) -> Iterator[Folder | None]:
    """The system frees the lock when its process ends, however it ends."""
    if folder is None or isinstance(folder, Folder):
        yield folder
        return
    path = Path(folder)
    lock = filelock.FileLock(path / ".lock", blocking=False)
    try:
        path.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"Another run is writing to {path}. Wait for it, or choose another folder."
        ) from None
    except OSError as error:
        raise StorageError(f"Cannot write to {path}: {error.strerror}.") from None
    try:
        yield Folder(path)
    finally:
        lock.release()


def difference(one: dict[str, Any], other: dict[str, Any]) -> str | None:
    """In words, how two fingerprints differ."""
    for key, words in _DIFFERENCES.items():
        a, b = one.get(key, []), other.get(key, [])
        if not (len(a) == len(b) and np.allclose(a, b, rtol=1e-9, atol=1e-5) if key == "model" else a == b):
            return words
    return None


def _set_aside(path: Path) -> Path:
    """Renames a toy file out of the way, never over another."""
    names = (path.with_suffix(f".old{n}{path.suffix}") for n in itertools.count(1))
    return path.rename(next(name for name in names if not name.exists()))
