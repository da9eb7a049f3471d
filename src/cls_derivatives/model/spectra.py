"""A model's data and curves, ready to draw."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..events.blinding import hidden_bins
from ..posteriors.analysis import Spectrum
from .build import BuiltModel
from .channels import Channel, evaluating

_POINTS = 400


def spectra(built: BuiltModel, values: Mapping[str, float]) -> list[Spectrum]:
    """Every channel with the named parameters at these values. The parameters are left as they were."""
    parameters = built.loss.get_params(floating=None, is_yield=None)
    with evaluating({p: float(values[p.name]) for p in parameters if p.name in values}):
        return [_spectrum(channel) for channel in built.channels]


def _spectrum(channel: Channel) -> Spectrum:
    edges, counts, x = channel.bins, channel.observed, None
    if channel.is_binned:
        curves = channel.expected()
    else:
        x = np.linspace(edges[0], edges[-1], _POINTS)
        widths = np.diff(edges)[np.searchsorted(edges[1:-1], x, side="right")]
        curves = {label: density * widths for label, density in channel.expected(x).items()}
        counts = None if counts is None else np.histogram(counts, edges)[0].astype(float)
    hidden = hidden_bins(edges, channel.hidden) if channel.hidden else np.zeros(len(edges) - 1, dtype=bool)
    return Spectrum(
        channel.name,
        channel.label,
        edges.tolist(),
        None if counts is None or hidden.all() else np.where(hidden, np.array(None), counts).tolist(),
        None if x is None else x.tolist(),
        np.sum(list(curves.values()), axis=0).tolist(),
        {label: curve.tolist() for label, curve in curves.items()},
        list(channel.hidden) if channel.hidden and hidden.any() else None,
    )
