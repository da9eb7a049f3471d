"""Formulas written as LLVM functions that work on eight events at a time.

Every function has the signature (values, centres, x, counts, sizes, stride, out, constants).
`x` and `counts` hold one row of `stride` numbers a channel, of which `sizes[channel]` are in use.
Events with several observables are `interleaved`.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..arrays import Floats
from .formula import ARRAYS, OVER_POINTS, WEIGHT, Formula, Table, in_order, length
from .instructions import (
    ATTRIBUTES,
    CONVOLVE,
    CONVOLVED_AT_ONCE,
    EXPONENT_ONE,
    LANES,
    MANTISSA,
    Arithmetic,
    literal,
)

_VECTOR = f"<{LANES} x double>"
_LIBM = {"erfc": "erfc", "atan": "atan", "sin": "sin", "cos": "cos", "lgamma": "lgamma"}
_INTRINSICS = {"sqrt": "sqrt", "abs": "fabs", "floor": "floor"}
_COMPARISONS = {"less": "olt", "less_equal": "ole", "equal": "oeq"}


def interleaved(points: Floats) -> Floats:
    """Rows of observables as kernels read them: eight values of the first, then eight of the second, ..."""
    if points.ndim == 1:
        return points
    whole = np.resize(points, (-(-len(points) // LANES) * LANES, points.shape[1]))
    return whole.reshape(-1, LANES, points.shape[1]).swapaxes(1, 2).ravel()


def as_rows(x: Floats, size: int, observables: int) -> Floats:
    """The first `size` of the events that are `interleaved` in x."""
    whole = x[: -(-size // LANES) * LANES * observables].reshape(-1, observables, LANES)
    return whole.swapaxes(1, 2).reshape(-1, observables)[:size] if observables > 1 else x[:size]


class Module:
    """The text of an LLVM module."""

    def __init__(self) -> None:
        self._functions: list[str] = []
        self._tables: dict[Table, str] = {}

    def add(
        self,
        name: str,
        numbers: Mapping[int, Formula] | None = None,
        rows: Sequence[Sequence[Formula] | Formula] = (),
    ) -> None:
        """A function that writes `numbers` to `out` by index, or `rows` to the rows of `out`.

        A row is a list of numbers, or one formula to evaluate at the first `sizes[0]` values of `x`.
        """
        self._functions.append(_Function(self, numbers or {}, rows).text(name))

    def table(self, table: Table) -> str:
        return self._tables.setdefault(table, f"@table{len(self._tables)}")

    def __str__(self) -> str:
        lines = [f"declare double @{name}(double) nounwind memory(none)" for name in _LIBM.values()]
        for kind, suffix in (("double", "f64"), (_VECTOR, f"v{LANES}f64")):
            lines += [f"declare {kind} @llvm.{name}.{suffix}({kind})" for name in _INTRINSICS.values()]
        for table, name in self._tables.items():
            values = interleaved(table.values)
            padded = np.r_[values, np.full(LANES, values[-1])]
            items = ", ".join(f"double {literal(value)}" for value in padded)
            lines.append(f"{name} = private constant [{len(padded)} x double] [{items}]")
        lines.append(ATTRIBUTES)
        lines += [CONVOLVE] if any("@convolve(" in text for text in self._functions) else []
        return "\n".join(lines + self._functions)


class _Function:
    def __init__(
        self, module: Module, numbers: Mapping[int, Formula], rows: Sequence[Sequence[Formula] | Formula]
    ) -> None:
        self._module, self._lines = module, ["entry:"]
        self._block = "entry"
        self._scalar, self._vector = Arithmetic(self._emit, 1), Arithmetic(self._emit, LANES)
        self._known: dict[Formula, str] = {}
        pointwise = {r: row for r, row in enumerate(rows) if isinstance(row, Formula)}
        listed = {(0, i): value for i, value in numbers.items()}
        for r, row in enumerate(rows):
            listed |= {} if isinstance(row, Formula) else {(r, i): value for i, value in enumerate(row)}
        self._numbers([*listed.values(), *pointwise.values()])
        for (r, i), value in listed.items():
            self._lines.append(f"store double {self._known[value]}, ptr {self._address('%out', r, str(i))}")
        if pointwise:
            self._loop(0, [], pointwise)

    def text(self, name: str) -> str:
        inputs = ", ".join(
            f"ptr noalias readonly %{n}" for n in ("values", "centres", "x", "counts", "sizes")
        )
        body = "\n".join(self._lines)
        inputs += ", i64 %stride, ptr noalias %out, ptr noalias readonly %constants"
        return f"define void @{name}({inputs}) #0 {{\n{body}\nret void\n}}"

    def _emit(self, instruction: str) -> str:
        name = f"%t{len(self._lines)}"
        self._lines.append(f"{name} = {instruction}")
        return name

    def _address(self, base: str, row: int, index: str) -> str:
        if row:
            index = self._emit(f"add i64 {self._emit(f'mul i64 %stride, {row}')}, {index}")
        return self._emit(f"getelementptr double, ptr {base}, i64 {index}")

    def _load(self, base: str, row: int, index: str, kind: str = "double") -> str:
        return self._emit(f"load {kind}, ptr {self._address(base, row, index)}, align 8")

    def _numbers(self, roots: list[Formula]) -> None:
        """Computes every plain number, with all sums of one depth over one set of points in one loop."""
        depth: dict[Formula, int] = {}
        stages: dict[int, list[Formula]] = defaultdict(list)
        for part in in_order(roots):
            depth[part] = max((depth[arg] for arg in part.args), default=0) + (part.op in OVER_POINTS)
            if not part.pointwise:
                stages[depth[part]].append(part)
        for stage in sorted(stages):
            loops: dict[Any, list[Formula]] = defaultdict(list)
            for part in stages[stage]:
                if part.op in OVER_POINTS:
                    loops[part.data].append(part)
            for points, sums in loops.items():
                self._loop(points, sums, {})
            for part in stages[stage]:
                if part not in self._known:
                    self._known[part] = self._operate(part, [self._known[a] for a in part.args], self._scalar)

    def _operate(self, part: Formula, args: list[str], math_: Arithmetic) -> str:
        op = part.op
        if op == "constant":
            return math_.number(part.data)
        if op in ("parameter", "centre"):
            return self._load("%values" if op == "parameter" else "%centres", 0, str(part.data))
        if op == "setting":
            return self._load("%constants", 0, str(part.data))
        if op == "count":
            return self._load("%counts", part.data[0], str(part.data[1]))
        if op in ("add", "mul"):
            return math_.op(f"f{op}", args[0], args[1])
        if op == "inverse":
            return math_.op("fdiv", math_.number(1.0), args[0])
        if op in ("exp", "log"):
            return math_.exp(args[0]) if op == "exp" else math_.log(args[0])
        if op in _COMPARISONS:
            return math_.select(math_.test(_COMPARISONS[op], args[0], args[1]), 1.0, 0.0)
        if op == "where":
            return math_.select(math_.test("one", args[0], 0.0), args[1], args[2])
        if op in _INTRINSICS:
            suffix = "f64" if math_.lanes == 1 else f"v{LANES}f64"
            return self._emit(f"call {math_.real} @llvm.{_INTRINSICS[op]}.{suffix}({math_.real} {args[0]})")
        if op in _LIBM:
            return math_.each(args[0], lambda a: self._emit(f"call double @{_LIBM[op]}(double {a})"))
        if op == "convolution":
            out, sizes = self._array(length(part)), f"i64 {length(part)}, i64 {length(part.args[1])}"
            for n, (a, b) in enumerate(zip(args[::2], args[1::2], strict=True)):
                self._lines.append(
                    f"call void @convolve(ptr {out}, ptr {a}, ptr {b}, {sizes}, i1 {int(n > 0)})"
                )
            return out
        if op == "entry":
            last, table = float(length(part.args[0]) - 1), args[0]
        else:
            last, table = float(len(part.data.values) - 1), self._module.table(part.data)
        index = math_.select(math_.test("ogt", args[-1], 0.0), args[-1], 0.0)
        index = math_.select(math_.test("olt", index, last), index, last)
        return math_.each(index, lambda a: self._load(table, 0, self._emit(f"fptosi double {a} to i64")))

    def _array(self, size: int) -> str:
        return self._emit(f"alloca [{size + CONVOLVED_AT_ONCE} x double], align 8")

    def _spread(self, kind: str, value: str) -> str:
        vector = f"<{LANES} x {kind}>"
        first = self._emit(f"insertelement {vector} poison, {kind} {value}, i32 0")
        return self._emit(f"shufflevector {vector} {first}, {vector} poison, <{LANES} x i32> zeroinitializer")

    def _loop(self, points: Any, sums: list[Formula], rows: dict[int, Formula]) -> None:
        """One pass over a set of points. It runs at least once, with the spare lanes masked."""
        v = self._vector
        if isinstance(points, int):
            size, sources, row = self._load("%sizes", 0, str(points), "i64"), ("%x", "%counts"), points
        else:
            size, sources, row = (
                str(len(points[0].values)),
                (self._module.table(points[0]), self._module.table(points[1])),
                0,
            )
        order = in_order([*(part.args[0] for part in sums), *rows.values()], lambda part: part.pointwise)
        known = {
            part: self._known[part] if part.op in ARRAYS else self._spread("double", self._known[part])
            for part in order
            if not part.pointwise
        }
        columns = {part: self._array(length(part)) for part in sums if part.op == "column"}
        sums = [part for part in sums if part not in columns]
        self._known |= columns
        sizes = self._spread("i64", size)
        before, loop = self._block, f"loop{len(self._lines)}"
        self._lines += [f"br label %{loop}", f"{loop}:"]
        phis: list[tuple[int, str, str]] = []

        def carry(kind: str, start: str) -> str:
            phis.append((len(self._lines), kind, start))
            return self._emit("")

        index = carry("i64", "0")
        states = [
            [carry(v.real, v.number(0.0))]
            if part.op == "total"
            else [carry(v.real, v.number(1.0)), carry(v.integer, v.whole(0)), carry(v.real, v.number(0.0))]
            for part in sums
        ]
        offsets = "<" + ", ".join(f"i64 {i}" for i in range(LANES)) + ">"
        live = v.bits("icmp slt", v.bits("add", self._spread("i64", index), offsets), sizes)
        for part in order:
            if part.op == "x" and part.data:
                axis, observables = part.data
                place = self._emit(f"add i64 {self._emit(f'mul i64 {index}, {observables}')}, {axis * LANES}")
                known[part] = self._load(sources[0], row, place, v.real)
            elif part.op in ("x", "weight"):
                known[part] = self._load(sources[part is WEIGHT], row, index, v.real)
            elif part.pointwise:
                known[part] = self._operate(part, [known[arg] for arg in part.args], v)
        stores = [(part, "%out", r) for r, part in rows.items()]
        for part, base, r in stores + [(part.args[0], array, 0) for part, array in columns.items()]:
            self._lines.append(f"store {v.real} {known[part]}, ptr {self._address(base, r, index)}, align 8")
        updated = [
            self._accumulate(known[part.args[0]], live, state)
            for part, state in zip(sums, states, strict=True)
        ]
        following = self._emit(f"add i64 {index}, {LANES}")
        again = self._emit(f"icmp slt i64 {following}, {size}")
        ends = [following, *(value for state in updated for value in state)]
        for (line, kind, start), end in zip(phis, ends, strict=True):
            self._lines[line] += f"phi {kind} [{start}, %{before}], [{end}, %{loop}]"
        self._block = f"after_{loop}"
        self._lines += [f"br i1 {again}, label %{loop}, label %{self._block}", f"{self._block}:"]
        # Of a logarithm's state, the exponents are summed and the mantissas multiplied.
        totals = v.sums([s[0] if len(s) == 1 else v.op("fadd", v.small_real(s[1]), s[2]) for s in updated])
        for part, state, total in zip(sums, updated, totals, strict=True):
            self._known[part] = total if len(state) == 1 else self._log_of(state[0], total, following)

    def _accumulate(self, term: str, live: str, state: list[str]) -> list[str]:
        v = self._vector
        if len(state) == 1:
            return [v.select(live, v.op("fadd", state[0], term), state[0])]
        # A product, with its exponent split off each time, saves a logarithm an event.
        term = v.select(live, term, 1.0)
        product = v.as_bits(v.op("fmul", state[0], term))
        usable = self._emit(f"and {v.truth} {v.test('ogt', term, 1e-300)}, {v.test('olt', term, 1e300)}")
        return [
            v.as_real(v.bits("or", v.bits("and", product, MANTISSA), EXPONENT_ONE)),
            v.bits("add", state[1], v.bits("lshr", product, 52)),
            v.select(usable, state[2], math.nan),
        ]

    def _log_of(self, mantissas: str, exponents: str, lanes_done: str) -> str:
        v, s = self._vector, self._scalar
        bias = s.op("fmul", self._emit(f"sitofp i64 {lanes_done} to double"), 1023.0)
        powers = s.op("fmul", s.op("fsub", exponents, bias), math.log(2))
        return s.op("fadd", powers, s.log(v.product(mantissas)))
