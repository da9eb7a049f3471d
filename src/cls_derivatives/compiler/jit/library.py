"""The functions that compiled code may call, beside its own routines. Most also take vectors."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..instructions import Arithmetic
from .body import Body, constant
from .kinds import FLOAT, INT, NOTHING, REAL, TRUTH, UNSIGNED, WHOLE, Number, Value, View
from .marks import INTRINSICS, intrinsic


def converted(body: Body, value: Value, base: int) -> Value:
    return body.cast(value, Number(base, value.kind.lanes))


def of_reals(name: str, body: Body, *values: Value) -> Value:
    reals = [converted(body, value, REAL) for value in values]
    kind = reals[0].kind
    if kind.lanes > 1 and name in ("llvm.exp", "llvm.log"):
        return Value(kind, getattr(Arithmetic(body.emit, kind.lanes), name[5:])(reals[0].name))
    suffix = "" if "." not in name else ".f64" if kind.lanes == 1 else f".v{kind.lanes}f64"
    return body.call(kind, name + suffix, reals)


def _extreme(test: str) -> Callable[..., Value]:
    """As in Python, a NaN is passed on only if it comes first."""
    return lambda body, *values: functools.reduce(
        lambda best, value: body.select(body.compare(test, value, best), value, best), values
    )


def _abs(body: Body, value: Value) -> Value:
    if value.kind.base == REAL:
        return of_reals("llvm.fabs", body, value)
    return _extreme("gt")(body, value, body.operate("sub", constant(0), value))


INTRINSICS.update(
    {
        len: lambda body, view: body.split(view)[1],
        abs: _abs,
        min: _extreme("lt"),
        max: _extreme("gt"),
        math.floor: lambda body, a: converted(body, of_reals("llvm.floor", body, a), WHOLE),
        math.isnan: lambda body, a: body.compare("ne", a, a),
        math.isinf: lambda body, a: body.compare("eq", _abs(body, a), constant(math.inf)),
        math.isfinite: lambda body, a: body.compare("lt", _abs(body, a), constant(math.inf)),
    }
)
for _function, _base in (
    (bool, TRUTH),
    (int, WHOLE),
    (np.int64, WHOLE),
    (np.uint64, UNSIGNED),
    (float, REAL),
):
    INTRINSICS[_function] = functools.partial(converted, base=_base)
for _name in ("llvm.sqrt", "llvm.exp", "llvm.log", "llvm.copysign", "expm1", "log1p", "lgamma"):
    INTRINSICS[getattr(math, _name.removeprefix("llvm."))] = functools.partial(of_reals, _name)


@intrinsic
def as_bits(body: Body, real: Value) -> Value:
    kind = Number(WHOLE, real.kind.lanes)
    return body.make(kind, f"bitcast {real} to {kind}")


@intrinsic
def as_real(body: Body, bits: Value) -> Value:
    kind = Number(REAL, bits.kind.lanes)
    return body.make(kind, f"bitcast {bits} to {kind}")


@intrinsic
def address(body: Body, view: Value, offset: Value) -> Value:
    """Of the element `offset` places from the first. That of an empty view may be taken too."""
    if body.shared.checked:
        size = functools.reduce(functools.partial(body.operate, "mul"), body.split(view)[1:])
        body.check(offset, _extreme("gt")(body, size, constant(1)))
    pointer = body.emit(f"getelementptr {view.kind.element}, {body.split(view)[0]}, {offset}")
    return body.make(INT, f"ptrtoint ptr {pointer} to i64")


@intrinsic
def reals_at(body: Body, where: Value, size: Value) -> Value:
    """The view of `size` real numbers at an address."""
    return body.join(View(FLOAT, 1), [Value("ptr", body.emit(f"inttoptr {where} to ptr")), size])


@intrinsic
def part(body: Body, view: Value, first: Value, size: Value) -> Value:
    """view[first : first + size], of a flat view."""
    return body.join(view.kind, [body.split(body.stretch(view, first, size))[0], size])


@intrinsic
def call(body: Body, function: Value, *words: Value) -> Any:
    """Calls the machine code at an address, with whole numbers and addresses."""
    pointer = body.emit(f"inttoptr {function} to ptr")
    body.lines.append(f"call void {pointer}({', '.join(map(str, words))})")
    return Value(NOTHING, "poison")
