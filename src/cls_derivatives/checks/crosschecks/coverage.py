"""How often upper limits and unified intervals cover the true s.

A limit from δ covers s exactly when CLs+b at s is at least 1 - CL, and one from φ when CLs is. So a
pseudo-experiment needs the statistic's distribution at its true s only, and never a scan.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.interpolate import CubicSpline

from ...arrays import Array, Floats
from ...errors import FitError, InputError
from ...fitting.experiment import Experiment
from ...fitting.spec import COVERAGE, Toys, no_priors, stream_key
from ...likelihood import POI, with_poi
from ...toys.health import check_failures
from ...toys.make import Workers, make_columns, make_toys, precise_toys
from ...toys.statistics import UNIFIED, depends_on_s, statistic_values, tie_width

_EXPERIMENTS, _REFERENCE, _NESTED = range(3)
#: Reference toys for each pseudo-experiment, when all can share them; and when each needs its own.
_SHARED_TOYS, _NESTED_TOYS = 10, 400
_PROFILE_POINTS = 30


@dataclass(frozen=True)
class CoverageStudy:
    experiment: Experiment
    statistics: Sequence[str]
    cl: float
    experiments: int
    #: `ensemble`: drawn as toys are. `fixed`: hybrid nuisance parameters stay at their priors' modes.
    truth: str
    seed: int
    #: A range of s ≥ 0 that holds the likelihood of a pseudo-experiment without signal.
    reach: float
    workers: Workers

    @property
    def nested(self) -> bool:
        """Whether toys depend on the data, so that every pseudo-experiment needs toys of its own."""
        return bool(self.experiment.profiled)

    def run(
        self, values: Floats, show: Callable[[int, int], None]
    ) -> tuple[dict[str, Floats], dict[str, Floats], int]:
        """Coverage and its error by method, and the number of pseudo-experiments lost to failed fits."""
        if np.any(values < 0) or np.any(values > self.experiment.parameters.upper[POI]):
            raise InputError(
                f"True values must lie between 0 and the upper limit of '{self.experiment.poi}'."
            )
        rows, each = [], replace(self, workers=self.workers.shared_by(len(values)))
        for row in self.workers.suited_to(self.experiment.engine).map(each._at, (), enumerate(values)):
            rows.append(row)
            show(len(rows), len(values))
        coverage = {name: np.array([row[name].mean() for row in rows]) for name in rows[0]}
        sizes = np.array([min(map(len, row.values())) for row in rows])
        error = {}
        for name, share in coverage.items():
            # Never a zero error; and shared reference toys misplace the threshold for all alike.
            p = (share * sizes + 0.5) / (sizes + 1)
            shared = 0 if self.nested or name == "profile" else 1 / (_SHARED_TOYS * self.experiments)
            error[name] = np.sqrt(p * (1 - p) * (1 / sizes + shared))
        return coverage, error, int((self.experiments - sizes).sum())

    def _at(self, point: tuple[int, float]) -> dict[str, Array]:
        index, s = point
        experiment = self.experiment
        top = min(2 * s + self.reach, experiment.parameters.upper[POI])
        tested = np.unique(np.r_[np.linspace(0, top, _PROFILE_POINTS), s])
        spec = experiment.spec(np.array([s]), tested, reweight=False)
        if self.truth == "fixed" and len(spec.priors.drawn):
            spec = spec._replace(priors=no_priors(), truth=with_poi(experiment.typical_values, s)[None])
        key = stream_key(self.seed, COVERAGE, _EXPERIMENTS, index)
        toys = make_toys(experiment.engine, spec, key, range(self.experiments), self.workers)
        numbers, toys = np.flatnonzero(toys.succeeded), toys.fitted()
        column = int(np.searchsorted(tested, s))
        observed = {
            name: self._values(name, toys, tested)[:, column if depends_on_s(name) else 0]
            for name in self.statistics
        }
        if self.nested:
            found = []
            for t, number in enumerate(numbers.tolist()):
                own = experiment.with_engine(experiment.engine.with_toy_as_data(spec, key, number, 0))
                reference = stream_key(self.seed, COVERAGE, _NESTED, index, number)
                with contextlib.suppress(FitError):
                    seen = {name: values[[t]] for name, values in observed.items()}
                    found.append(self._against(own, s, reference, _NESTED_TOYS - 1, seen))
            check_failures(self.experiments - len(found), self.experiments)
            covered = {name: np.concatenate([one[name] for one in found]) for name in found[0]}
        else:
            reference = stream_key(self.seed, COVERAGE, _REFERENCE, index)
            covered = self._against(experiment, s, reference, _SHARED_TOYS * self.experiments, observed)
        return covered | {"profile": _share_above(tested, toys.profile, s) >= 1 - self.cl}

    def _against(
        self, experiment: Experiment, s: float, key: Array, size: int, observed: dict[str, Floats]
    ) -> dict[str, Array]:
        """Whether each observed value leaves s allowed, by toys at s and at zero."""
        tested = np.array([s] if any(map(depends_on_s, self.statistics)) else [])
        spec = experiment.spec(np.array([0.0, s]), tested, reweight=False)
        # Without signal the two hypotheses are one, and so are their toys.
        work, numbers = partial(precise_toys, each=size), range(size * (2 if s else 1))
        toys = make_columns(work, experiment.engine, spec, key, numbers, self.workers).fitted()
        covered: dict[str, Array] = {}
        for name, value in observed.items():
            reference = self._values(name, toys, tested)[:, 0]
            edge = value + tie_width(value, experiment.engine.nll_error)
            # Counting the data among the toys makes the p-value exact for any number of them.
            clb, clsb = (
                (np.searchsorted(np.sort(reference[toys.point == k]), edge) + 1)
                / (np.sum(toys.point == k) + 1)
                for k in (0, 1 if s else 0)
            )
            alpha = 1 - self.cl + 1e-12
            if name == UNIFIED:
                covered["feldman_cousins"] = clsb > alpha
            else:
                covered |= {f"delta_{name}": clsb > alpha, f"phi_{name}": clsb / clb > alpha}
        return covered

    def _values(self, name: str, toys: Toys, tested: Floats) -> Floats:
        return statistic_values(name, toys, tested, self.experiment.step)


def _share_above(tested: Floats, profile: Floats, s: float) -> Floats:
    """For each row of NLLs, the share of the likelihood on s ≥ 0 that lies above s."""
    even = np.r_[True, np.diff(tested) > 1e-3 * tested[-1]]
    nll = CubicSpline(
        tested[even], np.minimum(profile - profile.min(axis=1, keepdims=True), 30.0)[:, even], axis=1
    )
    below, above = (
        np.trapezoid(np.exp(-nll(x)), x) for x in (np.linspace(0, s, 100), np.linspace(s, tested[-1], 400))
    )
    return above / (below + above)
