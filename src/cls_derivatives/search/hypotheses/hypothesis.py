"""What tells the hypotheses of a scan apart."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from ...errors import InputError
from ...fitting.experiment import Experiment
from ...inputs.config.hypotheses import MAX_HYPOTHESES
from ...results.hypothesis_grid import GridPoint
from .. import RunMetadata


@dataclass(frozen=True)
class Hypothesis:
    point: GridPoint
    #: Fits its model. It is called in the thread that started the scan, for one hypothesis after another.
    prepare: Callable[[], tuple[Experiment, RunMetadata]]


def grid_of(axes: Mapping[str, Iterable[float]]) -> Sequence[dict[str, float]]:
    """Every combination of the values, in rising order."""
    if len(axes) not in (1, 2):
        raise InputError(f"hypotheses: name one or two constants, not {len(axes)}.")
    lists = {}
    for name, given in axes.items():
        try:
            values = [float(f"{float(value):.12g}") for value in itertools.islice(given, MAX_HYPOTHESES + 1)]
        except (TypeError, ValueError):
            values = []
        if not values or isinstance(given, str) or not all(map(math.isfinite, values)):
            raise InputError(f"hypotheses: '{name}' needs a list of finite numbers, not {given!r:.60}.")
        lists[name] = sorted(set(values))
    if math.prod(map(len, lists.values())) > MAX_HYPOTHESES:
        raise InputError(f"hypotheses: a scan holds at most {MAX_HYPOTHESES:,}.")
    return [dict(zip(lists, values, strict=True)) for values in itertools.product(*lists.values())]
