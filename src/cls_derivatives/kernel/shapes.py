"""zfit PDFs as formulas of the observable."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import zfit
from zfit.models.tobinned import BinnedFromUnbinnedPDF

from ..arrays import Floats
from . import formula as f
from .formula import Evaluator, Formula, NotCompilable, Table, X
from .tracing import Tracer

#: A fixed shape with a longer formula than this is quicker to look up.
_LONG_FORMULA = 300


def window_of(space: Any) -> tuple[float, float]:
    if space.n_obs != 1:
        raise NotCompilable(f"it has {space.n_obs} observables")
    if len(list(space)) != 1:
        raise NotCompilable("its range is made of several intervals")
    return float(np.ravel(space.v1.lower)[0]), float(np.ravel(space.v1.upper)[0])


def gauss_legendre(low: float, high: float, panels: int, order: int = 8) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(order)
    width = (high - low) / panels
    x = low + width * (np.arange(panels)[:, None] + (nodes + 1) / 2)
    return x.ravel(), np.tile(weights * width / 2, panels)


class Shapes:
    """Walks through sums, so that each component is traced, integrated or tabulated as it needs."""

    def __init__(self, tracer: Tracer, floating: list[Any], start: Floats) -> None:
        self._trace, self._floating, self._start = tracer, {id(p) for p in floating}, start
        #: Whether zfit integrates any part numerically, and so agrees only to its own precision.
        self.numerical = False
        self._analytic: dict[tuple[type, tuple[float, float]], bool] = {}

    def number(self, parameter: Any) -> Formula:
        try:
            return self._trace(parameter.value)[0]
        except NotCompilable as reason:
            raise NotCompilable(f"the parameter '{parameter.name}': {reason}") from None

    def intensity(self, pdf: Any) -> Formula:
        """Events per unit x."""
        if _is_plain_sum(pdf) and pdf._automatically_extended:
            return f.add_all(self.intensity(part) for part in pdf.pdfs)
        return self.number(pdf.get_yield()) * self.density(pdf)

    def density(self, pdf: Any) -> Formula:
        if _is_plain_sum(pdf):
            pairs = zip(pdf.params.values(), pdf.pdfs, strict=True)
            return f.add_all(self.number(fraction) * self.density(part) for fraction, part in pairs)
        try:
            if type(pdf) is zfit.pdf.TruncatedPDF:
                return self._truncated(pdf)
            return self._component(pdf, window_of(pdf.norm))
        except NotCompilable as reason:
            raise _blame(pdf, reason) from None

    def bins(self, pdf: Any, extended: bool) -> Formula | list[Formula]:
        """Events a bin, or each bin's share if not extended."""
        if type(pdf) is BinnedFromUnbinnedPDF:
            inner = pdf.pdfs[0]
            if extended and inner.is_extended and inner.get_yield() is pdf.get_yield():
                shape = self.intensity(inner)
            else:
                shape = self.density(inner) * (self.number(pdf.get_yield()) if extended else 1.0)
            return self._over_bins(shape, np.ravel(pdf.space.binning[0].edges))
        if type(pdf) is zfit.pdf.BinnedSumPDF and extended and not pdf._original_fracs:
            parts = [self.bins(part, True) for part in pdf.pdfs]
            size = max((len(part) for part in parts if isinstance(part, list)), default=0)
            if not size:
                return f.add_all(part for part in parts if isinstance(part, Formula))
            return [
                f.add_all(p[i] if isinstance(p, list) else f.substitute(p, X, f.constant(i)) for p in parts)
                for i in range(size)
            ]
        try:
            return self._trace(pdf.counts if extended else pdf.rel_counts)
        except NotCompilable as reason:
            raise _blame(pdf, reason) from None

    def _truncated(self, pdf: Any) -> Formula:
        """A PDF with vetoed regions, normalised over what is left."""
        self.numerical = True
        shape, windows = self.density(pdf.pdfs[0]), [window_of(limits) for limits in pdf.limits]
        inside = f.add_all(f.apply("less_equal", a, X) * f.apply("less_equal", X, b) for a, b in windows)
        return inside * shape / f.add_all(self._integral(shape, window) for window in windows)

    def _component(self, pdf: Any, window: tuple[float, float]) -> Formula:
        if any(id(p) in self._floating for p in pdf.get_params(floating=None, is_yield=False)):
            return self._traced(pdf, window)
        if type(pdf) is zfit.pdf.UnbinnedFromBinnedPDF:
            edges = np.clip(np.ravel(pdf.pdfs[0].space.binning[0].edges), *window)
            self.numerical = True
            return _steps(lambda x: np.asarray(pdf.pdf(x)), np.unique(np.r_[edges, window]))
        if not type(pdf).__module__.endswith(".kde"):
            try:
                shape = self._traced(pdf, window)
                if len(f.in_order([shape])) < _LONG_FORMULA:
                    return shape
            except NotCompilable:
                pass
        self.numerical = True
        return _tabulated(lambda x: np.asarray(pdf.pdf(x)), *window)

    def _traced(self, pdf: Any, window: tuple[float, float]) -> Formula:
        kind = (type(pdf), window)

        def value(x: Any) -> Any:
            # zfit finds out by integrating, which is cheapest while tracing, and once for each class.
            if kind not in self._analytic or hasattr(pdf, "pdfs"):
                self._analytic[kind] = pdf.has_analytic_integral
            return pdf.pdf(x) if self._analytic[kind] else pdf.pdf(x, norm=False)

        (shape,) = self._trace(value, of_x=True)
        if self._analytic[kind]:
            return shape
        self.numerical = True
        return shape / self._integral(shape, window)

    def _integral(self, shape: Formula, window: tuple[float, float]) -> Formula:
        evaluate = Evaluator([shape])

        def integral(panels: int) -> float:
            x, weights = gauss_legendre(*window, panels)
            return float((evaluate(self._start, x=x)[0] * weights).sum())

        # Twice the panels that suffice now, since a fit may make the shape narrower.
        best = integral(4096)
        panels = 2 * next(
            (n for n in (2**k for k in range(1, 10)) if abs(integral(n) / best - 1) < 1e-6), 512
        )
        x, weights = gauss_legendre(*window, panels)
        area = f.total(shape * f.WEIGHT, (Table(x), Table(weights)))
        return area if f.parameters_of(area) else f.constant(best)

    def _over_bins(self, shape: Formula, edges: Floats) -> Formula:
        """The integral over bin number x, by the shortest Gauss rule that has converged."""
        self.numerical = True
        low, width = edges[:-1], np.diff(edges)
        values = self._start.copy()
        values[0] = values[0] or 1.0
        # The signal alone as well, for at the start it may be a tiny part of the whole.
        evaluate = Evaluator([shape, shape - f.substitute(shape, f.parameter(0), f.ZERO)])

        def integrals(order: int) -> Floats:
            u, weights = gauss_legendre(0.0, 1.0, 1, order)
            x = low[:, None] + width[:, None] * u
            return np.array([np.broadcast_to(y, x.shape) @ weights * width for y in evaluate(values, x=x)])

        best = integrals(256)
        allowed = 1e-6 * np.abs(best).sum(axis=1) + 1e-12 * np.abs(best).sum()
        orders = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48)
        order = next((n for n in orders if np.all(np.abs(integrals(n) - best).sum(axis=1) <= allowed)), 64)
        if np.allclose(width, width[0], rtol=1e-10, atol=0):
            step, start = f.constant(width.mean()), edges[0] + X * width.mean()
        else:
            step, start = f.lookup(Table(width), X), f.lookup(Table(low), X)
        rule = zip(*gauss_legendre(0.0, 1.0, 1, order), strict=True)
        return step * f.add_all(f.substitute(shape, X, start + step * u) * weight for u, weight in rule)


