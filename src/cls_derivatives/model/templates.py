"""Binned templates with normalisation, shape and per-bin uncertainties."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf
import zfit
from zfit.core.binnedpdf import BaseBinnedPDF
from zfit.core.space import supports

from ..arrays import Floats
from .parameters import composed


@dataclass(frozen=True)
class Morph:
    """A template's counts with `parameter` at +1/scale and -1/scale."""

    parameter: Any
    up: Floats
    down: Floats
    scale: float = 1.0


def _smooth_sign(x: Any) -> Any:
    """±1 beyond |x| = 1, joined by the quintic that keeps two derivatives continuous."""
    square = x * x
    one = tf.ones_like(x)
    return tf.where(square < 1, x * (15 + square * (3 * square - 10)) / 8, tf.where(x < 0, -one, one))


class TemplatePDF(BaseBinnedPDF):
    """`size` events shared among the bins as in `nominal`, moved as Combine's `shape` nuisances are.

    Unit-area shapes are interpolated bin by bin, and the areas apart, as an asymmetric log-normal.
    `bin_factors` then multiply single bins.
    """

    def __init__(
        self,
        obs: Any,
        nominal: Floats,
        size: Any,
        morphs: Sequence[Morph] = (),
        bin_factors: Mapping[int, Any] | None = None,
        name: str = "Template",
        label: str | None = None,
    ) -> None:
        self._area = float(nominal.sum()) or 1.0
        self._shares, self._morphs = nominal / self._area, list(morphs)
        self._uncertain_bins = list(bin_factors or {})
        self._inputs = [size, *(morph.parameter for morph in morphs), *(bin_factors or {}).values()]
        total = composed(
            f"(yield of {name})", self._inputs, lambda values: tf.reduce_sum(self._expected(values))
        )
        params = {f"input_{i}": parameter for i, parameter in enumerate(self._inputs)}
        super().__init__(obs=obs, extended=total, params=params, name=name, label=label)

    def _expected(self, values: list[Any]) -> Any:
        size, thetas, factors = values[0], values[1 : 1 + len(self._morphs)], values[1 + len(self._morphs) :]
        shares = tf.constant(self._shares, tf.float64)
        if self._morphs:
            smooth_region = min(1.0, *(morph.scale for morph in self._morphs))
            for morph, theta in zip(self._morphs, thetas, strict=True):
                up, down = (side / side.sum() - self._shares for side in (morph.up, morph.down))
                x = morph.scale * theta
                shares += x / 2 * (_smooth_sign(x / smooth_region) * (up + down) + (up - down))
                rise, fall = (math.log(side.sum() / self._area) for side in (morph.up, morph.down))
                size *= tf.exp(x / 2 * (_smooth_sign(2 * theta) * (rise + fall) + (rise - fall)))
            # A bin that no variation fills stays empty; the others never go negative.
            filled = self._shares + sum(morph.up + morph.down for morph in self._morphs) > 0
            floor = tf.constant(1e-9 * filled, tf.float64)
            shares = tf.where(shares < floor, floor, shares)
            shares /= tf.reduce_sum(shares)
        if factors:
            by_bin, one = dict(zip(self._uncertain_bins, factors, strict=True)), tf.constant(1.0, tf.float64)
            shares *= tf.stack([by_bin.get(i, one) for i in range(len(self._shares))])
        return size * shares

    @supports(norm="space")
    def _counts(self, x: Any, norm: Any = None) -> Any:
        return self._expected([parameter.value() for parameter in self._inputs])

    @supports(norm="space")
    def _rel_counts(self, x: Any, norm: Any = None) -> Any:
        counts = self._expected([tf.constant(1.0, tf.float64), *(p.value() for p in self._inputs[1:])])
        return counts / tf.reduce_sum(counts)

    @supports(norm="space")
    def _ext_pdf(self, x: Any, norm: Any) -> Any:
        return self._counts(x, norm) / np.diff(np.ravel(self.space.binning[0].edges))

    @supports(norm="space")
    def _pdf(self, x: Any, norm: Any) -> Any:
        return self._rel_counts(x, norm) / np.diff(np.ravel(self.space.binning[0].edges))


def binned_space(name: str, edges: Floats) -> Any:
    return zfit.Space(name, binning=zfit.binned.VariableBinning(edges, name=name))
