"""The likelihood scan, the profile likelihood, the asymptotic CLs and the Gaussian guess."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ndtri

from ...arrays import Floats
from ...fitting.experiment import Experiment
from ...likelihood import POI
from ...results.curves.curve import Curve
from ...results.result import BANDS, LEVELS, CrossCheck, Limit, Result
from ..asymptotic.limits import deviation, log_cls, separation
from ..asymptotic.profile import ProfileLikelihood

_DRAWN_POINTS = 401


def fine_grid(s: Floats) -> Floats:
    return np.unique(np.r_[np.linspace(s[0], s[-1], _DRAWN_POINTS), 0.0])


def likelihood_scan(experiment: Experiment, s: Floats) -> CrossCheck:
    """With the nuisance parameters fixed at the best fit."""
    s = fine_grid(s)
    values = np.tile(experiment.best_fit, (len(s), 1))
    values[:, POI] = s
    allowed = np.array(
        [x >= 0 or experiment.engine.cells(v).min() >= 0 for x, v in zip(s, values, strict=True)]
    )
    return _integrated("likelihood", "Likelihood", s[allowed], -experiment.engine.nll(values[allowed]))


def profile_likelihood(experiment: Experiment, s: Floats) -> CrossCheck:
    s = fine_grid(s)
    fitted = s if experiment.engine.fast else np.unique(np.r_[s[::10], 0.0, s[-1]])
    nll = experiment.fit(fitted).record.profile[0]
    known = np.isfinite(nll)
    s = s[s >= fitted[known][0]]
    return _integrated("profile", "Profile likelihood", s, -CubicSpline(fitted[known], nll[known])(s))


def asymptotic(profile: ProfileLikelihood, s: Floats) -> CrossCheck:
    """The whole curve of the asymptotic CLs, and its limits at every level."""
    s = s[s > 0]
    s = np.unique(np.r_[s, (s + np.r_[0.0, s[:-1]]) / 2])
    apart, data = separation(profile, s), deviation(profile, s)
    known = np.isfinite(apart + data)
    knots, drawn = np.r_[0.0, s[known]], fine_grid(np.r_[0.0, s])

    def curve(outcome: Floats) -> Curve:
        height = np.r_[0.0, -log_cls(outcome, apart)[known]]
        return Curve(knots, height, CubicSpline(knots, height)(knots, 1))

    limits = [limit for band in BANDS for limit in _limits("asymptotic", curve(apart - band), band)]
    if profile.blind:
        return CrossCheck("Asymptotic CLs (expected)", drawn, curve(apart).density(drawn), limits)
    observed = curve(data)
    return CrossCheck(
        "Asymptotic CLs", drawn, observed.density(drawn), _limits("asymptotic", observed) + limits
    )


def against_asymptotic(result: Result) -> list[str]:
    """Says where the 95% limit of q-tilde toys differs from the formulae's, by more than 3% and its error."""
    if result.name != "qtilde" or "asymptotic" not in result.cross_checks:
        return []
    ours = {
        x.band: x for x in result.limits([0.95])[:1] + result.expected_limits([0.95]) if x.estimator == "cls"
    }
    band = None if None in ours else 0
    return [
        f"The {'expected' if band == 0 else 'observed'} limit from toys, {ours[band].value:.4g}, is "
        f"{abs(gap):.0%} {'above' if gap > 0 else 'below'} the asymptotic one, {theirs.value:.4g}. The "
        "asymptotic formulae assume many events and a Gaussian likelihood; quote the toys."
        for theirs in result.cross_checks["asymptotic"].limits
        if (theirs.cl, theirs.band) == (0.95, band)
        and band in ours
        and abs(gap := ours[band].value / theirs.value - 1) > max(0.03, 3 * ours[band].error / theirs.value)
    ]


def gaussian_guess(result: Result, s: Floats) -> CrossCheck:
    """What people make of a bare limit: a Gaussian at zero, cut there, with the same 95% limit."""
    limit = result.limit(0.95)
    sigma, s = limit.value / ndtri(0.975), fine_grid(s[s >= 0])
    density = 2 * np.exp(-((s / sigma) ** 2) / 2) / (sigma * np.sqrt(2 * np.pi))
    factors = [float(ndtri((1 + cl) / 2) / ndtri(0.975)) for cl in LEVELS]
    limits = [
        Limit("gaussian", cl, limit.value * f, limit.error * f) for cl, f in zip(LEVELS, factors, strict=True)
    ]
    return CrossCheck("Gaussian from the limit", s, density, limits, {"sigma": float(sigma)})


def _integrated(estimator: str, label: str, s: Floats, log_density: Floats) -> CrossCheck:
    log_density = np.nan_to_num(log_density - np.nanmax(log_density[s >= 0]), nan=-1e3, neginf=-1e3)
    curve = Curve.from_density(s[s >= 0], log_density[s >= 0])
    peak = s[s >= 0][np.argmax(log_density[s >= 0])]
    details: dict[str, Any] = {"mode": float(s[np.argmax(log_density)])}
    return CrossCheck(label, s, np.exp(log_density) * curve.density(peak), _limits(estimator, curve), details)


def _limits(estimator: str, curve: Curve, band: int | None = None) -> list[Limit]:
    values = [(cl, float(curve.crossing(1 - cl))) for cl in LEVELS]
    return [Limit(estimator, cl, v, 0.0, band, v > curve.measured[1]) for cl, v in values if np.isfinite(v)]
