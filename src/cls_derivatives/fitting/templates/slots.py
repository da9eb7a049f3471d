"""Which bins each parameter of a `BinnedModel` moves, and from that the order of the parameters."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...likelihood.formula import parameters_of
from ...likelihood.templates import BinnedModel, Constraint
from ..kernels.layout import Layout


def arrange(model: BinnedModel, bins: Array, channel: int, dense: list[int]) -> tuple[Array, Layout]:
    """The model's index of the parameter in each slot, with the fixed ones last; and the layout.

    `bins` has, for each of the model's bins, the observed one that sets its scale. `channel` is the
    engine's number for those bins, and `dense` lists the parameters that other terms depend on.
    """
    rows, fixed = model.parameters, np.flatnonzero(model.parameters.fixed)
    scaled, morphed = _samples_moved(model)
    floating = np.flatnonzero(~rows.fixed)
    floating = np.r_[model.poi, floating[floating != model.poi]]
    floating = floating[_chain(np.r_[scaled, morphed][:, floating])]
    spreading = morphed & model.samples.renormalised[:, None]
    moves = _bins_moved(model, scaled | spreading)
    eliminated = rows.constraint != Constraint.NONE
    eliminated[dense] = False
    layout = Layout.of(
        np.c_[np.full(len(bins), channel), bins],
        moves[:, floating],
        eliminated[floating],
        {channel, channel + 1},
        np.any(spreading[:, floating], axis=0),
    )
    return np.r_[floating[layout.order], fixed], replace(
        layout, order=np.arange(len(floating)), spare=len(fixed)
    )


def _samples_moved(model: BinnedModel) -> tuple[Array, Array]:
    """Flags by sample and parameter: whether it changes the scale, and whether the shape."""
    scaled, morphed = np.zeros((2, len(model.samples.name), len(model.parameters.name)), dtype=bool)
    logs, morphs = model.log_normals, model.morphs
    for value, sample in zip(*model.factors, strict=True):
        scaled[sample, parameters_of(value)] = True
    acts = (logs.up != 1) | (logs.down != 1)
    scaled[logs.sample[acts], logs.parameter[acts]] = True
    acts = (morphs.up != 0) | (morphs.down != 0)
    morphed[model.cell_sample[morphs.cell[acts]], morphs.parameter[acts]] = True
    return scaled, morphed


def _bins_moved(model: BinnedModel, whole: Array) -> Array:
    """`whole` flags the samples that a parameter changes in every bin."""
    moves, cell_bin = np.zeros((len(model.observed), whole.shape[1]), dtype=bool), model.cell_bin
    for sample, channel in enumerate(model.samples.channel):
        moves[slice(*model.channels.first_bin[channel : channel + 2])] |= whole[sample]
    acts = (model.morphs.up != 0) | (model.morphs.down != 0)
    moves[cell_bin[model.morphs.cell[acts]], model.morphs.parameter[acts]] = True
    for table in (model.cell_factors, model.shifts):
        moves[cell_bin[table.cell], table.parameter] = True
    moves[model.pooled_errors.bin, model.pooled_errors.parameter] = True
    return moves


def _chain(uses: Array) -> Array:
    """Orders the columns, from the first, so that each is followed by the one most like it.

    The kernel takes four neighbouring parameters at a time, so it gains if they act on the same samples.
    """
    counts = uses.sum(axis=0)
    # Whole numbers, so the order is the same on every machine.
    common = uses.T.astype(np.float32) @ uses.astype(np.float32)
    order, taken = [0], np.zeros(len(counts))
    while len(order) < len(counts):
        taken[order[-1]] = np.inf
        order.append(int(np.argmin(counts - 2 * common[order[-1]] + taken)))
    return np.array(order)
