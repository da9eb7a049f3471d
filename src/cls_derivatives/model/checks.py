"""Whether a model can describe its data at all."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from .channels import Channel, evaluating


def check_channels(channels: list[Channel], floating: list[Any], poi: Any) -> None:
    """Refuses undefined or negative shapes, and observations that no parameter values allow."""
    with evaluating({}):
        unexplained = [_check_start(channel) for channel in channels]
    if not any(places.size for places in unexplained):
        return
    # A yield may merely start at zero.
    with evaluating({parameter: _nudged(parameter, parameter is poi) for parameter in floating}):
        for channel, places in zip(channels, unexplained, strict=True):
            if places.size:
                _check_observed(channel, places[_total_at_data(channel)[places] <= 0])


def _nudged(parameter: Any, is_poi: bool) -> float:
    value = float(parameter.value())
    step = float(parameter.stepsize) * (1.0 if is_poi else 0.1)
    return value + step if parameter.upper is None or value + step <= float(parameter.upper) else value - step


def _total_at_data(channel: Channel) -> Floats:
    return np.sum(list(channel.expected(None if channel.is_binned else channel.observed).values()), axis=0)


def _check_start(channel: Channel) -> Any:
    """The observed events or bins where the start values expect nothing."""
    low, high = channel.bins[[0, -1]]
    x = None if channel.is_binned else np.linspace(low, high, 502)[1:-1]
    for label, values in channel.expected(x).items():
        if not np.isfinite(values).all():
            raise InputError(
                f"The component '{label}' of the channel '{channel.name}' is undefined at the start values. "
                f"Are its parameters in the unit of the window, {low:g} to {high:g}? "
                "A free slope cannot start at exactly 0."
            )
        if values.min() < -1e-12 * np.abs(values).max():
            raise InputError(
                f"The component '{label}' of the channel '{channel.name}' is negative in part of the window "
                "at the start values."
            )
    if channel.observed is None or not len(channel.observed):
        return np.empty(0, dtype=int)
    nothing = _total_at_data(channel) <= 0
    return np.flatnonzero(nothing & (channel.observed > 0) if channel.is_binned else nothing)


def _check_observed(channel: Channel, places: Any) -> None:
    if not places.size or channel.observed is None:
        return
    i, edges = int(places[0]), channel.bins
    what = (
        f"Bin {i + 1} of {len(edges) - 1} ({edges[i]:g} to {edges[i + 1]:g}) in the channel '{channel.name}' "
        f"has {channel.observed[i]:g} observed"
        if channel.is_binned
        else f"The channel '{channel.name}' has an event at {channel.observed[i]:g}"
    )
    raise InputError(
        f"{what}, where the model expects no signal and no background, so the data are impossible. "
        "Add the missing background, or change the range or the bins."
    )
