"""The data and the best fit in one channel, with pulls."""

from __future__ import annotations

from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.integrate import cumulative_trapezoid
from scipy.special import gammaincinv, kl_div, ndtr

from ..arrays import Floats
from ..likelihood import NUMBERED, Spectrum
from .style import COLOURS, MARGINS, canvas, entry, legend_above, literal, name_axis

#: Pale, so that lines and points show in front of them.
_FILLS = ("#92dadd", "#ffd487", "#c9a6e3", "#b9ac70", "#a8d8a0", "#e6a9a0", "#b8c2c1")


def poisson_interval(counts: Floats) -> tuple[Floats, Floats]:
    """Garwood's central 68.3% interval."""
    return np.where(counts > 0, gammaincinv(counts, ndtr(-1)), 0.0), gammaincinv(counts + 1, ndtr(1))


def pulls(spectrum: Spectrum) -> Floats:
    """The signed root of each bin's Poisson deviance, which is close to normal even for a few events.

    NaN where the bin is blind.
    """
    counts, fitted = np.array(spectrum.counts, dtype=float), np.array(spectrum.total, dtype=float)
    if spectrum.x is not None:
        edges, x = np.array(spectrum.edges), np.array(spectrum.x)
        widths = np.diff(edges)[np.searchsorted(edges[1:-1], x, side="right")]
        fitted = np.diff(np.interp(edges, x, cumulative_trapezoid(fitted / widths, x, initial=0)))
    if spectrum.errors is not None:
        return (counts - fitted) / np.where(np.array(spectrum.errors) > 0, spectrum.errors, np.nan)
    return np.sign(counts - fitted) * np.sqrt(2 * np.maximum(kl_div(counts, np.maximum(fitted, 0.0)), 0.0))


def spectrum_figure(spectrum: Spectrum, name_channel: bool) -> Figure:
    edges, widths = np.array(spectrum.edges), np.diff(spectrum.edges)
    if spectrum.counts is None:
        figure, axes = canvas()
        bottom = axes
    else:
        figure = Figure()
        axes, bottom = figure.subplots(
            2, sharex=True, gridspec_kw=MARGINS | {"height_ratios": [4, 1], "hspace": 0.08}
        )
    if name_channel:
        axes.plot([], [], " ", label=entry(spectrum.channel))

    curves = [("Blind: model" if spectrum.counts is None else "Fit", spectrum.total, COLOURS[0], "-")]
    lines = {name: values for name, values in spectrum.components.items() if name not in spectrum.stacked}
    styles = zip(lines.items(), cycle(COLOURS[1:]), cycle(["--", ":", "-."]), strict=False)
    curves += [(name, values, colour, dash) for (name, values), colour, dash in styles]
    heights = np.concatenate([np.array(values, dtype=float) for _, values, _, _ in curves])
    heights = np.r_[heights, _draw_stack(axes, spectrum)]
    if spectrum.counts is not None:
        counts = np.array(spectrum.counts, dtype=float)
        errors = spectrum.errors
        low, high = poisson_interval(counts) if errors is None else (counts - errors, counts + errors)
        size = 7 if len(counts) < 60 else 3
        axes.errorbar(
            edges[:-1] + widths / 2,
            counts,
            [counts - low, high - counts],
            fmt="ko",
            ms=size,
            lw=1.3,
            label="Data",
            zorder=5,
        )
        heights = np.r_[heights, low, high]
        distances = np.nan_to_num(pulls(spectrum), posinf=9.0)
        bottom.stairs(distances, edges, fill=True, color=COLOURS[5])
        bottom.axhline(0, color="black", lw=1)
        span = max(3.5, 1.1 * np.abs(distances).max())
        bottom.set(ylim=(-span, span), yticks=np.array([-1, 0, 1]) * int(0.7 * span))
        bottom.set_yticks([], minor=True)
        bottom.set_ylabel("Pull", loc="center")
    for name, values, colour, dash in curves:
        if spectrum.x is None:
            axes.stairs(values, edges, baseline=None, color=colour, ls=dash, lw=2.5, label=entry(name))
        else:
            axes.plot(spectrum.x, values, color=colour, ls=dash, label=entry(name))

    lowest, highest = 1.1 * min(np.nanmin(heights), 0.0), np.nanmax(heights) or 1.0
    if spectrum.hidden:
        axes.fill_between(spectrum.hidden, lowest, highest, color="0.88", lw=0, zorder=0, label="Blind")
        if bottom is not axes:
            bottom.fill_between(spectrum.hidden, -span, span, color="0.88", lw=0, zorder=0)
    axes.set_xlim(edges[0], edges[-1])
    legend_above(axes, lowest, highest, 1.0 if bottom is axes else 0.77)
    unit = spectrum.label.rpartition("[")[2][:-1] if spectrum.label.endswith("]") else ""
    has_width = np.allclose(widths, widths[0], atol=0) and (unit or spectrum.x is not None)
    per = f"{widths[0]:.3g} {literal(unit)}".strip() if has_width else "bin"
    name_axis(axes.yaxis, f"Events / {per}")
    name_axis(bottom.xaxis, literal(spectrum.label))
    if spectrum.label == NUMBERED:
        ticks = np.array(MaxNLocator(12, steps=[1, 2, 5, 10], integer=True).tick_values(0, len(widths)))
        ticks = ticks[(ticks >= 1) & (ticks <= len(widths))]
        bottom.set_xticks(edges[0] + ticks - 0.5, [f"{tick:.0f}" for tick in ticks])
        bottom.set_xticks([], minor=True)
    return figure


def _draw_stack(axes: Axes, spectrum: Spectrum) -> Floats:
    """The largest component on top, and the smallest ones as one. Gives every height that is reached."""
    layers = [(name, np.array(spectrum.components[name], dtype=float)) for name in spectrum.stacked]
    layers.sort(key=lambda layer: -np.abs(layer[1]).sum())
    if len(layers) > len(_FILLS):
        rest = layers[len(_FILLS) - 1 :]
        layers[len(_FILLS) - 1 :] = [(f"{len(rest)} others", np.sum([y for _, y in rest], axis=0))]
    tops = np.cumsum([y for _, y in layers[::-1]], axis=0)[::-1]
    for (name, y), top, colour in zip(layers, tops, _FILLS, strict=False):
        axes.stairs(top, spectrum.edges, baseline=top - y, fill=True, color=colour, lw=0, label=entry(name))
    return np.ravel(tops)
