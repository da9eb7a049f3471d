"""An observable as it is read and drawn."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, Floats
from .blinding import Window, within


@dataclass(frozen=True)
class Axis:
    name: str
    #: Of the likelihood if it is binned, and of the plots.
    edges: Floats
    #: The blind window, widened to the likelihood's bins.
    hidden: Window | None = None
    #: If the range has gaps.
    parts: tuple[Window, ...] = ()
    label: str = ""

    @property
    def window(self) -> Window:
        return float(self.edges[0]), float(self.edges[-1])

    @property
    def intervals(self) -> tuple[Window, ...]:
        return self.parts or (self.window,)

    def holds(self, x: Floats) -> Array:
        return np.any([within(x, interval) for interval in self.intervals], axis=0)

    @property
    def open_bins(self) -> Array:
        """Those that do not lie wholly in a gap."""
        overlaps = [np.diff(np.clip(self.edges, *interval)) for interval in self.intervals]
        return np.sum(overlaps, axis=0) > 1e-6 * np.diff(self.edges)
