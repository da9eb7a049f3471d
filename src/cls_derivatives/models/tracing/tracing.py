"""TensorFlow graphs read as formulas. The only module that knows TensorFlow's graph."""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from tensorflow.python.framework.function_def_to_graph import function_def_to_graph

from ...arrays import Array
from ...likelihood import formula as f
from ...likelihood.formula import Formula, NotCompilable, apply, where
from .complex_numbers import OPERATIONS, Complex

#: Beyond this many operations, compiling would take longer than it saves.
MAX_OPERATIONS = 400_000


def _erf(a: Formula) -> Formula:
    # Through erfc(|a|), which a normal integral computes anyway.
    rest = apply("erfc", apply("abs", a))
    return where(apply("less", a, 0.0), rest - 1.0, 1.0 - rest)


def _asinh(a: Formula) -> Formula:
    negative = apply("less", a, 0.0)
    size = apply("log", where(negative, -a, a) + apply("sqrt", a * a + 1.0))
    return where(negative, -size, size)


def _softplus(a: Formula) -> Formula:
    return where(apply("less", a, 30.0), apply("log", 1.0 + apply("exp", f.minimum(a, 30.0))), a)


def _expm1(a: Formula) -> Formula:
    small = apply("less", apply("abs", a), 1e-4)
    return where(small, a * (1.0 + a * (0.5 + a * (1 / 6))), apply("exp", a) - 1.0)


def _unless_zero(test: Formula, value: Formula) -> Formula:
    return where(apply("equal", test, 0.0), 0.0, value)


_SAME_NAME = ("Exp", "Log", "Sqrt", "Abs", "Floor", "Erfc", "Atan", "Sin", "Cos", "Lgamma", "Less", "Equal")
_ELEMENTWISE: dict[str, Callable[..., Formula]] = {
    **{name: functools.partial(apply, name.lower()) for name in _SAME_NAME},
    **dict.fromkeys(("Add", "AddV2"), lambda a, b: a + b),
    **dict.fromkeys(("Mul", "LogicalAnd"), lambda a, b: a * b),
    **dict.fromkeys(("Div", "RealDiv"), lambda a, b: a / b),
    **dict.fromkeys(("Inv", "Reciprocal"), lambda a: 1 / a),
    **dict.fromkeys(("Select", "SelectV2"), where),
    "AddN": lambda *terms: f.add_all(terms),
    "Sub": lambda a, b: a - b,
    "Neg": lambda a: -a,
    "Square": lambda a: a * a,
    "SquaredDifference": lambda a, b: (a - b) * (a - b),
    "Pow": f.power,
    "Rsqrt": lambda a: 1 / apply("sqrt", a),
    "Log1p": lambda a: apply("log", 1.0 + a),
    "Expm1": _expm1,
    "Erf": _erf,
    "Asinh": _asinh,
    "Sinh": lambda a: (_expm1(a) - _expm1(-a)) * 0.5,
    "Cosh": lambda a: (apply("exp", a) + apply("exp", -a)) * 0.5,
    "Tanh": lambda a: 1.0 - 2.0 / (apply("exp", f.minimum(2.0 * a, 300.0)) + 1.0),
    "Tan": lambda a: apply("sin", a) / apply("cos", a),
    "Sigmoid": lambda a: 1 / (1.0 + apply("exp", f.minimum(-a, 300.0))),
    "Softplus": _softplus,
    "Relu": lambda a: f.maximum(a, 0.0),
    "Ceil": lambda a: -apply("floor", -a),
    "Sign": lambda a: apply("less", 0.0, a) - apply("less", a, 0.0),
    "Maximum": f.maximum,
    "Minimum": f.minimum,
    "ClipByValue": lambda a, low, high: f.maximum(f.minimum(a, high), low),
    "LessEqual": lambda a, b: apply("less_equal", a, b),
    "Greater": lambda a, b: apply("less", b, a),
    "GreaterEqual": lambda a, b: apply("less_equal", b, a),
    "NotEqual": lambda a, b: 1.0 - apply("equal", a, b),
    "LogicalOr": lambda a, b: a + b - a * b,
    "LogicalNot": lambda a: 1.0 - a,
    "IsNan": lambda a: 1.0 - apply("equal", a, a),
    "IsInf": lambda a: apply("equal", apply("abs", a), math.inf),
    "IsFinite": lambda a: apply("less", apply("abs", a), math.inf),
    "DivNoNan": lambda a, b: _unless_zero(b, a / b),
    "MulNoNan": lambda a, b: _unless_zero(b, a * b),
    "Xlogy": lambda a, b: _unless_zero(a, a * apply("log", b)),
    "Xlog1py": lambda a, b: _unless_zero(a, a * apply("log", 1.0 + b)),
    "Xdivy": lambda a, b: _unless_zero(a, a / b),
}
_REDUCTIONS = {
    "Sum": "Add",
    "Mean": "Add",
    "Prod": "Mul",
    "Max": "Maximum",
    "Min": "Minimum",
    "All": "LogicalAnd",
    "Any": "LogicalOr",
}
# A stopped gradient is passed through: the fit needs the true derivative of the value.
_IDENTITIES = {
    *("Identity", "IdentityN", "StopGradient", "PreventGradient", "ReadVariableOp", "CheckNumerics"),
    *("CheckNumericsV2", "EnsureShape", "PlaceholderWithDefault", "Snapshot"),
}
_REARRANGING = {
    *("Reshape", "Squeeze", "ExpandDims", "StridedSlice", "Slice", "Pack", "Unpack", "ConcatV2", "Tile"),
    *("Transpose", "BroadcastTo", "Fill", "GatherV2", "GatherNd", "Split", "SplitV", "ReverseV2", "Pad"),
    *("PadV2", "TensorScatterUpdate", "Shape", "Size", "Rank", "ZerosLike"),
}


