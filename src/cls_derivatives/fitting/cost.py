"""Estimates the time that a compiled toy takes. It uses the model alone, so every machine agrees."""

from __future__ import annotations

from .calls import Kernels
from .cells import Grid
from .channels import ChannelData
from .kernels.layout import Layout
from .native import EVENTS
from .spec import Starts, ToySpec


def toy_seconds(
    kernels: Kernels,
    channels: list[ChannelData],
    grids: list[Grid],
    events: float,
    starts: Starts,
    spec: ToySpec,
) -> float:
    layout, tables = kernels.layout, kernels.template_cost
    channels = [own for c, own in enumerate(channels) if not (tables and c in layout.channels)]
    points = events * any(c.kind == EVENTS for c in channels) + 20 * len(channels)
    points += sum(3 * len(c.data) for c in channels if c.kind != EVENTS)
    # Drawn nuisance parameters give each toy a grid of its own.
    share = 2.0 if len(spec.priors.drawn) else 0.25
    points += sum(len(grid.points) * share for grid in grids if grid.points.ndim > 1)
    weighting = len(spec.truth) * (spec.reweight and not spec.linear)
    if tables:
        # Their many parameters take more steps, which a toy's weights do not need.
        kernel = tables + points * (3 + layout.dense / 2)
        steps = (12 + 3 * len(spec.tested)) * (1 + min(len(starts.parameter) / 10, 3))
        return (steps * (kernel + _algebra(layout)) + weighting * kernel) * 1e-9
    evaluation = points * (3 + layout.wide / 2) + _algebra(layout)
    looking = starts.values.size / 4 * (2 + len(spec.tested))
    return (8 + 2 * len(spec.tested) + weighting + looking) * evaluation * 1e-9


def _algebra(layout: Layout) -> float:
    """Of one Newton step, in nanoseconds."""
    rows, dense, shared = len(layout.rows), layout.dense, layout.wide - layout.dense
    coupling = rows**2 * (shared / 12 + rows / 6 + dense) if shared else 0
    return dense**3 / 4 + rows * dense**2 / 8 + coupling + 20 * len(layout.order) * (rows > 0)
