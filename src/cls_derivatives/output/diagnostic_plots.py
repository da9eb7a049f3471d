"""The plots of the diagnostics."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..results.analysis import Analysis
from ..results.diagnostics import Bias, Distribution, GoodnessOfFit, Histogram, Impacts, Injection, Pull
from ..results.result import BANDS, Result
from .contents import Plot
from .files import file_stems
from .style import COLOURS, canvas, legend_above, literal, name_axis

#: A plot shows this many parameters at most, and this many characters of a name.
MOST_ROWS, _LONGEST = 25, 34
_GREEN, _YELLOW = "#8fd18f", "#ffe680"
_AXES = {"R": "Signed root of R", "Q": r"$-2\,\ln Q$", "q": "$q$", "qtilde": r"$\tilde{q}$"}


def diagnostic_plots(analysis: Analysis) -> Iterator[Plot]:
    found, first = analysis.diagnostics, next(iter(analysis.values()), None)
    poi = literal(first.poi) if first else ""
    if pulls := [one for one in found.pulls if one.pull is not None]:
        caption = "Pulls, with the fitted errors." + _only(len(pulls), "most pulled or narrowed")
        yield Plot("pulls", caption, partial(_pulls_figure, pulls))
    if found.impacts and found.impacts.parameters:
        caption = "Impacts on the limit." + _only(len(found.impacts.parameters), "largest")
        yield Plot("impacts", caption, partial(_impacts_figure, found.impacts, poi))
    stems = file_stems(one.statistic for one in found.distributions)
    for one in found.distributions:
        name = f"distributions_{stems[one.statistic]}" if len(stems) > 1 else "distributions"
        caption = f"{one.statistic} in toys. The outer bins include what lies beyond them."
        yield Plot(name, caption, partial(_distribution_figure, one, poi))
    if found.bias:
        yield Plot("bias", "Pulls of the fitted signal in toys.", partial(_bias_figure, found.bias, poi))
    if fit := found.goodness_of_fit:
        yield Plot("goodness_of_fit", "The deviance of the data and of toys.", partial(_deviance_figure, fit))
    if found.injection and first:
        caption = f"CLs limits at 95% ({first.name}), with the bands of ±1σ and ±2σ."
        yield Plot("injection", caption, partial(_injection_figure, found.injection, first, poi))


def _only(count: int, which: str) -> str:
    return f" The {MOST_ROWS} {which} of {count} parameters." if count > MOST_ROWS else ""


def _with_rows(names: Sequence[str]) -> tuple[Figure, Axes]:
    """A row for each name, from the top down, under a strip for the legend."""
    half = _LONGEST // 2
    names = [name if len(name) <= _LONGEST else f"{name[: half - 1]}…{name[-half:]}" for name in names]
    longest, height = max(map(len, names)), 1.9 + max(0.36 * len(names), min(0.7 * len(names), 3.5), 1.4)
    size = 22 if longest <= 12 and len(names) <= 10 else 15
    left = max(0.14, 0.03 + longest * size * 0.00086)
    figure = Figure(figsize=(10, height))
    margins = {"left": left, "right": 0.96, "bottom": 1.1 / height, "top": 1 - 0.7 / height}
    axes = figure.subplots(gridspec_kw=margins)
    axes.set_yticks(range(len(names)), [literal(name) for name in names], fontsize=size)
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.tick_params(axis="y", which="both", length=0)
    return figure, axes


def _legend_on_top(axes: Axes) -> None:
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, borderaxespad=0.1, columnspacing=1.2)


def _pulls_figure(pulls: list[Pull]) -> Figure:
    if len(pulls) > MOST_ROWS:
        pulls = sorted(pulls, key=lambda x: -np.hypot(x.pull or 0, 1 - (x.constraint or 1)))[:MOST_ROWS]
    figure, axes = _with_rows([one.name for one in pulls])
    columns = [(one.pull, one.constraint, one.pull_without_signal) for one in pulls]
    (pull, error, without), rows = np.array(columns, dtype=float).T, np.arange(len(pulls))
    for reach, colour in ((2, _YELLOW), (1, _GREEN)):
        axes.axvspan(-reach, reach, color=colour, lw=0, zorder=0)
    axes.axvline(0, color="0.3", lw=1.2, ls="--")
    axes.errorbar(pull, rows, xerr=np.nan_to_num(error), fmt="o", color="black", ms=8, lw=2, label="Best fit")
    if not np.array_equal(pull, without):
        axes.plot(without, rows + 0.25, "D", color=COLOURS[1], mfc="white", ms=7, label="Without signal")
    end = max(2.6, 1.1 * np.nanmax(np.r_[np.abs(pull) + np.nan_to_num(error), np.abs(without)]))
    axes.set_xlim(-end, end)
    name_axis(axes.xaxis, r"$(\hat\theta - \theta_0)\,/\,\sigma_0$")
    _legend_on_top(axes)
    return figure


def _impacts_figure(impacts: Impacts, poi: str) -> Figure:
    shown = impacts.parameters[:MOST_ROWS]
    figure, axes = _with_rows([one.name for one in shown])
    rows, reach = np.arange(len(shown)), 0.0
    hatches = ["" if one.method == "toys" else "///" for one in shown]
    for side, label, offset, colour in (("down", "−1σ", -0.19, COLOURS[0]), ("up", "+1σ", 0.19, COLOURS[2])):
        pairs = [(getattr(one, f"shift_{side}"), getattr(one, f"shift_{side}_error")) for one in shown]
        shift, error = np.nan_to_num(np.array(pairs, dtype=float)).T
        axes.barh(rows + offset, shift, 0.38, xerr=error, color=colour, hatch=hatches, ec="white", lw=0)
        axes.fill_between([], [], color=colour, label=f"Held at {label}")
        reach = max(reach, np.max(np.abs(shift) + error))
    if any(hatches):
        axes.fill_between([], [], fc="0.5", ec="white", hatch="///", lw=0, label="Asymptotic")
    axes.axvline(0, color="black", lw=1.2)
    reach = 1.15 * reach or 1.0
    axes.set_xlim(-reach, reach)
    name_axis(axes.xaxis, f"Shift of the {'expected ' * impacts.expected}limit on {poi}")
    _legend_on_top(axes)
    return figure


def _draw_toys(axes: Axes, histogram: Histogram, colour: str, label: str) -> None:
    edges = np.array(histogram.edges)
    axes.stairs(histogram.share, edges, color=colour, lw=2, label=label)
    axes.stairs(histogram.share, edges, color=colour, alpha=0.12, fill=True)
    axes.errorbar(
        (edges[1:] + edges[:-1]) / 2, histogram.share, histogram.error, fmt="none", color=colour, lw=1.2
    )
    axes.set_xlim(edges[0], edges[-1])


def _draw_formula(axes: Axes, histogram: Histogram, colour: str, label: str) -> None:
    edges = np.array(histogram.edges)
    # Not in the bins that also hold a tail.
    inner = slice(int(edges[0] != 0), -1)
    centres = (edges[1:] + edges[:-1]) / 2
    axes.plot(centres[inner], histogram.asymptotic[inner], color=colour, ls="--", lw=2, label=label)


def _draw_observed(axes: Axes, value: float, label: str, top: float = 0.8) -> None:
    low, high = axes.get_xlim()
    beyond = "" if low <= value <= high else f" (off the axis, at {value:.3g})"
    axes.axvline(value, ymax=top, color="black", lw=3, label=label + beyond, clip_on=bool(beyond))


def _distribution_figure(one: Distribution, poi: str) -> Figure:
    figure, axes = canvas()
    pairs = (one.signal, COLOURS[1], "With signal"), (one.background, COLOURS[0], "Without signal")
    for histogram, colour, label in pairs:
        _draw_toys(axes, histogram, colour, label)
        _draw_formula(axes, histogram, colour, "Asymptotic")
    if one.observed is not None:
        _draw_observed(axes, one.observed, "Observed")
    low = 0.5 / one.toys
    legend_above(axes, np.log(low), np.log(max(one.signal.share + one.background.share)))
    top = np.exp(axes.get_ylim()[1])
    axes.set_ylim(low, top)
    axes.set_yscale("log")
    axes.set_yticks([tick for tick in 10.0 ** np.arange(-7, 1) if low <= tick <= top])
    axes.set_ylabel("Share of toys in a bin")
    name_axis(axes.xaxis, f"{_AXES[one.statistic]},  testing {poi} = {one.s:.4g}")
    return figure


def _bias_figure(bias: list[Bias], poi: str) -> Figure:
    figure, axes = canvas()
    for one, colour in zip(bias, COLOURS, strict=False):
        _draw_toys(axes, one.pulls, colour, f"{poi} = {one.s:.4g}")
    _draw_formula(axes, bias[0].pulls, "black", "Unit normal")
    legend_above(axes, 0.0, max(max(one.pulls.share + one.pulls.asymptotic) for one in bias))
    name_axis(axes.xaxis, f"Pull of {poi}")
    name_axis(axes.yaxis, "Share of toys in a bin")
    return figure


def _deviance_figure(fit: GoodnessOfFit) -> Figure:
    figure, axes = canvas()
    _draw_toys(axes, fit.deviances, COLOURS[0], "Toys")
    _draw_observed(axes, fit.deviance, f"Data: p = {fit.p_value:.2g}", top=0.85)
    legend_above(axes, 0.0, max(np.add(fit.deviances.share, fit.deviances.error)))
    name_axis(axes.xaxis, "Deviance")
    name_axis(axes.yaxis, "Share of toys in a bin")
    return figure


def _injection_figure(injection: Injection, result: Result, poi: str) -> Figure:
    figure, axes = _with_rows(["No signal", "Injected"])
    usual = {limit.band: limit.value for limit in result.expected_limits([0.95])}
    rows = [[usual.get(band) for band in BANDS], [injection.limit(0.95, band).value for band in BANDS]]
    limits = np.array(rows, dtype=float)
    for row, ends in enumerate(limits):
        for k, colour in enumerate((_YELLOW, _GREEN)):
            axes.fill_between(ends[[k, -1 - k]], row - 0.3, row + 0.3, color=colour, lw=0)
        axes.plot([ends[2]] * 2, [row - 0.3, row + 0.3], "k--", label="" if row else "Median")
    observed = [x.value for x in result.limits([0.95]) if x.estimator == "cls"]
    for value in observed:
        axes.axvline(value, color="black", label="Observed")
    axes.axvline(injection.s, color=COLOURS[1], ls=":", label="Injected signal")
    axes.set_xlim(0, 1.08 * np.nanmax([*limits.ravel(), *observed, injection.s]) or 1.0)
    name_axis(axes.xaxis, f"Upper limit on {poi}")
    _legend_on_top(axes)
    return figure
