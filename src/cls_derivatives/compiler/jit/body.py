"""The instructions of one LLVM function: arithmetic, and access to memory."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..instructions import literal
from .kinds import (
    BOOL,
    BYTE,
    FLOAT,
    INT,
    REAL,
    TRUTH,
    UNSIGNED,
    WHOLE,
    Fields,
    Kind,
    Number,
    Several,
    Value,
    View,
    widest,
)


class Globals:
    """What the functions of one module share."""

    def __init__(self, checked: bool) -> None:
        #: Whether indices are checked.
        self.checked = checked
        self.declarations: dict[str, None] = {}
        self.notes = ['!{!"views"}', "!{}"]
        self._aliases: dict[str, str] = {}
        self._strings: dict[str, Value] = {}

    def string(self, text: str) -> Value:
        """A pointer to it, as C has it."""
        if text not in self._strings:
            name, data = f"@string.{len(self._strings)}", text.encode() + b"\0"
            escaped = "".join(f"\\{byte:02X}" for byte in data)
            self.declarations[f'{name} = private constant [{len(data)} x i8] c"{escaped}"'] = None
            self._strings[text] = Value("ptr", name)
        return self._strings[text]

    def note(self, text: str) -> str:
        """A piece of metadata. SELF in it stands for itself."""
        name = f"!{len(self.notes)}"
        self.notes.append(text.replace("SELF", name))
        return name

    def alias(self, name: str) -> str:
        """Tells LLVM that accesses under different names never overlap, so values stay in registers."""
        if name not in self._aliases:
            kind = self.note(f'!{{!"{name}", !0, i64 0}}')
            self._aliases[name] = "!tbaa " + self.note(f"!{{{kind}, {kind}, i64 0}}")
        return self._aliases[name]

    def __str__(self) -> str:
        return "\n".join([*self.declarations, *(f"!{n} = {text}" for n, text in enumerate(self.notes))])


#: With checked indices, every routine's last argument: the place in the source from which it was called.
CALLER = Value("ptr", "%caller")


def constant(number: Any) -> Value:
    if isinstance(number, bool | np.bool_):
        return Value(BOOL, str(int(number)), bool(number))
    if isinstance(number, float):
        return Value(FLOAT, literal(number), number)
    if isinstance(number, int | np.integer):
        return Value(INT, str((int(number) + 2**63) % 2**64 - 2**63), int(number))
    raise TypeError(f"Compiled code cannot use {number!r}.")


class Body:
    def __init__(self, shared: Globals) -> None:
        self.shared = shared
        self.lines: list[str] = []
        #: The routine, the line and the expression that are being written, for the messages of checks.
        self.source = ""

    def emit(self, instruction: str) -> str:
        name = f"%t{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def make(self, kind: Kind, instruction: str) -> Value:
        return Value(kind, self.emit(instruction))

    def call(self, kind: Kind, name: str, arguments: Sequence[Value]) -> Value:
        """Of a function of LLVM's or of the C library, which must depend on its arguments alone."""
        kinds = ", ".join(str(argument.kind) for argument in arguments)
        self.shared.declarations[f"declare {kind} @{name}({kinds}) nounwind willreturn memory(none)"] = None
        return self.make(kind, f"call {kind} @{name}({', '.join(map(str, arguments))})")

    def join(self, kind: Kind, parts: Sequence[Value]) -> Value:
        """A tuple or a view."""
        whole = Value(kind, "poison")
        for index, part in enumerate(parts):
            whole = self.make(kind, f"insertvalue {whole}, {part}, {index}")
        return whole

    def split(self, whole: Value) -> list[Value]:
        kinds = whole.kind.kinds if isinstance(whole.kind, Several) else ["ptr", *[INT] * whole.kind.ndim]
        return [Value(kind, self.emit(f"extractvalue {whole}, {n}")) for n, kind in enumerate(kinds)]

    def cast(self, value: Value, kind: Kind) -> Value:
        if value.kind == kind:
            return value
        if isinstance(kind, Several):
            return self.join(
                kind, [self.cast(*pair) for pair in zip(self.split(value), kind.kinds, strict=True)]
            )
        if not (
            isinstance(kind, Number) and isinstance(value.kind, Number) and value.kind.lanes <= kind.lanes
        ):
            raise TypeError(f"{value.kind!r} cannot become {kind!r}.")
        value = self._convert(value, kind.base)
        if value.kind.lanes == kind.lanes:
            return value
        first = self.make(kind, f"insertelement {kind} poison, {value}, i32 0")
        return self.shuffle(first, [0] * kind.lanes)

    def _convert(self, value: Value, base: int) -> Value:
        old, kind = value.kind.base, Number(base, value.kind.lanes)
        if old == base or {old, base} == {WHOLE, UNSIGNED}:
            return Value(kind, value.name)
        if base == TRUTH:
            return self.make(kind, f"{'fcmp une' if old == REAL else 'icmp ne'} {value}, zeroinitializer")
        if base == REAL:
            return self.make(kind, f"{'sitofp' if old == WHOLE else 'uitofp'} {value} to {kind}")
        return self.make(
            kind, f"{'fptosi' if old == REAL else 'zext' if old < base else 'trunc'} {value} to {kind}"
        )

    def shuffle(self, vector: Value, lanes: Sequence[int]) -> Value:
        picks = ", ".join(f"i32 {lane}" for lane in lanes)
        return self.make(vector.kind, f"shufflevector {vector}, {vector}, <{len(lanes)} x i32> <{picks}>")

    def alike(self, a: Value, b: Value, least: int = TRUTH) -> tuple[Value, Value]:
        """Both as the wider kind."""
        kind = widest(a.kind, b.kind)
        kind = widest(kind, Number(least)) if least else kind
        return self.cast(a, kind), self.cast(b, kind)

    def operate(self, name: str, a: Value, b: Value) -> Value:
        """`name` is LLVM's, for signed whole numbers; or "div", which is always of reals."""
        a, b = self.alike(a, b, REAL if name == "div" else TRUTH if name in ("and", "or", "xor") else WHOLE)
        if a.kind.base == REAL:
            name = f"f{name} contract"
        elif a.kind.base == UNSIGNED:
            name = name.replace("ashr", "lshr")
        elif name in ("add", "sub", "mul"):
            name += " nsw"
        return self.make(a.kind, f"{name} {a}, {b.name}")

    def compare(self, name: str, a: Value, b: Value) -> Value:
        a, b = self.alike(a, b, WHOLE)
        if a.kind.base == REAL:
            test = "fcmp une" if name == "ne" else f"fcmp o{name}"
        else:
            test = f"icmp {'' if name in ('eq', 'ne') else 'u' if a.kind.base == UNSIGNED else 's'}{name}"
        return self.make(Number(TRUTH, a.kind.lanes), f"{test} {a}, {b.name}")

    def select(self, test: Value, yes: Value, no: Value) -> Value:
        yes, no = self.alike(self.cast(yes, widest(yes.kind, test.kind)), no)
        return self.make(yes.kind, f"select {test}, {yes}, {no}")

    def check(self, first: Value, length: Value, size: Value | None = None) -> None:
        """With checked indices, stops unless the index `first`, or `size` places from it, lie in `length`."""
        if not self.shared.checked:
            return
        # Without a sign, a negative number is too large.
        first, length = (self.cast(self.cast(n, INT), Number(UNSIGNED)) for n in (first, length))
        if size is None:
            size, fits = constant(1), self.compare("lt", first, length)
        else:
            size, room = self.cast(size, INT), self.operate("sub", length, first)
            fits = self.operate("and", self.compare("le", first, length), self.compare("le", size, room))
        arguments = fits, self.shared.string(self.source), CALLER, first, size, length
        self.lines.append(f"call void @check({', '.join(map(str, arguments))})")

    def stretch(self, view: Value, first: Value, size: Value) -> Value:
        """Where `size` elements of a flat view begin, as a view without axes."""
        if view.kind.ndim != 1:
            raise TypeError("Only a flat array can be sliced.")
        return self.locate(view, [first], size)

    def locate(self, view: Value, indices: Sequence[Value], size: Value | None = None) -> Value:
        """The part of a view that the indices leave. With one more than it has axes, that is a lane."""
        (pointer, *shape), element = self.split(view), view.kind.element
        if len(indices) > len(shape):
            shape, element = [*shape, constant(element.lanes)], Number(element.base)
        for index, length in zip(indices, shape, strict=False):
            self.check(index, length, size)
        offset = self.cast(indices[0], INT)
        for axis in range(1, len(shape)):
            offset = self.operate("mul", offset, shape[axis])
            offset = self.operate("add", offset, indices[axis]) if axis < len(indices) else offset
        first = Value("ptr", self.emit(f"getelementptr inbounds {element}, {pointer}, {offset}"))
        return self.join(View(element, len(shape) - len(indices)), [first, *shape[len(indices) :]])

    def load(self, place: Value, lanes: int = 0) -> Value:
        """The element at which a view begins; or this many of them, as a vector."""
        if isinstance(place.kind.element, Fields):
            return self.make(place.kind.element, f"load ptr, {self.split(place)[0]}, !invariant.load !1")
        kind, access = self._access(place, lanes)
        value = self.make(kind, f"load {kind}, {access}")
        return self.cast(value, INT) if kind.base == BYTE else value

    def store(self, place: Value, value: Value, lanes: int = 0) -> None:
        kind, access = self._access(place, lanes)
        self.lines.append(f"store {self.cast(value, kind)}, {access}")

    def _access(self, place: Value, lanes: int) -> tuple[Number, str]:
        base = place.kind.element.base
        alias = self.shared.alias(str(Number(base)))
        access = f"{self.split(place)[0]}, align {1 if base == BYTE else 8}, {alias}"
        return Number(base, lanes or place.kind.element.lanes), access

    def field(self, fields: Value, name: str) -> Value:
        kind, word = fields.kind.find(name)
        if isinstance(kind, Number):
            stored = INT if kind == BOOL else kind
            loaded = self.make(
                stored, f"load {stored}, {self._word(fields, word)}, {self.shared.alias(f'.{name}')}"
            )
            return self.cast(loaded, kind)

        def fixed(part: Any, n: int) -> Value:
            return self.make(part, f"load {part}, {self._word(fields, word + n)}, !invariant.load !1")

        if isinstance(kind, Fields):
            return fixed(kind, 0)
        return self.join(kind, [fixed(INT if n else "ptr", n) for n in range(1 + kind.ndim)])

    def set_field(self, fields: Value, name: str, value: Value) -> None:
        kind, word = fields.kind.find(name)
        if isinstance(kind, View) and not kind.ndim:
            self.store(self.field(fields, name), value)
            return
        if not isinstance(kind, Number) or widest(kind, value.kind) != kind:
            raise TypeError(f"The field {name} cannot hold {value.kind!r}.")
        value = self.cast(value, INT if kind == BOOL else kind)
        self.lines.append(f"store {value}, {self._word(fields, word)}, {self.shared.alias(f'.{name}')}")

    def _word(self, fields: Value, word: int) -> str:
        return "ptr " + self.emit(f"getelementptr inbounds i64, {fields}, i64 {word}")
