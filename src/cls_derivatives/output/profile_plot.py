"""The profile likelihood of a fit without toys."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from ..results.fit import FitResult
from .style import COLOURS, canvas, legend_above, literal, name_axis

_TOP = 9.5
_LINES = {
    "chi2": ("Profile likelihood", COLOURS[0], "-"),
    "chi2_stat": ("Statistical only", COLOURS[1], "--"),
    "chi2_expected": ("Blind: expected without signal", COLOURS[0], "-"),
}


def profile_figure(fit: FitResult) -> Figure:
    figure, axes = canvas()
    s, best = fit.profile["s"], fit.estimate
    for column, (label, colour, dash) in _LINES.items():
        if column in fit.profile:
            (line,) = axes.plot(s, fit.profile[column], color=colour, ls=dash, label=label)
            # Keeps the lines out of the legend.
            window = axes.axhspan(-0.1, _TOP, visible=False)
            line.set_clip_path(window.get_path(), window.get_transform())
    for level in (1, 4, 9):
        axes.axhline(level, color="grey", lw=0.8, ls=":", zorder=0)
    if best.low is not None and best.high is not None:
        axes.fill_between([best.low, best.high], 0, 1, color="0.88", lw=0, zorder=0, label=f"Best fit {best}")
    chi2 = fit.profile.get("chi2", fit.profile.get("chi2_expected", s))
    visible = np.flatnonzero(chi2 < _TOP)
    axes.set_xlim(s[max(visible[0] - 1, 0)], s[min(visible[-1] + 1, len(s) - 1)])
    legend_above(axes, 0.0, _TOP)
    name_axis(axes.xaxis, literal(fit.label or fit.poi))
    name_axis(axes.yaxis, r"$-2\,\Delta\ln L$")
    return figure
