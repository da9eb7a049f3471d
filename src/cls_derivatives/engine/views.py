"""Light stand-ins for arrays and for named tuples of arrays, inside compiled code.

Numba passes a tuple of arrays by value, seven words or more an array, and checks every index for a
sign. With the engine's tuples that takes minutes to compile. Here a tuple is one pointer, and an
array is a pointer and a shape. Indices are whole numbers, never negative, and never checked.
"""

from __future__ import annotations

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import typeof, types
from numba.core import cgutils
from numba.core.imputils import lower_builtin, lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import (
    AbstractTemplate,
    AttributeTemplate,
    infer_getattr,
    infer_global,
    signature,
)
from numba.extending import intrinsic, models, register_model

from ..arrays import Array


class View(types.Type):
    """A C-contiguous array. Has `len`, `shape`, `address` and indexing."""

    def __init__(self, dtype: Any, ndim: int) -> None:
        self.dtype, self.ndim = dtype, ndim
        super().__init__(f"View({dtype}, {ndim})")


class Fields(types.Type):
    """A pointer to the fields of a named tuple. Those that are plain numbers can be assigned to."""

    def __init__(self, title: str, fields: dict[str, Any]) -> None:
        self.fields = fields
        self.layout = types.Tuple(list(fields.values()))
        super().__init__(f"Fields({title})")


@register_model(View)
class _ViewModel(models.StructModel):
    def __init__(self, manager: Any, kind: View) -> None:
        members = [("data", types.CPointer(kind.dtype)), ("shape", types.UniTuple(types.intp, kind.ndim))]
        super().__init__(manager, kind, members)


register_model(Fields)(models.OpaqueModel)


def _light_type(kind: Any) -> Any:
    if isinstance(kind, types.Array):
        if kind.layout != "C":
            raise TypeError("The engine needs contiguous arrays.")
        return View(kind.dtype, kind.ndim)
    if isinstance(kind, types.BaseNamedTuple):
        return Fields(
            kind.instance_class.__name__, {n: _light_type(t) for n, t in zip(kind.fields, kind, strict=True)}
        )
    return kind


def _view(context: Any, builder: Any, kind: View, data: Any, shape: list[Any]) -> Any:
    view = cgutils.create_struct_proxy(kind)(context, builder, value=context.get_constant_null(kind))
    view.data, view.shape = data, cgutils.pack_array(builder, shape)
    return view._getvalue()


