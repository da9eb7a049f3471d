"""Continues a likelihood below s = 0, where the model's own signal does not turn negative."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from . import Channel, Likelihood
from . import formula as f
from .formula import Formula

#: Stands for zero where a formula is undefined there, as exp(-1/s) / s is.
_TINY = 1e-30


def continued(likelihood: Likelihood, step: float, defined_at_zero: bool) -> Likelihood:
    """Below zero, s takes away the signal of s = `step`, in proportion.

    A yield y(s) that only rises then gives every data set the statistics that the model in y gives it.
    """
    s, zero = f.parameter(0), f.constant(0.0 if defined_at_zero else _TINY * step)
    positive = f.apply("less", 0.0, s)

    def both_sides(mean: Formula) -> Formula:
        # The side not taken must be finite too, or its derivatives would spoil the other's.
        own, background, signal = (
            f.substitute(mean, s, at) for at in (f.where(positive, s, step), zero, f.constant(step))
        )
        if background is mean:
            return mean
        return f.where(positive, own, background + (signal - background) * s / step)

    terms = [term.mapped(both_sides) if isinstance(term, Channel) else term for term in likelihood.terms]
    parameters = replace(likelihood.parameters, lower=np.r_[-np.inf, likelihood.parameters.lower[1:]])
    return replace(likelihood, parameters=parameters, terms=terms)
