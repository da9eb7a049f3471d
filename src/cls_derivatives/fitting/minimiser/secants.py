"""What a fit with rows learns from its steps: limited-memory BFGS on top of the plain curvature."""

# mypy: disable-error-code="misc"
from __future__ import annotations

from ...arrays import Floats
from ...compiler.jit import inlined, routine
from ...compiler.lanes import add_multiple, dot, set_multiple
from ..native import FitMemory

#: The most secants that are kept.
SECANTS = 16


@routine
def remember(memory: FitMemory, change: Floats) -> None:
    """Takes in that the gradient changed by this much over the share of the step that was tried."""
    state, secants, step = memory.state, memory.secants, memory.vectors.step
    k = state.secants % SECANTS
    set_multiple(secants.step[k], 1.0, step)
    set_multiple(secants.change[k], 1 / state.length, change)
    met, known = dot(step, secants.change[k]), -dot(step, memory.vectors.old_gradient)
    if met < 0.2 * known:
        # Where the NLL is flat or bends down, the curvature must still be positive (Powell).
        add_multiple(secants.change[k], met / known - 0.2, memory.vectors.old_gradient)
        met = 0.2 * known
    secants.per_overlap[k] = 1 / met if min(met, known) > 0 else 0.0
    state.secants += 1


@inlined
def unwind(memory: FitMemory, x: Floats) -> None:
    """The first half of the two-loop recursion; the plain inverse curvature comes between the two."""
    secants, count = memory.secants, memory.state.secants
    for age in range(min(count, SECANTS)):
        k = (count - 1 - age) % SECANTS
        secants.share[k] = secants.per_overlap[k] * dot(x, secants.step[k])
        add_multiple(x, -secants.share[k], secants.change[k])


@inlined
def rewind(memory: FitMemory, x: Floats) -> None:
    secants, count = memory.secants, memory.state.secants
    for n in range(max(count - SECANTS, 0), count):
        k = n % SECANTS
        add_multiple(
            x, secants.share[k] - secants.per_overlap[k] * dot(x, secants.change[k]), secants.step[k]
        )