class Tracer:
    """Turns functions of zfit parameters into arrays of formulas; `floating` become parameters 0, 1, ..."""

    def __init__(self, floating: Sequence[Any]) -> None:
        self._index = {id(p.handle): i for i, p in enumerate(floating)}
        # zfit clips a parameter to its limits on reading. The fit keeps the limits itself.
        self._clips = {("Maximum", f.parameter(i), float(p.lower)) for i, p in enumerate(floating)}
        self._clips |= {("Minimum", f.parameter(i), float(p.upper)) for i, p in enumerate(floating)}
        self._operations = 0

    def __call__(
        self,
        function: Callable[..., Any],
        x: Sequence[Formula] = (),
        given: Sequence[tuple[Any, Formula]] = (),
    ) -> list[Formula]:
        """The elements of `function()`, or of `function(x)` for one event. `given` replaces parameters."""
        signature = [tf.TensorSpec([1, len(x)], tf.float64)] if x else []
        try:
            traced = tf.function(
                lambda *x: tf.convert_to_tensor(function(*x)), autograph=False
            ).get_concrete_function(*signature)
        except Exception as error:  # users' own code may raise anything
            raise NotCompilable(f"TensorFlow cannot trace it ({type(error).__name__})") from error
        inputs, own = [np.array([x])] if x else [], {id(p.handle): np.array(value) for p, value in given}
        inputs += [own[id(t)] if id(t) in own else self._captured(t) for t in traced.captured_inputs]
        self._library = {d.signature.name: d for d in traced.graph.as_graph_def().library.function}
        return [f.constant(item) for item in self._run(traced.graph, inputs)[0].ravel()]

    def _captured(self, tensor: Any) -> Array:
        if id(tensor) in self._index:
            return np.array(f.parameter(self._index[id(tensor)]))
        if tensor.dtype == tf.resource:
            tensor = tf.raw_ops.ReadVariableOp(resource=tensor, dtype=tf.float64)
        return np.asarray(tensor)

    def _run(self, graph: Any, inputs: Sequence[Array]) -> list[Array]:
        """Works back from the outputs, so assertions are never looked at."""
        known = {tensor.name: value for tensor, value in zip(graph.inputs, inputs, strict=True)}
        stack = list(graph.outputs)
        while stack:
            op = stack[-1].op
            missing = [tensor for tensor in op.inputs if tensor.name not in known]
            if stack[-1].name in known:
                stack.pop()
            elif missing:
                stack += missing
            else:
                results = self._operate(op, [known[tensor.name] for tensor in op.inputs])
                known.update({t.name: _settled(r, t.dtype) for t, r in zip(op.outputs, results, strict=True)})
        return [known[tensor.name] for tensor in graph.outputs]

    def _call(self, op: Any, attribute: str, args: Sequence[Array]) -> list[Array]:
        return self._run(function_def_to_graph(self._library[op.get_attr(attribute).name]), args)

    def _operate(self, op: Any, args: list[Array]) -> Sequence[Any]:
        kind = op.type
        if kind == "Const":
            return [tf.make_ndarray(op.get_attr("value"))]
        if kind in _IDENTITIES:
            return args
        if kind in ("PartitionedCall", "StatefulPartitionedCall"):
            return self._call(op, "f", args)
        if kind in ("If", "StatelessIf"):
            if args[0].dtype != object:
                return self._call(op, "then_branch" if args[0].all() else "else_branch", args[1:])
            branches = (self._call(op, name, args[1:]) for name in ("then_branch", "else_branch"))
            return [self._map(where, args[0], *pair) for pair in zip(*branches, strict=True)]
        if op.op_def.is_stateful or "PyFunc" in kind or "While" in kind:
            raise NotCompilable(f"it uses the TensorFlow operation {kind}")
        if all(arg.dtype != object for arg in args):
            return _execute(op, [tf.constant(a, t.dtype) for a, t in zip(args, op.inputs, strict=True)])
        if kind not in _REARRANGING and any(t.dtype.is_complex for t in (*op.inputs, *op.outputs)):
            return [_on_complex_numbers(op, args)]
        if kind in _ELEMENTWISE:
            return [self._map(functools.partial(self._element, kind), *args)]
        if kind in _REDUCTIONS and args[1].dtype != object:
            return [self._reduce(kind, args[0], np.ravel(args[1]), op.get_attr("keep_dims"))]
        if kind == "Cast" and (op.get_attr("DstT").is_floating or op.get_attr("SrcT").is_bool):
            return args
        if kind in ("MatMul", "BatchMatMulV2"):
            flags = ("transpose_a", "transpose_b") if kind == "MatMul" else ("adj_x", "adj_y")
            a, b = (v.swapaxes(-1, -2) if op.get_attr(n) else v for v, n in zip(args, flags, strict=True))
            products = self._map(_ELEMENTWISE["Mul"], a[..., :, :, None], b[..., None, :, :])
            return [self._reduce("Sum", products, np.array([-2]), False)]
        if kind == "MatrixSolve" and args[0].dtype != object and not op.get_attr("adjoint"):
            inverse = np.linalg.inv(args[0])[..., :, :, None]
            products = self._map(_ELEMENTWISE["Mul"], inverse, args[1][..., None, :, :])
            return [self._reduce("Sum", products, np.array([-2]), False)]
        if kind in _REARRANGING:
            return _rearrange(op, args)
        raise NotCompilable(f"it uses the TensorFlow operation {kind}")

    def _element(self, kind: str, *args: Formula) -> Formula:
        if args[-1].op == "constant" and (kind, args[0], args[-1].data) in self._clips:
            return args[0]
        if kind in ("Erf", "Erfc") and any(
            p.op == "constant" and math.isinf(p.data) for p in f.in_order(args)
        ):
            # As at the end of a log-normal's range. An infinite argument would make the derivative infinite.
            args = (f.maximum(f.minimum(args[0], 40.0), -40.0),)
        return _ELEMENTWISE[kind](*args)

    def _map(self, function: Callable[..., Formula], *args: Array) -> Array:
        self._operations += np.broadcast(*args).size
        if self._operations > MAX_OPERATIONS:
            raise NotCompilable(f"it takes more than {MAX_OPERATIONS:,} operations an event")
        with np.errstate(all="ignore"):
            return np.asarray(np.frompyfunc(lambda *a: function(*map(f.constant, a)), len(args), 1)(*args))

    def _reduce(self, kind: str, values: Array, axes: Array, keep: bool) -> Array:
        axes_ = tuple(int(axis) % values.ndim for axis in axes)
        size = math.prod(values.shape[axis] for axis in axes_)
        rest = [n for axis, n in enumerate(values.shape) if axis not in axes_]
        rows = np.moveaxis(values, axes_, range(len(axes_))).reshape(size, *rest)
        combine = _ELEMENTWISE[_REDUCTIONS[kind]]
        result = np.asarray(functools.reduce(lambda a, b: self._map(combine, a, b), rows))
        if kind == "Mean":
            result = self._map(lambda a: a / size, result)
        return np.expand_dims(result, axes_) if keep else result


