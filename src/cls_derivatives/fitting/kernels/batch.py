"""Kernels for a *SIMD batch*: eight toys side by side.

What is a plain number for one toy is a vector here, with a toy in each lane: so are the entries of `values`,
`centres` and `out`. Each toy's events still get a loop of their own. For an idle toy that is skipped, and its
last sums are used again: they are kept in `out`, beyond the results.
`x`, `counts` and `sizes` hold all the rows of the first toy, then those of the second, and so on.
"""

from __future__ import annotations

import contextlib
import functools
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

from ...compiler.assembly import Function, Module
from ...compiler.instructions import LANES, Arithmetic, Rough
from ...likelihood.formula import Formula, in_order

#: A probe is a point of an unbinned channel. In `values` it has its coordinates, then a small distance
#: along each; this many entries apart.
AXES = 3
#: What the kernel `probes` writes for each: the density; that at the distance below and above along each
#: axis; and its derivative with respect to each parameter.
DENSITY, BESIDE, SLOPES = 0, 1, 1 + 2 * AXES
_AT_ONCE = 24


def probe_at(parameters: int, probe: int) -> int:
    """Its place in `values`. Those begin with the parameters, and then a 0 for each idle toy."""
    return parameters + 1 + 2 * AXES * probe


def _products(sums: list[Formula]) -> tuple[list[Formula], list[Formula]]:
    """The sums of products whose factors recur, as the scores do in the curvature; and those factors."""
    pairs = [
        part
        for part in sums
        if part.op == "total" and part.args[0].op == "mul" and all(a.pointwise for a in part.args[0].args)
    ]
    uses = Counter(factor for part in pairs for factor in part.args[0].args)
    products = [part for part in pairs if all(uses[factor] > 1 for factor in part.args[0].args)]
    scores = list(dict.fromkeys(factor for part in products for factor in part.args[0].args))
    return (products, scores) if len(products) >= 2 * len(scores) else ([], [])


