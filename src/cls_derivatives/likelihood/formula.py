"""Formulas as shared graphs of scalar operations, simplified as they are built.

Truth values are the numbers 0 and 1. A formula is `pointwise` if it depends on an observable;
`total` and `total_log` sum such a formula over a set of points, and are plain numbers again. A `column` keeps
its value at each point, and only `convolution` and `entry` can take such an array.
"""

from __future__ import annotations

import hashlib
import math
import weakref
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy import special

from ..arrays import Floats

NUMPY: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "mul": np.multiply,
    "inverse": lambda a: np.divide(1.0, a),
    # Only for templates' factors, where it must hold at zero and below. All else uses `power`, below.
    "pow": np.power,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "floor": np.floor,
    "erfc": special.erfc,
    "atan": np.arctan,
    "sin": np.sin,
    "cos": np.cos,
    "lgamma": special.gammaln,
    "less": lambda a, b: np.less(a, b) * 1.0,
    "less_equal": lambda a, b: np.less_equal(a, b) * 1.0,
    "equal": lambda a, b: np.equal(a, b) * 1.0,
    "where": lambda test, a, b: np.where(test != 0, a, b),
}


class NotCompilable(Exception):
    """Part of a model has no formula; the message names it."""


class Table:
    """Constant numbers that formulas share by identity."""

    def __init__(self, values: Floats) -> None:
        self.values = np.ascontiguousarray(values, dtype=float)


class Formula:
    """One operation. Equal formulas are the same object; build them with the functions below."""

    __slots__ = ("__weakref__", "args", "data", "op", "pointwise")
    op: str
    args: tuple[Formula, ...]
    data: Any
    pointwise: bool

    def __reduce__(self) -> tuple[Any, ...]:
        return node, (self.op, self.args, self.data)

    def __add__(self, other: Term) -> Formula:
        return _add(self, constant(other))

    def __mul__(self, other: Term) -> Formula:
        return _mul(self, constant(other))

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Formula:
        return self * -1.0

    def __sub__(self, other: Term) -> Formula:
        return ZERO if other is self else self + -constant(other)

    def __rsub__(self, other: Term) -> Formula:
        return constant(other) - self

    def __truediv__(self, other: Term) -> Formula:
        return self * apply("inverse", other)

    def __rtruediv__(self, other: Term) -> Formula:
        return constant(other) / self


Term = Formula | float
OVER_POINTS, ARRAYS = ("total", "total_log", "column"), ("column", "convolution")
_KNOWN: weakref.WeakValueDictionary[Any, Formula] = weakref.WeakValueDictionary()


def node(op: str, args: tuple[Formula, ...] = (), data: Any = None) -> Formula:
    key = (op, tuple(map(id, args)), data)
    found = _KNOWN.get(key)
    if found is None:
        found = _KNOWN[key] = Formula()
        found.op, found.args, found.data = op, args, data
        summed = op in OVER_POINTS
        found.pointwise = op in ("x", "weight") or (not summed and any(arg.pointwise for arg in args))
    return found


def constant(value: Term) -> Formula:
    if isinstance(value, Formula):
        return value
    return node("constant", data=math.nan if value != value else float(value) + 0.0)


ZERO, ONE = constant(0.0), constant(1.0)
X = node("x")
#: A bin's count, or a quadrature weight.
WEIGHT = node("weight")


def coordinates(count: int) -> list[Formula]:
    """Of an event with this many observables."""
    return [X] if count == 1 else [node("x", data=(axis, count)) for axis in range(count)]


def parameter(index: int) -> Formula:
    return node("parameter", data=index)


def centre(index: int) -> Formula:
    """The observed value of a constraint, which frequentist toys draw anew."""
    return node("centre", data=index)


def setting(index: int) -> Formula:
    """A constant that a kernel reads as it runs, so that one kernel serves every hypothesis of a scan."""
    return node("setting", data=index)


def count(channel: int, index: int) -> Formula:
    """The events in one bin."""
    return node("count", data=(channel, index))


def lookup(table: Table, index: Formula) -> Formula:
    """The table's entry at `index`, rounded down and kept within the table."""
    if index.op == "constant":
        return constant(table.values[int(np.clip(index.data, 0, len(table.values) - 1))])
    return node("lookup", (index,), table)


def total(term: Formula, points: int | tuple[Table, Table]) -> Formula:
    """The sum over a channel's data, or over fixed points with their weights."""
    if term is ZERO:
        return ZERO
    factor, rest = _split(term) if term.pointwise else (ONE, term)
    return factor * node("total", (rest,), points)


def total_log(term: Formula, channel: int) -> Formula:
    """The sum of logarithms over a channel's events; NaN unless every term is positive."""
    return node("total_log", (term,), channel)


