"""Compiles the toy loop in another process while this one imports zfit.

That matters once after each installation; afterwards Numba's cache has the code.
"""

from __future__ import annotations

import contextlib
import hashlib
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..engine import toy_loop
from ..engine.compiled import CompiledEngine
from ..experiment import Experiment
from ..kernel import formula
from ..kernel.likelihood import Channel, Constraints, Likelihood, Parameters
from ..kernel.machine import cache_folder
from ..toys.make.workers import Workers, available_cores
from ..toys.plan import Request, make_plan
from ..toys.scan import Scan


def _marker() -> Path:
    source = Path(toy_loop.__file__)
    installation = f"{source} {source.stat().st_mtime} {toy_loop.SOURCES} {sys.version}"
    return cache_folder() / f"{hashlib.sha256(installation.encode()).hexdigest()}.warm"


@contextlib.contextmanager
def warming_up() -> Iterator[None]:
    if available_cores() < 2 or not sys.executable or _marker().exists():
        yield
        return
    quiet = subprocess.DEVNULL
    with subprocess.Popen(
        [sys.executable, "-m", __name__], stdin=quiet, stdout=quiet, stderr=quiet
    ) as process:
        try:
            yield
        except BaseException:
            process.kill()
            raise


def _count_a_few_toys() -> None:
    parameters = Parameters(["s"], np.zeros(1), np.full(1, -np.inf), np.full(1, np.inf))
    likelihood = Likelihood(
        parameters, [Channel("count", [formula.parameter(0) + 3.0], np.ones(1))], Constraints()
    )
    experiment = Experiment(CompiledEngine(likelihood), likelihood.constraints, [], "frequentist")
    Scan(make_plan(experiment, Request(["R", "Q"]))).run(experiment.engine, 0, 64, Workers(1))


if __name__ == "__main__":
    _count_a_few_toys()
    _marker().touch()
