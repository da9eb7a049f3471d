"""The significance to expect of a signal, and the signal that a significance takes. Both are by R."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ndtr, ndtri

from ...arrays import Floats
from ...fitting.experiment import Experiment
from ...fitting.experiment.priors import pulls
from ...fitting.spec import Toys
from ...likelihood import POI
from ...results.diagnostics import SignalNeeded, Significance
from ...results.result import BANDS
from ...toys.statistics import tie_width
from .sampling import Sampler, band_outcomes, ordered, shares_up_to, spec_at, with_error
from .variants import asimov_discovery, with_signal

#: A larger significance is not given: so far out, no model of the background means anything.
MOST_SIGMAS = 10.0
#: Standard deviations between the points that lead into the tail.
_SPACING = 0.7


def significances(experiment: Experiment, s: float, sampler: Sampler) -> list[Significance]:
    """Of the outcomes at the bands' quantiles, ties included. None at p0 = 1, and beyond `MOST_SIGMAS`."""
    nll_error = experiment.engine.nll_error
    values = _roots(experiment, sampler.branch(0).sample_at(experiment, with_signal(experiment, s), []))
    outcomes, chosen = band_outcomes(values, np.ones(len(values)), nll_error)
    roots, weight = _background(
        experiment, s, min(max(outcomes[-1], 2.0), MOST_SIGMAS + 2), sampler.branch(1)
    )
    p0 = _tails(outcomes - tie_width(outcomes, nll_error), roots, weight)
    sigmas = -ndtri(np.take_along_axis(p0, chosen, axis=1))
    sigmas[np.abs(sigmas) > np.where(sigmas > 0, MOST_SIGMAS, 7.0)] = np.nan
    return [Significance(band, *with_error(rows)) for band, rows in zip(BANDS, sigmas.T, strict=True)]


def signal_needed(experiment: Experiment, sigmas: float, sampler: Sampler) -> SignalNeeded:
    """None if no signal within the POI's limits is enough."""
    unknown, upper = SignalNeeded(sigmas, None, None), experiment.parameters.upper[POI]
    guess = _asymptotic_signal(experiment, sigmas)
    roots, weight = _background(experiment, guess, sigmas, sampler.branch(0))
    outcomes = np.unique(np.quantile(roots, np.linspace(0, 1, 4000), method="inverted_cdf"))
    bars = np.unique(outcomes - tie_width(outcomes, experiment.engine.nll_error))
    rare = _tails(bars, roots, weight) <= ndtr(-sigmas)
    if not rare[:, -1].all():
        return unknown
    bars, chosen = np.unique(bars[np.argmax(rare, axis=1)], return_inverse=True)

    def power(s: float, source: Sampler) -> Floats:
        """The share of outcomes that are significant. Every s has the same random numbers."""
        values = _roots(experiment, source.sample_at(experiment, with_signal(experiment, s), []))
        return _tails(bars, values, np.ones(len(values)))[np.arange(len(chosen)), chosen]

    size = sampler.size(experiment.engine, spec_at(experiment, with_signal(experiment, 0.0)[None], []))
    rough, fine = replace(sampler.branch(1), toys=max(size // 100, 100)), sampler.branch(2)
    low, high = 0.0, np.inf
    for _ in range(30):
        low, high = (guess, high) if power(guess, rough)[0] < 0.5 else (low, guess)
        if high - low < 0.05 * low or low >= upper:
            break
        guess = min(2 * low if np.isinf(high) else (low + high) / 2, upper)
    for reach in (0.1, 0.3, 0.9) if np.isfinite(high) else ():
        s = np.linspace((1 - reach) * low, min((1 + reach) * high, upper), 3)
        powers = np.transpose([power(value, fine) for value in s])
        if np.mean((powers[:, 0] < 0.5) & (powers[:, -1] > 0.5)) > 0.99:
            grid = np.linspace(s[0], s[-1], 100)
            curves = CubicSpline(s, ndtri(np.clip(powers, 1e-4, 1 - 1e-4)), axis=1)(grid)
            halves = [np.interp(0.0, np.maximum.accumulate(curve), grid) for curve in curves]
            return SignalNeeded(sigmas, *with_error(np.array(halves)))
    return unknown


def _roots(experiment: Experiment, toys: Toys) -> Floats:
    return ordered(experiment, "R", toys, np.zeros(0))[:, 0]


def _tails(bars: Floats, values: Floats, weight: Floats) -> Floats:
    """The share at or above each of the rising `bars`, by replica."""
    return shares_up_to(-bars[::-1], -values, weight)[0][:, ::-1]


def _asymptotic_signal(experiment: Experiment, sigmas: float) -> float:
    """To a percent or so; or the largest signal tried, if none is enough."""
    upper = experiment.parameters.upper[POI]
    s, low, high = min(sigmas * experiment.step, upper) if experiment.linear else experiment.step, 0.0, np.inf
    for _ in range(25):
        ratio = sigmas / max(asimov_discovery(experiment, s)[0], 0.1)
        low, high = (s, high) if ratio > 1 else (low, s)
        if abs(ratio - 1) < 0.005 or low >= upper:
            break
        step = s * min(ratio, 3.0)
        s = min(step if low < step < high and not (low and high < np.inf) else (low + high) / 2, upper)
    return float(s)


def _background(experiment: Experiment, s: float, sigmas: float, sampler: Sampler) -> tuple[Floats, Floats]:
    """R and the weights of toys that stand for the background, out to `sigmas` and beyond.

    The background is the one that a fit would find in the expectation with the signal `s`. Toys are made
    along the line from there to that expectation, and weighted back.
    """
    engine, priors, expectation = experiment.engine, experiment.priors, experiment.expectation
    separation, null = asimov_discovery(experiment, s)
    target = with_signal(experiment, s or experiment.step)
    shift = (
        pulls(priors, null) - pulls(priors, experiment.typical_values) if len(priors.drawn) else np.zeros(0)
    )
    target[priors.drawn] = null[priors.drawn]

    def along(shares: Floats) -> Floats:
        values = null + np.minimum(shares, 1.0)[:, None] * (target - null)
        values[:, POI] = np.minimum(shares * target[POI], experiment.parameters.upper[POI])
        return np.asarray(values)

    shares, distance, here = [0.0], [0.0], expectation.position(null)
    for share in np.geomspace(1e-6, 1e4, 200):
        there = expectation.position(along(np.array([share]))[0])
        if distance[-1] > sigmas + 2 or not np.isfinite(there).all():
            break
        shares.append(share)
        distance.append(distance[-1] + float(np.linalg.norm(there - here)))
        here = there
    places = np.linspace(0, min(distance[-1], sigmas + 2), int((sigmas + 2) / _SPACING) + 2)
    spec = spec_at(experiment, along(np.interp(places, distance, shares)), [], reweight=True)
    if np.linalg.norm(shift) > 0.5:
        # Such an excess owes much to a prior's tail, so some toys must be drawn there.
        shift *= min(1.0, sigmas / separation)
        spec = spec._replace(priors=priors._replace(shift=shift, shifted_share=0.6))
    toys = sampler.sample(engine, spec)
    return _roots(experiment, toys), toys.weight[:, 0]