def column(term: Formula, points: tuple[Table, Table]) -> Formula:
    return node("column", (term,), points)


def convolution(*columns: Formula) -> Formula:
    """For pairs of columns a and b, the array of Σ a[j + k] b[k], summed over the pairs."""
    return node("convolution", columns)


def length(array: Formula) -> int:
    if array.op == "column":
        return len(array.data[1].values)
    return length(array.args[0]) - length(array.args[1]) + 1


def entry(array: Formula, index: Formula) -> Formula:
    """As `lookup`."""
    return node("entry", (array, index))


def apply(op: str, *terms: Term) -> Formula:
    args = tuple(map(constant, terms))
    if all(arg.op == "constant" for arg in args):
        with np.errstate(all="ignore"):
            return constant(float(NUMPY[op](*(arg.data for arg in args))))
    first = args[0]
    if op in ("add", "mul"):
        return _add(*args) if op == "add" else _mul(*args)
    if op == "where" and (first.op == "constant" or args[1] is args[2]):
        return args[2] if first is ZERO else args[1]
    if op == "where" and first.pointwise and (merged := _shared_between_branches(*args)):
        return merged
    if op == "inverse" and first.op == "inverse":
        return first.args[0]
    if op == "inverse" and first.pointwise and (parts := _split(first))[0] is not ONE:
        return apply(op, parts[0]) * apply(op, parts[1])
    if op == "log" and first.op == "exp":
        return first.args[0]
    return node(op, args)


def where(test: Term, yes: Term, no: Term) -> Formula:
    return apply("where", test, yes, no)


def maximum(a: Term, b: Term) -> Formula:
    return where(apply("less", a, b), b, a)


def minimum(a: Term, b: Term) -> Formula:
    return where(apply("less", b, a), b, a)


def power(base: Term, exponent: Term) -> Formula:
    base, exponent = constant(base), constant(exponent)
    if exponent.op == "constant" and float(2 * exponent.data).is_integer() and abs(exponent.data) <= 64:
        n = abs(exponent.data)
        result = apply("sqrt", base) if n % 1 else ONE
        square, left = base, int(n)
        while left:
            result, square, left = result * square if left % 2 else result, square * square, left // 2
        return 1 / result if exponent.data < 0 else result
    return apply("exp", exponent * apply("log", base))


def add_all(terms: Iterable[Term]) -> Formula:
    return sum(map(constant, terms), ZERO)


def product(factors: Iterable[Formula]) -> Formula:
    """With one exponential for all the factors that are one."""
    result, exponent = ONE, ZERO
    for factor in factors:
        number, rest = _split(factor)
        if rest.op == "exp":
            result, exponent = result * number, exponent + rest.args[0]
        else:
            result *= factor
    return result * apply("exp", exponent)


def _add(a: Formula, b: Formula) -> Formula:
    if a.op == b.op == "constant":
        return constant(a.data + b.data)
    if a is ZERO or b is ZERO:
        return b if a is ZERO else a
    if b.pointwise < a.pointwise or b.op == "constant":
        a, b = b, a
    if b.op == "add" and _foldable(a, b.args[0], b):
        return _add(_add(a, b.args[0]), b.args[1])
    return node("add", (a, b))


def _mul(a: Formula, b: Formula) -> Formula:
    if a.op == b.op == "constant":
        return constant(a.data * b.data)
    if a is ZERO or b is ZERO:
        return ZERO
    if a is ONE or b is ONE:
        return b if a is ONE else a
    if b.pointwise < a.pointwise or b.op == "constant":
        a, b = b, a
    if a.pointwise:
        # Factors that are the same for every event move outwards, and so out of the event loop.
        (factor_a, a), (factor_b, b) = _split(a), _split(b)
        return _mul(_mul(factor_a, factor_b), node("mul", (a, b)))
    if b.op == "mul" and _foldable(a, b.args[0], b):
        return _mul(_mul(a, b.args[0]), b.args[1])
    return node("mul", (a, b))


def _shared_between_branches(test: Formula, yes: Formula, no: Formula) -> Formula | None:
    """Where each branch has its own exp or log, as a Crystal Ball's pieces do, one serves both."""
    ours, theirs, common = (in_order([part], lambda f: f.pointwise) for part in (yes, no, test))
    for op in ("log", "exp"):
        a, b, shared = ({f for f in parts if f.op == op and f.pointwise} for parts in (ours, theirs, common))
        a, b = a - b - shared, b - a - shared
        if len(a) == len(b) == 1:
            (one,), (other,) = a, b
            both = apply(op, where(test, one.args[0], other.args[0]))
            return where(test, substitute(yes, one, both), substitute(no, other, both))
    return None


def _foldable(a: Formula, inner: Formula, outer: Formula) -> bool:
    return a.op == inner.op == "constant" or (outer.pointwise and not a.pointwise and not inner.pointwise)


