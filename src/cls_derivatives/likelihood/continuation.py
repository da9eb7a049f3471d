"""Continues a likelihood below s = 0, where the model's own signal does not turn negative."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from . import formula as f
from .derivative import Differentiator
from .formula import Evaluator, Formula
from .likelihood import POI, Likelihood, with_poi
from .templates import Factors
from .terms import Templates, Term

#: Stands for zero where a formula is undefined there, as exp(-1/s) / s is.
_TINY = 1e-30


def continued(likelihood: Likelihood, step: float, defined_at_zero: bool) -> Likelihood:
    """Below zero, s takes away the signal of s = `step`, in proportion.

    A yield y(s) that only rises then gives every data set the statistics that the model in y gives it.
    """
    zero = 0.0 if defined_at_zero else _TINY

    def of_term(term: Term) -> Term:
        if isinstance(term, Templates):
            return _continued_templates(term, step, zero)
        return term.mapped(lambda mean: _both_sides(mean, f.parameter(POI), step, zero, f.where))

    parameters = replace(likelihood.parameters, lower=with_poi(likelihood.parameters.lower, -np.inf))
    return replace(likelihood, parameters=parameters, terms=list(map(of_term, likelihood.terms)))


def can_be_continued(likelihood: Likelihood) -> bool:
    """Of templates only the factors can be, which makes no difference unless one is not linear in s."""
    differentiate = Differentiator()
    return bool(likelihood.channels) or any(
        i in f.parameters_of(differentiate(scale).get(i, f.ZERO))
        for term in likelihood.templates
        for i in _inputs_of_poi(term)
        for scale in _scales(term).values()
    )


def _both_sides(
    mean: Formula, s: Formula, step: float, zero: float, choose: Callable[..., Formula]
) -> Formula:
    positive = f.apply("less", 0.0, s)
    # The side not taken must be finite too, or its derivatives would spoil the other's.
    places = choose(positive, s, step), f.constant(zero * step), f.constant(step)
    own, background, signal = (f.substitute(mean, s, at) for at in places)
    if background is mean:
        return mean
    return choose(positive, own, background + (signal - background) * s / step)


def _continued_templates(term: Templates, step: float, zero: float) -> Templates:
    def choose(test: Formula, yes: Formula, no: Formula) -> Formula:
        # The operations on factors take at most two operands.
        return test * yes + (1 - test) * no

    scales = _scales(term)
    for i in _inputs_of_poi(term):
        own_step = float(Evaluator([term.inputs[i]])({POI: step})[0])
        scales = {
            k: _both_sides(scale, f.parameter(i), own_step, zero, choose) for k, scale in scales.items()
        }
    factors = Factors(tuple(scales.values()), np.array(list(scales), dtype=np.int64))
    return replace(term, model=replace(term.model, factors=factors))


def _scales(term: Templates) -> dict[int, Formula]:
    """By sample, the product of its factors."""
    scales: dict[int, Formula] = defaultdict(lambda: f.ONE)
    for value, sample in zip(*term.model.factors, strict=True):
        scales[int(sample)] *= value
    return scales


def _inputs_of_poi(term: Templates) -> list[int]:
    return [i for i, value in enumerate(term.inputs) if f.parameters_of(value) == [POI]]
