"""Generates the sample of configs/bmumu.yaml: an invented search for B0 → μμ, with no real data in it."""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np
import uproot

WINDOW = (4900.0, 6000.0)
BDT_EDGES = (0.0, 0.25, 0.5, 0.75, 1.0)
COMBINATORIAL = (65.0, 26.0, 11.0, 6.0)
#: B0 events for a branching fraction of 1e-10, Bs events and misidentified B → hh events.
B0, BS, HH = 4.0, 36.0, 6.0


def double_crystal_ball(x: np.ndarray, mean: float) -> np.ndarray:
    t = (x - mean) / 23.0
    alpha, n = np.where(t < 0, 1.8, 2.0), np.where(t < 0, 1.5, 5.0)
    beyond = np.maximum(np.abs(t) - alpha, 0.0)
    return np.where(beyond > 0, np.exp(-(alpha**2) / 2) * (1 + alpha / n * beyond) ** -n, np.exp(-(t**2) / 2))


def draw(rng: np.random.Generator, expected: float, shape: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    x = np.linspace(*WINDOW, 110_001)
    below = np.cumsum(shape(x))
    return np.interp(rng.random(rng.poisson(expected)), below / below[-1], x)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[1] / "configs/data/bmumu.root")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    rng = np.random.default_rng(options.seed)
    mass, bdt = [], []
    for i, combinatorial in enumerate(COMBINATORIAL):
        # The BDT is flat for two-body B decays, so each bin has a quarter of them.
        parts = [
            draw(rng, B0 / 4, lambda x: double_crystal_ball(x, 5279.6)),
            draw(rng, BS / 4, lambda x: double_crystal_ball(x, 5366.9)),
            draw(rng, HH / 4, lambda x: np.exp(-(((x - 5240.0) / 35.0) ** 2) / 2)),
            draw(rng, combinatorial, lambda x: np.exp(-1.2e-3 * x)),
        ]
        mass.append(np.concatenate(parts))
        bdt.append(rng.uniform(BDT_EDGES[i], BDT_EDGES[i + 1], len(mass[-1])))
    order = rng.permutation(sum(map(len, mass)))
    branches = {"B_M": np.concatenate(mass)[order], "BDT": np.concatenate(bdt)[order]}
    with uproot.recreate(options.out) as file:
        file.mktree("DecayTree", dict.fromkeys(branches, "float64")).extend(branches)
    print(f"Wrote {len(order)} events to {options.out}")


if __name__ == "__main__":
    main()
