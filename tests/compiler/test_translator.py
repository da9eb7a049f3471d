"""Compiled routines against the same functions run by Python, and the kernels' own exp, log and erfc."""

import ctypes
import math
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import erfc

from cls_derivatives.compiler import assembly
from cls_derivatives.compiler.assembly import Module
from cls_derivatives.compiler.instructions import Arithmetic, Rough
from cls_derivatives.compiler.jit import Entry, inlined, routine
from cls_derivatives.compiler.machine import compiled
from cls_derivatives.likelihood import formula as f


class State(NamedTuple):
    count: int
    rows: np.ndarray


@routine
def _divided(a, b):
    return a // b, a % b


@inlined
def _first_above(row, limit):
    for i in range(len(row) - 1, -1, -1):
        if not row[i] > limit or math.isinf(row[i]):
            continue
        return i
    return -1


def _medley(a, b, x, state, out):
    out[0], out[1] = _divided(a, b)
    total = 0
    for k in (1, -2, a):
        total += k * x if -3 < k <= 5 else (k << 2 ^ b) >> 1
    out[2], out[3], out[4] = total, min(x, a, 0.5), max(abs(a), abs(x)) ** 2
    out[5] = (a > 0 and b) or math.floor(x)
    n = 0
    while True:
        n += 1
        if n >= state.count or n * b > a:
            break
    out[6], out[7] = n, _first_above(state.rows[1], x) + state.rows.shape[1] / 4
    out[8] = math.copysign(math.log1p(x * x), a) + int(x) + math.exp(-abs(x))
    return a - b


medley = Entry(_medley)


@given(st.integers(-50, 50), st.integers(-9, 9).filter(bool), st.floats(-20, 20))
def test_compiled_code_does_what_python_does(a, b, x):
    state, ours, theirs = (
        State(7, np.array([[0, 0, 0, 0], [3, -5, np.inf, np.nan]])),
        np.zeros(9),
        np.zeros(9),
    )
    assert medley(a, b, x, state, ours) == _medley(a, b, x, state, theirs)
    np.testing.assert_allclose(ours, theirs, rtol=1e-13, atol=1e-13)


def _allocating(size):
    return len([0] * size)


def test_what_cannot_be_compiled_is_refused_with_its_line():
    with pytest.raises(TypeError, match="Cannot compile") as refusal:
        Entry(_allocating)(3)
    assert "return len([0] * size)" in refusal.value.__notes__[0]


def test_an_array_with_gaps_is_refused():
    with pytest.raises(TypeError, match="contiguous"):
        medley(1, 1, 1.0, State(1, np.zeros((2, 4))), np.zeros(18)[::2])


@pytest.mark.parametrize(
    ("name", "exact", "x", "rough", "tolerance"),
    [
        ("exp", np.exp, np.linspace(-690, 690, 8000), False, 1e-14),
        ("exp", np.exp, np.linspace(-690, 690, 8000), True, 3e-10),
        ("log", np.log, np.geomspace(1e-300, 1e300, 8000), False, 1e-14),
        ("log", np.log, np.geomspace(0.01, 100, 8000), True, 3e-10),
        # The rounding of x² alone costs 1e-13 in the far tail.
        ("erfc", erfc, np.linspace(-6, 25, 8000), False, 2e-13),
    ],
)
def test_the_kernels_functions_are_as_precise_as_stated(name, exact, x, rough, tolerance, monkeypatch):
    module, out, size = Module(), np.zeros(len(x)), np.array([len(x)])
    monkeypatch.setattr(assembly, "Arithmetic", Rough if rough else Arithmetic)
    module.add("row", rows=[f.apply(name, f.X)])
    kernel = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 8)(compiled(str(module)).address("row"))
    kernel(0, 0, x.ctypes.data, 0, size.ctypes.data, len(x), out.ctypes.data, 0)
    np.testing.assert_allclose(out, exact(x), rtol=tolerance)
