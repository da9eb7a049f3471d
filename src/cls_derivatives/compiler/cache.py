"""Compiled code on disk, for many jobs that share a home. It only saves time, so nothing here is an error."""

from __future__ import annotations

import contextlib
import hashlib
import os
import stat
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import filelock

#: A folder keeps this many of the most recently used files.
CACHED_FILES = 200
#: A job that holds a lock for longer than this has probably been suspended.
_WAIT_SECONDS = 120.0


def cached(description: str, build: Callable[[], bytes]) -> bytes:
    """What `build` gives. The description must hold all that this depends on."""
    name = f"{hashlib.sha256(description.encode()).hexdigest()}.kernel"
    for folder in _folders():
        path = folder / name
        if code := _read(path):
            return code
        if _takes_files(folder):
            with _turn(path):
                return _read(path) or _write(path, build())
    return build()


def _folders() -> Iterator[Path]:
    """The usual one; then, for a home that is missing, full or read-only, a private one on this machine."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111  never raises
    if chosen := os.environ.get("CLS_DERIVATIVES_CACHE"):
        yield Path(chosen)
    elif home.is_absolute():
        yield home / "cls_derivatives"
    try:
        spare = Path(tempfile.gettempdir()) / f"cls_derivatives-{_user()}"
        spare.mkdir(mode=0o700, exist_ok=True)
        facts = spare.lstat()
    except OSError:
        return
    if stat.S_ISDIR(facts.st_mode) and _is_trusted(facts):
        yield spare


def _user() -> int:
    return os.geteuid() if hasattr(os, "geteuid") else 0


def _is_trusted(facts: os.stat_result) -> bool:
    """Whoever can write machine code here can run it as this user."""
    return os.name != "posix" or (facts.st_uid == _user() and not facts.st_mode & 0o022)


def _takes_files(folder: Path) -> bool:
    """Some shares give every file one owner or mode. What is written there would never be run."""
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        with tempfile.TemporaryFile(dir=folder) as file:
            file.write(b"Is there room?")
            return _is_trusted(os.fstat(file.fileno()))
    except OSError:
        return False


@contextlib.contextmanager
def _turn(path: Path) -> Iterator[None]:
    """One job compiles while the others wait. Where locks do not work, each compiles for itself."""
    lock = filelock.FileLock(path.with_suffix(".lock"), timeout=_WAIT_SECONDS)
    with contextlib.suppress(OSError, NotImplementedError):
        lock.acquire()
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            path.with_suffix(".lock").unlink()
        lock.release()


def _checksum(path: Path, code: bytes) -> bytes:
    """With the name, so that a file is of no use under another's."""
    return hashlib.sha256(path.name.encode() + code).digest()


def _read(path: Path) -> bytes | None:
    try:
        with path.open("rb") as file:
            stored = file.read() if _is_trusted(os.fstat(file.fileno())) else b""
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return stored[32:] if _checksum(path, stored[32:]) == stored[:32] else None


def _write(path: Path, code: bytes) -> bytes:
    with contextlib.suppress(OSError):
        with tempfile.NamedTemporaryFile(dir=path.parent, suffix=".kernel", delete=False) as file:
            file.write(_checksum(path, code) + code)
        Path(file.name).replace(path)
        for old in sorted(path.parent.glob("*.kernel"), key=os.path.getmtime)[:-CACHED_FILES]:
            old.unlink()
    return code