def _is_plain_sum(pdf: Any) -> bool:
    return type(pdf) is zfit.pdf.SumPDF and all(part.norm == pdf.norm for part in pdf.pdfs)


def _blame(pdf: Any, reason: NotCompilable) -> NotCompilable:
    return NotCompilable(f"the PDF '{pdf.name}' ({type(pdf).__name__}): {reason}")


def _tabulated(pdf: Callable[[Floats], Floats], low: float, high: float) -> Formula:
    """Straight lines between enough values, normalised exactly."""
    for cells in (4096, 16384, 65536):
        x = np.linspace(low, high, cells + 1)
        y = np.concatenate([pdf(part) for part in np.array_split(x[:-1], cells // 1024)] + [pdf(x[-1:])])
        if np.abs(np.diff(y, 2)).sum() / 8 < 1e-5 * y.sum():
            break
    y = y / np.trapezoid(y, x)
    position = (X - low) * (cells / (high - low))
    cell = f.minimum(f.apply("floor", position), cells - 1.0)
    return f.lookup(Table(y), cell) + (position - cell) * f.lookup(Table(np.diff(y)), cell)


def _steps(pdf: Callable[[Floats], Floats], edges: Floats) -> Formula:
    """A histogram, through even cells so small that each holds at most one edge."""
    heights = pdf((edges[1:] + edges[:-1]) / 2)
    heights = heights / (heights @ np.diff(edges))
    cells = int(np.ceil(2 * (edges[-1] - edges[0]) / np.diff(edges).min()))
    if cells > 1 << 18:
        raise NotCompilable("its bins are too unequal")
    starts = np.linspace(edges[0], edges[-1], cells, endpoint=False)
    bin_ = np.searchsorted(edges, starts, side="right") - 1
    cell = (X - edges[0]) * (cells / (edges[-1] - edges[0]))
    before, after = (
        f.lookup(Table(heights[np.minimum(b, len(heights) - 1)]), cell) for b in (bin_, bin_ + 1)
    )
    return f.where(f.apply("less", X, f.lookup(Table(edges[bin_ + 1]), cell)), before, after)
