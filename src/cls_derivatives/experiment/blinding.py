"""Finds the values of the parameters of a blind analysis, from what may be seen."""

from __future__ import annotations

import numpy as np

from ..arrays import Floats
from ..engine.base import Engine
from .bounds import held_by_limits
from .expectation import Expectation
from .start import failed_fit, offset_nll

_ROUNDS = 12


def start_blind(
    engine: Engine, expectation: Expectation, start: Floats, linear: bool, hidden: Floats
) -> tuple[Engine, list[str]]:
    """The engine, ready to fit from what the visible data and the constraints say, and warnings."""
    names = engine.parameters.names

    def visible_nll(values: Floats) -> float:
        # The hidden data are empty, so all that they add to the NLL is their expected count.
        return float(engine.nll(values)[0] - hidden @ engine.cells(values))

    settled = False
    for _ in range(_ROUNDS + 1):
        engine = engine.on(terrain := expectation.terrain(start, linear, []))
        information = expectation.information(start, terrain.steps, 1 - hidden)
        if settled:
            break
        seen = np.diag(information)
        free = [i for i in range(1, len(start)) if seen[i] > 1e-12]
        steps = terrain.steps / np.sqrt(np.clip(seen, 1e-6, 1.0))
        start = expectation.minimised(offset_nll(visible_nll, start), start, steps, free)[1]
        settled = bool(np.all(np.abs(start - terrain.start) <= 1e-3 * steps))
    else:
        raise failed_fit(names[0])
    if not np.isfinite(visible_nll(start)):
        raise failed_fit(names[0])
    variances = np.diag(np.linalg.inv(information[1:, 1:] + 1e-8 * np.eye(len(start) - 1)))
    basis = "the visible data and the constraints" if hidden.min() < 1 else "the model and its constraints"
    warnings = [f"The analysis is blind. The expectation without signal rests on {basis}."]
    if unknown := [i + 1 for i in np.flatnonzero(variances > 1e5)]:
        used = ", ".join(f"{names[i]} = {start[i]:.6g}" for i in unknown)
        warnings.append(
            f"The visible data do not determine {'this parameter' if len(unknown) == 1 else 'these'}, so "
            f"the expected limits depend on the start values. Used: {used}."
        )
    return engine, warnings + held_by_limits(engine, [start])
