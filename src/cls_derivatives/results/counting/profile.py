"""The profile likelihood of one count."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.special import kl_div

from ...arrays import Floats
from ..profile import Profile, far_beyond
from .experiment import Counting, Prior

_TRIALS, _ZOOMS = np.linspace(-1, 1, 9), 11


def count_profile(experiment: Counting) -> Profile | None:
    n, b, e = experiment.observed, experiment.background, experiment.efficiency

    def poisson(mean: Floats) -> Floats:
        return kl_div(n, np.maximum(mean, 0.0))

    def nll(s: Floats) -> Floats:
        def of_signal(signal: Floats) -> Floats:
            return _profiled(b, lambda background: poisson(signal[..., None] + background), signal.shape)

        return _profiled(e, lambda efficiency: of_signal(s[:, None] * efficiency), s.shape)

    best, width = n - b.centre, float(np.hypot(np.sqrt(n + 1), b.error))
    around = best + width * np.linspace(-8, 8, 33)
    # Without a background error, the likelihood vanishes as a power of the distance from s_min.
    near_edge = experiment.s_min + width * np.r_[0.0, np.geomspace(1e-6, 0.3, 16)]
    s = np.r_[around, near_edge, 0.0, far_beyond(max(best, 0.0) + 5 * width)]
    return Profile.sampled(nll, s[s >= experiment.s_min])


def _profiled(prior: Prior, nll: Callable[[Floats], Floats], shape: tuple[int, ...]) -> Floats:
    """The least of `nll` plus the prior's penalty. `nll` takes trial values along a last axis."""
    least = nll(np.full((*shape, 1), prior.centre))
    if prior.error:
        # Further out, the penalty alone exceeds what the centre gives.
        z, reach = np.zeros_like(least), np.sqrt(2 * np.clip(least, 0.0, 1e6))
        for _ in range(_ZOOMS):
            trials = z + reach * _TRIALS
            heights = nll(prior.value(trials)) + trials**2 / 2
            best = np.argmin(heights, axis=-1)[..., None]
            z, least = (np.take_along_axis(values, best, -1) for values in (trials, heights))
            reach = reach / 4
    return least[..., 0]
