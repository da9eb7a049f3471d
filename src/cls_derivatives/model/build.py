"""From a config and its inputs to a zfit loss."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import zfit

from ..config import Config
from ..config.sources import Observable
from ..errors import InputError, available
from ..events.inputs import PLOT_BINS, Inputs
from .channels import Channel, evaluating
from .checks import check_channels
from .parameters import Parameters
from .shapes import ChannelBuilder
from .user_loss import call_loss_function

_LOSSES = {
    ("unbinned", True): zfit.loss.ExtendedUnbinnedNLL,
    ("unbinned", False): zfit.loss.UnbinnedNLL,
    ("binned", True): zfit.loss.ExtendedBinnedNLL,
    ("binned", False): zfit.loss.BinnedNLL,
}


@dataclass(frozen=True)
class BuiltModel:
    loss: Any
    poi: Any
    poi_label: str
    #: Those in one observable, which can be drawn.
    channels: list[Channel]
    warnings: list[str]
    provenance: dict[str, Any]


def build_model(config: Config, inputs: Inputs) -> BuiltModel:
    loss, channels = (_from_function if config.loss else _from_components)(config, inputs)
    parameters = {parameter.name: parameter for parameter in loss.get_params(floating=None, is_yield=None)}
    if config.poi not in parameters:
        raise InputError(
            f"poi: the loss has no parameter '{config.poi}'. {available(config.poi, parameters)}"
        )
    poi = parameters[config.poi]
    if config.loss is None:
        check_channels(channels, list(loss.get_params()), poi)
    return BuiltModel(
        loss, poi, str(poi.label or poi.name), channels, list(inputs.warnings), inputs.provenance
    )


def _from_components(config: Config, inputs: Inputs) -> tuple[Any, list[Channel]]:
    channels, data = [], []
    with evaluating({}):
        parameters = Parameters(config.definitions())
        for name, given in config.all_channels().items():
            own = inputs.channels[name]
            builder = ChannelBuilder(config, name, own, parameters)
            model, label = builder.model(), _axis_label(given.observable or Observable())
            channels.append(
                Channel(given.label or name, label, own.edges, model, own.observed, model.is_extended)
            )
            data.append(builder.data())
        kind = _LOSSES[config.likelihood, channels[0].is_extended]
        loss = kind([channel.model for channel in channels], data, constraints=parameters.constraints or None)
    return loss, channels


def _axis_label(observable: Observable) -> str:
    label = observable.label or observable.name
    return f"{label} [{observable.unit}]" if observable.unit else label


def _from_function(config: Config, inputs: Inputs) -> tuple[Any, list[Channel]]:
    loss = call_loss_function(config, inputs)
    return loss, channels_of(loss, config.blind, config.observable)


def channels_of(loss: Any, blind: bool = False, observable: Observable | None = None) -> list[Channel]:
    """The one-dimensional channels of any loss. `observable` may give the plots their bins and label."""
    channels = []
    for i, (model, data) in enumerate(zip(loss.model or (), loss.data or (), strict=False)):
        if model.n_obs != 1 or not model.norm.has_limits:
            continue
        if isinstance(data, zfit.interface.ZfitBinnedData):
            edges, observed = np.ravel(data.space.binning[0].edges), np.ravel(data.values())
        else:
            bins = (observable and observable.bins) or PLOT_BINS
            low, high = (float(np.ravel(end)[0]) for end in model.norm.v1.limits)
            edges = np.array(bins) if isinstance(bins, list) else np.linspace(low, high, bins + 1)
            observed = np.ravel(data.value(model.obs))
        named = observable and (observable.label or "name" in observable.model_fields_set)
        label = _axis_label(observable) if observable and named else str(model.space.labels[0])
        name = "main" if len(loss.model) == 1 else f"channel {i + 1}"
        channels.append(Channel(name, label, edges, model, None if blind else observed, loss.is_extended))
    return channels
