"""The values of s at which a result is tabulated."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..arrays import Floats
from .curves.curve import Curve, Curves

_MOST_ROWS = 4001


def reach(curve: Curve, share: float) -> float:
    """The s above which lies this share of the curve's mass; its last knot if it never falls so far."""
    s = float(curve.crossing(share * curve(curve.lower)))
    return s if np.isfinite(s) else float(curve.s[-1])


def grid_of(curves: Curves, rows: int, extrapolates: bool) -> Floats:
    observed = [curve for curve in (curves.clsb, curves.cls) if curve is not None]
    expected = list(curves.expected.values())
    falling = observed or expected
    grid = table_grid(falling, expected, rows, extrapolates) if falling else np.zeros(1)
    p_value_curves = [curves.full_cls, *curves.full_expected.values()]
    if (end := max((p_values.s[-1] for p_values in p_value_curves if p_values), default=-np.inf)) > grid[-1]:
        further = _round_steps(0.0, end, rows)
        grid = np.r_[grid, further[further > grid[-1]]]
    return grid


def table_grid(curves: Sequence[Curve], expected: Sequence[Curve], rows: int, extrapolates: bool) -> Floats:
    """Round, even steps over the range that holds the curves.

    Where thousands of rows would still step over a narrow peak, rows are added there.
    """
    low = min(max(curve.lower, min(curve.measured[0], 0.0)) for curve in curves)
    high = max(curve.measured[1] for curve in curves)
    if extrapolates:
        high = max(high, *(reach(curve, 1e-4) for curve in curves))
    # Exact curves run on for hundreds of e-folds, and power-law tails for ever.
    ends = [min(reach(c, 1e-7), (half := reach(c, 0.5)) + 20 * (reach(c, 0.05) - half)) for c in curves]
    end = max(ends + [reach(curve, 0.01) for curve in expected])
    start = min(0.0, *(reach(curve, 1 - 1e-7) for curve in curves))
    low = start if start - low > end - start > 0 else low
    high = end if high - end > end - max(low, 0.0) > 0 else high

    widths = [reach(curve, 0.16) - reach(curve, 0.84) for curve in curves]
    needed = max((15 * (high - low) / width for width in widths if width > 0), default=0)
    grid = _round_steps(low, high, max(rows, int(min(needed, _MOST_ROWS))))
    step = grid[1] - grid[0]
    for curve, width, last in zip(curves, widths, ends, strict=True):
        first, last = max(reach(curve, 1 - 1e-7), low), min(last, high)
        if 0 < width < 10 * step and first < last:
            grid = np.union1d(grid, _round_steps(first, last, rows))
    return grid


def _round_steps(low: float, high: float, rows: int) -> Floats:
    wanted = (high - low) / (rows - 1)
    exponent = int(np.floor(np.log10(wanted)))
    digit = max(d for d in (1, 2, 5) if d == 1 or d * 10.0**exponent <= wanted)
    step = digit * 10.0**exponent
    steps = range(int(np.ceil(low / step)), int(np.floor(high / step + 1e-9)) + 1)
    return np.clip([float(f"{i * digit}e{exponent}") for i in steps], low, high)
