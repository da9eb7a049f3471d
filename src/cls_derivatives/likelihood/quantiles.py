"""One-dimensional distributions exp(-penalty), tabulated against a normal deviate."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from ..arrays import Floats

#: A table holds the value at each of these normal deviates, so a normal draw gives a draw from it.
DEVIATES = np.linspace(-8.0, 8.0, 1025)
_NEGLIGIBLE = 40.0


def quantile_table(
    penalty: Callable[[Floats], Floats], start: float, lower: float = -np.inf, upper: float = np.inf
) -> Floats | None:
    """The quantiles of exp(-penalty) within the bounds; None if it has no finite integral."""

    def height(x: Floats) -> Floats:
        return np.nan_to_num(np.broadcast_to(penalty(x), x.shape), nan=np.inf, posinf=np.inf)

    # The first look spans every unit that a parameter may have; later ones close in.
    steps = 10.0 ** np.arange(-30, 30, 0.02)
    x = np.unique(np.clip(np.r_[start - steps, start, start + steps, -steps, steps], lower, upper))
    for _ in range(4):
        y = height(x)
        if not np.isfinite(y.min()):
            return None
        mode, inside = x[np.argmin(y)], np.flatnonzero(y < y.min() + _NEGLIGIBLE)
        low, high = x[max(inside[0] - 1, 0)], x[min(inside[-1] + 1, len(x) - 1)]
        if max(-low, high) > 1e29:
            return None
        core = x[y < y.min() + 2]
        width = max((core[-1] - core[0]) / 4, (high - low) * 1e-9)
        spread = np.linspace(np.arcsinh((low - mode) / width), np.arcsinh((high - mode) / width), 16385)
        x = np.clip(mode + width * np.sinh(spread), low, high)
    y = height((x[1:] + x[:-1]) / 2)
    mass = np.exp(y.min() - y) * np.diff(x)
    below, above = np.r_[0.0, np.cumsum(mass)], np.r_[np.cumsum(mass[::-1])[::-1], 0.0]
    deviate = np.where(below < above, ndtri(below / below[-1]), -ndtri(above / above[0]))
    return np.interp(DEVIATES, np.clip(deviate, -30, 30), x)
