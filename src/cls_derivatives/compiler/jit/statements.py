"""Python's statements as LLVM instructions."""

from __future__ import annotations

import ast
import functools
from collections.abc import Callable
from typing import Any

from ..instructions import LANES
from .body import constant
from .expressions import Expressions
from .kinds import INT, NOTHING, Value, widest

RESULT = "result.0"


class Statements(Expressions):
    def write(self, statements: list[ast.stmt], vectorised: bool) -> str:
        """The whole body of a function, whose arguments have been assigned to their variables."""
        self._vectorised = vectorised
        #: Where `continue` and `break` go, for each loop that is open.
        self._loops: list[tuple[str, str]] = []
        self._block(statements)
        if RESULT not in self.variables:
            self.assign(RESULT, Value(NOTHING, "poison"))
        self.begin("end")
        self.lines.append(f"ret {self.read(RESULT)}")
        return "\n".join(
            [*(f"%v.{name} = alloca {kind}" for name, kind in self.variables.items()), *self.lines]
        )

    def _block(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            try:
                self._statement(statement)
            except (TypeError, KeyError, AttributeError, ValueError) as error:
                error.add_note(f"compiling line {statement.lineno}: {ast.unparse(statement).splitlines()[0]}")
                raise

    def _statement(self, node: ast.stmt) -> None:
        match node:
            case ast.Expr(ast.Constant()):
                pass
            case ast.Expr(expression):
                self.value(expression)
            case ast.Assign(targets, expression):
                value = self.value(expression)
                for target in targets:
                    self._set(target, value)
            case ast.AugAssign(target, op, expression):
                self._set(target, self.binary(op, self.value(target), self.value(expression)))
            case ast.Return(result):
                self.assign(RESULT, self.value(result) if result else Value(NOTHING, "poison"))
                self.leave("br label %end")
            case ast.If(test, yes, no):
                self._if(test, yes, no)
            case ast.While(test, body, []):
                self._loop(lambda inside, end: self.branch(test, inside, end), lambda: None, body)
            case ast.For(target, ast.Call(ast.Name("range"), bounds), body, []):
                self._count([self.value(bound) for bound in bounds], lambda i: self._set(target, i), body)
            case ast.For(target, ast.Tuple(items), body, []):
                values = [self.value(item) for item in items]
                self._count([constant(len(values))], lambda i: self._set(target, self._pick(values, i)), body)
            case ast.Continue() | ast.Break():
                self.leave(f"br label %{self._loops[-1][isinstance(node, ast.Break)]}")
            case _:
                raise TypeError("Cannot compile this statement.")

    def _set(self, target: ast.expr, value: Value) -> None:
        match target:
            case ast.Name("_"):
                pass
            case ast.Name(name):
                self.assign(name, value)
            case ast.Tuple(targets):
                for one, part in zip(targets, self.split(value), strict=True):
                    self._set(one, part)
            case ast.Attribute(owner, name):
                self.set_field(self.value(owner), name, value)
            case ast.Subscript(owner) if not (
                place := self.locate(self.value(owner), self.indices(target))
            ).kind.ndim:
                self.store(place, value)
            case _:
                raise TypeError("Cannot assign to this.")

    def _if(self, test: ast.expr, yes: list[ast.stmt], no: list[ast.stmt]) -> None:
        labels, end = (self.label(), self.label()), self.label()
        self.branch(test, *labels)
        for label, statements in zip(labels, (yes, no), strict=True):
            self.begin(label)
            self._block(statements)
            self.leave(f"br label %{end}")
        self.begin(end)

    def _loop(
        self, enter: Callable[[str, str], Any], advance: Callable[[], Any], body: list[ast.stmt]
    ) -> None:
        top, inside, again, end = (self.label() for _ in range(4))
        self.begin(top)
        enter(inside, end)
        self.begin(inside)
        self._loops.append((again, end))
        self._block(body)
        self._loops.pop()
        self.begin(again)
        advance()
        self.leave(f"br label %{top}{self._hint(body)}")
        self.begin(end)

    def _hint(self, body: list[ast.stmt]) -> str:
        if not self._vectorised or any(isinstance(n, ast.For | ast.While) for s in body for n in ast.walk(s)):
            return ""
        hints = f'!{{!"llvm.loop.vectorize.enable", i1 true}}, !{{!"llvm.loop.vectorize.width", i32 {LANES}}}'
        return f", !llvm.loop {self.shared.note(f'distinct !{{SELF, {hints}}}')}"

    def _count(self, bounds: list[Value], take: Callable[[Value], None], body: list[ast.stmt]) -> None:
        """`bounds` are the arguments of `range`."""
        start, stop, step = [*([constant(0)] * (len(bounds) == 1)), *bounds, constant(1)][:3]
        counter = f"counter.{self.label()}"
        self.assign(counter, self.cast(start, INT))

        def enter(inside: str, end: str) -> None:
            now, taking = self.read(counter), self.label()
            rising = self.compare("gt", step, constant(0))
            more = self.select(rising, self.compare("lt", now, stop), self.compare("gt", now, stop))
            self.leave(f"br {more}, label %{taking}, label %{end}")
            self.begin(taking)
            take(now)

        self._loop(enter, lambda: self.assign(counter, self.operate("add", self.read(counter), step)), body)

    def _pick(self, values: list[Value], index: Value) -> Value:
        picked = self.cast(values[0], functools.reduce(widest, (value.kind for value in values)))
        for n, value in enumerate(values[1:], 1):
            picked = self.select(self.compare("eq", index, constant(n)), value, picked)
        return picked
