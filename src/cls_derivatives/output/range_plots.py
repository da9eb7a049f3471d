"""The plots of p-values that fall and rise: excluded ranges, and unified intervals."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..results.curves.p_value_curve import PValueCurve
from ..results.result import INTERVAL_LEVELS, Result
from .curve_plots import draw_expected
from .style import COLOURS, canvas, entry, legend_above, literal, name_axis

_CLS = r"$\mathrm{CL_s}$"


def exclusion_figure(result: Result, name_result: bool) -> Figure:
    figure, axes = canvas()
    observed, expected = result.curves.full_cls, result.curves.full_expected
    knots = np.concatenate([p_values.s for p_values in (observed, *expected.values()) if p_values])
    s = np.union1d(np.linspace(knots.min(), knots.max(), 600), knots)
    if observed:
        _draw(axes, observed, knots.max(), "black", _CLS)
    draw_expected(axes, s, expected)
    axes.axhline(0.05, color=COLOURS[1], lw=1.2, label="95% level")
    for i, one in enumerate(result.excluded(0.95) if observed else ()):
        ends = s[0] if one.low is None else one.low, s[-1] if one.high is None else one.high
        axes.fill_between(
            ends, 1, fc="none", ec=COLOURS[1], alpha=0.4, hatch="\\", label="" if i else "Excluded"
        )
    _close(axes, result, (s[0], s[-1]), _CLS + (f" ({literal(result.name)})" if name_result else ""))
    return figure


def unified_figure(results: Sequence[Result]) -> Figure:
    """1 - CL against s."""
    figure, axes = canvas()
    p_value_curves = [result.p_feldman_cousins for result in results]
    widest = [result.confidence_intervals([0.998])[0] for result in results]
    high = max(one.high or p_values.s[-1] for one, p_values in zip(widest, p_value_curves, strict=True))
    low = min(one.low or p_values.s[0] for one, p_values in zip(widest, p_value_curves, strict=True))
    for result, p_values, colour in zip(results, p_value_curves, cycle(COLOURS), strict=False):
        _draw(
            axes, p_values, high, colour, entry(result.name) if len(results) > 1 else "Feldman–Cousins", True
        )
    for cl, dash in zip(INTERVAL_LEVELS, ("--", "-.", ":"), strict=True):
        axes.axhline(1 - cl, color="0.3", lw=1.2, ls=dash, label=f"{cl * 100:g}%")
    _close(axes, results[0], (low if low > 0.4 * high else 0.0, high), "1 − CL")
    return figure


def _draw(
    axes: Axes, p_values: PValueCurve, end: float, colour: str, label: str, filled: bool = False
) -> None:
    s = np.union1d(np.linspace(p_values.s[0], end, 600), p_values.s[p_values.s <= end])
    values, errors = p_values(s), p_values.error(s)
    axes.plot(s, values, color=colour, label=label)
    axes.fill_between(s, values - errors, values + errors, color=colour, alpha=0.3, lw=0)
    if filled:
        axes.fill_between(s, values, color=colour, alpha=0.15, lw=0)
    if p_values.log_error.any():
        axes.plot(p_values.s, p_values(p_values.s), "o", ms=4.5, mfc="white", color=colour, zorder=1.5)


def _close(axes: Axes, result: Result, span: tuple[float, float], label: str) -> None:
    axes.set_xlim(span)
    legend_above(axes, 0.0, 1.0)
    name_axis(axes.xaxis, literal(result.poi))
    name_axis(axes.yaxis, label)
    axes.set_yticks(np.linspace(0, 1, 6))
