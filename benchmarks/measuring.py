"""What the benchmarks share: running a command, and printing a table."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).resolve().parent
CONFIGS = HERE.parent / "configs"
#: The peak of sys.yaml as RooStats is given it.
SYMMETRIC = ["constraints.N_b={type: gaussian, mean: 30, sigma: 5}", "ensemble=frequentist"]
RUN = ["-m", "cls_derivatives", "run"]


class Measured(NamedTuple):
    output: str
    wall: float
    cpu: float
    #: The peak, in GB.
    memory: float


def as_installed(**variables: str) -> dict[str, str]:
    """The environment, in which Python keeps its bytecode as after `pip install`."""
    return {
        name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"
    } | variables


def measured(command: list[str | Path], **variables: str) -> Measured:
    # A child's peak memory starts at its parent's, so the command gets a small parent.
    watcher = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True);"
        "used = resource.getrusage(resource.RUSAGE_CHILDREN); print(sum(used[:2]), used.ru_maxrss)"
    )
    start, command = time.perf_counter(), [sys.executable, "-c", watcher, *map(str, command)]
    done = subprocess.run(command, capture_output=True, text=True, env=as_installed(**variables))
    if done.returncode:
        sys.exit(f"{command[3:]} failed:\n{done.stderr}")
    output, _, last = done.stdout.rstrip().rpartition("\n")
    cpu, memory = map(float, last.split())
    return Measured(
        output, time.perf_counter() - start, cpu, memory / (1e9 if sys.platform == "darwin" else 1e6)
    )


def run(*arguments: str | Path, **variables: str) -> tuple[int, float, Measured]:
    """`cls-derivatives run`: the toys that it made, the size of their file in MB, and what it took."""
    with tempfile.TemporaryDirectory() as out:
        taken = measured([sys.executable, *RUN, *arguments, "--out", out], **variables)
        toys = json.loads(Path(out, "result.json").read_text())["toys"]["total"]
        return toys, Path(out, "toys.clstoys").stat().st_size / 1e6, taken


def command_rate(arguments: list[str | Path], toys: int, **variables: str) -> float:
    """With one worker: the extra toys over the extra CPU time between a short run and a long one."""
    (few, _, short), (many, _, long) = (
        run(*arguments, "--workers", "1", "--toys", str(size), **variables) for size in (toys // 10, toys)
    )
    return (many - few) / (long.cpu - short.cpu)


def roostats(python: str, script: str, s: float, toys: int) -> tuple[float, float]:
    """Toys a CPU-second, and the peak memory."""
    taken = measured([python, HERE / script, "--toys", str(toys), "--at", str(s)])
    return json.loads(taken.output)["toys_per_cpu_second"], taken.memory


def table(title: str, header: list[str], rows: list[list[str]]) -> None:
    lines = ("| " + " | ".join(row) + " |" for row in [header, ["---"] * len(header), *rows])
    print(f"\n### {title}\n", *lines, sep="\n", flush=True)
