"""Whether fits to toys give back the signal that was put in, with errors of the right size."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from ...arrays import Floats
from ...fitting.experiment import Experiment
from ...results.diagnostics import Bias
from .sampling import Sampler, histogram
from .variants import with_signal

_EDGES = np.linspace(-5.0, 5.0, 41)


def bias(experiment: Experiment, signals: Sequence[float], sampler: Sampler) -> list[Bias]:
    """A pull is the signed root of the profile likelihood ratio: (ŝ - s) / σ where the NLL is a parabola."""
    found = []
    for k, s in enumerate(signals):
        toys = sampler.branch(k).sample_at(experiment, with_signal(experiment, s), [s])
        # Negative s of a continued model is only a device of the fit.
        stopped = experiment.continued & (toys.best_fit < 0)
        misses = np.where(stopped, 0.0, toys.best_fit) - s
        gain = toys.profile[:, 0] - np.where(stopped, toys.nll_zero, toys.nll_best)
        pulls = np.sign(misses) * np.sqrt(2 * np.maximum(gain, 0.0))
        shown = histogram(pulls, _EDGES, ndtr)
        found.append(Bias(s, len(pulls), *_mean_and_width(misses), *_mean_and_width(pulls), shown))
    return found


def _mean_and_width(values: Floats) -> tuple[float, float, float, float]:
    """Each followed by its error, which assumes no shape."""
    mean, width, root = float(values.mean()), float(values.std()), len(values) ** 0.5
    width_error = float(np.std((values - mean) ** 2)) / (2 * width * root) if width else 0.0
    return mean, width / root, width, width_error
