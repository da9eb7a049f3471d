"""One counting experiment."""

from __future__ import annotations

import warnings
from dataclasses import replace

from numpy.typing import ArrayLike
from scipy.special import ndtr

from ..errors import ClsWarning, InputError
from ..results.agreement import with_profile
from ..results.counting.exact import exact_curves
from ..results.counting.experiment import Counting
from ..results.counting.profile import count_profile
from ..results.counting.toys import toy_result
from ..results.counting.unified import unified_p_values
from ..results.result import Result


def count(
    observed: int,
    background: float,
    background_error: float = 0.0,
    efficiency_error: float = 0.0,
    *,
    prior: str = "gaussian",
    toys: int | None = None,
    seed: int = 1,
    s: ArrayLike | None = None,
) -> Result:
    """Limits, δ, φ, ε and χ² for the number of signal events, from exact Poisson sums.

    `background_error` is in events and `efficiency_error` is relative (0.1 for 10%). Both are averaged over
    (the hybrid method), with a `gaussian` prior cut at zero or a `lognormal` one.
    `confidence_intervals()` are Feldman and Cousins'; they profile Gaussian errors instead.

    With `toys`, the curves come from that many toys at each value of `s` (chosen for you by default), and
    `Result.points` holds the raw clsb, clb and cls and their finite differences delta, phi and epsilon.
    """
    experiment = Counting.checked(observed, background, background_error, efficiency_error, prior)
    if toys is None and s is not None:
        raise InputError("`s` is the scan for toys. The exact curves need none: call them at any s.")
    exact = exact_curves(experiment)
    result = Result(exact) if toys is None else toy_result(experiment, exact, toys, seed, s)
    unified = unified_p_values(experiment)
    result = replace(result, curves=replace(result.curves, feldman_cousins=unified))
    result.name = "count"
    result.details = {
        "kind": "counting",
        "method": "exact" if toys is None else "toys",
        "observed": experiment.observed,
        "background": float(background),
        "background_error": float(background_error),
        "efficiency_error": float(efficiency_error),
        "prior": prior,
    } | result.details
    if unified is None:
        result.details["feldman_cousins"] = "not given for log-normal errors, whose fit is not unique"
    result.warnings += _caveats(experiment, result)
    result = with_profile(result, count_profile(experiment))
    for text in result.warnings:
        warnings.warn(text, ClsWarning, stacklevel=2)
    return result


def _caveats(experiment: Counting, result: Result) -> list[str]:
    found = []
    for name, prior in (("background", experiment.background), ("efficiency", experiment.efficiency)):
        if prior.error and (cut := ndtr(prior.z_min)) > 0.005:
            found.append(
                f"{cut:.1%} of the Gaussian prior of the {name} is cut off below zero, so the result "
                "depends on the prior's shape. Compare with the log-normal prior."
            )
    if result.p0 is not None and result.p0 < 1e-250:
        possible = experiment.background.centre or experiment.background.error
        found.append(
            "p0 is below 1e-250, beyond the precision of the sums: do not quote it or the significance."
            if possible
            else "With no background at all, any event makes p0 zero and the significance infinite."
        )
    return found
