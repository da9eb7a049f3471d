"""The distributions of the test statistics with a signal and without, beside their asymptotic forms.

The forms are those of Cowan, Cranmer, Gross and Vitells (arXiv:1007.1727).
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.special import ndtr

from ...arrays import Floats
from ...fitting.experiment import Experiment
from ...fitting.spec import Toys
from ...results.diagnostics import Distribution, Number
from ...toys.statistics import tie_width
from .sampling import Sampler, binomial_error, even_edges, histogram, ordered
from .variants import asimov_discovery


def distributions(
    experiment: Experiment, statistics: Sequence[str], s: float, sampler: Sampler
) -> list[Distribution]:
    """For the test of `s`, which is positive. A blind experiment has no observed value."""
    tested = np.array([s])
    truths = experiment.spec(np.array([0.0, s]), tested, False).truth[::-1]
    samples = [sampler.branch(k).sample_at(experiment, truth, [s]) for k, truth in enumerate(truths)]
    data = None if experiment.blind else experiment.fit(tested).record
    asimov = experiment.asimov_fit(tested).record
    separation = np.sqrt(2 * max(asimov.profile[0, 0] - asimov.nll_best[0], 1e-12))

    def signed(name: str, toys: Toys) -> Floats:
        return ordered(experiment, name, toys, tested)[:, 0]

    def shown(name: str, toys: Toys) -> Floats:
        if name == "Q":
            return 2 * (toys.profile[:, 0] - toys.nll_zero)
        return signed(name, toys) if name == "R" else np.minimum(signed(name, toys), 0.0) ** 2

    found = []
    for name in statistics:
        observed = None if data is None else float(shown(name, data)[0])
        tails: list[Number] = [None] * 4
        if data is not None:
            value = signed(name, data)
            bar = value + tie_width(value, experiment.engine.nll_error)
            shares = [(float(np.mean(signed(name, toys) <= bar)), len(toys.status)) for toys in samples]
            tails = [x for share, size in shares for x in (share, float(binomial_error(share, size)))]
        values = [shown(name, toys) for toys in samples]
        edges = even_edges(np.concatenate(values), observed, 0.0 if name in ("q", "qtilde") else -np.inf)
        apart = asimov_discovery(experiment, s)[0] if name == "R" else separation
        signal, background = (
            histogram(own, edges, partial(_asymptotic_cdf, name, apart, has_signal))
            for own, has_signal in zip(values, (True, False), strict=True)
        )
        clsb, clsb_error, clb, clb_error = tails
        toys = min(map(len, values))
        found.append(
            Distribution(name, s, toys, observed, clsb, clsb_error, clb, clb_error, signal, background)
        )
    return found


def _asymptotic_cdf(statistic: str, apart: float, has_signal: bool, x: Floats) -> Floats:
    """`apart` is the distance between the hypotheses, in standard deviations."""
    if statistic == "R":
        return np.asarray(ndtr(x - apart * has_signal))
    linear = (x + apart**2 * (1 if has_signal else -1)) / (2 * apart)
    if statistic == "Q":
        return np.asarray(ndtr(linear))
    root = np.sqrt(x) - apart * (not has_signal)
    return np.asarray(ndtr(np.where((x > apart**2) & (statistic == "qtilde"), linear, root)))
