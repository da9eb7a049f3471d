"""Starts a scan, or takes up the one that a folder holds."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

from ..errors import InputError
from .experiment import Experiment
from .planning import Request, make_plan
from .scan import Scan
from .store import FILE_NAME, ToyFile, difference, locked, set_aside

_WAYS_OUT = "Choose another folder, or pass --fresh to set those toys aside and start anew."


@contextlib.contextmanager
def open_scan(
    experiment: Experiment,
    request: Request,
    seed: int,
    folder: Path | None,
    estimator: str,
    fresh: bool = False,
) -> Iterator[Scan]:
    """Holds the folder's lock throughout."""
    if estimator not in ("pooled", "plain"):
        raise InputError(f"The estimator is 'pooled' or 'plain', not '{estimator}'.")
    if folder is None:
        yield Scan(make_plan(experiment, request), None, estimator)
        return
    with locked(folder):
        path = folder / FILE_NAME
        settings = {
            name: list(v) if isinstance(v, list | tuple) else v for name, v in asdict(request).items()
        }
        fingerprint = experiment.fingerprint() | {"scan": settings}
        if fresh or not path.exists():
            plan = make_plan(experiment, request)
            notes = [f"The earlier toys are kept as {set_aside(path).name}."] if path.exists() else []
            stored = ToyFile.create(path, plan, fingerprint)
            stored.warnings += notes
        else:
            stored = ToyFile.open(path)
            if gap := difference(stored.fingerprint, fingerprint):
                raise InputError(f"The toys in {folder} were made with {gap}. {_WAYS_OUT}")
            if stored.tally.seeds not in ([], [seed]):
                seeds = ", ".join(map(str, stored.tally.seeds))
                raise InputError(f"The toys in {folder} were made with seed {seeds}, not {seed}. {_WAYS_OUT}")
        yield Scan(stored.plan, stored, estimator)
