"""What follows from several curves of one experiment. Each also takes stacked curves."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arrays import Floats
from .curves.curve import Curves


def clb(curves: Curves, s: Floats) -> Floats:
    known = np.nan * s
    if curves.clb:
        knots, rows = curves.clb
        known = np.array([np.interp(s, knots, row) for row in np.atleast_2d(rows)])
        known = known.reshape(np.shape(rows)[:-1] + s.shape)
    if curves.clsb is None or curves.cls is None:
        return known
    ratio = np.exp(np.minimum(curves.clsb.log_level(s) - curves.cls.log_level(s), 0.0))
    return np.where(s < 0, known, ratio)


def epsilon(curves: Curves, s: Floats) -> Floats:
    if curves.clsb is None or curves.cls is None:
        return np.nan * s
    with np.errstate(invalid="ignore", over="ignore"):
        return np.where(s < 0, np.nan, np.exp(curves.cls.log_density(s) - curves.clsb.log_density(s)))


def p0_paper(curves: Curves) -> Any:
    if curves.clsb is None or curves.clsb.lower > 0:
        return None
    return -np.expm1(curves.clsb.log_level(0.0))


def p0(curves: Curves) -> Any:
    return p0_paper(curves) if curves.p0 is None else curves.p0
