"""The zfit loop on several processes."""

import time

import numpy as np
import pytest
from zfit_models import counting

from cls_derivatives.calculator.preparation import prepare
from cls_derivatives.fitting.spec import stream_key
from cls_derivatives.models.zfit_loop import processes
from cls_derivatives.toys.make import Workers, make_toys


@pytest.mark.validation
def test_two_processes_make_the_toys_that_one_makes(monkeypatch):
    experiment = prepare(*counting(3, 3.0), engine="zfit")
    engine, points = experiment.engine, np.array([0.0, 4.0])
    spec = experiment.spec(points, points[1:], reweight=True)

    def toys(cores):
        if engine.share_cores(cores) < cores:
            pytest.skip("there is no room for a second process")
        return make_toys(engine, spec, stream_key(1), range(20), Workers(cores))

    monkeypatch.setattr(processes, "START_AFTER", 0.0)
    # The other process starts here, and gets no toys until it has imported TensorFlow.
    alone = toys(2)
    assert not engine.processes.delegated
    assert alone.succeeded.all() and len(np.unique(alone.best_fit.round(3))) > 3
    for _ in range(1000):
        if engine.processes.trouble or engine.processes._free.qsize() == 2:
            break
        time.sleep(0.2)
    shared = toys(2)
    assert engine.processes.delegated and not engine.processes.trouble
    for ours, theirs in zip(alone, shared, strict=True):
        np.testing.assert_array_equal(ours, theirs)