class BatchFunction(Function):
    """`spare` is the first entry of `out` that is not in use. From there it keeps `scores` numbers an event.

    Their products get loops of their own, each with no more sums than the processor has registers for.
    """

    data_sets, scores = LANES, 0

    def __init__(
        self,
        parameters: int,
        channels: int,
        spare: int,
        module: Module,
        numbers: Mapping[int, Formula],
    ) -> None:
        self._parameters, self._channels, self.spare = parameters, channels, spare
        super().__init__(module, numbers, ())

    def _count(self, channel: int, index: int) -> str:
        counts = "poison"
        for toy in range(LANES):
            own = super()._count(toy * self._channels + channel, index)
            counts = self._emit(f"insertelement {self._vector.real} {counts}, double {own}, i32 {toy}")
        return counts

    def text(self, name: str) -> str:
        self._arrays.append(f"%scores = getelementptr double, ptr %out, i64 {LANES * self.spare}")
        return super().text(name)

    def _loop(self, points: Any, sums: list[Formula], rows: dict[int, Formula]) -> None:
        v = self._arithmetic(sums)
        products, scores = _products(sums) if isinstance(points, int) else ([], [])
        sums, self.scores = [part for part in sums if part not in products], max(self.scores, len(scores))
        order = in_order([*(part.args[0] for part in sums), *scores], lambda part: part.pointwise)
        known = {part: self._known[part] for part in order if part.op == "constant"}
        moving = [part for part in order if not part.pointwise and part not in known]
        numbers = self._array(LANES * len(moving))
        for n, part in enumerate(moving):
            self._store(
                self._vector.real,
                self._prepared(v, self._known[part]),
                self._address(numbers, 0, str(LANES * n)),
            )

        def write(index: str, live: str) -> None:
            for n, score in enumerate(scores):
                self._store(
                    v.real, self._kept_score(v, known[score], live), self._score(v, index, n, len(scores))
                )

        with self._each_busy_toy() as toy:
            for n, part in enumerate(moving):
                known[part] = Arithmetic(self._emit, v.lanes).spread(
                    self._load(numbers, 0, self._sum(toy, LANES * n))
                )
            first = self._emit(f"mul i64 {toy}, {self._channels}")
            own = self._points(points, self._sum(first, points) if isinstance(points, int) else 0)
            states = self._pass(v, own, order, known, sums, write)
            kept, later = self._keep(v, states, toy), []
            for n in range(0, len(products), _AT_ONCE):
                later += self._keep(
                    v, self._add_products(v, products[n : n + _AT_ONCE], scores, own.size), toy
                )
        totals = (total for first in kept for total in self._by_sum(first))
        for part, state in zip(sums, states, strict=True):
            self._known[part] = next(totals) if len(state) == 1 else self._log_of(next(totals), next(totals))
        self._known |= zip(
            products, (total for first in later for total in self._by_sum(first)), strict=False
        )

    def _arithmetic(self, sums: list[Formula]) -> Arithmetic:
        return Rough(self._emit, LANES)

    def _prepared(self, v: Arithmetic, number: str) -> str:
        return number

    def _kept_score(self, v: Arithmetic, score: str, live: str) -> str:
        return v.select(live, score, 0.0)

    def _score(self, v: Arithmetic, index: str, n: int, count: int) -> str:
        place = self._sum(self._emit(f"mul i64 {index}, {count}"), v.lanes * n)
        return self._emit(f"getelementptr {v.element}, ptr %scores, i64 {place}")

    def _add_products(
        self, v: Arithmetic, products: list[Formula], scores: list[Formula], size: str
    ) -> list[list[str]]:
        def turn(index: str, states: list[list[str]]) -> list[list[str]]:
            known = {
                score: self._emit(f"load {v.real}, ptr {self._score(v, index, n, len(scores))}, align 8")
                for n, score in enumerate(scores)
            }
            terms = [v.op("fmul", *(known[factor] for factor in part.args[0].args)) for part in products]
            return [[v.op("fadd", total, term)] for (total,), term in zip(states, terms, strict=True)]

        return self._repeat(v, size, [[(v.real, v.number(0.0))]] * len(products), turn)[0]

    @contextlib.contextmanager
    def _each_busy_toy(self) -> Iterator[str]:
        before, top = self._block, f"toy{len(self._lines)}"
        self._lines.append(f"br label %{top}")
        self._begin(top)
        toy = self._emit(f"phi i64 [0, %{before}], [%next_{top}, %end_{top}]")
        flag = self._load("%values", 0, self._sum(toy, LANES * self._parameters))
        busy = self._emit(f"fcmp one double {flag}, 0.0")
        self._lines.append(f"br i1 {busy}, label %busy_{top}, label %end_{top}")
        self._begin(f"busy_{top}")
        yield toy
        self._lines.append(f"br label %end_{top}")
        self._begin(f"end_{top}")
        self._lines.append(f"%next_{top} = add i64 {toy}, 1")
        again = self._emit(f"icmp slt i64 %next_{top}, {LANES}")
        self._lines.append(f"br i1 {again}, label %{top}, label %after_{top}")
        self._begin(f"after_{top}")

    def _keep(self, wide: Arithmetic, states: list[list[str]], toy: str) -> list[int]:
        """Stores a toy's sums, eight to a vector. Returns where each group's vectors begin in `out`."""
        v, vectors = type(wide)(self._emit, LANES), []
        for state in states:
            vectors.append(functools.reduce(functools.partial(v.op, "fadd"), wide.in_eights(state[0])))
            if len(state) > 1:
                product = v.product(
                    functools.reduce(functools.partial(v.op, "fmul"), wide.in_eights(state[1]))
                )
                vectors.append(
                    self._emit(f"insertelement {v.real} zeroinitializer, {v.element} {product}, i32 0")
                )
        firsts, own = [], self._emit(f"mul i64 {toy}, {LANES}")
        for n in range(0, len(vectors), LANES):
            firsts.append(self.spare)
            place = self._address("%out", 0, self._sum(own, LANES * self.spare))
            self._store(self._vector.real, v.as_double(v.totals(vectors[n : n + LANES])), place)
            self.spare += LANES
        return firsts

    def _by_sum(self, first: int) -> list[str]:
        v = self._vector
        return v.transposed(
            [self._load("%out", 0, str(LANES * (first + toy)), v.real) for toy in range(LANES)]
        )

    def _sum(self, index: str, offset: int) -> str:
        return self._emit(f"add i64 {index}, {offset}")
