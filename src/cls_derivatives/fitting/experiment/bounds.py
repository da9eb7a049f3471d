"""Says which fits to the data end on a limit of a parameter."""

from __future__ import annotations

import numpy as np

from ...arrays import Floats
from ...likelihood import POI
from ..engine import Engine

_BOTH = ("The best fit", "The fit without signal")


def held_by_limits(engine: Engine, fits: list[Floats], titles: tuple[str, ...] = _BOTH) -> list[str]:
    """A limit that holds a nuisance parameter back pushes the signal to make up for it."""
    parameters, scales, warnings = engine.parameters, engine.setup.scales, []
    for side, key, limits in (("lower", "min", parameters.lower), ("upper", "max", parameters.upper)):
        held = np.abs(np.array(fits) - limits) < 1e-4 * scales
        # Without signal, a parameter of the signal's shape merely stays where it started.
        held[np.ix_([values[POI] == 0 for values in fits], engine.setup.loose)] = False
        held[:, POI] = False
        for i in np.flatnonzero(held.any(axis=0)):
            name, is_zero = parameters.names[i], abs(limits[i]) <= 1e-6 * scales[i]
            automatic = (name, side) in parameters.automatic
            # Whoever wrote a limit of zero meant it.
            if (is_zero and not automatic) or (name, side) in parameters.physical:
                continue
            first, *others = (title for title, stops in zip(titles, held[:, i], strict=True) if stops)
            subject = f"{first}, like {others[0].lower()}," if others else first
            which = f"automatic {side}" if automatic else side
            remedy = f"set its '{key}'" if automatic else "widen the limit"
            warnings.append(
                f"{subject} stops at the {which} limit of '{name}', {limits[i]:g}. "
                f"That can fake or hide a signal; {remedy} unless the limit is physical."
            )
    return warnings
