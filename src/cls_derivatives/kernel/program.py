"""The functions that the toy engine calls, written out for one likelihood."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable

from . import formula as f
from .assembly import Module
from .derivative import Differentiator
from .formula import WEIGHT, ZERO, Formula
from .likelihood import FLOOR, Channel, Likelihood, poisson_term


def write_program(likelihood: Likelihood) -> str:
    """LLVM text with these functions, for P parameters:

    fit         the NLL, its P derivatives, and the lower half of its P × P curvature
    value       the NLL, and -ln of the density with which toys are generated
    means       the channels' totals, the measurements' means, the totals' derivatives with respect to s
    density<c>  two rows: channel c's expectation, and its derivative with respect to s
    slopes<c>   1 + P rows: that expectation and all its derivatives

    The curvature is Gauss and Newton's: products of first derivatives. It is exact for yields,
    and never negative.
    """
    size = len(likelihood.parameters.names)
    terms = _Terms()
    module = Module()
    for c, channel in enumerate(likelihood.channels):
        terms.add_channel(c, channel)
        expected = channel.expected
        rows = [expected, *(terms.slope(expected, i) for i in range(size))]
        module.add(f"density{c}", rows=rows[:2])
        module.add(f"slopes{c}", rows=rows)
    measurements = likelihood.constraints.measurements
    for measurement in measurements:
        terms.add_penalty(measurement.term, measurement.mean if measurement.offsets is None else None)
    generating = terms.nll
    for term in likelihood.constraints.fixed:
        terms.add_penalty(term, None)
    numbers = {0: terms.nll} | {1 + i: terms.gradient[i] for i in range(size)}
    numbers |= {1 + size + i * size + j: value for (i, j), value in terms.curvature.items()}
    module.add("fit", numbers)
    module.add("value", {0: terms.nll, 1: generating})
    means = [channel.total or ZERO for channel in likelihood.channels]
    means += [m.mean for m in measurements] + [terms.differentiate(total).get(0, ZERO) for total in means]
    module.add("means", dict(enumerate(means)))
    return str(module)


class _Terms:
    def __init__(self) -> None:
        self.differentiate = Differentiator()
        self.nll = ZERO
        self.gradient: dict[int, Formula] = defaultdict(lambda: ZERO)
        self.curvature: dict[tuple[int, int], Formula] = defaultdict(lambda: ZERO)

    def slope(self, expected: Formula | list[Formula], i: int) -> Formula | list[Formula]:
        if isinstance(expected, list):
            return [self.differentiate(part).get(i, ZERO) for part in expected]
        return self.differentiate(expected).get(i, ZERO)

    def add_channel(self, c: int, channel: Channel) -> None:
        expected = channel.expected
        if isinstance(expected, list):
            for b, mean in enumerate(expected):
                self._add_bins(mean, f.count(c, b), lambda term: term)
        elif channel.total is None:
            self._add_bins(expected, WEIGHT, lambda term: f.total(term, c))
        else:
            self._add(channel.total)
            self.nll -= f.total_log(expected + channel.floor, c)
            inverse = 1 / (expected + channel.floor)
            scores = {i: slope * inverse for i, slope in self.differentiate(expected).items()}
            for i, score in scores.items():
                self.gradient[i] -= f.total(score, c)
            self._add_products(scores, scores, lambda term: f.total(term, c))

    def add_penalty(self, term: Formula, unit_normal_mean: Formula | None) -> None:
        self._add(term)
        if unit_normal_mean is not None:
            slopes = self.differentiate(unit_normal_mean)
            self._add_products(slopes, slopes, lambda product: product)
            return
        slopes = self.differentiate(term)
        for i, slope in slopes.items():
            for j, second in self.differentiate(slope).items():
                if j <= i:
                    self.curvature[i, j] += f.maximum(second, 0.0) if len(slopes) == 1 else second

    def _add(self, term: Formula) -> None:
        self.nll += term
        for i, slope in self.differentiate(term).items():
            self.gradient[i] += slope

    def _add_bins(self, mean: Formula, count: Formula, total: Callable[[Formula], Formula]) -> None:
        self.nll += total(poisson_term(mean, count))
        inverse = 1 / f.where(f.apply("less", 0.0, count), mean + FLOOR, 1.0)
        ratio = count * inverse
        slopes = self.differentiate(mean)
        for i, slope in slopes.items():
            self.gradient[i] += total(slope * (1.0 - ratio))
        self._add_products({i: slope * (ratio * inverse) for i, slope in slopes.items()}, slopes, total)

    def _add_products(
        self, left: dict[int, Formula], right: dict[int, Formula], total: Callable[[Formula], Formula]
    ) -> None:
        for i, a in left.items():
            for j, b in right.items():
                if j <= i:
                    self.curvature[i, j] += total(a * b)
