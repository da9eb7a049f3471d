"""Our speed beside RooStats, hepstats and pyhf, on the same models in the same run: `make benchmark`.

These are the peers' kind of toy, tested at one s; `command_line` times ours.
Rates on one core are per CPU-second. Each of ours is the median of three tries, and RooStats is timed
before and after them.
"""

from __future__ import annotations

import argparse
import os
import platform
import statistics
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from measuring import CONFIGS, SYMMETRIC, roostats, run, table

from cls_derivatives import Precision
from cls_derivatives.commands.loading import load_model
from cls_derivatives.commands.settings import read_config
from cls_derivatives.fitting.experiment import Experiment
from cls_derivatives.fitting.spec import stream_key
from cls_derivatives.toys.make.workers import Workers, available_cores
from cls_derivatives.toys.plan import Request, make_plan
from cls_derivatives.toys.scan import ToyScan

TWO_BINS = """
poi: mu
ensemble: frequentist
data: {counts: [51, 48]}
components:
  signal: {shape: template, source: {counts: [12, 11]}, factor: mu}
  background: {shape: template, source: {counts: [50, 52]}, bin_errors: {type: poisson, sigma: [3, 7]}}
parameters: {mu: {value: 1}}
"""


def experiment(config: Path, *overrides: str) -> Experiment:
    return load_model(read_config(config, overrides, None)).experiment


def rate(
    make: Callable[[int], object], clock: Callable[[], float] = time.process_time, seconds: float = 2.0
) -> float:
    toys, rates = 64, []
    while len(rates) < 3:
        start = clock()
        make(toys)
        spent = clock() - start
        if spent > seconds / 2:
            rates.append(toys / spent)
        toys = int(toys * min(seconds / spent, 30))
    return statistics.median(rates)


def pooled_rate(model: Experiment, statistic: str, workers: int = 1, **options) -> float:
    """Whole toys: drawn, weighted at every s, fitted and counted."""
    plan = make_plan(model, Request([statistic]))
    return rate(lambda toys: ToyScan(plan).run(model.engine, 1, toys, Workers(workers)), **options)


def plain_rate(model: Experiment, s: float, precise: bool = True) -> float:
    """The peers' kind of toy: drawn at s or at 0, and tested at s alone."""
    spec = model.spec(np.array([0.0, s]), np.array([s]), reweight=False)
    return rate(lambda n: model.engine.toys(spec, stream_key(1), np.arange(n), np.arange(n) % 2, precise))


def hepstats_rate() -> float:
    import zfit
    from hepstats.hypotests.calculators import FrequentistCalculator
    from hepstats.hypotests.parameters import POI

    built = load_model(read_config(CONFIGS / "sys.yaml", SYMMETRIC, None)).built
    calculator = FrequentistCalculator(built.loss, zfit.minimize.Minuit(), ntoysnull=2)
    calculator.get_toys_null(POI(built.poi, 19.0), qtilde=True)
    calculator.ntoysnull, start = 20, time.process_time()
    calculator.get_toys_null(POI(built.poi, 20.0), qtilde=True)
    return 20 / (time.process_time() - start)


def pyhf_rate() -> float:
    import pyhf

    model = pyhf.simplemodels.uncorrelated_background([12, 11], [50, 52], [3, 7])
    start = time.process_time()
    data = [51, 48, *model.config.auxdata]
    pyhf.infer.calculators.ToyCalculator(data, model, ntoys=200, track_progress=False).distributions(1.0)
    return 400 / (time.process_time() - start)


def time_to(model: Experiment, goal: Precision) -> tuple[float, ToyScan]:
    start = time.process_time()
    scan = ToyScan(make_plan(model, Request()))
    scan.run(model.engine, 1, goal, Workers(1))
    return time.process_time() - start, scan


def plain_toys_needed(scan: ToyScan) -> tuple[float, float]:
    """For a 1% limit, and for δ to 1% of its peak by central differences: from binomial errors.

    The limit is granted just two points and the background. δ gets points half an event apart, over
    the range in which it is above 1% of its peak, each with only the toys that it needs.
    """
    result = scan.results()["R"]
    limit = result.limit().value
    clsb, clb = result.clsb(limit), result.clb(limit)
    variance = 0.05**2 * ((1 - clsb) / clsb / 2 + (1 - clb) / clb) / result.phi(limit) ** 2
    s, peak = np.arange(*result.delta.curve.measured, 0.5), result.delta(result.mode)
    level = result.clsb(s[result.delta(s) > 0.01 * peak])
    return 3 * variance / (0.01 * limit) ** 2, float(
        np.sum(2 * level * (1 - level) / (1.0 * 0.01 * peak) ** 2)
    )


