"""Keeps the `positive_cells` of a `BinnedModel` at or above zero in every fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...likelihood.templates import BinnedModel, ChannelTable, Samples, Shifts

#: No fit that matters moves a cell by this many of its standard deviations.
_OUT_OF_REACH = 10.0


def with_positivity(model: BinnedModel) -> tuple[BinnedModel, Array]:
    """A cell that one parameter moves bounds that parameter. Any other is copied into a bin of its own.

    Those bins come last, and have no term in the likelihood: a fit only keeps their means from going
    negative, as it does for every bin. Also gives the bin from which each was copied.
    """
    shifts, size = model.shifts, len(model.nominal)
    errors = np.sqrt(np.bincount(shifts.cell, shifts.size**2, size))
    movers = np.bincount(shifts.cell, minlength=size)
    near = model.positive_cells[(model.nominal < _OUT_OF_REACH * errors)[model.positive_cells]]
    lower, upper = model.parameters.lower.copy(), model.parameters.upper.copy()
    alone = np.isin(shifts.cell, near[movers[near] == 1])
    zeros = -model.nominal[shifts.cell] / shifts.size
    for bounds, tighter, side in ((lower, np.maximum, shifts.size > 0), (upper, np.minimum, shifts.size < 0)):
        tighter.at(bounds, shifts.parameter[alone & side], zeros[alone & side])
    model = replace(model, parameters=model.parameters._replace(lower=lower, upper=upper))
    copied = near[movers[near] > 1]
    return _with_copies(model, copied) if len(copied) else model, model.cell_bin[copied]


def _with_copies(model: BinnedModel, cells: Array) -> BinnedModel:
    """With one more channel, whose one sample is these cells. They are in rising order."""
    channels, samples, shifts = model.channels, model.samples, model.shifts
    count, size, moves = len(cells), len(model.nominal), np.isin(shifts.cell, cells)
    return replace(
        model,
        channels=ChannelTable(
            (*channels.name, ""),
            np.r_[channels.first_bin, len(model.observed) + count],
            (*channels.edges, None),
        ),
        samples=Samples(
            (*samples.name, ""),
            np.r_[samples.channel, len(channels.name)],
            np.r_[samples.first_cell, size + count],
            np.r_[samples.floor, -np.inf],
            np.r_[samples.logarithmic, False],
            np.r_[samples.renormalised, False],
        ),
        observed=np.r_[model.observed, np.zeros(count)],
        bin_floor=np.r_[model.bin_floor, np.full(count, -np.inf)],
        nominal=np.r_[model.nominal, model.nominal[cells]],
        errors=np.r_[model.errors, np.zeros(count)],
        shifts=Shifts(
            np.r_[shifts.parameter, shifts.parameter[moves]],
            np.r_[shifts.cell, size + np.searchsorted(cells, shifts.cell[moves])],
            np.r_[shifts.size, shifts.size[moves]],
        ),
    )
