"""Checked indices, which `CLS_DERIVATIVES_CHECK_INDICES=1` turns on.

Machine code cannot raise. A check that fails calls back into Python, which notes the error, and then jumps
(`longjmp`) to where Python entered the machine code. Routines hold no locks and allocate nothing, so the
jump leaves nothing behind.
"""

from __future__ import annotations

import ctypes
import functools
import os
import sys
import threading
from collections.abc import Callable

import llvmlite.binding as llvm

from ...errors import InputError
from ..machine import compiled

VARIABLE = "CLS_DERIVATIVES_CHECK_INDICES"
#: The most arguments that a function of machine code takes.
_WORDS = 8
#: More than a `jmp_buf` takes on any processor.
_JUMP_BYTES = 1024
_THREAD = threading.local()

#: `check` stops unless `size` places from `first` on lie within `length`. For a plain index, `size` is 1.
CHECK = """
declare ptr @cls_derivatives_bad_index(ptr, ptr, i64, i64, i64)
declare void @_longjmp(ptr, i32) noreturn nounwind
define internal void @stop(ptr %where, ptr %caller, i64 %first, i64 %size, i64 %length)
    noinline noreturn cold nounwind {
  %start = call ptr @cls_derivatives_bad_index(ptr %where, ptr %caller, i64 %first, i64 %size, i64 %length)
  call void @_longjmp(ptr %start, i32 1)
  unreachable
}
define internal void @check(i1 %fits, ptr %where, ptr %caller, i64 %first, i64 %size, i64 %length)
    alwaysinline #0 {
  br i1 %fits, label %good, label %bad
bad:
  call void @stop(ptr %where, ptr %caller, i64 %first, i64 %size, i64 %length)
  unreachable
good:
  ret void
}"""
_ENTER = """
declare i32 @_setjmp(ptr) returns_twice
define i64 @enter(ptr %start, ptr %function, WORDS) {
  %jumped = call i32 @_setjmp(ptr %start) returns_twice
  %first = icmp eq i32 %jumped, 0
  br i1 %first, label %run, label %stopped
run:
  %result = call i64 %function(WORDS)
  ret i64 %result
stopped:
  ret i64 0
}""".replace("WORDS", ", ".join(f"i64 %w{n}" for n in range(_WORDS)))


def indices_are_checked() -> bool:
    chosen = os.environ.get(VARIABLE, "")
    if chosen not in ("", "0", "1"):
        raise InputError(f"{VARIABLE} must be 0 or 1, not '{chosen}'.")
    return chosen == "1"


def function_at(address: int, words: int) -> Callable[..., int]:
    """Machine code that takes this many whole numbers and addresses, for Python to call without the GIL."""
    if indices_are_checked():
        return functools.partial(_call_checked, address)
    return _signature(words)(address)


@functools.cache
def _signature(words: int) -> Callable[[int], Callable[..., int]]:
    return ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * words)


def _call_checked(address: int, *words: int) -> int:
    code, start = compiled(_ENTER), ctypes.create_string_buffer(_JUMP_BYTES)
    enter = _signature(2 + _WORDS)(code.address("enter"))
    _THREAD.start, _THREAD.error = ctypes.addressof(start), None
    try:
        result = enter(_THREAD.start, address, *words, *[0] * (_WORDS - len(words)))
    finally:
        del _THREAD.start
    if _THREAD.error:
        raise IndexError(_THREAD.error)
    return result


@ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_char_p, ctypes.c_char_p, *[ctypes.c_int64] * 3)
def _bad_index(where: bytes, caller: bytes, first: int, size: int, length: int) -> int:
    """Notes the error, and says where to jump."""
    what = f"The index {first}" if size == 1 else f"The slice {first}:{first + size}"
    _THREAD.error = f"{what} is out of range for the length {length}\n  in {where.decode()}"
    if caller:
        _THREAD.error += f"\n  called from {caller.decode()}"
    if not hasattr(_THREAD, "start"):  # not called through `function_at`, so there is no way back
        print(_THREAD.error, file=sys.stderr, flush=True)
        os.abort()
    return int(_THREAD.start)


llvm.add_symbol("cls_derivatives_bad_index", ctypes.cast(_bad_index, ctypes.c_void_p).value)
