"""Every parameter of a model with its start, bounds and constraint, checked against its uses."""

from __future__ import annotations

import graphlib
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import InputError, available
from .components import Template
from .expression import Expression
from .parameters import AnyConstraint, Asymmetric, Correlated, Gaussian, LogNormal, Parameter, Poisson
from .shapes import Part
from .sources import Observable

_UNIT_GAUSSIAN = {"type": "gaussian", "mean": 0.0, "sigma": 1.0}


@dataclass
class Definition:
    start: float = math.nan
    lower: float | None = None
    upper: float | None = None
    #: The size of a typical change, where a constraint tells it.
    width: float | None = None
    floating: bool = False
    formula: Expression | None = None
    label: str | None = None


class Definitions:
    """`parameters` is ordered so that a formula follows its inputs."""

    def __init__(
        self,
        poi: str,
        parameters: Mapping[str, Parameter],
        constraints: Mapping[str, AnyConstraint],
        components: Sequence[tuple[str, Part]],
        per_event: Mapping[str, Sequence[Observable]] | None = None,
    ) -> None:
        #: By the dotted key of a component, the observables that its formulas may use.
        self.per_event = dict(per_event or {})
        self._poi, self._given = poi, dict(parameters)
        self.constraints = dict(constraints)
        self.parameters: dict[str, Definition] = {}
        self._add_implied(components)
        for name, given in self._given.items():
            self.parameters[name] = self._define(name, given)
        self._check_poi()
        uses = [(f"{at}.{key}", v, role) for at, part in components for key, v, role in part.values()]
        self._order(uses)
        for where, value, role in uses:
            self._apply_role(where, value, role)
        for where, part in components:
            if part.fraction is not None:
                self._check_fractions(where.rpartition(".")[0], components)

    def start(self, value: float | str, event: Mapping[str, float] | None = None) -> float:
        """A number or formula at the start values, for an `event` if it uses observables."""
        if not isinstance(value, str):
            return value
        formula, event = Expression(value), event or {}
        values = {n: np.float64(event[n] if n in event else self.parameters[n].start) for n in formula.names}
        with np.errstate(all="ignore"):
            return float(formula.compute(values, np))

    def reaches_poi(self, part: Part) -> bool:
        """Whether the component's own keys depend on the POI, through any chain of formulas."""
        reached = {n for _, v, _ in part.values() if isinstance(v, str) for n in Expression(v).names}
        for name, parameter in reversed(self.parameters.items()):
            if name in reached and parameter.formula:
                reached.update(parameter.formula.names)
        return self._poi in reached

    def _add_implied(self, components: Sequence[tuple[str, Part]]) -> None:
        for name, constraint in list(self.constraints.items()):
            if isinstance(constraint, LogNormal):
                self._add_log_normal(name, constraint)
        self._centres: dict[str, tuple[float, float]] = {}
        for key, constraint in self.constraints.items():
            for name, centre in _centres(key, constraint).items():
                if name == self._poi:
                    raise InputError(f"constraints.{key}: the parameter of interest cannot be constrained.")
                if self._given.setdefault(name, Parameter()).fixed:
                    raise InputError(
                        f"constraints.{key}: '{name}' is fixed, so the constraint would do nothing. "
                        f"Write its entry in 'parameters' as {{value: ...}}, or remove the constraint."
                    )
                self._centres.setdefault(name, centre)
        for _, part in components:
            for name in part.variations if isinstance(part, Template) else ():
                if name not in self._given:
                    self._given[name], self._centres[name] = Parameter(), (0.0, 1.0)
                    self.constraints[name] = Gaussian.model_validate(_UNIT_GAUSSIAN)
                given = self._given[name]
                if not (name in self._centres or name == self._poi or given.fixed or given.formula):
                    raise InputError(
                        f"parameters.{name} moves a template but has no constraint. Give it one, or "
                        "remove it from 'parameters' to get a unit Gaussian."
                    )

    def _add_log_normal(self, name: str, constraint: LogNormal) -> None:
        given, theta = self._given.get(name, Parameter()), f"{name}_theta"
        if name == self._poi or given.fixed or given.formula is not None:
            raise InputError(f"constraints.{name}: only a free nuisance parameter can be log-normal.")
        if theta in self._given or theta in self.constraints:
            raise InputError(f"constraints.{name}: the name '{theta}' is needed for this log-normal's θ.")

        def to_theta(value: float | None) -> float | None:
            positive = value is not None and value > 0
            return math.log(value / constraint.median, constraint.kappa) if value and positive else None

        if any(value is not None and value <= 0 for value in (given.value, given.max)):
            raise InputError(f"parameters.{name}: a log-normal parameter is always positive.")
        self._given[theta] = Parameter(
            value=to_theta(given.value), min=to_theta(given.min), max=to_theta(given.max)
        )
        formula = f"{constraint.median!r} * exp({math.log(constraint.kappa)!r} * `{theta}`)"
        self._given[name] = Parameter(formula=formula, label=given.label)
        del self.constraints[name]
        self.constraints[theta] = Gaussian.model_validate(_UNIT_GAUSSIAN)

    def _define(self, name: str, given: Parameter) -> Definition:
        if given.formula is not None:
            return Definition(formula=Expression(str(given.formula)), label=given.label)
        centre, width = self._centres.get(name, (None, None))
        start = centre if given.value is None else given.value
        if start is None:
            raise InputError(f"parameters.{name} needs a 'value', a 'formula' or a constraint.")
        lower = given.min
        if lower is None and isinstance(self.constraints.get(name), Poisson):
            lower = 0.0
        if (lower is not None and start < lower) or (given.max is not None and start > given.max):
            raise InputError(f"parameters.{name}: the value {start:g} is outside its min and max.")
        return Definition(start, lower, given.max, width, not given.fixed, label=given.label)

    def _check_poi(self) -> None:
        if self._poi not in self.parameters:
            raise InputError(
                f"poi: '{self._poi}' is not in 'parameters'. {available(self._poi, self._given)}"
            )
        if not self.parameters[self._poi].floating:
            raise InputError(
                f"poi: '{self._poi}' must be a free parameter, written as {{value: ...}}, not a constant "
                "or a formula."
            )

    def _order(self, uses: list[tuple]) -> None:
        """Checks that every name is defined and used, and works out the formulas."""
        inputs = {name: p.formula.names if p.formula else [] for name, p in self.parameters.items()}
        direct = [
            (where, [name for name in Expression(value).names if name not in self._windows(where)])
            for where, value, _ in uses
            if isinstance(value, str)
        ]
        for where, names in [*direct, *((f"parameters.{name}", names) for name, names in inputs.items())]:
            for name in names:
                if name not in inputs:
                    raise InputError(f"{where}: unknown parameter '{name}'. {available(name, inputs)}")
        try:
            order = list(graphlib.TopologicalSorter(inputs).static_order())
        except graphlib.CycleError as cycle:
            raise InputError(
                f"parameters: formulas go round in a circle: {' → '.join(cycle.args[1])}."
            ) from None
        used = {name for _, names in direct for name in names}
        for name in reversed(order):
            used.update(inputs[name] if name in used else ())
        if self._poi not in used:
            raise InputError(f"poi: no component depends on '{self._poi}'.")
        self.parameters = {name: self.parameters[name] for name in order}
        self._check_unused(used, inputs)
        for name, parameter in self.parameters.items():
            if parameter.formula:
                parameter.start = self.start(parameter.formula.text)
                if not math.isfinite(parameter.start):
                    raise InputError(
                        f"parameters.{name}: the formula is {parameter.start} at the start values."
                    )

    def _check_unused(self, used: set[str], inputs: dict[str, list[str]]) -> None:
        # A constraint may reach the model through a formula, or through a correlated partner.
        for key, constraint in self.constraints.items():
            reached = set(_centres(key, constraint))
            for name in reversed(self.parameters):
                reached.update(inputs[name] if name in reached else ())
            if not any(self.parameters[name].floating for name in reached & used):
                shown = key.removesuffix("_theta")
                raise InputError(
                    f"constraints.{shown}: no component depends on a free parameter '{shown}'. "
                    + available(shown, sorted(used))
                )
            used = used | reached
        for name, parameter in self.parameters.items():
            if parameter.floating and name not in used:
                raise InputError(f"parameters.{name} is free, but no component depends on it.")

    def _windows(self, key: str) -> dict[str, tuple[float, float]]:
        return {
            axis.name: axis.window or (1.0, 1.0) for axis in self.per_event.get(key.rpartition(".")[0], ())
        }

    def _apply_role(self, where: str, value: float | str, role: str | None) -> None:
        windows = self._windows(where)
        events = [dict(zip(windows, ends, strict=True)) for ends in itertools.product(*windows.values())]
        event = min(events, key=lambda event: self.start(value, event))
        start = self.start(value, event)
        rule, holds = {
            None: ("finite", True),
            "yield": ("zero or more", start >= 0),
            "fraction": ("between 0 and 1", 0 <= start <= 1),
            "q": ("between 1 and 3", 1 < start < 3),
            "signed threshold": ("other than zero", start != 0),
        }.get(role, ("positive", start > 0))
        if not (holds and math.isfinite(start)):
            at = "".join(f" where {name} is {end:g}" for name, end in event.items())
            raise InputError(f"{where} must be {rule}, but starts at {start:g}{at}.")
        if role and isinstance(value, str):
            self._bound(Expression(value), role)

    def _bound(self, formula: Expression, role: str) -> None:
        """Default bounds. In a product, each positive factor stays positive."""
        factors = formula.factors()
        if formula.text.strip("`") not in factors and role != "width":
            role = "yield"
        for name in (name for name in factors if name in self.parameters):
            parameter = self.parameters[name]
            if parameter.formula:
                self._bound(parameter.formula, role)
            elif parameter.floating and name != self._poi:
                lower, upper = _default_bounds(role, parameter.start)
                if self._given[name].min is None and lower is not None:
                    parameter.lower = lower if parameter.lower is None else max(lower, parameter.lower)
                if self._given[name].max is None and upper is not None:
                    parameter.upper = upper if parameter.upper is None else min(upper, parameter.upper)

    def _check_fractions(self, where: str, components: Sequence[tuple[str, Part]]) -> None:
        total = sum(self.start(p.fraction or 0.0) for at, p in components if at.rpartition(".")[0] == where)
        if total > 1 + 1e-12:
            raise InputError(f"{where}: the fractions add up to {total:g}, which is more than 1.")


