"""`cls-derivatives run` beside RooStats, and its start-up: part of `make benchmark`."""

from __future__ import annotations

import argparse
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import llvmlite.binding as llvm
from measuring import CONFIGS, RUN, SYMMETRIC, as_installed, command_rate, roostats, run, table

from cls_derivatives.toys.store import ToyFile

PEAK = ("roostats_peak.py", 20.0, 4000)
QTILDE = [word for change in (*SYMMETRIC, "statistics=[qtilde]") for word in ("--set", change)]
#: Our arguments, toys for about half a minute, and RooStats' job.
MODELS = {
    "sys.yaml, hybrid, R": ([CONFIGS / "sys.yaml"], 12_000_000, PEAK),
    "The same peak, frequentist, q-tilde": ([CONFIGS / "sys.yaml", *QTILDE], 5_000_000, PEAK),
    "bmumu.yaml, q-tilde": ([CONFIGS / "bmumu.yaml"], 700_000, ("roostats_bmumu.py", 3.5e-10, 600)),
    "two_observables.yaml, q-tilde": (
        [CONFIGS / "two_observables.yaml"],
        2_500_000,
        ("two_observables.py", 8.0, 2000),
    ),
}


def rates(root: str) -> None:
    features = llvm.get_host_cpu_features()
    levels = ["", "x86-64-v3"] if features.get("avx512f") else [""]
    rows = []
    for name, (arguments, toys, job) in MODELS.items():
        ours, peers = [], [roostats(root, *job)[0]]
        for level in levels:
            # Compiling would fall to the short run alone.
            run(*arguments, "--toys", "20000", CLS_DERIVATIVES_CPU=level)
            ours.append(command_rate(arguments, toys, CLS_DERIVATIVES_CPU=level))
            peers.append(roostats(root, *job)[0])
        peer = sum(peers) / len(peers)
        rows.append([name, f"{peer:,.0f}", *(f"{x:,.0f}" for rate in ours for x in (rate, rate / peer))])
    header = ["Model", "RooStats", "Ours", "Ratio", "Ours, AVX2 alone", "Ratio"]
    table("Toys a second on one core, at every s", header[: 2 + 2 * len(levels)], rows)


def start_up(config: Path, cache: str) -> tuple[float, float]:
    """The seconds that importing zfit takes, and all others until the first toy is stored."""
    with tempfile.TemporaryDirectory() as out, tempfile.TemporaryFile("w+") as log:
        command = [sys.executable, "-X", "importtime", *RUN, config, "--toys", "640", "--out", out]
        start, stored = time.perf_counter(), Path(out, "toys.clstoys")
        with subprocess.Popen(
            command, stdout=log, stderr=log, env=as_installed(CLS_DERIVATIVES_CACHE=cache)
        ) as job:
            while not (stored.exists() and any(ToyFile.blocks_in(stored))):
                if job.poll() is not None:
                    sys.exit(f"{config} stored no toys.")
                time.sleep(0.02)
            seconds = time.perf_counter() - start
            job.kill()
        log.seek(0)
        importing = int(re.findall(r"(\d+) \| +zfit$", log.read(), re.MULTILINE)[0]) / 1e6
    return importing, seconds - importing


def start_ups() -> None:
    rows = []
    for name in ("sys.yaml", "two_observables.yaml", "bmumu.yaml"):
        with tempfile.TemporaryDirectory() as cache:
            (_, first), (importing, second) = (start_up(CONFIGS / name, cache) for _ in range(2))
        rows.append([name, *(f"{seconds:.1f} s" for seconds in (importing, first, second))])
    table(
        "Until the first toy is stored",
        ["Model", "Importing zfit", "The rest, first run", "Second run"],
        rows,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--root-python", required=True, help="a Python that can import ROOT")
    rates(parser.parse_args().root_python)
    start_ups()


if __name__ == "__main__":
    main()
