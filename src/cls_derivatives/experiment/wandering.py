"""Finds parameters that can move the signal onto other events, such as a loosely constrained peak position.

The likelihood then has a minimum at every fluctuation within reach, and a fit must try them all.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arrays import Floats
from ..kernel.likelihood import Parameters

#: A parameter wanders if one standard deviation leaves the signal less alike than this. For a Gaussian
#: peak that is a third of its width. Neighbouring places are at least as alike as the second number.
_WANDERING, _NEIGHBOURING = 0.97, 0.9
#: In standard deviations, with room for toys whose constraint has another centre.
_REACH = 4.0
_MOST_WANDERERS, _MOST_HALVINGS = 3, 4


def places_to_try(
    cells: Callable[[Floats], Floats], parameters: Parameters, start: Floats, step: float, errors: Floats
) -> Floats:
    """A row for each such parameter: its index, then its values in rising order, filled up with NaN.

    `errors` are the standard deviations without signal; infinite where nothing but the signal tells.
    """
    background = cells(start)
    unit = 1 / np.sqrt(np.abs(background) + 1 / len(background))

    def signal(i: int, shift: float) -> Floats:
        values = start.copy()
        values[i] = np.clip(start[i] + shift, parameters.lower[i], parameters.upper[i])
        return (cells(np.r_[step, values[1:]]) - cells(values)) * unit

    usual = signal(0, 0.0)

    def likeness(i: int, shift: float) -> float:
        with np.errstate(all="ignore"):
            others = signal(i, -shift), signal(i, shift)
            cosines = [abs(usual @ other) / np.sqrt((usual @ usual) * (other @ other)) for other in others]
        return float(np.nan_to_num(cosines, nan=1.0).min())

    alike = {i: likeness(i, errors[i]) for i in range(1, len(start)) if np.isfinite(errors[i])}
    wanderers = sorted((i for i in alike if alike[i] < _WANDERING), key=alike.__getitem__)[:_MOST_WANDERERS]
    rows = []
    for i in wanderers:
        share = 1.0
        while share > 0.5**_MOST_HALVINGS and likeness(i, share * errors[i]) < _NEIGHBOURING:
            share /= 2
        values = start[i] + errors[i] * np.arange(-_REACH, _REACH + share / 2, share)
        rows.append([i, *values[(parameters.lower[i] < values) & (values < parameters.upper[i])]])
    width = 1 + max(map(len, rows), default=0)
    return np.reshape([row + [np.nan] * (width - len(row)) for row in rows], (len(rows), width))
