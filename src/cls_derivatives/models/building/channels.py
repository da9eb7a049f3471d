"""The channels of a loss as they are drawn and checked."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf
import zfit

from ...arrays import Floats
from ...inputs.events.axes import Axis
from .templates import TemplatePDF

_SUMS = (zfit.pdf.SumPDF, zfit.pdf.BinnedSumPDF)


@dataclass(frozen=True)
class ZfitChannel:
    """A model with its data."""

    name: str
    axes: list[Axis]
    model: Any
    #: Counts if `is_binned`, or else events; None if the whole channel is blind.
    #: It has nothing where all of the axes' blind windows hold.
    observed: Floats | None
    is_extended: bool
    #: For weighted data: each event's weight, or each bin's sum of squared weights.
    weights: Floats | None = None

    @property
    def is_binned(self) -> bool:
        return isinstance(self.model, zfit.interface.ZfitBinnedPDF)

    @property
    def components(self) -> dict[str, Any]:
        """The PDFs that are drawn apart, by label."""
        return {label: pdf for label, (pdf, _) in self._parts().items()}

    @property
    def sizes(self) -> dict[str, float]:
        """The events of each component."""
        return {label: size for label, (_, size) in self._parts().items()}

    def expected(self, x: Floats | None = None) -> dict[str, Floats]:
        """Each component's events in every bin if binned, or else per unit at x."""
        found = {}
        for label, (pdf, size) in self._parts().items():
            if isinstance(pdf, TemplatePDF):
                # Its bins may cancel, and then it has no shares.
                found[label] = np.ravel(pdf.counts())
            elif not size:
                found[label] = np.zeros(
                    math.prod(len(a.edges) - 1 for a in self.axes) if x is None else len(x)
                )
            else:
                shape = self._shares(pdf) if self.is_binned else self._density(pdf, x)
                found[label] = size * shape
        return found

    def _parts(self) -> dict[str, tuple[Any, float]]:
        observed = np.empty(0) if self.observed is None else self.observed
        weights = np.ones(len(observed)) if self.weights is None else self.weights
        total = None if self.is_extended else float((observed if self.is_binned else weights).sum())
        parts: dict[str, tuple[Any, float]] = {}
        for pdf, size in _split(self.model, total, top=True):
            label = str(pdf.label or pdf.name)
            parts[f"{label} {len(parts) + 1}" if label in parts else label] = pdf, size
        return parts

    def _shares(self, pdf: Any) -> Floats:
        if isinstance(pdf, zfit.interface.ZfitBinnedPDF):
            return np.ravel(pdf.rel_counts())
        # zfit would build a graph for its integrals, which takes seconds.
        return over_cells(lambda x: self._density(pdf, x), [axis.edges for axis in self.axes]).ravel()

    def _density(self, pdf: Any, x: Any) -> Floats:
        if len(self.axes) == 1:
            return np.ravel(pdf.pdf(x, norm=None if self.is_binned else self.model.norm))
        return np.ravel(pdf.pdf(x[:, [self.model.obs.index(name) for name in pdf.obs]]))


def over_cells(density: Callable[[Floats], Floats], edges: Sequence[Floats]) -> Floats:
    """The integral over each bin, by Gauss's rule. `density` takes a row a point."""
    bins = [len(own) - 1 for own in edges]
    each = 4096 / bins[0] if len(bins) == 1 else (3e5 / math.prod(bins)) ** (1 / len(bins))
    panels, order = max(1, int(each / 8)), 8 if len(bins) == 1 else int(np.clip(each, 3, 8))
    nodes, weights = np.polynomial.legendre.leggauss(order)
    u = (np.arange(panels)[:, None] + (nodes + 1) / 2).ravel() / panels
    grids = np.meshgrid(*((own[:-1, None] + np.diff(own)[:, None] * u) for own in edges), indexing="ij")
    y = density(np.stack(grids, axis=-1).reshape(-1, len(edges))).reshape(
        [n for b in bins for n in (b, len(u))]
    )
    for axis, own in enumerate(edges):
        y = np.moveaxis(
            np.moveaxis(y, (axis, axis + 1), (-2, -1)) @ np.tile(weights, panels) * np.diff(own), -1, axis
        )
    return y / (2 * panels) ** len(edges)


def _split(pdf: Any, size: float | None, top: bool) -> Iterator[tuple[Any, float]]:
    """Components and their events. A sum by fractions is one shape, unless it is the whole model."""
    if isinstance(pdf, zfit.pdf.BinnedFromUnbinnedPDF):
        inner = pdf.pdfs[0]
        own_yield = size is None and not (inner.is_extended and inner.get_yield() is pdf.get_yield())
        yield from _split(inner, _number(pdf.get_yield()) if own_yield else size, top)
        return
    if isinstance(pdf, _SUMS) and size is None and _adds_yields(pdf):
        for part in pdf.pdfs:
            yield from _split(part, None, False)
        return
    size = _number(pdf.get_yield()) if size is None else size
    if isinstance(pdf, _SUMS) and top:
        for fraction, part in zip(pdf.params.values(), pdf.pdfs, strict=True):
            yield from _split(part, size * _number(fraction), False)
    else:
        yield pdf, size


def _number(parameter: Any) -> float:
    """A composed one, such as the yield of a truncated PDF, may be an array of one element."""
    return float(np.ravel(parameter.value())[0])


def _adds_yields(pdf: Any) -> bool:
    if pdf._original_fracs or not all(part.is_extended for part in pdf.pdfs):
        return False
    total = sum(_number(part.get_yield()) for part in pdf.pdfs)
    return bool(np.isclose(total, _number(pdf.get_yield()), rtol=1e-12, atol=0, equal_nan=True))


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