def _split(term: Formula) -> tuple[Formula, Formula]:
    """A pointwise formula as (common factor, the rest)."""
    if term.op == "mul" and not term.args[0].pointwise:
        return term.args[0], term.args[1]
    return ONE, term


def in_order(roots: Iterable[Formula], descend: Callable[[Formula], bool] | None = None) -> list[Formula]:
    """Every formula under `roots`, each after its arguments; only those of nodes that pass `descend`."""
    order: list[Formula] = []
    seen: set[Formula] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        formula, ready = stack.pop()
        if ready:
            order.append(formula)
        elif formula not in seen:
            seen.add(formula)
            stack.append((formula, True))
            if descend is None or descend(formula):
                stack.extend((arg, False) for arg in reversed(formula.args))
    return order


def substitute(formula: Formula, old: Formula, new: Formula) -> Formula:
    """`formula` with `new` in place of `old`. Its sums have an x of their own, which stays."""
    return replaced(formula, {old: new})


def replaced(formula: Formula, changes: dict[Formula, Formula]) -> Formula:
    return Substitution(changes)(formula)


class Substitution:
    """Several substitutions at once, of formulas that are all pointwise or all not.

    It remembers what it has rewritten, so formulas with common parts cost no more than one.
    """

    def __init__(self, changes: dict[Formula, Formula]) -> None:
        self._new, self._pointwise = dict(changes), any(old.pointwise for old in changes)

    def __call__(self, formula: Formula) -> Formula:
        for part in in_order([formula], self._may_change):
            if self._may_change(part):
                args = tuple(self._new.get(arg, arg) for arg in part.args)
                self._new[part] = part if args == part.args else _rebuilt(part, args)
        return self._new.get(formula, formula)

    def _may_change(self, part: Formula) -> bool:
        return part not in self._new and (part.pointwise or not self._pointwise)


def _rebuilt(part: Formula, args: tuple[Formula, ...]) -> Formula:
    if part.op == "lookup":
        return lookup(part.data, args[0])
    if part.op == "total":
        return total(args[0], part.data)
    return apply(part.op, *args) if part.op in NUMPY else node(part.op, args, part.data)


def parameters_of(*formulas: Formula) -> list[int]:
    return sorted(part.data for part in in_order(formulas) if part.op == "parameter")


def digest(formulas: Iterable[Formula]) -> str:
    """The same for equal formulas, in any process."""
    found, roots = hashlib.sha256(), list(formulas)
    numbers: dict[Any, int] = {}
    for part in in_order(roots):
        data = part.data if isinstance(part.data, tuple) else (part.data,)
        for table in (item for item in data if isinstance(item, Table) and item not in numbers):
            numbers[table] = len(numbers)
            found.update(table.values.tobytes())
        numbers[part] = len(numbers)
        data = tuple(numbers[item] if isinstance(item, Table) else item for item in data)
        found.update(repr((part.op, [numbers[arg] for arg in part.args], data)).encode())
    found.update(repr([numbers[root] for root in roots]).encode())
    return found.hexdigest()


class Evaluator:
    """Formulas evaluated with NumPy (or with `functions` of another library), for set-up work."""

    def __init__(self, formulas: Iterable[Formula], functions: dict[str, Callable[..., Any]] = NUMPY) -> None:
        self._formulas, self._functions = list(formulas), functions
        self._order = in_order(self._formulas, lambda f: f.op not in OVER_POINTS)

    def __call__(self, values: Any, centres: Any = (), x: Any = None, weight: Any = None) -> list[Any]:
        known: dict[Formula, Any] = {X: x, WEIGHT: weight}
        with np.errstate(all="ignore"):
            for part in self._order:
                args = [] if part.op in OVER_POINTS else [known[arg] for arg in part.args]
                if part.op == "constant":
                    known[part] = np.float64(part.data)
                elif part.op in ("parameter", "centre"):
                    known[part] = (values if part.op == "parameter" else centres)[part.data]
                elif part.op == "x" and part is not X:
                    known[part] = x[..., part.data[0]]
                elif part.op in ("lookup", "entry"):
                    table = part.data.values if part.op == "lookup" else args[0]
                    known[part] = table[np.clip(np.nan_to_num(args[-1]), 0, len(table) - 1).astype(int)]
                elif part.op in OVER_POINTS:
                    points, weights = part.data
                    (terms,) = Evaluator(part.args)(values, centres, points.values, weights.values)
                    known[part] = terms if part.op == "column" else terms.sum()
                elif part.op == "convolution":
                    known[part] = sum(map(np.correlate, args[::2], args[1::2]))
                elif args:
                    known[part] = self._functions[part.op](*args)
        return [known[formula] for formula in self._formulas]
