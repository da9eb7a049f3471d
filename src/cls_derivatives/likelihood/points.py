"""Sets of points in one to three observables."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from ..arrays import Floats


def spread_points(windows: Sequence[tuple[float, float]], count: int) -> Floats:
    """A row a point. Uneven on purpose: a round number may be a bin edge."""
    strides = {1: [0.6180339887498949], 2: [0.7548776662466927, 0.5698402909980532]}.get(
        len(windows), [0.8191725133961645, 0.6710436067037893, 0.5497004779019703]
    )
    low, high = np.transpose(windows)
    return low + (high - low) * (np.arange(1, count)[:, None] * strides % 1)


def product_rule(rules: Sequence[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
    """Points and weights in several observables, from those in each. The last one runs fastest."""
    if len(rules) == 1:
        return rules[0]
    nodes, weights = zip(*rules, strict=True)
    points = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1).reshape(-1, len(rules))
    return points, functools.reduce(np.multiply.outer, weights).ravel()
