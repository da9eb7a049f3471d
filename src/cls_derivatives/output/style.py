"""The look that all plots share, applied without touching the user's Matplotlib settings."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Callable, Mapping

import matplotlib.style
import mplhep
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser
from matplotlib.ticker import AutoMinorLocator, FuncFormatter, MaxNLocator

from .labels import FORMULA

#: Petroff's sequence, which readers with colour-blindness can tell apart.
COLOURS = (
    "#3f90da",
    "#bd1f01",
    "#ffa90e",
    "#832db6",
    "#a96b59",
    "#717581",
    "#e76300",
    "#b9ac70",
    "#92dadd",
    "#94a4a2",
)
MARGINS = {"left": 0.14, "right": 0.96, "bottom": 0.13, "top": 0.96}
_STYLE = mplhep.style.ROOT | {
    "figure.figsize": (10.0, 7.5),
    "font.size": 22,
    "font.family": ["TeX Gyre Heros", "DejaVu Sans"],
    "legend.fontsize": 16,
    "legend.handlelength": 2.0,
    "lines.linewidth": 2.5,
    "axes.unicode_minus": True,
    "axes.linewidth": 1.5,
    "xtick.major.pad": 9,
    "ytick.major.pad": 6,
    "savefig.dpi": 120,
}


def render(drawings: Mapping[str, Callable[[], Figure]]) -> dict[str, bytes]:
    """Each drawing as PNG and PDF, by file name."""
    files = {}
    with matplotlib.style.context(["default", _STYLE]):
        for name, draw in drawings.items():
            figure = draw()
            for kind, metadata in (("png", {}), ("pdf", {"CreationDate": None})):
                file = io.BytesIO()
                figure.savefig(file, format=kind, metadata=metadata)
                files[f"{name}.{kind}"] = file.getvalue()
    return files


def canvas() -> tuple[Figure, Axes]:
    # Fixed margins, since a layout engine draws every figure twice.
    figure = Figure()
    return figure, figure.subplots(gridspec_kw=MARGINS)


def literal(text: str) -> str:
    """A user's text: a valid `$formula$` is typeset, and all else appears as it was typed."""
    parts = FORMULA.split(text)
    return "".join(
        part if i % 2 and _typesets(part) else part.replace("$", r"\$") for i, part in enumerate(parts)
    )


def _typesets(formula: str) -> bool:
    try:
        MathTextParser("path").parse(formula)
    except ValueError:
        return False
    return True


def name_axis(axis: Axis, label: str) -> None:
    """Labels a linear axis whose range is set, moving any large power of ten into the label."""
    low, high = axis.get_view_interval()
    size = max(abs(low), abs(high))
    power = 0 if 0.02 <= size < 1e4 else math.floor(math.log10(size / 2))
    axis.set_major_locator(MaxNLocator(4 if high - low < 0.05 * size else 7, steps=[1, 2, 5, 10]))
    axis.set_minor_locator(AutoMinorLocator())
    axis.set_major_formatter(
        FuncFormatter(lambda value, _: f"{round(value / 10.0**power, 9) + 0:.10g}".replace("-", "−"))
    )
    axis.set_label_text(label + (rf"  [$\times 10^{{{power}}}$]" if power else ""))


def legend_above(axes: Axes, low: float, high: float, height: float = 1.0) -> None:
    """Shows the values from `low` to `high`, with room above them for the legend.

    `height` is that of the axes, as a share of the usual one.
    """
    # Matplotlib would hide a label that starts with an underscore; `entry` guards those.
    handles, labels = axes.get_legend_handles_labels()
    labels = [label.removeprefix("\0") for label in labels]
    longest = max((len(re.sub(r"\\[a-z]+|[${}_^]", "", label)) for label in labels), default=0)
    columns = 3 if longest <= 17 else 2 if longest <= 32 else 1
    room = min((0.055 * math.ceil(len(labels) / columns) + 0.08) / height, 0.6)
    axes.set_ylim(low, low + (high - low) / (1 - room))
    if handles:
        legend = axes.legend(
            handles, ["-"] * len(labels), loc="upper center", ncols=columns, columnspacing=1.2
        )
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set_text(label)


def entry(text: str) -> str:
    """A user's text as the label of something drawn, for `legend_above`."""
    return "\0" + literal(text)
