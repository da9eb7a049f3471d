"""Mends the one kind of modifier for which toys have no minimum that a computer can find."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...likelihood.templates import BinnedModel, Interpolation, polynomial_coefficients

#: A sample is wild if its log-normals, each moved by one standard deviation, can multiply it by this much.
_WILD = 1e9


def regularised(model: BinnedModel) -> BinnedModel:
    """Interpolates in the logarithm where pyhf's polynomial would pass through zero in a wild sample.

    At such a root one parameter cancels all the others. A toy's minimum then lies in a valley that is
    narrower than the spacing of floating-point numbers, and each of its fits would stop somewhere else.
    """
    rows, samples = model.log_normals, model.samples
    growth = np.bincount(
        rows.sample, np.log(np.maximum(np.maximum(rows.up, rows.down), 1)), len(samples.name)
    )
    suspect = np.flatnonzero(
        (growth[rows.sample] > np.log(_WILD)) & (rows.interpolation == Interpolation.POLYNOMIAL)
    )
    powers = np.linspace(-1, 1, 401) ** np.arange(1, 7)[:, None]
    lowest = 1 + (polynomial_coefficients(rows.up[suspect], rows.down[suspect]) @ powers).min(axis=1)
    mended = suspect[lowest <= 0]
    if not len(mended):
        return model
    interpolation = rows.interpolation.copy()
    interpolation[mended] = Interpolation.SMOOTH_KAPPA
    places = ", ".join(
        f"'{model.parameters.name[i]}' on '{samples.name[s]}' in '{model.channels.name[samples.channel[s]]}'"
        for i, s in zip(rows.parameter[mended], rows.sample[mended], strict=True)
    )
    warning = (
        f"pyhf's interpolation turns a sample negative between its variations: {places}. That sample's "
        "variations are so large that toys could not be fitted, so these are interpolated in the logarithm."
    )
    return replace(
        model, log_normals=rows._replace(interpolation=interpolation), warnings=(*model.warnings, warning)
    )
