"""The error of the point at which a noisy function is largest.

A jackknife cannot give it: its replicas lie so close together that all choose the same one of several
nearly equal peaks. So each point is tested for being the true peak, and the error covers those that pass.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Floats

#: A point that lies this many standard deviations below another is not the peak.
_EXCLUDED = 3.0
#: Points that cannot be told from the peak lie within this many errors, as across a flat distribution.
_FLAT = 1.7


def around(centre: float, points: Floats) -> Floats:
    """`points`, which rise, and more between them that crowd towards `centre` on every scale."""
    offsets = (points[-1] - points[0]) * np.geomspace(1e-6, 0.1, 60)
    near = np.clip(np.r_[centre - offsets, centre + offsets], points[0], points[-1])
    return np.unique(np.r_[points, near, centre])


def peak_error(distance: Floats, best: Floats, replicas: Floats, inflation: float) -> Floats:
    """From each point's distance from the peak, the function's value there, and its replicas' as rows.

    A point that another exceeds by z standard deviations of their difference lies within z errors of the
    peak. For a parabola that is the usual linear error.
    """
    noise = inflation * (replicas - replicas.mean(axis=0)) / np.sqrt(len(replicas))
    # Against the peak first: that rules out most points, and keeps the digits of small differences.
    noise -= noise[:, [np.argmax(best)]]
    variance = np.sum(noise**2, axis=0)
    rivals = np.flatnonzero(best.max() - best <= _EXCLUDED * np.sqrt(variance))
    between = variance[rivals, None] + variance - 2 * noise[:, rivals].T @ noise
    rise = best - best[rivals, None] - 1e-12 * abs(best.max())
    z = np.max(rise / np.sqrt(np.maximum(between, 1e-300)), axis=1)
    return np.max(np.abs(distance[..., rivals]) * (z < _EXCLUDED) / np.maximum(z, _FLAT), axis=-1)
