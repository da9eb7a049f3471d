"""A channel's data, and how kernels are given them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..compiler.assembly import as_rows, interleaved
from ..compiler.instructions import LANES
from ..likelihood import Channel
from .memory import zeros
from .native import AUXILIARY, BINS, EVENTS, Data


@dataclass(frozen=True)
class ChannelData:
    kind: int
    window: tuple[float, float]
    #: The events, or the count of each bin.
    data: Floats
    fixed_size: int
    #: See `likelihood.Channel`.
    axes: tuple[tuple[float, ...], ...] = ()
    conditional: bool = False

    @classmethod
    def of(cls, channel: Channel) -> ChannelData:
        kind = AUXILIARY if channel.auxiliary else EVENTS if channel.window else BINS
        size = -1 if channel.fixed_size is None else channel.fixed_size
        return cls(kind, channel.window or (0.0, 0.0), channel.data, size, channel.axes, channel.conditional)


def stride_for(size: int) -> int:
    """Whole vectors and one to spare; an odd number of them, so that rows share no cache sets."""
    return (size // LANES + 2 | 1) * LANES


def laid_out(channels: list[ChannelData], centres: Floats, stride: int) -> Data:
    shape = (len(channels), stride)
    data = Data(zeros(*shape), zeros(*shape), zeros(len(channels)).view(np.int64), zeros(len(centres) + 1))
    data.sizes[:], data.centres[:-1] = [len(channel.data) for channel in channels], centres
    for c, channel in enumerate(channels):
        if channel.kind == EVENTS:
            events = interleaved(channel.data)
            data.x[c] = sum(channel.window) / 2
            data.x[c, : len(events)] = events
        else:
            data.x[c] = np.minimum(np.arange(stride), len(channel.data) - 1)
            data.counts[c, : len(channel.data)] = channel.data
    return data


def read_back(channels: list[ChannelData], data: Data) -> list[Floats]:
    """Each channel's events or counts."""
    return [
        as_rows(x, size, len(channel.axes) or 1) if channel.kind == EVENTS else counts[:size]
        for channel, x, counts, size in zip(channels, data.x, data.counts, data.sizes, strict=True)
    ]
