"""A routine that Python can call, compiled with all that it calls."""

from __future__ import annotations

import ast
import functools
import hashlib
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from ..cache import cached
from ..instructions import ATTRIBUTES
from ..machine import MachineCode
from .body import CALLER, Body, Globals
from .checks import CHECK, function_at, indices_are_checked
from .kinds import INT, NOTHING, Fields, Kind, Packed, Value, kind_of
from .marks import INLINING, VECTORISED, inlined
from .statements import RESULT, Statements

_COMPILED_FROM = ("compiler/**", "likelihood", "fitting/**")
_TRANSLATING = threading.Lock()


@functools.cache
def _source(file: Path) -> str:
    return file.read_text("utf-8")


def _sources(function: Callable[..., Any]) -> str:
    """A digest of all that a translation depends on: the compiled routines and their constants."""
    package, own = Path(__file__).parents[2], Path(function.__globals__["__file__"]).parent
    files = [
        *(file for folder in _COMPILED_FROM for file in package.glob(f"{folder}/*.py")),
        *own.glob("*.py"),
    ]
    return hashlib.sha256("".join(map(_source, sorted(files))).encode()).hexdigest()


@functools.cache
def _definitions(file: str) -> dict[str, ast.FunctionDef]:
    return {n.name: n for n in ast.parse(_source(Path(file))).body if isinstance(n, ast.FunctionDef)}


class _Module:
    """Has a copy of a routine for each set of argument kinds that it is called with."""

    def __init__(self, checked: bool) -> None:
        self.shared = Globals(checked)
        self.functions = [CHECK] if checked else []
        self._written: dict[Any, tuple[str, Kind]] = {}

    def call(self, body: Body, function: Any, arguments: Sequence[Value]) -> Value:
        key = function, tuple(argument.kind for argument in arguments)
        if key not in self._written:
            self._written[key] = self._write(*key)
        name, kind = self._written[key]
        if self.shared.checked:
            arguments = [*arguments, self.shared.string(body.source)]
        return body.make(kind, f"call {kind} @{name}({', '.join(map(str, arguments))})")

    def _write(self, function: Any, kinds: tuple[Kind, ...]) -> tuple[str, Kind]:
        if function not in INLINING:
            raise TypeError(f"{function!r} is not marked for compiling.")
        definition = _definitions(function.__globals__["__file__"])[function.__name__]
        arguments = {a.arg: Value(k, f"%a.{a.arg}") for a, k in zip(definition.args.args, kinds, strict=True)}
        variables: dict[str, Kind] = {}
        while True:
            body = Statements(self.shared, function, variables, self.call)
            for name, value in arguments.items():
                body.assign(name, value)
            # LLVM cannot vectorise a loop that a check may leave, and would say so on standard error.
            text = body.write(definition.body, function in VECTORISED and not self.shared.checked)
            if not body.widened:
                break
        name = f"{function.__name__}.{len(self.functions)}"
        inputs = ", ".join(map(str, [*arguments.values(), *[CALLER] * self.shared.checked]))
        head = f"define internal {variables[RESULT]} @{name}({inputs}) {INLINING[function]} #0"
        self.functions.append(f"{head} {{\n{text}\n}}")
        return name, variables[RESULT]


def translate(function: Callable[..., Any], kinds: tuple[Kind, ...], checked: bool) -> str:
    """LLVM text whose function `entry` takes the arguments `Packed`, and returns a whole number."""
    module, names = _Module(checked), tuple(map(str, range(len(kinds))))
    body, packed = Body(module.shared), Value(Fields(names, kinds), "%packed")
    result = module.call(body, function, [body.field(packed, name) for name in names])
    body.lines.append(f"ret {'i64 0' if result.kind == NOTHING else body.cast(result, INT)}")
    entry = [f"define i64 @entry({packed}) #0 {{", *body.lines, "}"]
    return "\n".join([*module.functions, *entry, ATTRIBUTES, str(module.shared)])


class Entry:
    """It is compiled when first needed, and runs without the GIL."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = inlined(function)
        # The files are read now, since they may be replaced while a job runs.
        self._description = f"{_sources(function)} {function.__module__} {function.__qualname__}"
        self._compiled: dict[tuple[tuple[Kind, ...], bool], tuple[MachineCode, int]] = {}

    def address(self, *arguments: Any) -> int:
        """Of the machine code for arguments like these."""
        key = tuple(map(kind_of, arguments)), indices_are_checked()
        with _TRANSLATING:
            if (found := self._compiled.get(key)) is None:
                text = cached(
                    f"{self._description} {key!r}", lambda: translate(self._function, *key).encode()
                )
                code = MachineCode(text.decode(), optimise=True)
                found = self._compiled[key] = code, code.address("entry")
            return found[1]

    def __call__(self, *arguments: Any) -> int:
        packed = Packed(arguments)
        return function_at(self.address(*arguments), 1)(packed.address)
