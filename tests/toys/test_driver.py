"""The driver of toys and its pool of workers."""

import operator
import threading
from concurrent.futures import CancelledError
from itertools import count

import numpy as np
import pytest
from formula_models import ramp

from cls_derivatives import FitError
from cls_derivatives.checks.crosschecks import coverage
from cls_derivatives.fitting.spec import FAILED, stream_key
from cls_derivatives.toys.make import Workers, make_columns, make_toys, precise_toys

POINTS = np.array([0.0, 3.0, 6.0])


@pytest.fixture(scope="module")
def job():
    model = ramp()
    return model.engine, model.spec(POINTS, POINTS, reweight=True), stream_key(1)


def test_toys_depend_on_their_numbers_alone(job):
    whole = make_toys(*job, range(100))
    for numbers in (range(100), range(41, 77), range(5, 5)):
        part = make_toys(*job, numbers, Workers(3))
        for ours, theirs in zip(part, whole.select(slice(numbers.start, numbers.stop)), strict=True):
            np.testing.assert_array_equal(ours, theirs)


def failing(every, seen):
    def work(engine, spec, key, numbers):
        seen.extend(numbers)
        toys = precise_toys(engine, spec, key, numbers)
        toys.status[np.array(numbers) % every == 0] |= FAILED
        return toys

    return work


def test_too_many_failed_fits_are_an_error(job):
    assert make_columns(failing(5, []), *job, range(100)).succeeded.sum() == 80
    with pytest.raises(FitError, match="50 of 100 toys"):
        make_columns(failing(2, []), *job, range(100))
    assert make_columns(failing(2, []), *job, range(100), most_failed=1.0).succeeded.sum() == 50


def test_a_run_stops_early_if_no_fit_succeeds(job, monkeypatch):
    monkeypatch.setattr(job[0], "cost", lambda spec: 1.0)
    seen = []
    with pytest.raises(FitError, match="100%"):
        make_columns(failing(1, seen), *job, range(10_000))
    assert len(seen) < 50


def test_a_map_within_a_task_ends_with_the_outer_one():
    started, stopped = threading.Event(), threading.Event()

    def endless():
        try:
            for _ in Workers(1).map(abs, (), count()):
                started.set()
        except CancelledError:
            stopped.set()

    outer = Workers(2).map(operator.call, (), (task for task in [started.wait, endless]))
    assert next(outer)
    outer.close()
    assert stopped.is_set()


@pytest.mark.parametrize("ensemble", ["hybrid", "frequentist"])
def test_coverage_is_refused_if_the_fits_to_its_reference_toys_fail(ensemble, monkeypatch):
    model = ramp() if ensemble == "hybrid" else ramp().frequentist()
    study = coverage.CoverageStudy(model, ["R"], 0.95, 10, "ensemble", 1, 30.0, Workers(1))
    assert study.nested == (ensemble == "frequentist")
    monkeypatch.setattr(coverage, "precise_toys", lambda *job, each: failing(2, [])(*job))
    with pytest.raises(FitError, match="failed"):
        study.run(np.array([5.0]), lambda done, total: None)
