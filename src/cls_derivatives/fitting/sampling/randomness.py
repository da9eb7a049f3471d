"""Random numbers. Each toy has a stream of its own, so no result depends on who made which toy."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...arrays import Array, Floats
from ...compiler.jit import inlined, routine
from ...likelihood.quantiles import DEVIATES

_U = np.uint64
_FIRST, _PER_DEVIATE = float(DEVIATES[0]), float(1 / (DEVIATES[1] - DEVIATES[0]))


@inlined
def _mix(z: np.uint64) -> np.uint64:
    """SplitMix64's finaliser (Steele, Lea and Flood)."""
    z = (z ^ (z >> _U(30))) * _U(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> _U(27))) * _U(0x94D049BB133111EB)
    return z ^ (z >> _U(31))


@inlined
def start_stream(state: Array, key: Array, toy: int) -> None:
    for i in range(4):
        state[i] = _mix(key[i] + _mix((_U(toy) * _U(4) + _U(i + 1)) * _U(0x9E3779B97F4A7C15)))


@inlined
def _next(a: Any, b: Any, c: Any, d: Any) -> tuple[float, Any, Any, Any, Any]:
    """A number in (0, 1) and the new state, by xoshiro256+ (Blackman and Vigna)."""
    bits = np.int64((a + d) >> _U(12))
    c ^= a
    d ^= b
    return float((bits + 0.5) * 2.0**-52), a ^ d, b ^ c, c ^ (b << _U(17)), (d << _U(45)) | (d >> _U(19))


@inlined
def uniform(state: Array) -> float:
    value, state[0], state[1], state[2], state[3] = _next(state[0], state[1], state[2], state[3])
    return value


@inlined
def fill_uniform(state: Array, out: Floats, size: int) -> None:
    a, b, c, d = state[0], state[1], state[2], state[3]
    for i in range(size):
        out[i], a, b, c, d = _next(a, b, c, d)
    state[0], state[1], state[2], state[3] = a, b, c, d


@routine
def normal(state: Array) -> float:
    """By the ratio of uniforms, with Leva's bounds that spare the logarithm 99 times in 100."""
    while True:
        u, v = uniform(state), 1.7156 * (uniform(state) - 0.5)
        x, y = u - 0.449871, abs(v) + 0.386595
        q = x * x + y * (0.19600 * y - 0.25472 * x)
        if q < 0.27597 or (q <= 0.27846 and v * v <= -4 * u * u * math.log(u)):
            return v / u


@routine
def poisson(state: Array, mean: float) -> int:
    """By inversion for small means, else by Hörmann's transformed rejection."""
    if not mean > 0:
        return 0
    if mean < 10:
        n, term, left = 0, math.exp(-mean), uniform(state)
        while left > term and n < 200:
            n, left, term = n + 1, left - term, term * mean / (n + 1)
        return n
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = -0.059 + 0.02483 * b
    while True:
        u, v = uniform(state) - 0.5, uniform(state)
        edge = 0.5 - abs(u)
        k = math.floor((2 * a / edge + b) * u + mean + 0.43)
        if edge >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2):
            return k
        if k >= 0 and (edge >= 0.013 or v <= edge):
            height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)
            if math.log(height) <= k * math.log(mean) - mean - math.lgamma(k + 1.0):
                return k


@inlined
def quantile(table: Floats, deviate: float) -> float:
    position = min(max((deviate - _FIRST) * _PER_DEVIATE, 0.0), len(table) - 1.000001)
    cell = int(position)
    return float(table[cell] + (position - cell) * (table[cell + 1] - table[cell]))
