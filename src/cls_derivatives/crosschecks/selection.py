"""Runs the cross-checks that were asked for."""

from __future__ import annotations

from ..arrays import Floats
from ..toys.context import Context
from ..toys.experiment import Experiment
from .likelihoods import asymptotic, likelihood_scan, profile_likelihood

_OF_THE_LIKELIHOOD = {"likelihood": likelihood_scan, "profile": profile_likelihood, "asymptotic": asymptotic}


def add_cross_checks(context: Context, experiment: Experiment, s: Floats, seed: int) -> None:
    """Those of `context.wanted_checks` that need the model, over the range of `s`."""
    for name in dict.fromkeys(context.wanted_checks):
        if experiment.blind and name != "asymptotic":
            context.warnings.append(
                f"The cross-check '{name}' needs observed data, so a blind analysis leaves it out."
            )
        elif name in _OF_THE_LIKELIHOOD:
            context.cross_checks[name] = _OF_THE_LIKELIHOOD[name](experiment, s)
        elif name == "mcmc":
            from .marginal import marginal_posterior

            check = context.cross_checks[name] = marginal_posterior(experiment, seed)
            if not check.details["converged"]:
                context.warnings.append(
                    f"The MCMC has not converged: {check.details['steps']:,} steps, with an autocorrelation "
                    f"time of {check.details['autocorrelation_time']:.0f}. Do not rely on its limits."
                )
