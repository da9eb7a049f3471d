"""The posterior of s under a flat prior on s ≥ 0, with the nuisance parameters integrated out by MCMC."""

from __future__ import annotations

import emcee
import numpy as np

from ...arrays import Floats
from ...fitting.experiment import Experiment
from ...likelihood import POI, with_poi
from ...results.result import LEVELS, CrossCheck, Limit

#: The chain must be this many autocorrelation times long, and hold this many independent samples.
_LENGTHS, _INDEPENDENT = 50, 30_000
_MOST_STEPS, _MOST_NUMBERS = 40_000, 4e7


def marginal_posterior(experiment: Experiment, seed: int) -> CrossCheck:
    """Constraints act as priors; a parameter without one has a flat prior within its limits."""
    engine, steps = experiment.engine, experiment.engine.setup.scales
    lower, upper = with_poi(engine.parameters.lower, 0.0), engine.parameters.upper

    def log_posterior(pulls: Floats) -> Floats:
        values = pulls * steps
        inside = np.all((lower <= values) & (values <= upper), axis=1)
        if engine.setup.signed:
            inside[inside] = [experiment.expectation.is_possible(v) for v in values[inside]]
        log = np.full(len(values), -np.inf)
        if inside.any():
            log[inside] = np.nan_to_num(-engine.nll(values[inside]), nan=-np.inf, neginf=-np.inf)
        return log

    random, walkers = np.random.default_rng(seed), max(128 if engine.fast else 16, 6 * len(steps))
    fit = experiment.fit()
    centre = (fit.best if fit.best[POI] > 0 else fit.zero) / steps
    tries = centre + 0.3 * random.normal(size=(40 * walkers, len(steps)))
    tries = np.minimum(np.where(tries < lower / steps, 2 * lower / steps - tries, tries), upper / steps)
    state = emcee.State(
        tries[np.argsort(np.isinf(log_posterior(tries)), kind="stable")[:walkers]],
        random_state=np.random.RandomState(random.integers(2**32)).get_state(),
    )
    moves = [(emcee.moves.DEMove(), 0.8), (emcee.moves.StretchMove(), 0.2)]
    sampler = emcee.EnsembleSampler(walkers, len(steps), log_posterior, moves=moves, vectorize=True)
    state = sampler.run_mcmc(state, 200 + 30 * len(steps) if engine.fast else 100, store=False)
    most = min(_MOST_STEPS, _MOST_NUMBERS / walkers / len(steps)) if engine.fast else 2000
    while True:
        state = sampler.run_mcmc(state, int(min(max(sampler.iteration // 2, 1000), most - sampler.iteration)))
        chain = sampler.get_chain()
        times = emcee.autocorr.integrated_time(chain[:, :32], tol=0)
        converged = bool(len(chain) > _LENGTHS * times.max())
        independent = chain[..., POI].size / times[POI]
        if (converged and (independent > _INDEPENDENT or not engine.fast)) or len(chain) >= int(most):
            break
    s = chain[..., POI] * steps[POI]
    # Stretches of the chain that are far longer than its memory are independent.
    stretches = np.array_split(s, int(np.clip(len(s) / (8 * times[POI]), 5, 40)))
    errors = np.std([np.quantile(part, LEVELS) for part in stretches], axis=0, ddof=1) / np.sqrt(
        len(stretches)
    )
    limits = [
        Limit("mcmc", cl, float(np.quantile(s, cl)), float(e)) for cl, e in zip(LEVELS, errors, strict=True)
    ]
    counts, edges = np.histogram(s, np.linspace(0, np.quantile(s, 0.9995), 51))
    details = {
        "converged": converged,
        "walkers": walkers,
        "steps": len(chain),
        "autocorrelation_time": float(times.max()),
        "independent_samples": round(float(independent)),
    }
    density = counts / s.size / np.diff(edges)
    return CrossCheck("Marginal posterior (MCMC)", (edges[1:] + edges[:-1]) / 2, density, limits, details)
