"""The plain records that a result holds and gives."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from ..arrays import Floats


@dataclass(frozen=True)
class Limit:
    """An upper limit and its error. `band` is None if observed, else the number of σ from the median."""

    estimator: str
    cl: float
    value: float
    error: float
    band: int | None = None
    extrapolated: bool = False

    def __float__(self) -> float:
        return self.value


@dataclass(frozen=True)
class Points:
    """The values that a curve was made from, to draw under it."""

    s: Floats
    value: Floats
    error: Floats | None = None


@dataclass(frozen=True)
class CrossCheck:
    """Another method's density of s, normalised to one over s ≥ 0, and its limits."""

    label: str
    s: Floats
    density: Floats
    limits: list[Limit] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
