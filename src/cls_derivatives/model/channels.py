"""The channels of a loss as they are drawn and checked."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf
import zfit

from ..arrays import Floats
from .templates import TemplatePDF

_SUMS = (zfit.pdf.SumPDF, zfit.pdf.BinnedSumPDF)


@dataclass(frozen=True)
class Channel:
    """A model in one observable, with its data."""

    name: str
    #: Of the axis.
    label: str
    #: The edges of the bins.
    bins: Floats
    model: Any
    #: Counts if `is_binned`, or else events; None if the whole channel is blind.
    observed: Floats | None
    is_extended: bool
    #: The blind window, in which `observed` has nothing.
    hidden: tuple[float, float] | None = None

    @property
    def is_binned(self) -> bool:
        return isinstance(self.model, zfit.interface.ZfitBinnedPDF)

    @property
    def components(self) -> dict[str, Any]:
        """The PDFs that are drawn apart, by label."""
        return {label: pdf for label, (pdf, _) in self._parts().items()}

    def expected(self, x: Floats | None = None) -> dict[str, Floats]:
        """Each component's events in every bin if binned, or else per unit at x."""
        found = {}
        for label, (pdf, size) in self._parts().items():
            if isinstance(pdf, TemplatePDF):
                # Its bins may cancel, and then it has no shares.
                found[label] = np.ravel(pdf.counts())
            elif not size:
                found[label] = np.zeros(len(self.bins) - 1 if x is None else len(x))
            else:
                shape = self._shares(pdf) if self.is_binned else np.asarray(pdf.pdf(x, norm=self.model.norm))
                found[label] = size * shape
        return found

    def _parts(self) -> dict[str, tuple[Any, float]]:
        observed = np.empty(0) if self.observed is None else self.observed
        total = None if self.is_extended else float(observed.sum() if self.is_binned else len(observed))
        parts: dict[str, tuple[Any, float]] = {}
        for pdf, size in _split(self.model, total, top=True):
            label = str(pdf.label or pdf.name)
            parts[f"{label} {len(parts) + 1}" if label in parts else label] = pdf, size
        return parts

    def _shares(self, pdf: Any) -> Floats:
        if isinstance(pdf, zfit.interface.ZfitBinnedPDF):
            return np.ravel(pdf.rel_counts())
        # zfit would build a graph for its integrals, which takes seconds.
        panels = max(1, 512 // len(self.bins))
        nodes, weights = np.polynomial.legendre.leggauss(8)
        u = (np.arange(panels)[:, None] + (nodes + 1) / 2).ravel() / panels
        x = self.bins[:-1, None] + np.diff(self.bins)[:, None] * u
        density = np.asarray(pdf.pdf(x.ravel())).reshape(x.shape)
        return density @ np.tile(weights, panels) * np.diff(self.bins) / (2 * panels)


def _split(pdf: Any, size: float | None, top: bool) -> Iterator[tuple[Any, float]]:
    """Components and their events. A sum by fractions is one shape, unless it is the whole model."""
    if isinstance(pdf, zfit.pdf.BinnedFromUnbinnedPDF):
        inner = pdf.pdfs[0]
        own_yield = size is None and not (inner.is_extended and inner.get_yield() is pdf.get_yield())
        yield from _split(inner, float(pdf.get_yield().value()) if own_yield else size, top)
        return
    if isinstance(pdf, _SUMS) and size is None and _adds_yields(pdf):
        for part in pdf.pdfs:
            yield from _split(part, None, False)
        return
    size = float(pdf.get_yield().value()) if size is None else size
    if isinstance(pdf, _SUMS) and top:
        for fraction, part in zip(pdf.params.values(), pdf.pdfs, strict=True):
            yield from _split(part, size * float(fraction.value()), False)
    else:
        yield pdf, size


def _adds_yields(pdf: Any) -> bool:
    if pdf._original_fracs or not all(part.is_extended for part in pdf.pdfs):
        return False
    total = sum(float(part.get_yield().value()) for part in pdf.pdfs)
    return bool(np.isclose(total, float(pdf.get_yield().value()), rtol=1e-12, atol=0, equal_nan=True))


@contextlib.contextmanager
def evaluating(values: Mapping[Any, float]) -> Iterator[None]:
    """Parameters at these values for a while, and no graphs built for the few calls that follow."""
    before = {parameter: float(parameter.value()) for parameter in values}
    eager = tf.config.functions_run_eagerly()
    tf.config.run_functions_eagerly(True)
    try:
        for parameter, value in values.items():
            parameter.assign(value)
        yield
    finally:
        for parameter, value in before.items():
            parameter.assign(value)
        tf.config.run_functions_eagerly(eager)
