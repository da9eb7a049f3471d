"""A batch's fit kernel with its events in single precision, sixteen at a time: for rough fits only.

What is linear in x stays in double precision, since that is where a narrow peak far from zero cancels.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

from ...compiler.assembly import Points
from ...compiler.instructions import LANES, Arithmetic, Single
from ...likelihood.formula import Formula, in_order
from .batch import BatchFunction

_OPERATIONS = {
    "x",
    "add",
    "mul",
    "inverse",
    "exp",
    "log",
    "sqrt",
    "abs",
    "less",
    "less_equal",
    "equal",
    "where",
}
#: A larger factor could make up for where `Single.exp` stops. It becomes NaN, and the fit is given up.
_LARGEST_FACTOR = 1e15
#: Products of smaller scores would be subnormal, and so slow on some processors.
_SMALLEST_SCORE = 1e-18


def suits_single(logs: Iterable[Formula]) -> bool:
    """`logs` are the sums over events."""
    parts = in_order([log.args[0] for log in logs], lambda part: part.pointwise)
    return bool(parts) and all(part.op in _OPERATIONS for part in parts if part.pointwise)


class SingleFunction(BatchFunction):
    #: In the loop that is being written: the plain numbers and what is linear in x, in double precision.
    _linear: dict[Formula, str]

    def _arithmetic(self, sums: list[Formula]) -> Arithmetic:
        events = any(part.op == "total_log" for part in sums)
        return Single(self._emit, 2 * LANES) if events else super()._arithmetic(sums)

    def _prepared(self, v: Arithmetic, number: str) -> str:
        if not isinstance(v, Single):
            return number
        return self._vector.select(
            self._vector.test("ogt", self._vector.size(number), _LARGEST_FACTOR), math.nan, number
        )

    def _pass(
        self, v: Arithmetic, points: Points, order: list[Formula], known: dict[Formula, str], *rest: Any
    ) -> list[list[str]]:
        self._linear, double = {}, Arithmetic(self._emit, v.lanes)
        for part in (part for part in order if isinstance(v, Single) and not part.pointwise):
            if part.op == "constant":
                self._linear[part] = double.number(part.data)
                known[part] = v.number(math.nan if _LARGEST_FACTOR < abs(part.data) < math.inf else part.data)
            else:
                self._linear[part], number = (
                    known[part],
                    self._emit(f"extractelement {double.real} {known[part]}, i32 0"),
                )
                known[part] = v.spread(self._emit(f"fptrunc double {number} to float"))
        return super()._pass(v, points, order, known, *rest)

    def _compute(
        self, v: Arithmetic, order: list[Formula], known: dict[Formula, str], points: Points, index: str
    ) -> None:
        if not isinstance(v, Single):
            super()._compute(v, order, known, points, index)
            return
        linear, double = self._linear, Arithmetic(self._emit, v.lanes)
        for part in (part for part in order if part.pointwise):
            if part.op == "x":
                halves = (self._read(part, points, at) for at in (index, self._sum(index, LANES)))
                linear[part] = self._vector.joined(*halves)
            elif part.op in ("add", "mul") and not part.args[0].pointwise and part.args[1] in linear:
                linear[part] = self._operate(part, [linear[arg] for arg in part.args], double)
            if part in linear and part.op != "mul":
                known[part] = self._emit(f"fptrunc {double.real} {linear[part]} to {v.real}")
            else:
                known[part] = self._operate(part, [known[arg] for arg in part.args], v)

    def _kept_score(self, v: Arithmetic, score: str, live: str) -> str:
        if not isinstance(v, Single):
            return super()._kept_score(v, score, live)
        large = v.test("uge", v.size(score), _SMALLEST_SCORE)
        return v.select(self._emit(f"and {v.truth} {live}, {large}"), score, 0.0)