def speeds(root: str, scratch: Path) -> float:
    rows, memory = [], {}
    for name, model, job in (
        ("The peak", experiment(CONFIGS / "sys.yaml", *SYMMETRIC), ("roostats_peak.py", 20.0, 4000)),
        ("bmumu.yaml", experiment(CONFIGS / "bmumu.yaml"), ("roostats_bmumu.py", 3.5e-10, 600)),
        (
            "two_observables.yaml",
            experiment(CONFIGS / "two_observables.yaml"),
            ("two_observables.py", 8.0, 2000),
        ),
    ):
        before, memory[name] = roostats(root, *job)
        ours = plain_rate(model, job[1], precise=False)
        rows.append([name, ours, "RooStats", (before + roostats(root, *job)[0]) / 2])
    rows.insert(1, [*rows[0][:2], "hepstats", hepstats_rate()])
    (scratch / "bins.yaml").write_text(TWO_BINS)
    rows.append(["Two bins", plain_rate(experiment(scratch / "bins.yaml"), 1.0), "pyhf", pyhf_rate()])
    table(
        "Frequentist q-tilde toys a second on one core, at one s",
        ["Model", "Ours", "Peer", "Peer's", "Ratio"],
        [
            [name, f"{a:,.0f}", who, f"{b:,.0f}" if b > 10 else f"{b:.2f}", f"{a / b:,.0f}"]
            for name, a, who, b in rows
        ],
    )
    print(f"\nRooStats' peak memory on the peak model: {memory['The peak']:.2f} GB.")
    return rows[0][3]


def times(peer: float, big: int) -> None:
    peak = experiment(CONFIGS / "sys.yaml")
    (to_limit, _), (to_delta, scan) = (
        time_to(peak, goal) for goal in (Precision(0.01, 1.0), Precision(1.0, 0.01))
    )
    rows = [
        [goal, f"{ours:.2f} s", f"{toys / peer:,.0f} s", f"{toys / peer / ours:,.0f}"]
        for goal, ours, toys in zip(
            ("Limit to 1%", "δ to 1% of its peak"), (to_limit, to_delta), plain_toys_needed(scan), strict=True
        )
    ]
    table(
        "Time to a precision, on one core, without start-up",
        ["Goal", "Ours", "RooStats (extrapolated)", "Ratio"],
        rows,
    )
    rows = []
    for label, extra in (("Default", []), *([(f"{big:,} toys", ["--toys", str(big)])] if big else [])):
        toys, size, (_, seconds, _, memory) = run(CONFIGS / "sys.yaml", *extra)
        rows.append(
            [
                label,
                f"{toys:,}",
                f"{seconds:.0f} s",
                f"{seconds * peer:,.0f}",
                f"{memory:.2f} GB",
                f"{size:,.0f} MB",
            ]
        )
    table(
        "Whole runs of sys.yaml",
        ["Run", "Toys", "Wall time", "RooStats toys in that time", "Peak memory", "Toy file"],
        rows,
    )


def growth(scratch: Path) -> None:
    rows = []
    for events in (100, 1000, 10_000, 100_000):
        model = experiment(
            CONFIGS / "sys.yaml",
            "blind=true",
            f"constraints.N_b={{type: gaussian, mean: {events}, sigma: {events**0.5}}}",
        )
        # Long enough for blocks of several toys, as in any real run.
        toys = pooled_rate(model, "R", seconds=max(1.0, events / 1e4))
        rows.append([f"{events:,} events, 4 nuisances", f"{1e6 / toys:,.1f}"])
    costs = {}
    for bins in (2, 8, 30, 300):
        counts = [50] * bins
        text = (
            TWO_BINS.replace("[51, 48]", str(counts))
            .replace("[50, 52]", str(counts))
            .replace("[3, 7]", str([5] * bins))
        )
        (scratch / "bins.yaml").write_text(text.replace("[12, 11]", str(np.linspace(1, 6, bins).tolist())))
        model = experiment(scratch / "bins.yaml", "ensemble=hybrid")
        costs[bins] = 1e6 / pooled_rate(model, "R", seconds=1.0)
        rows.append([f"{bins} bins, {bins} nuisances", f"{costs[bins]:,.1f}"])
    table("Growth with the model (hybrid, R)", ["Model", "µs a toy"], rows)
    print(f"\nA toy of 300 bins costs {costs[300] / costs[30]:.1f} times one of 30 bins.")
    peak, counts = experiment(CONFIGS / "sys.yaml"), [2**n for n in range(available_cores().bit_length())]
    rates = np.median(
        [[pooled_rate(peak, "R", n, clock=time.perf_counter) for n in counts] for _ in range(3)], axis=0
    )
    rows = [
        [str(n), f"{value:,.0f}", f"{value / rates[0]:.2f}"] for n, value in zip(counts, rates, strict=True)
    ]
    table("Growth with cores (sys.yaml, wall time)", ["Cores", "Toys a second", "Gain"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--root-python", required=True, help="a Python that can import ROOT")
    parser.add_argument("--big", type=int, default=0, metavar="N", help="also time a whole run of N toys")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    os.environ["TQDM_DISABLE"] = "1"
    print(f"{platform.machine()}, {available_cores()} cores, Python {platform.python_version()}")
    with tempfile.TemporaryDirectory() as scratch:
        peer = speeds(options.root_python, Path(scratch))
        times(peer, options.big)
        growth(Path(scratch))


if __name__ == "__main__":
    main()