def _settled(value: Any, dtype: Any) -> Array:
    """Plain numbers wherever no formula is left."""
    value = np.asarray(value)
    if value.dtype != object or dtype == tf.string or dtype.is_complex:
        return value
    items = [f.constant(item) for item in value.ravel()]
    if any(item.op != "constant" for item in items):
        return value
    numbers = np.array([item.data for item in items]).reshape(value.shape)
    return numbers.astype(dtype.as_numpy_dtype)


def _on_complex_numbers(op: Any, args: list[Array]) -> Array:
    kind = "Real" if op.type == "Cast" and not op.outputs[0].dtype.is_complex else op.type
    if kind not in OPERATIONS:
        raise NotCompilable(f"it uses the TensorFlow operation {kind} on complex numbers")
    return np.asarray(np.frompyfunc(lambda *a: OPERATIONS[kind](*map(Complex.of, a)), len(args), 1)(*args))


def _execute(op: Any, tensors: list[Any]) -> list[Array]:
    """Runs one operation of a graph on numbers."""
    function = getattr(tf.raw_ops, op.type)
    names = list(inspect.signature(function).parameters)
    arguments, left = {}, list(tensors)
    for name, argument in zip(names, op.op_def.input_arg, strict=False):
        if argument.number_attr:
            size = op.get_attr(argument.number_attr)
            arguments[name], left = left[:size], left[size:]
        else:
            arguments[name] = left.pop(0)
    attributes = [a.name for a in op.op_def.attr]
    arguments |= {name: op.get_attr(name) for name in attributes if name in names}
    if op.type == "Squeeze":
        arguments["axis"] = op.get_attr("squeeze_dims")
    results = function(**arguments)
    return [np.asarray(r) for r in (results if isinstance(results, list | tuple) else [results])]


