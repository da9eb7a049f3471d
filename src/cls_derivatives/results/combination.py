"""The product of independent likelihoods under one prior."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.stats import chi2, norm

from ..arrays import Floats
from ..errors import InputError
from .agreement import with_profile
from .curves.curve import Curve, Curves
from .likelihoods import LikelihoodCurve, LogFunction
from .profile import Profile
from .result import Result

_REPLICAS = 80
_INTERVALS = (0.6827, 0.95)
#: Falls of ln L from its peak that bound the fine part of the grid, and the whole of it.
_CORE, _WINGS = 18.0, 250.0


def multiply(
    inputs: Sequence[LikelihoodCurve], prior: LikelihoodCurve | LogFunction | None = None, seed: int = 0
) -> Result:
    """The combination: `phi` is the posterior on s ≥ 0, and `delta` the likelihood if it reaches below."""
    factors = [*inputs, prior] if isinstance(prior, LikelihoodCurve) else list(inputs)
    log_prior = prior.log if isinstance(prior, LikelihoodCurve) else prior
    landmarks = np.unique(np.concatenate([factor.landmarks for factor in factors]))

    def log_likelihood(s: Floats) -> Floats:
        return np.sum([one.log(s) for one in inputs], axis=0)

    def log_posterior(s: Floats) -> Floats:
        return log_likelihood(s) + (0.0 if log_prior is None else log_prior(s))

    lower = max(one.lower for one in inputs)
    measured = (max(f.measured[0] for f in factors), min(f.measured[1] for f in factors))
    rng = np.random.default_rng(seed)
    count = _REPLICAS if any(factor.replicas for factor in factors) else 0
    # Inputs that were derived with one seed must not fluctuate together.
    draws = {id(f): rng.permutation(np.resize(rng.permutation(len(f.replicas) or 1), count)) for f in factors}

    def curves(log: LogFunction, start: float, varied: Sequence[LikelihoodCurve]) -> list[Curve]:
        s = _grid(log, landmarks, start)
        centre = log(s)
        shifts = sum(
            (_shifts(one, s)[draws[id(one)]] for one in varied if one.replicas), np.zeros((count, len(s)))
        )
        shown = s[centre > centre.max() - 12]
        high = min(measured[1], shown[-1])
        known = (min(max(measured[0], min(shown[0], 0.0), s[0]), high), high)
        return [Curve.from_density(s, row, known) for row in (centre, *(centre + shifts))]

    posterior = curves(log_posterior, 0.0, factors)
    likelihood = curves(log_likelihood, lower, inputs) if lower < 0 else [None] * len(posterior)
    best, *replicas = (Curves(clsb=clsb, cls=cls) for clsb, cls in zip(likelihood, posterior, strict=True))
    result = Result(best, replicas, name="combination", extrapolates=True)
    result.warnings = [f"{one.label}: {text}" for one in factors for text in one.warnings]
    result.details = {
        "kind": "combination",
        "prior": "flat" if prior is None else getattr(prior, "label", "function"),
    }
    result.details["intervals"] = [_interval(result, cl) for cl in _INTERVALS]
    _diagnose(result, factors)
    result.constrained = list(dict.fromkeys(name for one in factors for name in one.constrained))
    # Without δ the χ² is that of the posterior, which holds the prior too.
    profile = _summed_profile(inputs) if lower < 0 or prior is None else None
    return with_profile(result, profile) if profile else result


def _summed_profile(inputs: Sequence[LikelihoodCurve]) -> Profile | None:
    """An input without a model enters as it is. None if no input has one."""
    profiles = [one.profile for one in inputs if one.profile]
    if not profiles:
        return None
    others = [one for one in inputs if not one.profile]

    def nll(s: Floats) -> Floats:
        return np.sum([profile(s) / 2 for profile in profiles] + [-one.log(s) for one in others], axis=0)

    knots = np.concatenate([profile.s for profile in profiles] + [one.landmarks for one in others])
    lower = max(profile.s[0] for profile in profiles)
    knots = np.quantile(knots[knots >= lower], np.linspace(0, 1, 60))
    summed = Profile.sampled(nll, np.r_[0.0, knots[np.abs(knots) > 1e-12 * knots[-1]]], halvings=10)
    if summed is None:
        return None
    # Between hypotheses, only the models' likelihoods tell s = 0 apart.
    at_zero = float(sum(profile.lowest + profile(0.0) for profile in profiles))
    data = " ".join(profile.data for profile in profiles).strip()
    return replace(summed, lowest=at_zero - float(summed(0.0)), data=data)


def _interval(result: Result, cl: float) -> dict[str, Any]:
    low, high = result.phi.interval(cl)
    return {"cl": cl, "kind": "shortest", "low": low, "high": high}


def _shifts(one: LikelihoodCurve, s: Floats) -> Floats:
    """How each replica moves ln L, with the scatter that is its error."""
    with np.errstate(invalid="ignore"):
        shifts = np.array([replica(s) for replica in one.replicas]) - one.log(s)
    shifts = np.where(np.isfinite(shifts), shifts, 0.0)
    shifts = one.inflation * (shifts - shifts.mean(axis=0))
    # Where the density nearly vanishes its logarithm is not linear in the noise.
    return np.clip(shifts, -3.0, 3.0)


def _grid(log: LogFunction, landmarks: Floats, lower: float) -> Floats:
    """Values of s from `lower` that are fine around the peak and reach far into both tails."""
    steps = np.ptp(landmarks) * np.geomspace(1e-3, 1e4, 60)
    s = np.unique(np.r_[landmarks, 0.0, max(landmarks[-1], 0.0) + steps, min(landmarks[0], 0.0) - steps])
    s = s[s >= lower] if np.isinf(lower) else np.r_[lower, s[s > lower]]
    for _ in range(4):
        value = log(s)
        if not np.isfinite(value.max()):
            raise InputError(
                "The inputs and the prior have no value of s in common. Check their units and scale factors."
            )
        core, wings = (_span(s, value, fall) for fall in (_CORE, _WINGS))
        s = np.unique(np.r_[s, np.linspace(*core, 200), np.linspace(*wings, 200)])
    if value[-1] > value.max() - _CORE:
        raise InputError("The product does not fall as s grows, so it cannot be normalised. Check the prior.")
    # Always from zero, so that the background hypothesis has a χ² and a p-value.
    start = min(wings[0], max(lower, 0.0))
    far = np.linspace(start, wings[0], 20)
    wing = np.linspace(wings[0], core[0], 400), np.linspace(core[1], wings[1], 400)
    # Even in s for the flanks, and even in mass for a narrow peak on a long tail.
    inside = (s >= core[0]) & (s <= core[1])
    x, height = s[inside], np.exp(log(s[inside]) - value.max())
    mass = np.r_[0.0, np.cumsum(np.diff(x) * (height[1:] + height[:-1]))]
    middle = np.interp(np.linspace(0, 2, 1200), (x - x[0]) / np.ptp(x) + mass / mass[-1], x)
    s = np.unique(np.concatenate([far, *wing, middle]))
    return s[np.r_[True, np.diff(s) > 1e-9 * np.ptp(x)]]


def _span(s: Floats, value: Floats, fall: float) -> tuple[float, float]:
    rows = np.flatnonzero(value > value.max() - fall)
    return s[max(rows[0] - 1, 0)], s[min(rows[-1] + 1, len(s) - 1)]


def _diagnose(result: Result, factors: Sequence[LikelihoodCurve]) -> None:
    """Records how well each input agrees with the best fit, and warns of what the product hides."""
    phi = result.phi
    best = np.array([phi.mode])
    records: list[dict[str, Any]] = []
    widths = []
    for one in factors:
        s = np.r_[best, 0.0, one.landmarks[one.landmarks > 0]]
        value = one.log(s)
        outside = float(phi.cdf(max(one.measured[0], 0.0)) + phi.curve(min(max(one.measured[1], 0.0), 1e100)))
        records.append(
            {"label": one.label, "likelihood": one.kind, "chi2": float(2 * (value.max() - value[0]))}
        )
        widths.append(np.ptp(s[value > value.max() - 2]))
        if outside > 0.05 and (len(factors) > 1 or one.kind == "table"):
            result.warnings.append(
                f"{outside:.0%} of the combined posterior lies where {one.label} is extrapolated "
                f"(its points cover {one.measured[0]:.4g} to {one.measured[1]:.4g})."
            )
    result.details["inputs"] = records
    if len(factors) > 1:
        total = sum(float(record["chi2"]) for record in records)
        p_value = float(chi2.sf(total, len(factors) - 1))
        result.details["compatibility"] = {"chi2": total, "dof": len(factors) - 1, "p_value": p_value}
        if p_value < 0.01:
            sigma = f"{norm.isf(p_value / 2):.1f}σ" if p_value > 1e-300 else "more than 37σ"
            result.warnings.append(
                f"The inputs are in tension: χ² = {total:.3g} for {len(factors) - 1} degree(s) of freedom "
                f"({sigma}). The product rests on their tails. Check the units and scale factors."
            )
        if 0 < 1e3 * min(widths) < max(widths):
            result.warnings.append(
                f"{factors[int(np.argmax(widths))].label} is {max(widths) / min(widths):.2g} times as wide "
                f"as {factors[int(np.argmin(widths))].label} and adds nothing. Are they in the same unit?"
            )
    if result.knows("delta"):
        edge = result.delta.curve.lower
        cut = [one.label for one in factors if not one.complete and one.lower == edge]
        if cut and result.chi2_delta(edge) < 6:
            result.warnings.append(
                f"The product is cut at s = {edge:.4g}, where {cut[0]} ends; p0 leaves out what lies below."
            )
