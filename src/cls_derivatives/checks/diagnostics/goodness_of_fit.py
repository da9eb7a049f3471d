"""Whether the fitted model describes the data: a deviance, against that of refitted toys."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import kl_div

from ...arrays import Array, Floats
from ...errors import InputError
from ...fitting.engine import Engine
from ...fitting.experiment import Experiment
from ...fitting.experiment.start import failed_fit
from ...fitting.spec import FAILED, ToySpec
from ...likelihood import FLOOR, POI, Constraints, formula
from ...likelihood.formula import Evaluator
from ...results.diagnostics import GoodnessOfFit
from ...toys.make import make_columns
from .sampling import Sampler, binomial_error, even_edges, histogram, spec_at

#: Each toy passes through Python, so there are fewer than elsewhere.
_MOST_TOYS = 2000
_MOST_BINS = 100


@dataclass(frozen=True)
class Bins:
    """One channel's: its own, or for events a grid with these inner edges along each observable."""

    edges: list[Floats] | None
    #: The share of each of the engine's cells (columns) that lies in each bin (rows).
    shares: csr_array

    @classmethod
    def over(cls, places: Floats, expected: Floats) -> Bins:
        """For events: about 2 n^0.4 bins, with equal shares of each projection.

        A cut goes through a cell's place and divides it, which also suits cells that are the nodes of
        Simpson's rule.
        """
        cells = np.arange(len(places))
        if places.ndim == 1:
            return cls(None, csr_array((np.ones(len(cells)), (cells, cells))))
        total = min(2 * expected.sum() ** 0.4, _MOST_BINS)
        count, edges = max(round(total ** (1 / places.shape[1])), 2), []
        bins, shares = np.zeros((1, len(cells)), dtype=int), np.ones((1, len(cells)))
        for axis in places.T:
            x, node = np.unique(axis, return_inverse=True)
            below = np.cumsum(np.bincount(node, expected))
            cuts = np.searchsorted(below, below[-1] * np.arange(1, count) / count)
            cuts = np.unique(np.clip(cuts, 1, len(x) - 2))
            edges.append(x[cuts])
            left = np.ones(len(x))
            left[cuts] = (x[cuts] - x[cuts - 1]) / (x[cuts + 1] - x[cuts - 1])
            sides = (np.searchsorted(cuts, node, side) for side in ("left", "right"))
            bins = np.concatenate([bins * (len(cuts) + 1) + side for side in sides])
            shares = np.concatenate([shares * left[node], shares * (1 - left[node])])
        shape = (math.prod(len(own) + 1 for own in edges), len(cells))
        return cls(edges, csr_array((shares.ravel(), (bins.ravel(), np.tile(cells, len(bins)))), shape))

    @property
    def count(self) -> int:
        return int(self.shares.shape[0])

    def counts(self, data: Floats) -> Floats:
        if self.edges:
            bins = _bin_of(data.reshape(-1, len(self.edges)), self.edges)
            data = np.bincount(bins, minlength=self.count).astype(float)
        return np.ravel(data)

    def deviance(self, data: Floats, cells: Floats) -> float:
        return _deviance(self.counts(data), self.shares @ cells)


def bins_of(engine: Engine, values: Floats) -> tuple[list[Bins], list[Floats]]:
    """For each channel: bins that suit the expectation at these values, and that expectation in its cells."""
    places = engine.cell_centres()
    cells = _by_channel(np.maximum(engine.cells(values), 0.0), [len(own) for own in places])
    return list(map(Bins.over, places, cells)), cells


def goodness_of_fit(experiment: Experiment, sampler: Sampler) -> GoodnessOfFit:
    """Toys are frequentist in any ensemble, made from the best fit with s ≥ 0 and fitted as the data are."""
    if experiment.blind:
        raise InputError("It needs the observed data, and the analysis is blind.")
    engine = experiment.engine
    if (best := _fitted(engine)) is None:
        raise failed_fit(experiment.poi)
    bins = bins_of(engine, best)[0]
    spec = spec_at(experiment.frequentist(), best[None], [])
    size = sampler.toys or min(sampler.size(engine, spec), _MOST_TOYS)
    made = make_columns(partial(_fitted_toys, bins), engine, spec, sampler.key, range(size), sampler.workers)
    binned, *rest = (
        np.concatenate([[of_data], of_toys[made.succeeded]]).T
        for of_data, of_toys in zip(_row(bins, engine, best), made, strict=True)
    )
    deviances = binned + constraints_deviance(experiment.constraints, *rest)
    observed, toys = float(deviances[0]), deviances[1:]
    # The data count as one more toy, so that p is never zero.
    p = float(np.mean(deviances >= observed - 1e-5 * (1 + abs(observed))))
    shown = histogram(toys, even_edges(toys, observed, min(deviances.min(), 0.0)))
    error = float(binomial_error(min(p, 1 - 1 / len(deviances)), len(toys)))
    return GoodnessOfFit(p, error, observed, sum(own.count for own in bins), len(toys), shown)


class _FittedToys(NamedTuple):
    """A row a toy: the bins' deviance (NaN if the fit failed), the fit, and the constraints' data."""

    deviance: Floats
    values: Floats
    centres: Floats
    counts: Floats

    @property
    def succeeded(self) -> Array:
        return ~np.isnan(self.deviance)


def _fitted_toys(bins: list[Bins], engine: Engine, spec: ToySpec, key: Array, numbers: range) -> _FittedToys:
    toys = (engine.with_toy_as_data(spec, key, number, 0) for number in numbers)
    return _FittedToys(*map(np.array, zip(*(_row(bins, toy, _fitted(toy)) for toy in toys), strict=True)))


def _row(bins: list[Bins], engine: Engine, values: Floats | None) -> tuple[float, Floats, Floats, Floats]:
    data, centres, counts = engine.observed()
    if values is None:
        return np.nan, engine.setup.start, centres, counts
    cells = _by_channel(engine.cells(values), [one.shares.shape[1] for one in bins])
    return sum(map(Bins.deviance, bins, data, cells)), values, centres, counts


def _fitted(engine: Engine) -> Floats | None:
    fit = engine.fit(np.zeros(0))
    return None if fit.record.status[0] & FAILED else (fit.zero if fit.best[POI] < 0 else fit.best).copy()


def constraints_deviance(constraints: Constraints, values: Floats, centres: Floats, counts: Floats) -> Floats:
    """Their part of the deviance. Every array has a column a toy."""
    terms = Evaluator([formula.add_all(m.term for m in constraints.measurements)])
    # A custom term need not be zero at its least.
    saturated = Evaluator(m.mean for m in constraints.measurements)(values)
    penalty = terms(values, centres)[0] - terms(values, saturated)[0]
    means = Evaluator(mean for mean, _ in constraints.counts)(values)
    return np.asarray(2 * (penalty + sum(map(kl_div, counts, (np.maximum(m, FLOOR) for m in means)))))


def _deviance(counts: Floats, means: Floats) -> float:
    return 2 * float(kl_div(counts, np.maximum(means, FLOOR)).sum())


def _by_channel(cells: Floats, sizes: list[int]) -> list[Floats]:
    return np.split(cells, np.cumsum(sizes)[:-1])


def _bin_of(points: Floats, edges: list[Floats]) -> Array:
    indices = [np.searchsorted(own, axis) for own, axis in zip(edges, points.T, strict=True)]
    return np.asarray(np.ravel_multi_index(indices, [len(own) + 1 for own in edges]))
