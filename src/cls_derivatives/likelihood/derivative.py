"""Derivatives of formulas with respect to the parameters."""

from __future__ import annotations

import math

from .formula import ONE, ZERO, Formula, add_all, apply, column, convolution, entry, in_order, total, where

Gradient = dict[int, Formula]
_FLAT = ("floor", "less", "less_equal", "equal", "lookup")


class Differentiator:
    """Forward mode for plain numbers, where it stays sparse; reverse mode inside the event loop."""

    def __init__(self) -> None:
        self._known: dict[Formula, Gradient] = {}

    def __call__(self, formula: Formula) -> Gradient:
        for part in in_order([formula], lambda f: f not in self._known):
            if part not in self._known and not part.pointwise:
                self._known[part] = self._forward(part)
        if formula not in self._known:
            self._known[formula] = self._reverse(formula)
        return self._known[formula]

    def _forward(self, formula: Formula) -> Gradient:
        if formula.op == "parameter":
            return {formula.data: ONE}
        if formula.op == "total":
            return {i: total(slope, formula.data) for i, slope in self(formula.args[0]).items()}
        if formula.op == "column":
            return {i: column(slope, formula.data) for i, slope in self(formula.args[0]).items()}
        if formula.op == "convolution":
            return self._of_convolution(formula)
        if formula.op == "entry":
            return {i: entry(slope, formula.args[1]) for i, slope in self._known[formula.args[0]].items()}
        if formula.op in _FLAT or not formula.args:
            return {}
        slopes = [self._known[arg] for arg in formula.args]
        indices = sorted(set().union(*slopes))
        if formula.op == "where":
            test, yes, no = formula.args[0], slopes[1], slopes[2]
            found = {i: where(test, yes.get(i, ZERO), no.get(i, ZERO)) for i in indices}
        else:
            found = {
                i: add_all(_chain(formula, k, slope[i]) for k, slope in enumerate(slopes) if i in slope)
                for i in indices
            }
        return {i: slope for i, slope in found.items() if slope is not ZERO}

    def _of_convolution(self, formula: Formula) -> Gradient:
        pairs: dict[int, list[Formula]] = {}
        for a, b in zip(formula.args[::2], formula.args[1::2], strict=True):
            for i, slope in self._known[a].items():
                pairs.setdefault(i, []).extend((slope, b))
            for i, slope in self._known[b].items():
                pairs.setdefault(i, []).extend((a, slope))
        return {i: convolution(*columns) for i, columns in sorted(pairs.items())}

    def _reverse(self, formula: Formula) -> Gradient:
        order = in_order([formula], lambda f: f.pointwise)
        moving: set[Formula] = set()
        for part in order:
            inherits = part.pointwise and part.op not in _FLAT and not moving.isdisjoint(part.args)
            if inherits or (not part.pointwise and self._known[part]):
                moving.add(part)
        pull = {formula: ONE}
        gradient: Gradient = {}
        for part in reversed(order):
            if part not in moving or part not in pull:
                continue
            if not part.pointwise or part.op == "entry":
                for i, slope in (self._forward(part) if part.pointwise else self._known[part]).items():
                    gradient[i] = gradient.get(i, ZERO) + _product(pull[part], slope)
                continue
            for k, arg in enumerate(part.args):
                if arg in moving:
                    pull[arg] = pull.get(arg, ZERO) + _chain(part, k, pull[part])
        return {i: gradient[i] for i in sorted(gradient) if gradient[i] is not ZERO}


def _product(slope: Formula, factor: Formula) -> Formula:
    """slope × factor, with the factor kept inside a branch: outside, 0 × NaN would spoil the other."""
    if slope.op == "where" and ZERO in slope.args[1:]:
        test, yes, no = slope.args
        return where(test, _product(yes, factor), _product(no, factor))
    return slope * factor


def _chain(formula: Formula, k: int, slope: Formula) -> Formula:
    """`slope` times the derivative of one operation with respect to its k-th argument."""
    a = formula.args[0]
    match formula.op:
        case "add":
            return slope
        case "where":
            return ZERO if k == 0 else where(a, slope, ZERO) if k == 1 else where(a, ZERO, slope)
        case "mul":
            factor = formula.args[1 - k]
        case "inverse":
            factor = -(formula * formula)
        case "exp":
            factor = formula
        case "log":
            factor = 1 / a
        case "sqrt":
            factor = 0.5 / formula
        case "abs":
            factor = where(apply("less", a, 0.0), -1.0, 1.0)
        case "erfc":
            factor = -2 / math.sqrt(math.pi) * apply("exp", -(a * a))
        case "atan":
            factor = 1 / (1 + a * a)
        case "sin":
            factor = apply("cos", a)
        case "cos":
            factor = -apply("sin", a)
        case "lgamma":
            factor = _digamma(a)
    return _product(slope, factor)


def _digamma(a: Formula) -> Formula:
    """The asymptotic series, ten steps up the recurrence: good to 1e-12."""
    far = a + 10.0
    r = 1 / (far * far)
    series = apply("log", far) - 0.5 / far - r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r * (1 / 240))))
    return series - add_all(1 / (a + float(k)) for k in range(10))
