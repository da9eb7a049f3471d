"""Which plots an analysis or a coverage study gets."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import cycle

import numpy as np
from matplotlib.figure import Figure

from ..likelihood import Spectrum
from ..results.analysis import Analysis
from ..results.coverage import Coverage
from .contents import Plot
from .curve_plots import chi2_figure, cl_figure, density_figure, epsilon_figure
from .diagnostic_plots import diagnostic_plots
from .files import RESERVED, file_stems
from .range_plots import exclusion_figure, unified_figure
from .spectrum_plot import spectrum_figure
from .style import COLOURS, canvas, entry, legend_above, literal, name_axis


def analysis_plots(analysis: Analysis) -> Iterator[Plot]:
    for name, stem in file_stems(analysis, reserved=RESERVED).items():
        result = analysis[name]
        caption = "The share of each density above s" if result.is_combination else "Confidence levels"
        yield Plot(
            f"cl_{stem}" if len(analysis) > 1 else "cl",
            f"{caption} ({name}).",
            partial(exclusion_figure if result.rises_again else cl_figure, result, len(analysis) > 1),
        )
    observed = [result for result in analysis.values() if result.posterior is not None]
    if observed:
        combined = all(result.is_combination for result in observed)
        caption = (
            "The combined likelihood and the posterior." if combined else "δ = −dCLs+b/ds and φ = −dCLs/ds."
        )
        if any(result.cross_checks for result in observed):
            caption += " The cross-checks are normalised to one over s ≥ 0, as φ is."
        branch = " Only the first falling branch of CLs." if any(r.rises_again for r in observed) else ""
        yield Plot("densities", caption + branch, partial(density_figure, observed))
        caption = "χ² = −2 ln(f / max f) of each density f." + branch
        if observed[0].recommended:
            caption += " The thick line is the χ² for global fits, which chi2.csv holds."
        yield Plot("chi2", caption, partial(chi2_figure, observed))
    if both := [result for result in observed if result.knows("epsilon") and not result.is_combination]:
        yield Plot("epsilon", "ε = φ/δ, the prior that turns δ into φ.", partial(epsilon_figure, both))
    if unified := [result for result in analysis.values() if result.curves.feldman_cousins]:
        caption = "The Feldman–Cousins p-value. An interval holds the values above its line."
        yield Plot("feldman_cousins", caption, partial(unified_figure, unified))
    yield from spectrum_plots(analysis.fit.spectra if analysis.fit else [])
    yield from diagnostic_plots(analysis)


def spectrum_plots(spectra: Sequence[Spectrum]) -> Iterator[Plot]:
    several = len({spectrum.channel for spectrum in spectra}) > 1
    names = [" ".join(filter(None, [one.channel * several, one.projection])) for one in spectra]
    stems = file_stems(names)
    for name, spectrum in zip(names, spectra, strict=True):
        caption = "The model" if spectrum.counts is None else "The data and the best fit"
        caption += f" in {spectrum.channel}" * several
        caption += f", projected onto {spectrum.projection}." if spectrum.projection else "."
        yield Plot(
            f"fit_{stems[name]}" if name else "fit", caption, partial(spectrum_figure, spectrum, several)
        )


def coverage_plots(study: Coverage) -> Iterator[Plot]:
    yield Plot("coverage", "The coverage of each method.", partial(_coverage_figure, study))


def _coverage_figure(study: Coverage) -> Figure:
    figure, axes = canvas()
    axes.axhline(study.cl, color="black", lw=1.2, ls="--", label=f"Nominal, {study.cl * 100:g}%")
    lowest = study.cl
    for (method, share), colour, marker in zip(
        study.coverage.items(), cycle(COLOURS), cycle("osD^v"), strict=False
    ):
        label = entry(study.labels.get(method, method))
        axes.errorbar(
            study.s, share, study.error[method], fmt=f"{marker}-", color=colour, ms=7, lw=1.5, label=label
        )
        lowest = np.nanmin(share - study.error[method], initial=lowest)
    legend_above(axes, lowest - 0.3 * (1 - lowest), 1.0)
    name_axis(axes.xaxis, f"True {literal(study.poi)}")
    name_axis(axes.yaxis, "Coverage")
    low = axes.get_ylim()[0]
    axes.set_yticks([tick for tick in axes.get_yticks() if low <= tick <= 1 + 1e-9])
    return figure
