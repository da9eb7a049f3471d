"""The 91 masses of configs/scan.yaml beside one mass, both to 1%; and the memory of a long scan."""

from __future__ import annotations

import argparse
import sys
import tempfile
from pathlib import Path

from measuring import CONFIGS, RUN, measured

ONE_MASS = ["hypotheses=null", "theory=null", "precision={limit: 0.01, delta: 0.99}"]


def run(out: Path, *overrides: str) -> tuple[float, float]:
    """Wall seconds and peak GB of the whole command."""
    options = [part for override in overrides for part in ("--set", override)]
    command = [sys.executable, *RUN, CONFIGS / "scan.yaml", "--out", out, *options]
    taken = measured(command)
    return taken.wall, taken.memory


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--long", type=int, metavar="N", help="measure the memory of N hypotheses instead")
    size = parser.parse_args().long
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        if size:
            # A hypothesis's memory does not grow with its toys, so a few are enough.
            masses = f"hypotheses.M={{min: 1050, max: 1950, points: {size}}}"
            seconds, memory = run(scratch, masses, "statistics=R", "toys=1500")
            print(f"{size:,} hypotheses: {seconds:.0f} s, {memory:.2f} GB")
            return
        # This one fills the caches.
        run(scratch / "first", *ONE_MASS)
        one, scan = run(scratch / "one", *ONE_MASS), run(scratch / "scan")
    for label, (seconds, memory) in (("One mass", one), ("91 masses and the global p0", scan)):
        print(f"{label}: {seconds:.1f} s, {memory:.2f} GB")
    print(f"Ratio: {scan[0] / one[0]:.1f}")


if __name__ == "__main__":
    main()