def _rearrange(op: Any, args: list[Array]) -> list[Array]:
    """Lets TensorFlow move serial numbers about, and puts the formulas where they end up."""
    dtype = op.get_attr("Tparams" if op.type.startswith("Gather") else "T")
    items: list[Any] = [0.0]
    tensors = []
    for value, tensor in zip(args, op.inputs, strict=True):
        if value.dtype == object and (tensor.dtype != dtype or dtype.is_integer):
            raise NotCompilable(f"it indexes by a parameter or an event ({op.type})")
        if tensor.dtype == dtype:
            tensors.append(tf.constant(np.arange(value.size).reshape(value.shape) + len(items), tf.float64))
            items += list(value.ravel())
        else:
            tensors.append(tf.constant(value, tensor.dtype))
    results = _execute(op, tensors)
    if op.type in ("Shape", "Size", "Rank"):
        return results
    return [np.asarray(np.array(items, dtype=object)[r.astype(int)], dtype=object) for r in results]


def _truth(test: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda a, b: tf.cast(test(a, b), tf.float64)


#: For an `Evaluator` that builds a TensorFlow graph from formulas.
TENSORFLOW: dict[str, Callable[..., Any]] = {
    **{name: getattr(tf.math, name) for name in ("add", "exp", "log", "sqrt", "abs", "floor", "erfc")},
    **{name: getattr(tf.math, name) for name in ("atan", "sin", "cos", "lgamma")},
    **{name: _truth(getattr(tf.math, name)) for name in ("less", "less_equal", "equal")},
    "mul": tf.math.multiply,
    "inverse": tf.math.reciprocal,
    "where": lambda test, a, b: tf.where(tf.not_equal(test, 0), a, b),
}
