"""Calls a model's kernels from Python."""

from __future__ import annotations

import numpy as np

from ..arrays import Floats
from ..compiler.assembly import interleaved
from ..compiler.jit import function_at
from .channels import ChannelData, laid_out, stride_for
from .kernels.formula_kernels import FormulaKernels
from .templates import TemplateKernels

Kernels = FormulaKernels | TemplateKernels
_ARGUMENTS = 8


def on_data(
    kernels: Kernels, name: str, channels: list[ChannelData], centres: Floats, rows: Floats, outputs: int
) -> Floats:
    """What a kernel that reads the whole data set writes, for each row of parameter values."""
    data = laid_out(channels, centres, stride_for(max(len(interleaved(c.data)) for c in channels)))
    rows, out = np.ascontiguousarray(rows, dtype=float), np.zeros((len(rows), outputs))
    function, constants = function_at(kernels.address(name), _ARGUMENTS), kernels.constants().ctypes.data
    arrays = [array.ctypes.data for array in (data.centres, data.x, data.counts, data.sizes)]
    for values, result in zip(rows, out, strict=True):
        function(values.ctypes.data, *arrays, data.x.shape[1], result.ctypes.data, constants)
    return out


def at_points(kernels: Kernels, address: int, values: Floats, x: Floats, rows: int) -> Floats:
    """The rows that the kernel at this address writes, with a column for each point of x."""
    stride, size = stride_for(len(x)), np.array([len(x)], dtype=np.int64)
    values, out = np.ascontiguousarray(values, dtype=float), np.empty((rows, stride))
    at = np.resize(interleaved(x), stride * (x.shape[1] if x.ndim > 1 else 1))
    points, constants = (at.ctypes.data, 0, size.ctypes.data, stride), kernels.constants().ctypes.data
    function_at(address, _ARGUMENTS)(values.ctypes.data, 0, *points, out.ctypes.data, constants)
    return out[:, : len(x)]


def density(kernels: Kernels, c: int, values: Floats, x: Floats) -> Floats:
    """Two rows: channel c's expectation at x, and its derivative with respect to s."""
    return at_points(kernels, kernels.address(f"density{c}"), values, x, 2)
