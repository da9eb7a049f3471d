"""Fixed shapes from simulation: histograms, and kernel density estimates."""

from __future__ import annotations

from typing import Any

import numpy as np
import tensorflow as tf
import zfit
from scipy.ndimage import gaussian_filter1d

from ...arrays import Floats
from ...errors import InputError
from ...inputs.events.histograms import Binned, filled

_MAX_CELLS = 2**16


def smoothed(
    values: Floats, weights: Floats | None, window: tuple[float, float], bandwidth: float | None, key: str
) -> Binned:
    """A Gaussian KDE on a fine grid, mirrored at the window's edges so that they lose no density."""
    weights = np.ones(len(values)) if weights is None else weights
    if not weights.sum() > 0:
        raise InputError(f"{key}: the weights add up to {weights.sum():g}, so they describe no shape.")
    bandwidth = bandwidth or _silverman(values, weights)
    width = window[1] - window[0]
    if not width / _MAX_CELLS * 4 <= bandwidth <= 10 * width:
        raise InputError(f"{key}: a bandwidth of {bandwidth:.3g} does not suit a window {width:g} wide.")
    cells = int(min(max(1024, 2 ** np.ceil(np.log2(32 * width / bandwidth))), _MAX_CELLS))
    fine = filled(values, weights, np.linspace(*window, cells + 1))
    counts = gaussian_filter1d(fine.counts, bandwidth * cells / width, mode="reflect", truncate=8.0)
    if -counts[counts < 0].sum() > 1e-3 * counts.sum():
        raise InputError(f"{key}: negative weights make the density negative. Use a larger 'bandwidth'.")
    return Binned(fine.edges, np.maximum(counts, 0.0))


def _silverman(values: Floats, weights: Floats) -> float:
    size = np.abs(weights)
    spread = np.sqrt(np.average((values - np.average(values, weights=size)) ** 2, weights=size))
    low, high = np.quantile(values, [0.25, 0.75], weights=size, method="inverted_cdf")
    effective = weights.sum() ** 2 / np.sum(weights**2)
    return float(0.9 * min(spread, (high - low) / 1.349 or spread) * effective**-0.2)


def continued(shape: Binned, window: tuple[float, float]) -> Binned:
    """With its first and its last bin repeated until they cover the window."""
    edges, widths = shape.edges, np.diff(shape.edges)[[0, -1]]
    missing = np.array([edges[0] - window[0], window[1] - edges[-1]]) / widths
    below, above = np.ceil(np.maximum(missing - 1e-3, 0)).astype(int)
    before, after = -widths[0] * np.arange(below, 0, -1), widths[1] * np.arange(1, above + 1)
    edges = np.r_[edges[0] + before, edges, edges[-1] + after]
    return Binned(edges, np.pad(shape.counts, (below, above), mode="edge"))


def shares_of_bins(shape: Binned, edges: Floats) -> Floats:
    """The exact integrals of a step shape over other bins."""
    both = np.union1d(shape.edges, edges)
    middles = (both[1:] + both[:-1]) / 2
    heights = (shape.counts / np.diff(shape.edges))[np.searchsorted(shape.edges[1:-1], middles)]
    pieces = np.bincount(np.searchsorted(edges[1:-1], middles), heights * np.diff(both), len(edges) - 1)
    return pieces / pieces.sum()


class PiecewisePDF(zfit.pdf.BasePDF):
    """A histogram's density: in steps, or with straight lines between the centres of its equal bins."""

    def __init__(self, obs: Any, shape: Binned, smooth: bool, **options: Any) -> None:
        super().__init__(obs=obs, params={}, **options)
        widths = np.diff(shape.edges)
        heights = shape.counts / widths / shape.counts.sum()
        if smooth:
            nodes = np.r_[heights[0], (heights[1:] + heights[:-1]) / 2, heights[-1]]
            self._heights, self._slopes = nodes[:-1], np.diff(nodes) / widths
        else:
            self._heights, self._slopes = heights, np.zeros_like(heights)
        self._edges, self._is_even = shape.edges, bool(np.allclose(widths, widths[0], rtol=1e-9, atol=0))
        self._below = np.r_[0.0, np.cumsum(widths * (self._heights + self._slopes * widths / 2))]

    def _locate(self, x: Any) -> tuple[Any, Any]:
        """Each point's bin, and its distance from that bin's lower edge."""
        low, high, size = self._edges[0], self._edges[-1], len(self._heights)
        if self._is_even:
            position = tf.floor((x - low) * (size / (high - low)))
            position = tf.minimum(tf.maximum(position, 0.0), size - 1.0)
        else:
            position = sum((tf.cast(x >= edge, tf.float64) for edge in self._edges[1:-1]), tf.zeros_like(x))
        index = tf.cast(position, tf.int32)
        return index, x - tf.gather(self._edges, index)

    def _unnormalized_pdf(self, x: Any) -> Any:
        index, offset = self._locate(x.unstack_x())
        return tf.gather(self._heights, index) + offset * tf.gather(self._slopes, index)

    def cumulative(self, x: Any) -> Any:
        index, offset = self._locate(x)
        height = tf.gather(self._heights, index) + offset / 2 * tf.gather(self._slopes, index)
        return tf.gather(self._below, index) + offset * height


def _integral(limits: Any, params: Any, model: PiecewisePDF) -> Any:
    lower, upper = (tf.reshape(tf.cast(end, tf.float64), [-1]) for end in limits.v1.limits)
    return model.cumulative(upper) - model.cumulative(lower)


PiecewisePDF.register_analytic_integral(
    _integral, zfit.Space(axes=0, lower=zfit.Space.ANY_LOWER, upper=zfit.Space.ANY_UPPER)
)
