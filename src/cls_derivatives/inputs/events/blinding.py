"""Which events and bins a blind window hides."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from ...arrays import Array, Floats

Window = tuple[float, float]


def within(x: Floats, window: Window) -> Array:
    """A window holds its lower edge and not its upper one."""
    return (x >= window[0]) & (x < window[1])


def hidden_bins(edges: Floats, window: Window) -> Array:
    """Whether each bin overlaps the window, by more than the rounding of its edges."""
    overlap = np.minimum(edges[1:], window[1]) - np.maximum(edges[:-1], window[0])
    return overlap > 1e-4 * np.minimum(np.diff(edges), window[1] - window[0])


def widened(window: Window, edges: Floats) -> Window:
    """From the first to the last edge of the bins that the window overlaps, if there are any."""
    bins = np.flatnonzero(hidden_bins(edges, window))
    if not bins.size:
        return window
    low, high = float(edges[bins[0]]), float(edges[bins[-1] + 1])
    return min(low, window[0]) if bins[0] == 0 else low, max(high, window[1]) if high == edges[-1] else high


def common(windows: Sequence[Window]) -> Window:
    """What one window, widened to several binnings, has in all of them: it overlaps the same bins in each."""
    return max(low for low, _ in windows), min(high for _, high in windows)


def hidden_cells(edges: Sequence[Floats], windows: Sequence[Window | None]) -> Array:
    """Whether each bin in several observables overlaps all the windows that are given."""
    flags = [
        hidden_bins(own, w) if w else np.ones(len(own) - 1, bool)
        for own, w in zip(edges, windows, strict=True)
    ]
    return functools.reduce(np.logical_and.outer, flags).ravel() & any(windows)


def hidden_events(columns: Sequence[Floats], windows: Sequence[Window | None]) -> Array:
    """Whether each event lies in all the windows that are given."""
    flags = [within(x, window) for x, window in zip(columns, windows, strict=True) if window]
    return np.all(flags, axis=0) if flags else np.zeros(len(columns[0]), dtype=bool)
