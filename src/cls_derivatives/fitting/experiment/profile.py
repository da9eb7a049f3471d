"""The profile likelihood of an experiment's data."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import xlogy

from ...arrays import Floats
from ...results.profile import Profile, far_beyond
from ..spec import FAILED
from .experiment import Experiment


def profile_of(experiment: Experiment, scanned: Floats, lower: float) -> Profile | None:
    """Over the `scanned` values of s, down to `lower` and far above them. None if blind."""
    if experiment.blind:
        return None
    engine = experiment.engine

    def nll(s: Floats) -> Floats:
        record = engine.fit(s).record
        if not record.status[0] & FAILED:
            return np.array(record.profile[0])
        # One failed fit marks them all.
        return np.concatenate([nll(half) for half in np.array_split(s, 2)]) if len(s) > 1 else s * np.nan

    # A signal that is not linear may have no meaning beyond its parameter's limit.
    upper = np.inf if experiment.linear else experiment.parameters.upper[0]
    below = -far_beyond(-scanned[0]) if scanned[0] < 0 else scanned[:0]
    s = np.r_[
        scanned,
        experiment.best_fit[0],
        below,
        far_beyond(scanned[-1]),
        experiment.response.non_monotonic_grid,
    ]
    s = np.unique(np.clip(s, max(min(0.999 * lower, scanned[0]), s.min()), upper))
    profile = Profile.sampled(nll, s, halvings=8 if engine.fast else 0)
    if profile is None:
        return None
    # Hypotheses may differ in their Poisson constraints, which must cost nothing at their centres.
    counts = np.array([count for _, count in experiment.constraints.counts], dtype=float)
    lowest = profile.lowest - 2 * float(np.sum(counts - xlogy(counts, counts)))
    return replace(profile, lowest=lowest, data=f"{engine.name} {experiment.fingerprint()['data']}")
