"""Starts a scan, or takes up the one that a folder holds."""

from __future__ import annotations

import json
from dataclasses import asdict
from pathlib import Path

from ..errors import InputError
from .experiment import Experiment
from .planning import Request, make_plan
from .scan import Scan
from .store import FILE_NAME, ToyFile, difference, set_aside

_WAYS_OUT = "Choose another folder, or pass --fresh to set those toys aside and start anew."


def open_scan(
    experiment: Experiment, request: Request, seed: int, folder: Path | None, fresh: bool = False
) -> Scan:
    """The caller holds the folder's lock."""
    if folder is None:
        return Scan(make_plan(experiment, request))
    path = folder / FILE_NAME
    # As it will read back, with lists for tuples.
    fingerprint = experiment.fingerprint() | {"scan": json.loads(json.dumps(asdict(request)))}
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
    return Scan(stored.plan, stored)
