"""The kinds of value in compiled code, and how Python's values are handed to it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

#: From narrow to wide. A byte exists only in arrays.
TRUTH, BYTE, WHOLE, UNSIGNED, REAL = range(5)
_LLVM = ("i1", "i8", "i64", "i64", "double")
_BASES = {"bool": TRUTH, "uint8": BYTE, "int64": WHOLE, "uint64": UNSIGNED, "float64": REAL}


@dataclass(frozen=True)
class Number:
    base: int
    lanes: int = 1

    def __str__(self) -> str:
        return _LLVM[self.base] if self.lanes == 1 else f"<{self.lanes} x {_LLVM[self.base]}>"


@dataclass(frozen=True)
class View:
    """A contiguous array: a pointer and a shape."""

    element: Number | Fields
    ndim: int

    def __str__(self) -> str:
        return "{ptr" + ", i64" * self.ndim + "}"


@dataclass(frozen=True)
class Fields:
    """A named tuple, as a pointer to its `Packed` words.

    Numbers in it, and arrays without axes, can be assigned to.
    """

    names: tuple[str, ...]
    kinds: tuple[Kind, ...]

    def __str__(self) -> str:
        return "ptr"

    def __hash__(self) -> int:
        return hash(self.names)

    def find(self, name: str) -> tuple[Kind, int]:
        """A field's kind, and its first word."""
        if name not in self.names:
            raise TypeError(f"There is no field {name} among {', '.join(self.names)}.")
        index = self.names.index(name)
        return self.kinds[index], sum(1 + getattr(kind, "ndim", 0) for kind in self.kinds[:index])


@dataclass(frozen=True)
class Several:
    """A plain tuple."""

    kinds: tuple[Kind, ...]

    def __str__(self) -> str:
        return "{" + ", ".join(map(str, self.kinds)) + "}"


Kind = Number | View | Fields | Several
BOOL, INT, FLOAT, NOTHING = Number(TRUTH), Number(WHOLE), Number(REAL), Several(())


class Value(NamedTuple):
    kind: Any
    #: A register, or a literal.
    name: str
    #: The number itself, if it is known while compiling.
    constant: Any = None

    def __str__(self) -> str:
        return f"{self.kind} {self.name}"


def widest(a: Kind, b: Kind) -> Kind:
    if (
        isinstance(a, Number)
        and isinstance(b, Number)
        and min(a.lanes, b.lanes) in (1, max(a.lanes, b.lanes))
    ):
        return Number(max(a.base, b.base), max(a.lanes, b.lanes))
    if isinstance(a, Several) and isinstance(b, Several):
        return Several(tuple(widest(*pair) for pair in zip(a.kinds, b.kinds, strict=True)))
    if a != b:
        raise TypeError(f"No kind holds both {a!r} and {b!r}.")
    return a


@cache
def _view(dtype: np.dtype, ndim: int) -> View:
    """An array whose elements each hold one row of numbers is an array of vectors."""
    element = dtype[0] if dtype.names else dtype
    return View(Number(_BASES[element.base.name], *element.shape), ndim)


# Equal kinds are then one object, and every call compares them at a glance.
_fields = cache(Fields)


def kind_of(value: Any) -> Kind:
    if isinstance(value, Packed):
        return value.kind
    if isinstance(value, list):
        return View(kind_of(value[0]), 1)  # type: ignore[arg-type]
    if isinstance(value, np.ndarray):
        return _view(value.dtype, value.ndim)
    if isinstance(value, tuple):
        return _fields(value._fields, tuple(map(kind_of, value)))  # type: ignore[attr-defined]
    if isinstance(value, bool | np.bool_):
        return BOOL
    return FLOAT if isinstance(value, float) else INT


class Packed:
    """A tuple as words: one for a number or an inner tuple; for an array, its address and shape.

    A list of like named tuples is an array of them.
    """

    def __init__(self, fields: tuple[Any, ...]) -> None:
        self.fields, self._inner = fields, []
        words: list[int] = []
        for field in fields:
            if isinstance(field, np.ndarray):
                if not field.flags.c_contiguous:
                    raise TypeError("Compiled code needs contiguous arrays.")
                words += field.__array_interface__["data"][0], *field.shape
            elif isinstance(field, list):
                self._inner.append(Packed(tuple(field)))
                words += self._inner[-1].address, len(field)
            elif isinstance(field, tuple | Packed):
                self._inner.append(field if isinstance(field, Packed) else Packed(field))
                words.append(self._inner[-1].address)
            else:
                words.append(int(np.float64(field).view(np.int64) if isinstance(field, float) else field))
        self._words = np.array(words, dtype=np.int64)
        self.address: int = self._words.__array_interface__["data"][0]

    @cached_property
    def kind(self) -> Kind:
        return kind_of(self.fields)