def _default_bounds(role: str, start: float) -> tuple[float | None, float | None]:
    size = abs(start)
    if role.endswith("threshold"):
        low, high = min(0.1, size / 2), max(20.0, 2 * size)
        return (low, high) if start > 0 else (-high, -low)
    if start < 0:
        return None, None
    return {
        "yield": (0.0, None),
        "fraction": (0.0, 1.0),
        "q": (min(1.001, start), max(2.999, start)),
        "width": (size / 100, None),
        # (n / α)^n overflows soon after this.
        "power": (min(0.1, size / 2), max(80.0, 1.1 * size)),
    }[role]


def _centres(key: str, constraint: AnyConstraint) -> dict[str, tuple[float, float]]:
    """A start value and a width for each parameter of a constraint."""
    if isinstance(constraint, Correlated):
        pairs = zip(constraint.mean, np.sqrt(np.diag(constraint.matrix)).tolist(), strict=True)
        return dict(zip(constraint.parameters, pairs, strict=True))
    if isinstance(constraint, Poisson):
        count = constraint.observed or 0.5
        return {key: (count / constraint.scale, math.sqrt(count) / constraint.scale)}
    if isinstance(constraint, Asymmetric):
        return {key: (constraint.mode, min(constraint.sigma_low, constraint.sigma_high))}
    assert isinstance(constraint, Gaussian)
    return {key: (constraint.mean, constraint.sigma)}
