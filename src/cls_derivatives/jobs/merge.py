"""Pools the toys of independent jobs."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from ..arrays import Array
from ..errors import InputError
from ..output.folder import save
from ..posteriors.analysis import Analysis
from ..search import Outline
from ..toys.scan import Scan
from ..toys.statistics import UNIFIED
from ..toys.store import FILE_NAME, Record, ToyFile, difference, locked


def merge(
    folders: Sequence[str | Path],
    out: str | Path | None = None,
    *,
    write: Callable[[Analysis, Path], Any] = save,
) -> Analysis:
    """The result of all the folders' toys together. One folder alone has its tables and plots remade.

    With `out`, the pooled toys are stored there too, and `write` puts the tables and plots beside them.
    """
    paths = [
        _toy_file(Path(folder)) for folder in ([folders] if isinstance(folders, str | Path) else folders)
    ]
    if not paths:
        raise InputError("There is nothing to merge: name at least one folder.")
    with locked(out or None):
        first, scan = _pooled(paths, Path(out) if out else None)
        others = [own for path in paths if (own := path.parent / UNIFIED / FILE_NAME).is_file()]
        unified = _pooled(others, Path(out) / UNIFIED if out else None)[1] if others else None
        analysis = Outline.unpack(first.context).analysis(scan, unified=unified)
        if out:
            write(analysis, Path(out))
    return analysis


def stored_toys(folder: str | Path) -> dict[str, Array]:
    """A folder's toys as columns: `seed`, `point`, `s`, `status`, `best_fit` and `R`."""
    return ToyFile.open(_toy_file(Path(folder))).toys()


def _toy_file(folder: Path) -> Path:
    path = folder if folder.is_file() else folder / FILE_NAME
    if not path.is_file():
        raise InputError(
            f"{folder} has no {FILE_NAME}." if folder.is_dir() else f"The folder {folder} does not exist."
        )
    return path


def _pooled(paths: list[Path], out: Path | None) -> tuple[ToyFile, Scan]:
    first, scan = _pool(paths)
    if out:
        out.mkdir(exist_ok=True)
        _store(paths, first, scan, out / FILE_NAME)
    return first, scan


def _pool(paths: list[Path]) -> tuple[ToyFile, Scan]:
    first = ToyFile.open(paths[0])
    scan = Scan(first.plan)
    owners: dict[int, Path] = {}
    for stored in itertools.chain([first], map(ToyFile.open, paths[1:])):
        gap = difference(first.fingerprint, stored.fingerprint)
        if gap or not first.plan.matches(stored.plan):
            raise InputError(
                f"{stored.path} and {first.path} cannot be pooled: one was made with "
                f"{gap or 'other scan points, perhaps by another version'}."
            )
        for seed in stored.tally.seeds:
            if seed in owners:
                raise InputError(
                    f"{owners[seed]} and {stored.path} both hold toys of seed {seed}, which are the same "
                    "toys. Give every job its own --seed."
                )
            owners[seed] = stored.path
        scan.tally.include(stored.tally)
        scan.warnings += stored.warnings
    return first, scan


def _store(paths: list[Path], first: ToyFile, scan: Scan, target: Path) -> None:
    if target.exists():
        if len(paths) == 1 and target.samefile(paths[0]):
            return
        earlier = ToyFile.open(target)
        if difference(earlier.fingerprint, first.fingerprint) or not scan.tally.holds(earlier.tally):
            raise InputError(
                f"{target.parent} has toys that this merge would replace. Choose another folder."
            )
    blocks = (block for path in paths for block in ToyFile.blocks_in(path))
    context = Record({"kind": "context", "context": first.context}, {})
    written = ToyFile.create(target, first.plan, first.fingerprint, itertools.chain([context], blocks))
    # A job that is still running may have added toys since it was first read.
    scan.tally = written.tally
