"""The plots of a scan: limits with their bands, the local p0, the χ² map and exclusion contours."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, NullFormatter
from matplotlib.transforms import Bbox, TransformedBbox
from matplotlib.tri import Triangulation
from scipy.special import ndtr

from ..arrays import Array, Floats
from ..errors import InputError
from ..results.chi2_map import Chi2Map
from ..results.hypothesis_grid import coordinates, triangulation, varied
from ..results.hypothesis_scan import HypothesisScan
from ..results.table import BAND_COLUMNS
from .contents import Plot
from .style import COLOURS, MARGINS, canvas, legend_above, literal, name_axis

_GREEN, _YELLOW, _RED = "#607641", "#f5bb54", COLOURS[1]
#: Light throughout, so that lines stand out against it.
_PALE = LinearSegmentedColormap.from_list("pale", ["#ffffd9", "#c7e9b4", "#7fcdbb", "#41b6c4", "#3f90da"])
#: Δχ² of 68% and 95% for two parameters.
_CONTOURS = {2.30: "-", 5.99: "--"}


def scan_plots(scan: HypothesisScan) -> Iterator[Plot]:
    plane = triangulation(coordinates(scan.grid)) is not None
    if np.isfinite([scan.table["observed"], scan.table["expected"]]).any():
        yield Plot("limits", "Upper limits at 95% CL.", partial(_exclusion if plane else _brazil, scan))
    if scan.largest_excess:
        yield Plot("p0", "The local excess over the background.", partial(_excesses if plane else _p0, scan))
    if len(varied(scan.grid)) == 1:
        with contextlib.suppress(InputError):
            caption = "χ² from its lowest point; the lines are at 2.30 and 5.99."
            yield Plot("chi2_map", caption, partial(_chi2_map, scan, scan.chi2))


def _spans_decades(values: Floats, factor: float) -> bool:
    return bool(np.nanmin(values) > 0 and np.nanmax(values) > factor * np.nanmin(values))


def _name(axis: Axis, label: str) -> None:
    if axis.get_scale() == "log":
        axis.set_label_text(label)
    else:
        name_axis(axis, label)


def _constant(scan: HypothesisScan, axes: Axes, side: str, name: str) -> None:
    """Sets an axis up for one of the constants."""
    values = np.unique(scan.table[name])
    # Even steps are drawn as such, however wide their range.
    uneven = len(values) > 2 and np.diff(values).max() > 4 * np.diff(values).min()
    scale = "log" if uneven and _spans_decades(values, 30) else "linear"
    axes.set(**{f"{side}scale": scale, f"{side}lim": values[[0, -1]]})
    _name(getattr(axes, f"{side}axis"), literal(scan.labels.get(name, name)))


def _along(scan: HypothesisScan) -> tuple[Figure, Axes, Floats, dict[str, Array]]:
    """A figure with the hypotheses along x, their positions, and the table in that order."""
    figure, axes = canvas()
    names, size = varied(scan.grid), len(scan.grid)
    if len(names) == 1:
        _constant(scan, axes, "x", names[0])
        order = np.argsort(scan.table[names[0]])
        return figure, axes, scan.table[names[0]][order], {k: v[order] for k, v in scan.table.items()}
    ticks = range(0, size, -(-size // 25))
    labels = [literal(f"{scan.grid[i]!s:.28}") for i in ticks]
    axes.set_xticks(ticks, labels, rotation=40, ha="right", fontsize=13)
    axes.tick_params(axis="x", which="minor", bottom=False, top=False)
    axes.set(xlim=(-0.5, size - 0.5), position=(0.18, 0.28, 0.78, 0.68))
    # Each hypothesis is a level stretch, as there is nothing between them.
    x = np.repeat(np.arange(size), 3) + np.tile([-0.5, 0.0, 0.5], size)
    return figure, axes, x, {name: np.repeat(column, 3) for name, column in scan.table.items()}


def _headroom(axes: Axes, values: Floats, log: bool) -> None:
    """Sets the y range for these values, with the legend above them."""
    low, high = np.log([np.nanmin(values) / 1.3, np.nanmax(values)]) if log else (0.0, np.nanmax(values))
    legend_above(axes, low, high)
    if log:
        axes.set(ylim=np.exp(axes.get_ylim()), yscale="log")


def _brazil(scan: HypothesisScan) -> Figure:
    figure, axes, x, table = _along(scan)
    dots = "o" if len(x) <= 40 and varied(scan.grid) else ""
    drawn = [name for name in table if name.removesuffix("_to") in ("observed", *BAND_COLUMNS.values())]
    styles: dict[str, Any] = {"observed": {"marker": dots, "ms": 6}, "expected": {"ls": "--", "lw": 2}}
    for name, style in styles.items():
        if np.isfinite(table[name]).any():
            axes.plot(x, table[name], color="black", label=name.title(), zorder=4, **style)
        if f"{name}_to" in table:
            axes.plot(x, table[f"{name}_to"], color="black", zorder=4, **style)
    for n, colour in ((1, _GREEN), (2, _YELLOW)):
        low, high = table[BAND_COLUMNS[-n]], table[BAND_COLUMNS[n]]
        if np.isfinite(low + high).any():
            axes.fill_between(x, low, high, color=colour, lw=0, zorder=2 - n / 2, label=f"Expected ±{n}σ")
    values = np.array([table[name] for name in drawn])
    if "theory" in table:
        (line,) = axes.plot(x, table["theory"], color=_RED, label="Theory", zorder=3)
        for i, one in enumerate(scan.excluded()):
            label = None if i else "Excluded"
            axes.axvspan(one["low"], one["high"], 0, 0.025, color=_RED, alpha=0.45, lw=0, label=label)
    _headroom(axes, values, _spans_decades(values, 25))
    if "theory" in table:
        # The curve ends below the legend.
        top = (axes.transScale + axes.transLimits).transform((x[0], np.nanmax(values)))[1]
        line.set_clip_box(TransformedBbox(Bbox([[0, 0], [1, top + 0.02]]), axes.transAxes))
    _name(axes.yaxis, f"95% CL upper limit on {literal(scan.poi)}")
    return figure


def _global_note(scan: HypothesisScan) -> str:
    excess: dict[str, Any] = scan.largest_excess or {}
    note = f"Largest excess: {max(excess['significance'] or 0, 0):.1f}σ local"
    if excess["global_p0"] is None:
        return note
    bound = "at least " * (excess["method"] == "bound")
    extrapolated = " (extrapolated)" * (excess["extrapolated"] and not bound)
    return f"{note}, {bound}{max(excess['global_significance'] or 0, 0):.1f}σ global{extrapolated}"


def _p0(scan: HypothesisScan) -> Figure:
    figure, axes, x, table = _along(scan)
    p0, error = np.where(table["p0"] > 0, table["p0"], np.nan), table["p0_error"]
    lowest = min(np.nanmin(p0, initial=1.0), 0.01)
    bottom = lowest**1.15 / 3
    axes.plot(x, p0, color="black", marker="o" if len(x) <= 40 and varied(scan.grid) else "", ms=6)
    axes.fill_between(x, p0 - error, p0 + error, color="black", alpha=0.2, lw=0)
    sigmas = [n for n in range(1, 38) if ndtr(-n) > lowest**1.07 / 2]
    for n in sigmas[:: -(-len(sigmas) // 9)]:
        axes.axhline(ndtr(-n), color=_RED, lw=1.2, ls="--", zorder=1)
        axes.text(
            1.008, ndtr(-n), f"{n}σ", color=_RED, va="center", size=18, transform=axes.get_yaxis_transform()
        )
    axes.set(yscale="log", ylim=(bottom, 1.5), ylabel="Local $p_0$")
    left, low, width, height = axes.get_position().bounds
    axes.set_position((left, low, width - 0.02, height))
    axes.text(0.04, 0.045, _global_note(scan), transform=axes.transAxes, size=17)
    return figure


def _with_colour_bar() -> tuple[Figure, Axes, Axes]:
    figure = Figure()
    axes, bar = figure.subplots(
        1, 2, width_ratios=[24, 1], gridspec_kw=MARGINS | {"right": 0.86, "wspace": 0.05}
    )
    return figure, axes, bar


def _chi2_map(scan: HypothesisScan, chi2: Chi2Map) -> Figure:
    figure, axes, bar = _with_colour_bar()
    (name,) = chi2.parameters
    _constant(scan, axes, "x", name)
    values, log = np.unique(scan.table[name]), chi2.spans_decades
    x = np.interp(np.linspace(0, len(values) - 1, 361), np.arange(len(values)), values)
    s = chi2.grid(161, 1.3)[int(log) :]
    heights = np.maximum(chi2(x, s[:, None]), 0.0)
    most = 5 * np.ceil(np.clip(np.nanmedian(chi2(x, 0.0)) + 6, 15, 100) / 5)
    shades = axes.contourf(x, s, heights, np.linspace(0, most, 41), cmap="viridis_r", extend="max")
    shades.set_edgecolor("face")
    for level, style in _CONTOURS.items():
        axes.contour(x, s, heights, [level], colors="black", linestyles=style, linewidths=1.8)
        axes.plot([], [], color="black", ls=style, lw=1.8, label=rf"$\Delta\chi^2 = {level:.2f}$")
    if chi2.anchored:
        row, column = np.unravel_index(np.nanargmin(heights), heights.shape)
        axes.plot(x[column], s[row], "+", color="black", ms=14, mew=2.5, label="Best fit")
    axes.set(yscale="log" if log else "linear", ylim=s[[0, -1]])
    _name(axes.yaxis, literal(scan.poi))
    # In the corner that is further from any excess.
    left, right = [np.nanmin(third, initial=np.inf) for third in np.array_split(heights[-40], 3)[::2]]
    axes.legend(
        loc="upper left" if left > right else "upper right", frameon=True, framealpha=0.9, edgecolor="none"
    )
    label = r"$\Delta\chi^2$" + ("" if chi2.anchored else " at each hypothesis")
    figure.colorbar(shades, bar, ticks=np.linspace(0, most, 6), label=label)
    return figure


def _plane(
    scan: HypothesisScan, values: Floats, norm: Normalize, label: str, cmap: Any
) -> tuple[Figure, Axes]:
    """`values` as colours over both constants, with a dot for each hypothesis."""
    figure, axes, bar = _with_colour_bar()
    for side, name in zip("xy", varied(scan.grid), strict=True):
        _constant(scan, axes, side, name)
    low, high = norm.vmin or 0.0, norm.vmax or 1.0
    if mesh := _mesh(scan, values):
        levels = np.geomspace(low, high, 41) if isinstance(norm, LogNorm) else np.linspace(low, high, 41)
        shown = np.clip(np.nan_to_num(values, nan=low), low, high)
        axes.tricontourf(mesh, shown, levels, norm=norm, cmap=cmap).set_edgecolor("face")
    axes.plot(*coordinates(scan.grid).T, ".", color="black", ms=3, alpha=0.35)
    figure.colorbar(ScalarMappable(norm, cmap), bar, label=label)
    if isinstance(norm, LogNorm):
        bar.yaxis.set_minor_formatter(NullFormatter())
        if low > 0.005 and high < min(300 * low, 1e4):
            bar.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}")
    else:
        name_axis(bar.yaxis, label)
    return figure, axes


def _mesh(scan: HypothesisScan, values: Floats) -> Triangulation | None:
    """Without the triangles that touch an unknown value."""
    points = coordinates(scan.grid)
    mesh = triangulation(points)
    assert mesh is not None
    unknown = ~np.isfinite(values)[mesh.simplices].all(axis=1)
    return None if unknown.all() else Triangulation(points[:, 0], points[:, 1], mesh.simplices, unknown)


def _exclusion(scan: HypothesisScan) -> Figure:
    table = scan.table
    kind = "observed" if np.isfinite(table["observed"]).any() else "expected"
    low, high = np.nanmin(table[kind]) / 1.01, np.nanmax(table[kind]) * 1.01
    norm = (LogNorm if high > 10 * low else Normalize)(low, high)
    label = f"{kind.title()} 95% CL limit on {literal(scan.poi)}"
    figure, axes = _plane(scan, table[kind], norm, label, _PALE)
    lines = [("observed", "Observed", "black", "-", 3.0), ("expected", "Expected", _RED, "--", 2.5)]
    lines += [(f"expected_{side}1", "Expected ±1σ", _RED, ":", 1.8) for side in "mp"]
    handles: dict[str, Any] = {}
    for column, name, colour, style, width in lines:
        margin = scan.margin(column)
        if (mesh := _mesh(scan, margin)) and np.nanmin(margin) < 0 < np.nanmax(margin):
            look = {"colors": colour, "linestyles": style, "linewidths": width}
            axes.tricontour(mesh, np.nan_to_num(margin), [0.0], **look)
            handles[name] = Line2D([], [], color=colour, ls=style, lw=width)
    margin = scan.margin(kind)
    if (mesh := _mesh(scan, margin)) and np.nanmin(margin) < 0 and (handles or "theory" in table):
        levels = [np.nanmin(margin) - 1, 0.0]
        axes.tricontourf(mesh, np.nan_to_num(margin), levels, colors="none", hatches=["/"])
        name = "Theory excluded" if "theory" in table else f"{literal(scan.poi)} = 1 excluded"
        handles[name] = Patch(facecolor="none", edgecolor="black", hatch="//", lw=0)
    if handles:
        _room_above(axes, 0.16)
        axes.legend(handles.values(), handles, loc="upper center", ncols=2)
    return figure


def _excesses(scan: HypothesisScan) -> Figure:
    sigmas = np.maximum(scan.table["significance"], 0.0)
    top = np.ceil(np.max(sigmas, where=np.isfinite(sigmas), initial=2.0))
    figure, axes = _plane(scan, sigmas, Normalize(0, top), "Local significance [σ]", "OrRd")
    _room_above(axes, 0.1)
    axes.text(0.04, 0.93, _global_note(scan), transform=axes.transAxes, size=16)
    return figure


def _room_above(axes: Axes, share: float) -> None:
    top = (axes.transScale + axes.transLimits).inverted().transform((0.5, 1 / (1 - share)))[1]
    axes.set_ylim(top=top)
