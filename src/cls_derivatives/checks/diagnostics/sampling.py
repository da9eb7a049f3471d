"""The toys that diagnostics make for themselves, and the shares, errors and histograms that they give."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtr

from ...arrays import Array, Floats
from ...fitting.engine import Engine
from ...fitting.experiment import Experiment
from ...fitting.spec import Toys, ToySpec, stream_key
from ...likelihood import POI
from ...results.diagnostics import Histogram, Number
from ...results.result import BANDS
from ...toys.make import Workers, make_toys
from ...toys.statistics import statistic_values, tie_width

#: Sets these streams of random numbers apart from those in `fitting.spec`.
_STREAM = 100
_GROUPS, _REPLICAS = 64, 200
#: How often each group of toys counts: once in the first row, and as a bootstrap drew it in the others.
_RESAMPLING = np.r_[
    np.ones((1, _GROUPS)), np.random.default_rng(0).multinomial(_GROUPS, [1 / _GROUPS] * _GROUPS, _REPLICAS)
]
#: Where a replica's quantile may lie, in σ from its band.
_AROUND_BAND = 0.5 * np.sinh(np.linspace(-6, 6, 61)) / np.sinh(6)
#: By default a sample may cost this many seconds, as `Engine.cost` reckons, within these sizes.
_SECONDS, _FEWEST, _FEWEST_SLOW, _MOST = 5.0, 4000, 256, 100_000


@dataclass(frozen=True)
class Sampler:
    seed: int = 1
    workers: Workers = field(default_factory=Workers)
    #: The toys in each sample. Without it, their number follows from the model's cost.
    toys: int | None = None
    stream: tuple[int, ...] = ()

    def branch(self, number: int) -> Sampler:
        """With random numbers of its own."""
        return replace(self, stream=(*self.stream, number))

    @property
    def key(self) -> Array:
        return stream_key(self.seed, _STREAM, *self.stream)

    def size(self, engine: Engine, spec: ToySpec) -> int:
        fewest = _FEWEST if engine.fast else _FEWEST_SLOW
        return self.toys or int(np.clip(round(_SECONDS / engine.cost(spec), -3), fewest, _MOST))

    def sample(self, engine: Engine, spec: ToySpec) -> Toys:
        """Equally many toys at each of the spec's points, in turn, without those whose fits failed."""
        points = len(spec.truth)
        size = -(-self.size(engine, spec) // points) * points
        return make_toys(engine, spec, self.key, range(size), self.workers).fitted()

    def sample_at(self, experiment: Experiment, truth: Floats, tested: list[float]) -> Toys:
        """Plain toys in the experiment's ensemble, made with these parameter values."""
        return self.sample(experiment.engine, spec_at(experiment, truth[None], tested))


def spec_at(experiment: Experiment, truth: Floats, tested: list[float], reweight: bool = False) -> ToySpec:
    """For toys at each row of `truth`. Their weights' slopes mean nothing."""
    truth, nearby = np.array(truth, dtype=float), np.array(truth, dtype=float)
    nearby[:, POI] += 1e-5 * experiment.step
    linear, frequentist = experiment.linear and not experiment.profiled, experiment.ensemble == "frequentist"
    return ToySpec(
        truth, nearby, np.array(tested, dtype=float), experiment.priors, frequentist, reweight, linear
    )


def ordered(experiment: Experiment, statistic: str, toys: Toys, s: Floats) -> Floats:
    """The statistic at each tested s, larger for more signal. Q is stretched to about one unit a σ."""
    scale = np.maximum(s / (2 * experiment.step), 1.0)
    return statistic_values(statistic, toys, s, experiment.step, scale=scale)


def shares_up_to(edges: Floats, values: Floats, *weights: Floats) -> list[Floats]:
    """For each set of weights, the share of `values` at or below each of the rising `edges`.

    The first row is of all toys; the others are bootstrap replicas.
    """
    columns = len(edges) + 1
    cell = np.arange(len(values)) * _GROUPS // len(values) * columns + np.searchsorted(edges, values)
    sums = (np.bincount(cell, weight, _GROUPS * columns).reshape(_GROUPS, columns) for weight in weights)
    totals = (_RESAMPLING @ np.cumsum(by_group, axis=1) for by_group in sums)
    return [total[:, :-1] / np.maximum(total[:, -1:], 1e-300) for total in totals]


def band_outcomes(values: Floats, weight: Floats, nll_error: float) -> tuple[Floats, Array]:
    """Rising values of a statistic, and which of them is each band's quantile: a row a replica."""
    levels = ndtr(np.add.outer(BANDS, _AROUND_BAND).ravel())
    outcomes = np.unique(np.quantile(values, levels, weights=weight, method="inverted_cdf"))
    outcomes = outcomes[np.isfinite(outcomes)]
    (shares,) = shares_up_to(outcomes + tie_width(outcomes, nll_error), values, weight)
    shares[:, -1] = 1.0
    return outcomes, np.argmax(shares[:, :, None] >= ndtr(BANDS) - 1e-12, axis=1)


def with_error(rows: Floats) -> tuple[Number, Number]:
    """The first row's value and the spread of the replicas; neither if many replicas have no value."""
    known = np.isfinite(rows)
    if not known[0] or known.mean() < 0.8:
        return None, None
    # At a step of a discrete answer few replicas differ, but by much. Two errors must reach them.
    reach = np.quantile(np.abs(rows[known] - rows[0]), 0.96)
    return float(rows[0]), float(max(np.std(rows[known]), reach / 2))


def number(value: float) -> Number:
    return float(value) if np.isfinite(value) else None


def binomial_error(share: Floats | float, toys: int) -> Floats:
    return np.asarray(np.sqrt(share * (1 - share) / toys))


def histogram(values: Floats, edges: Floats, cdf: Callable[[Floats], Floats] | None = None) -> Histogram:
    share = np.bincount(np.searchsorted(edges[1:-1], values, "right"), minlength=len(edges) - 1) / len(values)
    formula = np.diff(np.r_[0.0, cdf(edges[1:-1]), 1.0]).tolist() if cdf else []
    return Histogram(edges.tolist(), share.tolist(), binomial_error(share, len(values)).tolist(), formula)


def even_edges(values: Floats, observed: Number, lowest: float = -np.inf, bins: int = 40) -> Floats:
    """Over nearly all of `values`, and the observed one unless it is very far away."""
    low, high = np.quantile(values[np.isfinite(values)], [0.0005, 0.9995])
    span = high - low or 1.0
    if observed is not None and low - 2 * span < observed < high + 2 * span:
        low, high = min(low, observed), max(high, observed)
    return np.linspace(max(low - 0.03 * span, lowest), high + 0.03 * span, bins + 1)
