"""Four numbers that compiled code treats as one, with + - * / and the functions below.

Written out, rather than left to the compiler, so that sums are taken in one order on every processor.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.imputils import lower_builtin
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import intrinsic, models, register_model

from ..arrays import Floats
from ..kernel.layout import WIDTH
from .jit import inlined
from .views import tagged

_VECTOR, _INDEX = ir.VectorType(ir.DoubleType(), WIDTH), ir.IntType(32)


class _Lanes(types.Type):
    pass


_LANES = _Lanes("Lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, _VECTOR)


def _kinds(*kinds: Any) -> list[Any]:
    return [kind if kind == _LANES else types.float64 for kind in kinds]


def _shuffled(builder: Any, value: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.Constant(ir.VectorType(_INDEX, WIDTH), lanes))


def _spread(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    return _shuffled(builder, builder.insert_element(_VECTOR(None), value, _INDEX(0)), [0] * WIDTH)


def _define(function: Any, instruction: str) -> None:
    @infer_global(function)
    class _Operation(AbstractTemplate):
        def generic(self, args: Any, _: Any) -> Any:
            return signature(_LANES, *_kinds(*args)) if _LANES in args else None

    def write(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*(_spread(builder, a) for a in args), flags=["contract"])

    for kinds in ((_Lanes, _Lanes), (_Lanes, types.Float), (types.Float, _Lanes)):
        lower_builtin(function, *kinds)(write)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)


def _pointer(builder: Any, view: Any, index: Any) -> Any:
    element = builder.gep(builder.extract_value(view, 0), [index], inbounds=True)
    return builder.bitcast(element, _VECTOR.as_pointer())


@intrinsic
def load(_: Any, view: Any, index: Any) -> Any:
    """view[index : index + 4]."""
    return _LANES(view, types.intp), lambda context, builder, sig, args: tagged(
        builder, builder.load(_pointer(builder, *args), align=8), "float64"
    )


@intrinsic
def store(_: Any, view: Any, index: Any, value: Any) -> Any:
    def write(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        access = builder.store(_spread(builder, args[2]), _pointer(builder, *args[:2]), align=8)
        tagged(builder, access, "float64")
        return context.get_dummy_value()

    return types.none(view, types.intp, *_kinds(value)), write


@intrinsic
def spread(_: Any, number: Any) -> Any:
    return _LANES(types.float64), lambda context, builder, sig, args: _spread(builder, args[0])


@intrinsic
def if_less(_: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
    def write(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        a, b, yes, no = (_spread(builder, value) for value in args)
        return builder.select(builder.fcmp_ordered("<", a, b), yes, no)

    return _LANES(*_kinds(a, b, yes, no)), write


def _most(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _lane_by_lane(combine: Callable[[Any, Any, Any], Any]) -> Any:
    def pairwise(_: Any, a: Any, b: Any) -> Any:
        return _LANES(*_kinds(a, b)), lambda context, builder, sig, args: combine(
            builder, *(_spread(builder, value) for value in args)
        )

    return intrinsic(pairwise)


def _over_lanes(combine: Callable[[Any, Any, Any], Any]) -> Any:
    def write(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        value = args[0]
        for distance in (2, 1):
            value = combine(builder, value, _shuffled(builder, value, [i ^ distance for i in range(WIDTH)]))
        return builder.extract_element(value, _INDEX(0))

    return intrinsic(lambda _, value: (types.float64(_LANES), write))


#: Each gives its second argument where one is NaN.
most = _lane_by_lane(_most)
least = _lane_by_lane(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
total = _over_lanes(lambda builder, a, b: builder.fadd(a, b))
product = _over_lanes(lambda builder, a, b: builder.fmul(a, b))
largest = _over_lanes(_most)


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
