"""A counting experiment as the paper treats it: independent toys at each s, and plain finite differences."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Array, Floats
from ...errors import InputError
from ..curves.curve import Curve, Curves
from ..result import Points, Result
from .experiment import Counting

#: Fewer toys than this in a tail give no usable error.
_FEWEST = 10
_CHUNK, _REPLICAS = 1_000_000, 100


@dataclass(frozen=True)
class ToyScan:
    """At each s, how many of the toys with signal, and of those without, have at most the observed count."""

    s: Floats
    toys: int
    with_signal: Array
    without_signal: Array
    #: Of all the toys without signal, those with exactly the observed count.
    tied: int

    def raw(self) -> dict[str, Points]:
        """clsb, clb and cls, and their central differences delta, phi and epsilon, with nothing smoothed."""
        clsb, clb = self.with_signal / self.toys, self.without_signal / self.toys
        clsb_variance, clb_variance = clsb * (1 - clsb) / self.toys, clb * (1 - clb) / self.toys
        physical = self.s >= 0
        s, divisor = self.s[physical], np.where(clb > 0, clb, np.nan)[physical]
        cls = clsb[physical] / divisor
        cls_variance = (clsb_variance[physical] + cls**2 * clb_variance[physical]) / divisor**2
        # Row i holds the weight of each point in the derivative at point i.
        everywhere, above_zero = (-np.asarray(np.gradient(np.eye(len(x)), x, axis=0)) for x in (self.s, s))
        delta, delta_variance = -np.gradient(clsb, self.s), everywhere**2 @ clsb_variance
        phi, phi_variance = -np.gradient(cls, s), above_zero**2 @ np.nan_to_num(cls_variance)
        covariance = (everywhere[physical][:, physical] * above_zero) @ np.nan_to_num(
            clsb_variance[physical] / divisor
        )
        below = np.where(delta == 0, np.nan, delta)[physical]
        epsilon = phi / below
        epsilon_variance = (
            phi_variance - 2 * epsilon * covariance + epsilon**2 * delta_variance[physical]
        ) / below**2
        columns = {
            "clsb": (self.s, clsb, clsb_variance),
            "clb": (self.s, clb, clb_variance),
            "cls": (s, cls, cls_variance),
            "delta": (self.s, delta, delta_variance),
            "phi": (s, phi, phi_variance),
            "epsilon": (s, epsilon, epsilon_variance),
        }
        return {name: Points(x, y, np.sqrt(np.maximum(v, 0.0))) for name, (x, y, v) in columns.items()}


def toy_result(experiment: Counting, exact: Curves, toys: int, seed: int, s: ArrayLike | None) -> Result:
    """`exact` only chooses the scan and lends its expected bands."""
    for name, value, least in (("number of toys", toys, 100), ("seed", seed, 0)):
        if not isinstance(value, Integral) or value < least:
            raise InputError(f"The {name} must be a whole number, {least} or more, not {value!r}.")
    random = np.random.default_rng(seed)
    scan = _scan(
        experiment, _default_grid(exact) if s is None else _checked_grid(experiment, s), toys, random
    )

    # CLb does not depend on s, so all the toys without signal serve as the point at zero.
    total, passed = toys * len(scan.s), int(scan.without_signal.sum())
    sizes, counts = np.where(scan.s == 0, total, toys), np.where(scan.s == 0, passed, scan.with_signal)
    usable = np.minimum.accumulate(counts) >= _FEWEST
    if (scan.s[usable] > 0).sum() < 3:
        raise InputError(
            f"Too few of the {toys:,} toys a point have {experiment.observed} events or fewer to give a "
            "curve above s = 0. Ask for more toys, or leave them out to get the exact sums."
        )
    grid, sizes, shares = scan.s[usable], sizes[usable], (counts / sizes)[usable]
    classes = np.array([passed - scan.tied, scan.tied, total - passed]) / total
    notes = []
    resolved = total - passed >= _FEWEST or exact.p0 in (0.0, 1.0)
    if not resolved:
        notes.append(
            "Too few toys reach the observed count: p0 is the exact sum, and 1 - CLb is not resolved."
        )

    def curves(levels: Floats, fewer: float) -> Curves:
        clsb = Curve(grid, -np.log(levels), -np.gradient(levels, grid) / levels)
        clb = (np.array([0.0]), np.array([clsb(0.0)]))
        return replace(
            exact, clsb=clsb, cls=clsb.from_zero(), clb=clb, p0=1 - fewer if resolved else exact.p0
        )

    replicas = []
    for _ in range(_REPLICAS):
        levels = np.maximum(random.binomial(sizes, shares), 0.5) / sizes
        fewer, tied, _ = random.multinomial(total, classes) / total
        levels[grid == 0] = min(max(fewer + tied, 0.5 / total), 1.0)
        replicas.append(curves(levels, float(fewer)))
    details = {"toys_per_point": int(toys), "points": len(scan.s), "seed": int(seed)}
    return Result(
        curves(shares, float(classes[0])), replicas, warnings=notes, points=scan.raw(), details=details
    )


def _scan(experiment: Counting, s: Floats, toys: int, random: np.random.Generator) -> ToyScan:
    def draw(signal: float) -> tuple[int, int]:
        passed = tied = 0
        for start in range(0, toys, _CHUNK):
            size = min(_CHUNK, toys - start)
            mean = experiment.efficiency.draw(size, random) * signal + experiment.background.draw(
                size, random
            )
            counts = random.poisson(np.clip(mean, 0.0, 1e15))
            passed += int((counts <= experiment.observed).sum())
            tied += int((counts == experiment.observed).sum())
        return passed, tied

    with_signal, without = np.array([draw(value) for value in s]), np.array([draw(0.0) for _ in s])
    return ToyScan(s, toys, with_signal[:, 0], without[:, 0], int(without[:, 1].sum()))


def _default_grid(exact: Curves) -> Floats:
    """About 50 even steps over the bulk of δ and φ, and zero."""
    assert exact.clsb is not None and exact.cls is not None
    low = float(np.fmax(exact.clsb.crossing(1 - 1e-4), exact.clsb.lower))
    low = exact.clsb.lower if low - exact.clsb.lower < 0.1 * (exact.clsb.mode - exact.clsb.lower) else low
    high = float(min(exact.cls.crossing(2e-3), 3 * exact.cls.crossing(0.05)))
    step = (high - low) / 50
    negative = np.linspace(low, 0, round(-low / step) + 1)[:-1] if low < 0 else np.zeros(0)
    start = low if low > step else 0.0
    return np.union1d(
        np.r_[negative, 0.0], np.linspace(start, high, max(round((high - start) / step), 20) + 1)
    )


def _checked_grid(experiment: Counting, s: ArrayLike) -> Floats:
    try:
        grid = np.union1d(np.asarray(s, dtype=float), [0.0])
    except (TypeError, ValueError):
        raise InputError("The scan `s` must be a list of numbers.") from None
    if not np.isfinite(grid).all() or grid[0] < experiment.s_min or (grid > 0).sum() < 3 or len(grid) > 2000:
        raise InputError(
            f"The scan `s` needs up to 2,000 finite values, none below s_min = {experiment.s_min:g} "
            "and at least three above zero."
        )
    return grid
