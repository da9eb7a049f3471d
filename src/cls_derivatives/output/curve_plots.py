"""The plots against s: the CL curves, δ and φ, ε and χ²."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from ..arrays import Floats
from ..results.grid import reach
from ..results.posterior import Function
from ..results.result import Result
from .style import COLOURS, canvas, entry, legend_above, literal, name_axis

_CLS, _CLSB = r"$\mathrm{CL_s}$", r"$\mathrm{CL_{s+b}}$"
_NAMES = {
    "cls": _CLS,
    "clsb": _CLSB,
    "clb": r"$\mathrm{CL_b}$",
    "delta": r"$\delta$",
    "phi": r"$\varphi$",
    "epsilon": r"$\varepsilon$",
    "chi2_delta": r"$\chi^2_\delta$",
    "chi2_phi": r"$\chi^2_\varphi$",
}
_COMBINED = {
    "cls": "Posterior above",
    "clsb": "Likelihood above",
    "delta": "Likelihood",
    "phi": "Posterior",
    "chi2_delta": "Likelihood",
    "chi2_phi": "Posterior",
}
_CHECK_COLOURS = ("black", "#1a8a3c", "#e76300", "#717581", "#a96b59")
_ONLY_ABOVE_ZERO = ("cls", "phi", "epsilon", "chi2_phi")


def cl_figure(result: Result, name_result: bool) -> Figure:
    figure, axes = canvas()
    expected = result.curves.expected
    low, high = plot_range([result], tail=0.004)
    low = 0.0 if expected and low > 0 else low
    high = max([high, *(reach(curve, 0.025) for curve in expected.values())])
    if not result.extrapolates:
        drawn = [c for c in (result.curves.cls, result.curves.clsb, *expected.values()) if c is not None]
        high = min(high, max(curve.measured[1] for curve in drawn))
    for column, colour, dash in (
        ("cls", "black", "-"),
        ("clsb", COLOURS[0], "--"),
        ("clb", COLOURS[3], "-."),
    ):
        if result.knows(column) and not (result.is_combination and column == "clb"):
            _line(axes, result, column, (low, high), _name(result, column), colour, dash)
    s = np.union1d(
        np.linspace(0, high, 200), [reach(c, p) for c in expected.values() for p in np.arange(0.05, 1, 0.05)]
    )
    draw_expected(axes, s, expected)
    axes.axhline(0.05, color=COLOURS[1], lw=1.2, label="95% limit")
    _close(
        axes,
        [result],
        (low, high),
        (0.0, 1.0),
        "Share above" if result.is_combination else "Confidence level",
    )
    axes.set_yticks(np.linspace(0, 1, 6))
    if name_result:
        axes.yaxis.set_label_text(f"{axes.get_ylabel()} ({literal(result.name)})")
    return figure


def draw_expected(axes: Axes, s: Floats, expected: Mapping[int, Callable[[Floats], Floats]]) -> None:
    if 0 in expected:
        axes.plot(s, expected[0](s), "k:", lw=2, label=f"Expected {_CLS}")
    for band, colour in ((1, "#8fd18f"), (2, "#ffe680")):
        if band in expected and -band in expected:
            label = rf"Expected $\pm{band}\sigma$"
            axes.fill_between(
                s, expected[-band](s), expected[band](s), color=colour, lw=0, zorder=-band, label=label
            )


def density_figure(results: Sequence[Result]) -> Figure:
    figure, axes = canvas()
    span = plot_range(results, tail=0.002)
    top = max(np.nanmax(values) for values in _lines(axes, results, ("delta", "phi"), span))
    checks = {name: check for result in results for name, check in result.cross_checks.items()}
    dashes = cycle([":", "-.", (0, (5, 1, 1, 1, 1, 1))])
    for check, colour, dash in zip(checks.values(), cycle(_CHECK_COLOURS), dashes, strict=False):
        axes.plot(check.s, check.density, color=colour, ls=dash, lw=2, label=entry(check.label), zorder=3)
        # Below zero a likelihood may tower over everything; it may leave the frame there.
        top = np.nanmax(check.density[(check.s >= 0) & (check.s <= span[1])], initial=top)
    _close(axes, results, span, (0.0, 1.03 * top), "Density")
    if checks:
        _clip_below_legend(axes, 1.06 * top)
    return figure


def epsilon_figure(results: Sequence[Result]) -> Figure:
    figure, axes = canvas()
    low, high = plot_range(results, tail=0.01)
    span = max(low, 0.0), high
    values = np.concatenate(list(_lines(axes, results, ("epsilon",), span)))
    top = np.nanpercentile(values, 90) if np.isfinite(values).any() else 1.0
    _close(axes, results, span, (0.0, 1.4 * top or 1.0), r"$\varepsilon = \varphi\,/\,\delta$")
    _clip_below_legend(axes, 1.4 * top or 1.0)
    return figure


def chi2_figure(results: Sequence[Result]) -> Figure:
    figure, axes = canvas()
    span = plot_range(results, tail=5e-4)
    list(_lines(axes, results, ("chi2_delta", "chi2_phi"), span))
    if chi2 := results[0].recommended:
        s = np.linspace(max(span[0], chi2.lower), span[1], 300)
        axes.plot(
            s,
            chi2(s),
            color="black",
            lw=6,
            alpha=0.3,
            label=f"Recommended ({chi2.source})" if chi2.source in ("R", "profile") else "Recommended",
            zorder=1,
        )
        if chi2.profile:
            axes.plot(s, chi2.profile(s), color="black", ls=":", lw=2, label="Profile likelihood")
    for level in (1, 4, 9):
        axes.axhline(level, color="grey", lw=0.8, ls=":", zorder=0)
    _close(axes, results, span, (0.0, 10.0), r"$\chi^2$")
    _clip_below_legend(axes, 10.0)
    return figure


def plot_range(results: Sequence[Result], tail: float) -> tuple[float, float]:
    """From and to where `tail` of the mass is left; zero is shown unless the mass is far from it."""
    lows, highs = [], []
    for result in results:
        observed = [curve for curve in (result.curves.clsb, result.curves.cls) if curve is not None]
        for curve in observed or result.curves.expected.values():
            first, last = (curve.lower, np.inf) if result.extrapolates else curve.measured
            median = reach(curve, 0.5)
            # A power-law tail would squeeze the peak into a corner.
            highs.append(min(reach(curve, tail), median + 4 * (reach(curve, 0.05) - median), last))
            lows.append(max(reach(curve, 1 - tail), first))
    low, high = min(lows), max(highs)
    if high <= 0:
        return low, 0.0
    return (max(low, -2 * high) if low < 0 else low if low > 0.4 * high else 0.0), high


def _name(result: Result, column: str) -> str:
    return (_COMBINED if result.is_combination else _NAMES).get(column, _NAMES[column])


def _lines(
    axes: Axes, results: Sequence[Result], columns: Sequence[str], span: tuple[float, float]
) -> Iterator[Floats]:
    colours = cycle(COLOURS)
    for result in results:
        for column, dash in zip(columns, ("-", "--"), strict=False):
            if result.knows(column):
                label = _name(result, column) + (f" ({literal(result.name)})" if len(results) > 1 else "")
                yield _line(axes, result, column, span, label, next(colours), dash)


def _line(
    axes: Axes, result: Result, column: str, span: tuple[float, float], label: str, colour: str, dash: str
) -> Floats:
    """One function with its error band and the points it was made from. Returns the values drawn."""
    function: Function[Any] = getattr(result, column)
    curves = (result.curves.cls, result.curves.clsb)
    curve = next((c for c in (curves if column in _ONLY_ABOVE_ZERO else curves[::-1]) if c is not None), None)
    low, high = span
    if curve is not None:
        first, last = (curve.lower, np.inf) if result.extrapolates else curve.measured
        low, high = max(low, first), min(high, last)
    s = np.linspace(low, max(low, high), 300)
    values, errors = function(s), function.error(s)
    values = np.where(np.isinf(values), np.nan, values)
    axes.plot(s, values, color=colour, ls=dash, label=label)
    if np.any(errors > 0):
        axes.fill_between(s, values - errors, values + errors, color=colour, alpha=0.25, lw=0)
    if (points := result.points.get(column)) is not None:
        shown = np.flatnonzero((points.s >= span[0]) & (points.s <= span[1]))
        shown = shown[:: len(shown) // 200 + 1]
        bars = None if points.error is None else np.abs(np.nan_to_num(points.error[shown]))
        axes.errorbar(
            points.s[shown],
            points.value[shown],
            bars,
            fmt="o",
            ms=4.5,
            mfc="white",
            color=colour,
            lw=1,
            zorder=1.5,
        )
    return values


def _close(
    axes: Axes, results: Sequence[Result], span: tuple[float, float], heights: tuple[float, float], label: str
) -> None:
    axes.set_xlim(span)
    legend: str | None = "Extrapolated"
    for result in results:
        if result.extrapolates and result.posterior is not None:
            first, last = result.posterior.curve.measured
            for low, high in ((max(span[0], result.posterior.curve.lower), first), (last, span[1])):
                if low < high:
                    axes.axvspan(low, high, fc="none", ec="0.8", hatch="//", lw=0, zorder=0, label=legend)
                    legend = None
    if span[0] < 0 < span[1]:
        axes.plot([0, 0], heights, color="grey", lw=0.8, zorder=0)
    legend_above(axes, *heights)
    for patch in axes.patches:
        patch.set(height=(heights[1] - heights[0]) / np.ptp(axes.get_ylim()))
    name_axis(axes.xaxis, literal(results[0].poi))
    name_axis(axes.yaxis, label)


def _clip_below_legend(axes: Axes, top: float) -> None:
    """Keeps curves that leave the range from running through the legend."""
    frame = Rectangle((0, 0), 1, top / axes.get_ylim()[1], transform=axes.transAxes)
    for artist in (*axes.lines, *axes.collections):
        artist.set_clip_path(frame)
