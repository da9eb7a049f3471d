"""Vectors: several numbers that compiled code treats as one, with the usual operators and these functions.

Written out, rather than left to the compiler, so that sums are taken in one order on every processor.
"""

from __future__ import annotations

from collections.abc import Callable

from ..arrays import Floats
from .instructions import LANES
from .jit import inlined
from .jit.body import Body, constant
from .jit.kinds import BOOL, INT, REAL, WHOLE, Number, Value
from .jit.marks import intrinsic

#: Compiled routines work on this many numbers at a time, on every processor.
WIDTH = 4

_FOUR = Number(REAL, WIDTH)


@intrinsic
def load(body: Body, view: Value, index: Value) -> Value:
    """view[index : index + 4]."""
    return body.load(body.stretch(view, index, constant(WIDTH)), WIDTH)


@intrinsic
def load_eight(body: Body, view: Value, index: Value) -> Value:
    return body.load(body.stretch(view, index, constant(LANES)), LANES)


@intrinsic
def store(body: Body, view: Value, index: Value, value: Value) -> Value:
    body.store(body.stretch(view, index, constant(WIDTH)), value, WIDTH)
    return value


@intrinsic
def spread(body: Body, number: Value) -> Value:
    return body.cast(number, _FOUR)


@intrinsic
def if_less(body: Body, a: Value, b: Value, yes: Value, no: Value) -> Value:
    return body.select(body.compare("lt", a, b), yes, no)


@intrinsic
def where(body: Body, test: Value, yes: Value, no: Value) -> Value:
    return body.select(test, yes, no)


@intrinsic
def lane_numbers(body: Body) -> Value:
    """0 to 7."""
    return Value(Number(WHOLE, LANES), "<" + ", ".join(f"i64 {n}" for n in range(LANES)) + ">")


@intrinsic
def any_of(body: Body, tests: Value) -> Value:
    return body.call(BOOL, f"llvm.vector.reduce.or.v{tests.kind.lanes}i1", [tests])


@intrinsic
def flags(body: Body, tests: Value) -> Value:
    """A whole number with a bit for each lane, the first lowest."""
    whole = f"i{tests.kind.lanes}"
    return body.make(INT, f"zext {whole} {body.emit(f'bitcast {tests} to {whole}')} to i64")


@intrinsic
def count(body: Body, tests: Value) -> Value:
    """Of the lanes that are true."""
    return body.call(INT, "llvm.ctpop.i64", [flags(body, tests)])


def _most(body: Body, a: Value, b: Value) -> Value:
    return body.select(body.compare("gt", a, b), a, b)


def _over_lanes(combine: Callable[[Body, Value, Value], Value]) -> Callable[..., float]:
    def write(body: Body, value: Value) -> Value:
        lanes = distance = value.kind.lanes
        while distance := distance // 2:
            value = combine(body, value, body.shuffle(value, [i ^ distance for i in range(lanes)]))
        return body.make(Number(value.kind.base), f"extractelement {value}, {constant(0)}")

    return intrinsic(write)


#: Each gives its second argument where one is NaN.
most = intrinsic(_most)
least = intrinsic(lambda body, a, b: body.select(body.compare("lt", a, b), a, b))
total = _over_lanes(lambda body, a, b: body.operate("add", a, b))
product = _over_lanes(lambda body, a, b: body.operate("mul", a, b))
largest, smallest = _over_lanes(_most), _over_lanes(least)


@inlined
def dot(a: Floats, b: Floats) -> float:
    """Over the length of `a`, which like all lengths here is a multiple of four."""
    sums = spread(0.0)
    for i in range(0, len(a), WIDTH):
        sums += load(a, i) * load(b, i)
    return float(total(sums))


@inlined
def add_multiple(target: Floats, factor: float, source: Floats) -> None:
    """Over the length of `source`."""
    for i in range(0, len(source), WIDTH):
        store(target, i, load(target, i) + factor * load(source, i))


@inlined
def set_multiple(target: Floats, factor: float, source: Floats) -> None:
    for i in range(0, len(source), WIDTH):
        store(target, i, factor * load(source, i))


@inlined
def clear(target: Floats) -> None:
    for i in range(0, len(target), WIDTH):
        store(target, i, 0.0)
