"""Runs a search through the package, as a user would, and compares every number with the exact one."""

import tempfile
import time
import warnings
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

import numpy as np
import yaml
from scipy.special import ndtr

import cls_derivatives
from cls_derivatives.errors import ClsError

from .enumeration import Value, exact, is_profiled

TOYS = 60_000
#: With errors from 64 groups, 10,000 honest numbers all stay within this 19 times in 20.
THRESHOLD = 5.0
#: Below this CLs a point rests on too few toys for its error to be Gaussian.
FAR_TAIL = 2e-3
BANDS = (-2, -1, 0, 1, 2)


@dataclass(frozen=True)
class Check:
    """One number of the run beside the exact one. Limits are given as signal yields."""

    kind: str
    where: str
    run: Value
    exact: Value
    #: If so, `exact` is only a floor.
    one_sided: bool = False

    @property
    def pull(self):
        gap = self.run.value - self.exact.value
        pull = gap / max(np.hypot(self.run.error, self.exact.error), 1e-6 * abs(self.exact.value), 1e-25)
        return np.inf if np.isnan(pull) else float(min(pull, 0) if self.one_sided else pull)

    def __str__(self):
        return (
            f"{self.kind} {self.where}: {self.run.value:.5g} ± {self.run.error:.2g}, "
            f"{'at least' if self.one_sided else 'exact'} {self.exact.value:.5g} ± {self.exact.error:.1g} "
            f"({self.pull:+.3g}σ)"
        )


@dataclass
class Verdict:
    #: agrees, disagrees, refuses (one of the package's own errors) or crashes (any other).
    word: str
    message: str = ""
    checks: list = field(default_factory=list)
    warnings: list = field(default_factory=list)
    #: Where the two orderings of deficits differ by more than the run's error, the one that fits better.
    orderings: list = field(default_factory=list)
    #: CPU seconds of the run and of the enumeration.
    seconds: tuple = (0.0, 0.0)


def config_text(search):
    return yaml.safe_dump(search.config(), sort_keys=False, default_flow_style=None)


def run_search(search, toys=TOYS, seed=1):
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        path = Path(folder) / "search.yaml"
        path.write_text(config_text(search))
        analysis = cls_derivatives.run(path, toys=toys, seed=seed, workers=1)
    raised = [str(w.message) for w in caught if "cls_derivatives" in w.filename or w.filename == __file__]
    return analysis, list(dict.fromkeys(analysis.all_warnings + raised))


def judge(search, toys=TOYS, seed=1):
    started = time.process_time()
    try:
        analysis, notes = run_search(search, toys, seed)
    except Exception as error:
        word = "refuses" if isinstance(error, ClsError) else "crashes"
        return Verdict(word, f"{type(error).__name__}: {error}", seconds=(time.process_time() - started, 0))
    ran = time.process_time()
    verdict = compare(search, analysis, toys)
    verdict.warnings, verdict.seconds = notes, (ran - started, time.process_time() - ran)
    return verdict


def compare(search, analysis, toys=TOYS):
    verdict = Verdict("agrees")
    for name, answers in exact(search).items():
        tried = {key: _checks(search, analysis[name], answer, toys) for key, answer in answers.items()}
        best = min(tried, key=lambda key: (len(_failed(tried[key])), sum(abs(c.pull) for c in tried[key])))
        verdict.checks += tried[best]
        if len(tried) > 1 and _differ(*tried.values()):
            verdict.orderings.append(best)
    if failed := _failed(verdict.checks):
        worst = {check.kind: check for check in sorted(failed, key=lambda check: abs(check.pull))}
        verdict.word = "disagrees"
        verdict.message = f"{len(failed)} of {len(verdict.checks)}; " + "; ".join(map(str, worst.values()))
    return verdict


def _failed(checks):
    return [check for check in checks if abs(check.pull) > THRESHOLD]


def _differ(first, second):
    others = {(check.kind, check.where): check.exact.value for check in second}
    return any(abs(c.exact.value - others.get((c.kind, c.where), np.nan)) > c.run.error for c in first)


def _checks(search, result, answer, toys):
    return [*_probabilities(search, result, answer, toys), *_limits(search, result, answer, toys)]


def _share(kind, where, value, error, truth, one_toy):
    """A probability, whose stated error fails where it rests on a few toys or on none."""
    if value == 0 or value > 0.99:
        error = np.hypot(error, one_toy)
    elif error > 0.2 * value and truth.value > value:
        # A count that came out low has too small an error: take that of the expected count, as Pearson does.
        error *= np.sqrt(truth.value / value)
    return Check(kind, where, Value(value, error), truth)


def _probabilities(search, result, answer, toys):
    name, one_toy = result.name, len(result.points["clsb"].s) / toys
    yield _share("p0", f"of {name}", result.p0, result.p0_error, answer.p0(), one_toy)
    # Only R with priors or known backgrounds has one agreed meaning at negative yields.
    lowest = -np.inf if name == "R" and search.law == "linear" and not is_profiled(search) else 0.0
    for kind in ("clsb", "clb", "cls"):
        points = result.points[kind]
        for poi, value, error in zip(points.s, points.value, points.error, strict=True):
            y = float(search.signal_yield(poi)) if poi >= lowest else np.inf
            says_nothing_new = (kind == "cls" and y == 0) or (kind == "clb" and y != 0 and name == "R")
            if y <= answer.highest and not says_nothing_new and answer.levels(y)["cls"].value > FAR_TAIL:
                yield _share(kind, f"of {name} at {y:.4g}", value, error, answer.levels(y)[kind], one_toy)


def _as_yield(search, result, cl, band=None):
    try:
        limit = result.limit(cl, band=band)
    except ClsError:
        return Value(np.nan, 0.0)
    y = float(search.signal_yield(limit.value))
    return Value(y, float(search.signal_yield(limit.value + limit.error)) - y)


def _crossing(answer, found, cl, band=None, shift=0.0):
    if not found.value > 0 or not np.isfinite(found.error):
        return answer.limit(cl, band, shift=shift)
    return answer.limit(cl, band, found.value, max(found.error, 1e-4 * found.value), shift)


def _limits(search, result, answer, toys):
    for cl in (0.9, 0.95):
        found = _as_yield(search, result, cl)
        yield Check("limit", f"of {result.name} at {cl:.0%}", found, _crossing(answer, found, cl))
    bands = {band: _as_yield(search, result, 0.95, band) for band in BANDS}
    if is_profiled(search):
        for low, high in pairwise(BANDS):
            yield Check("order", f"of {result.name} {high:+d}σ", bands[high], bands[low], one_sided=True)
        if not search.efficiency:
            floor = Value(-np.log(0.05) / sum(search.signal), 0.0)
            yield Check("floor", f"of {result.name} -2σ", bands[-2], floor, one_sided=True)
        return
    for band, found in bands.items():
        where = f"of {result.name} {band:+d}σ"
        check = Check("band", where, found, _crossing(answer, found, 0.95, band))
        if _failed([check]):
            # A quantile that falls within the toys' noise of the edge between two outcomes may be either.
            noise = 3 * np.sqrt(ndtr(band) * ndtr(-band) * 10 / toys)
            edges = [
                Check("band", where, found, _crossing(answer, found, 0.95, band, s)) for s in (-noise, noise)
            ]
            check = next((edge for edge in edges if abs(edge.pull) < 3), check)
        yield check
