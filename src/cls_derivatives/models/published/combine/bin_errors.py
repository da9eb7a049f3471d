"""autoMCStats: parameters for the simulation's statistical error in each bin."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....arrays import Array, Floats
from ....likelihood.templates import CellFactors, Constraint, PooledErrors, Shifts
from ..builder import UNBOUNDED, Builder, Parameter, unit_gaussian
from .card import Card, Column, Line

#: Combine raises a template's bins to this.
FLOOR = 1e-9


class Options(NamedTuple):
    line: Line
    threshold: float
    include_signal: bool
    #: Mode 1 takes a variation's change of the total out of the morph, and mode 2 leaves it in.
    mode: int


class Template(NamedTuple):
    column: Column
    sample: int
    cells: Array
    values: Floats
    errors: Floats


def options_of(card: Card) -> dict[str, Options]:
    """By channel. A later line overrides an earlier one."""
    found: dict[str, Options] = {}
    for line in card.lines("autoMCStats"):
        given = line.words[2:]
        threshold, signal, mode, *rest = given + ["", "0", "1"][len(given) :]
        if not given or rest or signal not in ("0", "1") or mode not in ("1", "2"):
            raise line.refuse("write: CHANNEL autoMCStats THRESHOLD [INCLUDE_SIGNAL: 0 or 1] [MODE: 1 or 2]")
        options = Options(line, line.number(threshold), signal == "1", int(mode))
        found |= dict.fromkeys(line.matching(line.words[0], list(card.observed), "bin"), options)
    return found


def add_bin_errors(
    model: Builder, bins: Array, templates: list[Template], scales: Floats, options: Options
) -> None:
    """A well-filled bin gets one parameter, and any other one for each process. `scales` are at the start."""
    if options.threshold < 0:
        return
    counted = [t for t in templates if options.include_signal or not t.column.is_signal]
    for i, index in enumerate(bins):
        name = f"prop_bin{templates[0].column.channel}_bin{i}"
        total = sum(scales[t.sample] * max(t.values[i], FLOOR) for t in counted)
        variance = sum((scales[t.sample] * t.errors[i]) ** 2 for t in counted)
        if not variance > 0:
            continue
        if _effective_events(total, variance) > options.threshold:
            model.add(PooledErrors, _unit_gaussian(model, name), index)
            continue
        for template in templates:
            value, error = max(template.values[i], FLOOR), template.errors[i]
            if not error**2 > 0:
                continue
            own_name, events = f"{name}_{template.column.process}", _effective_events(value, error**2)
            if value >= 0.999 * error and events <= options.threshold:
                row = Parameter(own_name, 1.0, 0.0, constraint=Constraint.POISSON, centre=events, tau=events)
                model.add(CellFactors, model.parameter(row), template.cells[i])
            else:
                model.add(Shifts, _unit_gaussian(model, own_name), template.cells[i], error)


def _unit_gaussian(model: Builder, name: str) -> int:
    return model.parameter(unit_gaussian(name, 7), UNBOUNDED)


def _effective_events(total: float, variance: float) -> float:
    return float(np.floor(0.5 + total**2 / variance))
