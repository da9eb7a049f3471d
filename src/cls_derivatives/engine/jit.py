"""How Numba compiles the engine's routines, and how they call a kernel."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import codegen, compiler, compiler_machinery, lowering, typed_passes
from numba.extending import intrinsic, register_jitable

Routine = TypeVar("Routine", bound=Callable[..., Any])

# Without Numba's runtime nothing counts references, and nothing can allocate.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}


class _SmallLower(lowering.Lower):
    def pre_lower(self) -> None:
        super().pre_lower()
        self.function.attributes.add("optsize")
        if not self.flags.forceinline:
            self.function.attributes.add("noinline")


class _Unwritten(codegen.JITCodeLibrary):
    """A routine only runs as part of its caller, so it needs no machine code of its own.

    Numba would optimise and write it anew for every level of callers, which takes most of a minute.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda *_: None) if self._finalized else self._codegen


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _SmallLowering(typed_passes.NativeLowering):
    _name = "cls_derivatives_small_lowering"
    lowering_class = _SmallLower

    def run_pass(self, state: Any) -> Any:
        state.library = _Unwritten(state.targetctx.codegen(), state.func_id.func_qualname)
        return super().run_pass(state)


class _Small(compiler.Compiler):
    """Leaves loops as they are. Over a few parameters, unrolled ones run slower and compile far slower."""

    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [
            (_SmallLowering if p is typed_passes.NativeLowering else p, text) for p, text in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]


def _decorator(**options: Any) -> Callable[[Routine], Routine]:
    return cast(Callable[[Routine], Routine], register_jitable(no_cfunc_wrapper=True, **options, **OPTIONS))


routine = _decorator(pipeline_class=_Small)
inlined = _decorator(pipeline_class=_Small, forceinline=True)
#: For loops that are long enough to gain from vector instructions.
vectorised = _decorator(forceinline=True)


def checksum(files: list[Path]) -> str:
    return hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()


@intrinsic
def call(_: Any, *arguments: Any) -> Any:
    """call(function, values, centres, x, counts, sizes, stride, out, constants): addresses, and a stride."""

    def write(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
        address, *rest = (builder.extract_value(packed[0], i) for i in range(9))
        kind = ir.FunctionType(ir.VoidType(), [ir.IntType(64)] * 8)
        builder.call(builder.inttoptr(address, kind.as_pointer()), rest)
        return context.get_dummy_value()

    return numba.void(numba.types.StarArgTuple.from_types(arguments)), write


@intrinsic
def as_bits(_: Any, real: Any) -> Any:
    return numba.int64(numba.float64), lambda context, builder, sig, args: builder.bitcast(
        args[0], ir.IntType(64)
    )


@intrinsic
def as_real(_: Any, bits: Any) -> Any:
    return numba.float64(numba.int64), lambda context, builder, sig, args: builder.bitcast(
        args[0], ir.DoubleType()
    )


@inlined
def larger(a: float, b: float) -> float:
    """One instruction; the built-in takes several to pass NaN on."""
    return a if a > b else b
