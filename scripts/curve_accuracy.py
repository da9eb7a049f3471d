"""How well `derive` recovers φ from curves whose truth is known. Prints the table in docs/validation.md."""

from __future__ import annotations

import argparse
import warnings
from dataclasses import dataclass

import numpy as np
from scipy import stats

from cls_derivatives import ClsWarning, derive

POINTS, TOYS = 41, 20_000
UNITS = (1e-9, 1.0, 1e3)


@dataclass(frozen=True)
class Truth:
    """CLs+b is the survival function of `likelihood`; CLb is its value at s = 0."""

    likelihood: stats.rv_continuous

    @classmethod
    def count(cls, observed: int, background: float) -> Truth:
        return cls(stats.gamma(observed + 1, loc=-background))

    @property
    def clb(self) -> float:
        return float(self.likelihood.sf(0))

    def limit(self, cl: float = 0.95) -> float:
        return float(self.likelihood.isf((1 - cl) * self.clb))

    def grid(self, points: int = POINTS) -> np.ndarray:
        return np.linspace(0, self.limit(0.999), points)

    def cls(self, s: np.ndarray) -> np.ndarray:
        return self.likelihood.sf(s) / self.clb

    def phi(self, s: np.ndarray) -> np.ndarray:
        return self.likelihood.pdf(s) / self.clb

    def toy_cls(self, s: np.ndarray, rng: np.random.Generator, toys: int = TOYS) -> np.ndarray:
        """With fresh toys for both hypotheses at every point."""
        return rng.binomial(toys, self.likelihood.sf(s)) / rng.binomial(toys, self.clb, len(s))


CASES = {
    "n = 0, b = 0": Truth.count(0, 0.0),
    "n = 0, b = 1": Truth.count(0, 1.0),
    "n = 0, b = 3": Truth.count(0, 3.0),
    "n = 1, b = 0.5": Truth.count(1, 0.5),
    "n = 3, b = 3": Truth.count(3, 3.0),
    "Excess: n = 10, b = 3": Truth.count(10, 3.0),
    "Deficit: n = 2, b = 5": Truth.count(2, 5.0),
    "Gaussian, +2σ": Truth(stats.norm(2.0)),
    "Gaussian, -1σ": Truth(stats.norm(-1.0)),
}


def exact_error(truth: Truth, unit: float = 1.0) -> float:
    """The largest error of φ from exact points, as a share of its peak."""
    s, fine = truth.grid(), truth.grid(801)
    found = derive(s=s * unit, cls=truth.cls(s)).phi(fine * unit) * unit
    return float(np.abs(found - truth.phi(fine)).max() / truth.phi(fine).max())


def noisy_errors(truth: Truth, seed: int) -> tuple[float, float, float]:
    """The rms error of our φ and of central differences, as shares of the peak, and the limit's pull."""
    s, unit = truth.grid(), UNITS[seed % len(UNITS)]
    cls = truth.toy_cls(s, np.random.default_rng(seed))
    result = derive(s=s * unit, cls=cls)
    estimates = result.phi(s * unit) * unit, -np.gradient(cls, s)
    ours, plain = (np.sqrt(np.mean((phi - truth.phi(s)) ** 2)) / truth.phi(s).max() for phi in estimates)
    limit = result.limit()
    return float(ours), float(plain), (limit.value - truth.limit() * unit) / limit.error


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--curves", type=int, default=60, help="noisy curves for each case")
    count = parser.parse_args().curves
    warnings.simplefilter("ignore", ClsWarning)
    print("| Truth | Exact: largest | Toys: median | Toys: worst | Central differences | Limit's pull, rms |")
    print("|---|---|---|---|---|---|")
    for name, truth in CASES.items():
        ours, plain, pulls = np.array([noisy_errors(truth, seed) for seed in range(count)]).T
        exact = max(exact_error(truth, unit) for unit in UNITS)
        print(
            f"| {name} | {exact:.3%} | {np.median(ours):.2%} | {ours.max():.2%} | {np.median(plain):.2%} "
            f"| {np.sqrt(np.mean(pulls**2)):.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
