"""From a config and its inputs to a zfit loss."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import zfit

from ..config import Config
from ..config.settings import Blind
from ..config.sources import Observable
from ..errors import InputError, available
from ..events.blinding import common, hidden_bins, widened, without
from ..events.inputs import PLOT_BINS, Inputs, require_overlap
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
    #: True hides the channels that depend on the POI. Windows, by zfit's name of the observable, hide the
    #: events in them and the bins that overlap them; and all of a channel that has the POI and no window.
    blind: Blind = False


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
    notes = list(inputs.warnings)
    if config.loss and config.blind is True and not all(_depends(m, config.poi) for m in loss.model or ()):
        notes.append(
            f"The channels of {config.loss} that do not depend on {config.poi} are fitted as it returns "
            "them, also in a blind run. They must hold the real data, not placeholders."
        )
    label = str(poi.label or poi.name)
    return BuiltModel(loss, poi, label, channels, notes, inputs.provenance, _blind(config.blind, channels))


def _depends(model: Any, poi: str) -> bool:
    return any(parameter.name == poi for parameter in model.get_params(floating=None, is_yield=None))


def _blind(given: Blind, channels: list[Channel]) -> Blind:
    if isinstance(given, bool):
        return given
    cut = [(c.model.obs[0], c.hidden) for c in channels if c.hidden and hidden_bins(c.bins, c.hidden).any()]
    return {name: common([w for obs, w in cut if obs == name] or [window]) for name, window in given.items()}


def _from_components(config: Config, inputs: Inputs) -> tuple[Any, list[Channel]]:
    channels, data = [], []
    with evaluating({}):
        parameters = Parameters(config.definitions())
        for name, given in config.all_channels().items():
            own = inputs.channels[name]
            builder = ChannelBuilder(config, name, own, parameters)
            model, label = builder.model(), _axis_label(given.observable or Observable())
            channels.append(
                Channel(
                    given.label or name, label, own.edges, model, own.observed, model.is_extended, own.hidden
                )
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
    for name, window in config.blind.items() if isinstance(config.blind, dict) else ():
        spaces = [model.space.with_obs(name) for model in loss.model or () if name in model.obs]
        if not spaces:
            names = dict.fromkeys(obs for model in loss.model or () for obs in model.obs)
            raise InputError(f"blind: there is no observable '{name}'. {available(name, names)}")
        require_overlap(name, window, [np.ravel(space.v1.limits) for space in spaces])
    return loss, channels_of(loss, config.blind, config.observable, config.poi)


def channels_of(
    loss: Any, blind: Blind = False, observable: Observable | None = None, poi: str | None = None
) -> list[Channel]:
    """The one-dimensional channels of any loss, without what `blind` hides.

    `observable` may give the plots their bins and label. Without `poi`, every channel may have signal.
    """
    channels = []
    for i, (model, data) in enumerate(zip(loss.model or (), loss.data or (), strict=False)):
        if model.n_obs != 1 or not model.norm.has_limits:
            continue
        if binned := isinstance(data, zfit.interface.ZfitBinnedData):
            edges, observed = np.ravel(data.space.binning[0].edges), np.ravel(data.values())
        else:
            bins = (observable and observable.bins) or PLOT_BINS
            low, high = (float(np.ravel(end)[0]) for end in model.norm.v1.limits)
            edges = np.array(bins) if isinstance(bins, list) else np.linspace(low, high, bins + 1)
            observed = np.ravel(data.value(model.obs))
        named = observable and (observable.label or "name" in observable.model_fields_set)
        label = _axis_label(observable) if observable and named else str(model.space.labels[0])
        name = "main" if len(loss.model) == 1 else f"channel {i + 1}"
        if window := blind.get(model.obs[0]) if isinstance(blind, dict) else None:
            window = widened(window, edges) if binned else window
            observed = without(observed, window, edges if binned else None)
        closed = blind and not window and (poi is None or _depends(model, poi))
        shown = None if closed else observed
        channels.append(Channel(name, label, edges, model, shown, loss.is_extended, window))
    return channels
