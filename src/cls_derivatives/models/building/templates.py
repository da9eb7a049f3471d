"""Binned templates with normalisation, shape and per-bin uncertainties."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf
import zfit
from zfit.core.binnedpdf import BaseBinnedPDF
from zfit.core.space import supports

from ...arrays import Floats
from ...inputs.events.axes import Axis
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


def area_of(counts: Floats) -> float:
    """The `size` at which a template has these contents: their sum, unless that is zero or less."""
    gross = float(np.abs(counts).sum())
    return float(counts.sum()) if counts.sum() > 1e-9 * gross else gross or 1.0


class TemplatePDF(BaseBinnedPDF):
    """`size` events shared among the bins as in `nominal`, moved as Combine's `shape` nuisances are.

    Unit-area shapes are interpolated bin by bin, and the areas apart, as an asymmetric log-normal. Where
    negative bins cancel much of an area, the contents themselves are interpolated. `bin_factors` then
    multiply single bins, and `bin_shifts` add a parameter times an error to them.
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
        bin_shifts: Mapping[int, tuple[Any, float]] | None = None,
    ) -> None:
        self._area, self._volumes = area_of(nominal), volumes_of(obs)
        self._shares, self._morphs = nominal / self._area, list(morphs)
        every = np.array([nominal, *(side for morph in morphs for side in (morph.up, morph.down))])
        self._by_area = bool(np.all(every.sum(axis=1) > np.abs(every).sum(axis=1) / 2))
        # A bin that no variation fills stays empty, and only one that is given as negative can become so.
        self._floor = np.where(every.min(axis=0) < 0, -1e300, 1e-9 * every.any(axis=0))
        self._scaled_bins = list(bin_factors or {})
        self._shifted_bins = {i: error / self._area for i, (_, error) in (bin_shifts or {}).items()}
        self._inputs = [size, *(morph.parameter for morph in morphs), *(bin_factors or {}).values()]
        self._inputs += [shift for shift, _ in (bin_shifts or {}).values()]
        total = composed(
            f"(yield of {name})", self._inputs, lambda values: tf.reduce_sum(self._expected(values))
        )
        params = {f"input_{i}": parameter for i, parameter in enumerate(self._inputs)}
        super().__init__(obs=obs, extended=total, params=params, name=name, label=label)

    def _expected(self, values: list[Any]) -> Any:
        rest, bins = iter(values[1:]), range(len(self._shares))
        size, shares = self._morphed(values[0], [next(rest) for _ in self._morphs])
        if factors := {i: next(rest) for i in self._scaled_bins}:
            one = tf.constant(1.0, tf.float64)
            shares *= tf.stack([factors.get(i, one) for i in bins])
        if shifts := {i: error * next(rest) for i, error in self._shifted_bins.items()}:
            zero = tf.constant(0.0, tf.float64)
            shares += tf.stack([shifts.get(i, zero) for i in bins])
        return size * shares

    def _morphed(self, size: Any, thetas: list[Any]) -> tuple[Any, Any]:
        shares = tf.constant(self._shares, tf.float64)
        if not self._morphs:
            return size, shares
        smooth_region = min(1.0, *(morph.scale for morph in self._morphs))
        for morph, theta in zip(self._morphs, thetas, strict=True):
            sides = morph.up, morph.down
            up, down = (side / (side.sum() if self._by_area else self._area) - self._shares for side in sides)
            x = morph.scale * theta
            shares += x / 2 * (_smooth_sign(x / smooth_region) * (up + down) + (up - down))
            if self._by_area:
                rise, fall = (math.log(side.sum() / self._area) for side in sides)
                size *= tf.exp(x / 2 * (_smooth_sign(2 * theta) * (rise + fall) + (rise - fall)))
        floor = tf.constant(self._floor, tf.float64)
        shares = tf.where(shares < floor, floor, shares)
        return size, shares / tf.reduce_sum(shares) if self._by_area else shares

    @supports(norm="space")
    def _counts(self, x: Any, norm: Any = None) -> Any:
        return tf.reshape(self._expected([p.value() for p in self._inputs]), self._volumes.shape)

    @supports(norm="space")
    def _rel_counts(self, x: Any, norm: Any = None) -> Any:
        counts = self._expected([tf.constant(1.0, tf.float64), *(p.value() for p in self._inputs[1:])])
        return tf.reshape(counts / tf.reduce_sum(counts), self._volumes.shape)

    @supports(norm="space")
    def _ext_pdf(self, x: Any, norm: Any) -> Any:
        return self._counts(x, norm) / self._volumes

    @supports(norm="space")
    def _pdf(self, x: Any, norm: Any) -> Any:
        return self._rel_counts(x, norm) / self._volumes


def volumes_of(space: Any) -> Floats:
    return functools.reduce(np.multiply.outer, [np.diff(np.ravel(axis.edges)) for axis in space.binning])


def binned_space(axes: Sequence[Axis]) -> Any:
    binning = [zfit.binned.VariableBinning(axis.edges, name=axis.name) for axis in axes]
    return zfit.Space([axis.name for axis in axes], binning=binning)
