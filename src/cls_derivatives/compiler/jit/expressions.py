"""Python's expressions as LLVM instructions."""

from __future__ import annotations

import ast
import builtins
import operator
from collections.abc import Callable, Sequence
from typing import Any

from .body import Body, Globals, constant
from .kinds import BOOL, REAL, TRUTH, Fields, Kind, Number, Several, Value, View, widest
from .library import of_reals
from .marks import INTRINSICS

_OPERATIONS: dict[type, tuple[str, Callable[[Any, Any], Any]]] = {
    ast.Add: ("add", operator.add),
    ast.Sub: ("sub", operator.sub),
    ast.Mult: ("mul", operator.mul),
    ast.Div: ("div", operator.truediv),
    ast.Pow: ("pow", operator.pow),
    ast.FloorDiv: ("sdiv", operator.floordiv),
    ast.Mod: ("srem", operator.mod),
    ast.LShift: ("shl", operator.lshift),
    ast.RShift: ("ashr", operator.rshift),
    ast.BitAnd: ("and", operator.and_),
    ast.BitOr: ("or", operator.or_),
    ast.BitXor: ("xor", operator.xor),
}
_COMPARISONS = {ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge", ast.Eq: "eq", ast.NotEq: "ne"}


class Expressions(Body):
    """`variables` holds the kinds that earlier passes over the same routine found; see `widened`."""

    def __init__(
        self,
        shared: Globals,
        function: Callable[..., Any],
        variables: dict[str, Kind],
        call_routine: Callable[[Body, Any, Sequence[Value]], Value],
    ) -> None:
        super().__init__(shared)
        self.variables, self._names, self._call_routine = variables, function.__globals__, call_routine
        self._routine = f"{function.__module__}.{function.__name__}"
        #: Whether a variable turned out too narrow. Then this pass's instructions are of no use.
        self.widened = False
        self._labels = 0

    def label(self) -> str:
        self._labels += 1
        return f"b{self._labels}"

    def begin(self, label: str) -> None:
        """The block before runs on into this one."""
        self.lines += [f"br label %{label}", f"{label}:"]

    def leave(self, instruction: str) -> None:
        """Ends a block. What follows, until the next `begin`, is never reached."""
        self.lines += [instruction, f"{self.label()}:"]

    def assign(self, name: str, value: Value) -> None:
        known = self.variables.setdefault(name, value.kind)
        kind = self.variables[name] = widest(known, value.kind)
        self.widened |= kind != known
        self.lines.append(f"store {self.cast(value, kind)}, ptr %v.{name}")

    def read(self, name: str) -> Value:
        return self.make(self.variables[name], f"load {self.variables[name]}, ptr %v.{name}")

    def branch(self, test: ast.expr, yes: str, no: str) -> None:
        if isinstance(test, ast.UnaryOp) and isinstance(test.op, ast.Not):
            self.branch(test.operand, no, yes)
        elif isinstance(test, ast.BoolOp):
            for part in test.values[:-1]:
                onward = self.label()
                self.branch(part, *((onward, no) if isinstance(test.op, ast.And) else (yes, onward)))
                self.begin(onward)
            self.branch(test.values[-1], yes, no)
        else:
            self.leave(f"br {self.cast(self.value(test), BOOL)}, label %{yes}, label %{no}")

    def value(self, node: ast.expr) -> Value:
        found = self._meaning(node)
        return found if isinstance(found, Value) else constant(found)

    def indices(self, node: ast.Subscript) -> list[Value]:
        return self._operands(node, node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice])

    def _operands(self, node: ast.expr, operands: list[ast.expr]) -> list[Value]:
        """Their values. The checks that follow are those of `node`."""
        values = [self.value(operand) for operand in operands]
        if self.shared.checked:
            self.source = f"{self._routine}, line {node.lineno}: {ast.unparse(node)}"
        return values

    def binary(self, op: ast.operator, a: Value, b: Value) -> Value:
        name, in_python = _OPERATIONS[type(op)]
        if a.constant is not None and b.constant is not None:
            return constant(in_python(a.constant, b.constant))
        if name == "pow":
            return self.operate("mul", a, a) if b.constant == 2 else of_reals("llvm.pow", self, a, b)
        result = self.operate(name, a, b)
        if name not in ("sdiv", "srem"):
            return result
        # LLVM rounds towards zero, and Python downwards.
        rest, zero = self.operate("srem", a, b), constant(0)
        opposed = self.compare("lt", self.operate("xor", rest, b), zero)
        moved = self.operate("add", result, constant(-1) if name == "sdiv" else b)
        return self.select(self.operate("and", self.compare("ne", rest, zero), opposed), moved, result)

    def _meaning(self, node: ast.expr) -> Any:
        """A `Value`; or a Python object, for what is named outside the routine."""
        match node:
            case ast.Constant(number):
                return number
            case ast.Name(name) if name in self.variables:
                return self.read(name)
            case ast.Name(name):
                return self._names[name] if name in self._names else getattr(builtins, name)
            case ast.Attribute(owner, name):
                return self._attribute(self._meaning(owner), name)
            case ast.Subscript(owner):
                return self._item(self.value(owner), self.indices(node))
            case ast.Tuple(items):
                parts = [self.value(item) for item in items]
                return self.join(Several(tuple(part.kind for part in parts)), parts)
            case ast.BinOp(a, op, b):
                return self.binary(op, self.value(a), self.value(b))
            case ast.UnaryOp(ast.USub(), operand):
                return self._negative(self.value(operand))
            case ast.UnaryOp(ast.Invert(), operand):
                value = self.value(operand)
                return self.operate("xor", value, constant(True if value.kind.base == TRUTH else -1))
            case ast.UnaryOp(ast.Not(), _):
                return self._choice(node, ast.Constant(True), ast.Constant(False))
            case ast.BoolOp(op, [first, *others]):
                if len(others) > 1:
                    others = [ast.BoolOp(op, others)]
                return self._either(isinstance(op, ast.And), first, others[0])
            case ast.IfExp(test, yes, no):
                return self._choice(test, yes, no)
            case ast.Compare(left, ops, right):
                sides = [self.value(side) for side in (left, *right)]
                result = constant(True)
                for how, low, high in zip(ops, sides, sides[1:], strict=False):
                    result = self.operate("and", self.compare(_COMPARISONS[type(how)], low, high), result)
                return result
            case ast.Call(callee, arguments, []):
                function, values = self._meaning(callee), self._operands(node, arguments)
                if function in INTRINSICS:
                    return INTRINSICS[function](self, *values)
                return self._call_routine(self, function, values)
        raise TypeError(f"Cannot compile {ast.unparse(node)}.")

    def _attribute(self, owner: Any, name: str) -> Any:
        if not isinstance(owner, Value):
            return getattr(owner, name)
        if isinstance(owner.kind, Fields):
            return self._whole(self.field(owner, name))
        if name != "shape":
            raise TypeError(f"An array has no {name} in compiled code.")
        shape = self.split(owner)[1:]
        return self.join(Several(tuple(size.kind for size in shape)), shape)

    def _item(self, owner: Value, indices: list[Value]) -> Value:
        if isinstance(owner.kind, Several):
            return self.split(owner)[indices[0].constant]
        if not isinstance(owner.kind, View):
            self.check(indices[0], constant(owner.kind.lanes))
            return self.make(Number(owner.kind.base), f"extractelement {owner}, {indices[0]}")
        return self._whole(self.locate(owner, indices))

    def _whole(self, value: Value) -> Value:
        """A view without axes stands for its element."""
        return self.load(value) if isinstance(value.kind, View) and not value.kind.ndim else value

    def _negative(self, value: Value) -> Value:
        if value.constant is not None:
            return constant(-value.constant)
        if value.kind.base == REAL:
            return self.make(value.kind, f"fneg {value}")
        return self.operate("sub", constant(0), value)

    def _either(self, both: bool, first: ast.expr, second: ast.expr) -> Value:
        """`first and second`, or `first or second`."""
        kept = f"kept.{self.label()}"
        self.assign(kept, self.value(first))
        name = ast.Name(kept)
        return self._choice(name, *((second, name) if both else (name, second)))

    def _choice(self, test: ast.expr, yes: ast.expr, no: ast.expr) -> Value:
        labels, end = (self.label(), self.label()), self.label()
        self.branch(test, *labels)
        for label, node in zip(labels, (yes, no), strict=True):
            self.begin(label)
            self.assign(f"choice.{end}", self.value(node))
            self.leave(f"br label %{end}")
        self.begin(end)
        return self.read(f"choice.{end}")
