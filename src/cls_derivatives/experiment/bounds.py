"""Says which fits to the data end on a limit of a parameter."""

from __future__ import annotations

import numpy as np

from ..arrays import Floats
from ..engine.base import Engine


def held_by_limits(engine: Engine, fits: list[Floats]) -> list[str]:
    """A limit that holds a nuisance parameter back pushes the signal to make up for it."""
    parameters, warnings = engine.parameters, []
    for side, limits in (("lower", parameters.lower), ("upper", parameters.upper)):
        held = np.any(np.abs(np.array(fits) - limits) < 1e-4 * engine.terrain.steps, axis=0)
        # A yield that stops at zero is physical.
        for i in np.flatnonzero(held[1:] & (np.abs(limits[1:]) > 1e-6 * engine.terrain.steps[1:])) + 1:
            warnings.append(
                f"The fit to the data stops at the {side} limit of '{parameters.names[i]}', "
                f"{limits[i]:g}. That can fake or hide a signal; widen the limit unless it is physical."
            )
    return warnings
