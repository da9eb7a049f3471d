"""The decorators that say which functions are compiled, and how."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

#: The LLVM attribute of each compiled function.
INLINING: dict[Any, str] = {}
VECTORISED: set[Any] = set()
#: For each function that has no Python body: what writes its instructions, given a `Body` and `Value`s.
INTRINSICS: dict[Any, Callable[..., Any]] = {}


def routine(function: Function) -> Function:
    INLINING[function] = "noinline"
    return function


def inlined(function: Function) -> Function:
    INLINING[function] = "alwaysinline"
    return function


def vectorised(function: Function) -> Function:
    """For long loops in which no turn depends on another. All other loops stay as they are written."""
    VECTORISED.add(function)
    return inlined(function)


def intrinsic(write: Callable[..., Any]) -> Callable[..., Any]:
    """Compiled code calls it without its first argument."""
    INTRINSICS[write] = write
    return write
