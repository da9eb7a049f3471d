"""The same experiment with a signal in the expected data."""

from __future__ import annotations

import numpy as np

from ...arrays import Floats
from ...fitting.experiment import Experiment
from ...likelihood import with_poi


def with_signal(experiment: Experiment, s: float) -> Floats:
    """The parameter values of the signal `s` on top of a typical background."""
    return with_poi(experiment.typical_values, s)


def expecting_signal(experiment: Experiment, s: float) -> Experiment:
    """With the expectation of `with_signal` in place of the data. For fits and specs; not for toys."""
    return experiment.expecting(with_signal(experiment, s))


def asimov_discovery(experiment: Experiment, s: float) -> tuple[float, Floats]:
    """The asymptotic median significance of the signal `s`, and the fit without signal behind it."""
    fit = expecting_signal(experiment, s).asimov_fit(np.zeros(1))
    return float(np.sqrt(2 * max(fit.record.profile[0, 0] - fit.record.nll_best[0], 0.0))), fit.path[0].copy()
