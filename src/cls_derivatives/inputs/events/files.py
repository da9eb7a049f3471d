"""Finding ROOT files, and the trees and histograms in them."""

from __future__ import annotations

import contextlib
import glob
import hashlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import uproot

from ...errors import InputError, available

_CLASSES = {"tree": r"TTree|TNtupleD?|ROOT::(Experimental::)?RNTuple", "histogram": r"TH1[CSILFD]"}
_CLASSES |= {f"{n}D histogram": f"TH{n}[CSILFD]" for n in (2, 3)}
_MOST_OPEN = 16


def find(patterns: list[str], folder: Path) -> list[Path]:
    """The files that paths and glob patterns name. Every pattern must match, and no file twice."""
    found: list[Path] = []
    for pattern in patterns:
        if "://" in pattern:
            raise InputError(f"{pattern} is not a local file. Copy it, or give its path on a mounted disk.")
        path = folder / Path(pattern).expanduser()
        wild = glob.glob(str(Path(pattern).expanduser()), root_dir=folder, recursive=True)  # noqa: PTH207
        matches = [path] if path.exists() else sorted(folder / match for match in wild)
        if not matches:
            beside = sorted(file.name for file in path.parent.glob("*.root"))
            raise InputError(f"There is no file {path}. {available(path.name, beside)}")
        found += [match.resolve() for match in matches]
    if len(set(found)) < len(found):
        twice = next(path for path in found if found.count(path) > 1)
        raise InputError(f"{twice} is listed twice, so its events would count twice.")
    return found


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def record(provenance: dict[str, Any], paths: list[Path]) -> None:
    files = provenance["files"]
    known = {file["path"] for file in files}
    files += [{"path": str(path), "sha256": checksum(path)} for path in paths if str(path) not in known]


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Any]:
    """A ROOT file. Whatever goes wrong in decoding it is reported as that file's fault."""
    with _decoding(path), _open(path) as file:
        yield file


class OpenFiles:
    """Keeps the last few files open and listed, as one may give thousands of histograms."""

    def __init__(self) -> None:
        self._files: dict[Path, tuple[Any, dict[str, str]]] = {}

    @contextlib.contextmanager
    def picked(self, path: Path, name: str, kind: str) -> Iterator[Any]:
        with _decoding(path):
            if path not in self._files:
                if len(self._files) == _MOST_OPEN:
                    self._files.pop(next(iter(self._files)))[0].close()
                file = _open(path)
                self._files[path] = file, file.classnames(cycle=False)
            file, classes = self._files[path]
            yield pick(file, path, name, kind, classes)

    def close(self) -> None:
        while self._files:
            self._files.popitem()[1][0].close()


def _open(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            if file.read(4) != b"root":
                raise InputError(f"{path} is not a ROOT file.")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    # Plain reads: a memory map would count the whole file as resident memory.
    handler = uproot.source.file.MultithreadedFileSource
    return uproot.open({path: None}, array_cache=None, handler=handler, use_threads=False)


@contextlib.contextmanager
def _decoding(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        reason = (str(error).strip().splitlines() or [type(error).__name__])[0]
        raise InputError(f"Cannot read {path}; it may be truncated or damaged ({reason:.150}).") from error


def pick(file: Any, path: Path, name: str | None, kind: str, classes: dict[str, str] | None = None) -> Any:
    """The tree or histogram of this name, or the only one. `classes` is the file's list, if known."""
    classes = classes or file.classnames(cycle=False)
    bare = (name or "").strip("/").partition(";")[0]
    if name and re.fullmatch(_CLASSES[kind], classes.get(bare, "")):
        return file[name.strip("/")]
    names = [key for key, class_ in classes.items() if re.fullmatch(_CLASSES[kind], class_)]
    if name is None and len(names) == 1:
        return file[names[0]]
    if name is None and names:
        raise InputError(f"{path} has several trees: choose one with 'tree'. {available('', names)}")
    if bare in classes:
        raise InputError(f"'{name}' in {path} is a {classes[bare]}, not a {kind}. {available(bare, names)}")
    others = "" if names else f" It holds: {', '.join(f'{k} ({c})' for k, c in list(classes.items())[:10])}."
    wanted = f"{kind} '{name}'" if name else kind
    raise InputError(f"{path} has no {wanted}. {available(bare, names)}{others if classes else ''}")
