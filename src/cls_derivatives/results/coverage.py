"""The outcome of a coverage study."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from ..arrays import Floats


@dataclass(eq=False)
class Coverage:
    """How often each method's upper limit at `cl` lies at or above the true value `s`."""

    poi: str
    cl: float
    s: Floats
    #: By method (delta_R, phi_R, profile), as are `error` and `labels`.
    coverage: dict[str, Floats]
    error: dict[str, Floats]
    labels: dict[str, str]
    #: Pseudo-experiments at each true value.
    experiments: int
    warnings: list[str] = field(default_factory=list)
    provenance: dict[str, Any] = field(default_factory=dict)