def _light_value(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    light_kind = _light_type(kind)
    if isinstance(light_kind, View):
        array = context.make_array(kind)(context, builder, value)
        return _view(context, builder, light_kind, array.data, cgutils.unpack_tuple(builder, array.shape))
    if isinstance(light_kind, Fields):
        parts = [
            _light_value(context, builder, t, builder.extract_value(value, i)) for i, t in enumerate(kind)
        ]
        slot = cgutils.alloca_once_value(builder, context.make_tuple(builder, light_kind.layout, parts))
        return builder.bitcast(slot, cgutils.voidptr_t)
    return value


@intrinsic
def light(_: Any, value: Any) -> Any:
    """The stand-in for an array or a named tuple. It is valid until the calling function returns."""
    return _light_type(value)(value), lambda context, builder, sig, args: _light_value(
        context, builder, value, args[0]
    )


def tagged(builder: Any, access: Any, name: str) -> Any:
    """Tells LLVM that accesses under different names never overlap, so pointers stay in registers."""
    zero, module = ir.Constant(ir.IntType(64), 0), builder.module
    kind = module.add_metadata([name, module.add_metadata(["views"]), zero])
    access.set_metadata("tbaa", module.add_metadata([kind, kind, zero]))
    return access


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = Fields

    def generic_resolve(self, kind: Fields, name: str) -> Any:
        return kind.fields.get(name)


def _field_pointer(context: Any, builder: Any, kind: Fields, value: Any, name: str) -> Any:
    fields = builder.bitcast(value, context.get_value_type(kind.layout).as_pointer())
    return cgutils.gep_inbounds(builder, fields, 0, list(kind.fields).index(name))


@lower_getattr_generic(Fields)
def _field(context: Any, builder: Any, kind: Fields, value: Any, name: str) -> Any:
    return tagged(builder, builder.load(_field_pointer(context, builder, kind, value, name)), f".{name}")


@lower_setattr_generic(Fields)
def _set_field(context: Any, builder: Any, sig: Any, args: Any, name: str) -> None:
    kind, given = sig.args
    value = context.cast(builder, args[1], given, kind.fields[name])
    tagged(builder, builder.store(value, _field_pointer(context, builder, kind, args[0], name)), f".{name}")


def packed(fields: tuple[Any, ...]) -> Array:
    """A named tuple of arrays and whole numbers, laid out as `Fields` are. It does not keep them alive."""
    words = [(f.ctypes.data, *f.shape) if isinstance(f, np.ndarray) else (f,) for f in fields]
    return np.array([word for field in words for word in field], dtype=np.int64)


def fields_type(fields: tuple[Any, ...]) -> Any:
    """The type under which compiled code takes the address of the `packed` tuple."""
    return _light_type(typeof(fields))


@intrinsic
def part(_: Any, view: Any, first: Any, size: Any) -> Any:
    """view[first : first + size], of a flat view."""
    return view(view, types.intp, types.intp), lambda context, builder, sig, args: _view(
        context, builder, view, _locate(builder, types.intp, *args[:2])[0], [args[2]]
    )


@intrinsic
def reals_at(_: Any, where: Any, size: Any) -> Any:
    """The view of `size` real numbers at an address."""
    kind = View(types.float64, 1)
    return kind(types.intp, types.intp), lambda context, builder, sig, args: _view(
        context, builder, kind, builder.inttoptr(args[0], ir.DoubleType().as_pointer()), [args[1]]
    )


@infer_getattr
class _ViewAttributes(AttributeTemplate):
    key = View

    def generic_resolve(self, kind: View, name: str) -> Any:
        return types.UniTuple(types.intp, kind.ndim) if name == "shape" else None


@lower_getattr_generic(View)
def _shape(context: Any, builder: Any, kind: View, value: Any, name: str) -> Any:
    return builder.extract_value(value, 1)


@intrinsic
def address(_: Any, view: Any, offset: Any) -> Any:
    """Of the element `offset` places from the first."""

    def write(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.ptrtoint(builder.gep(builder.extract_value(args[0], 0), [args[1]]), cgutils.intp_t)

    return types.intp(view, types.intp), write


def _index_type(index: Any) -> tuple[Any, int]:
    return (
        (types.UniTuple(types.intp, len(index)), len(index))
        if isinstance(index, types.BaseTuple)
        else (types.intp, 1)
    )


@infer_global(len)
class _Length(AbstractTemplate):
    def generic(self, args: Any, _: Any) -> Any:
        return signature(types.intp, *args) if isinstance(args[0], View) else None


@infer_global(operator.getitem)
class _GetItem(AbstractTemplate):
    def generic(self, args: Any, _: Any) -> Any:
        if not isinstance(view := args[0], View):
            return None
        index, depth = _index_type(args[1])
        return signature(
            view.dtype if depth == view.ndim else View(view.dtype, view.ndim - depth), view, index
        )


@infer_global(operator.setitem)
class _SetItem(AbstractTemplate):
    def generic(self, args: Any, _: Any) -> Any:
        if not isinstance(view := args[0], View):
            return None
        index, depth = _index_type(args[1])
        return signature(types.none, view, index, view.dtype) if depth == view.ndim else None


def _locate(builder: Any, index_kind: Any, view: Any, index: Any) -> tuple[Any, list[Any]]:
    shape = cgutils.unpack_tuple(builder, builder.extract_value(view, 1))
    indices = cgutils.unpack_tuple(builder, index) if isinstance(index_kind, types.BaseTuple) else [index]
    offset = indices[0]
    for axis in range(1, len(shape)):
        offset = builder.mul(offset, shape[axis], flags=["nsw"])
        offset = builder.add(offset, indices[axis], flags=["nsw"]) if axis < len(indices) else offset
    return builder.gep(builder.extract_value(view, 0), [offset], inbounds=True), shape[len(indices) :]


@lower_builtin(len, View)
def _length(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    return builder.extract_value(args[0], [1, 0])


@lower_builtin(operator.getitem, View, types.Any)
def _get(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    pointer, shape = _locate(builder, sig.args[1], *args)
    if shape:
        return _view(context, builder, sig.return_type, pointer, shape)
    return tagged(builder, builder.load(pointer), str(sig.return_type))


@lower_builtin(operator.setitem, View, types.Any, types.Any)
def _set(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    tagged(
        builder, builder.store(args[2], _locate(builder, sig.args[1], args[0], args[1])[0]), str(sig.args[2])
    )
    return context.get_dummy_value()
