"""What can go wrong between a run and its Dask workers."""

import logging
import operator

import pytest

from cls_derivatives import ClsError
from cls_derivatives.toys.make import workers

distributed = pytest.importorskip("distributed")


@pytest.fixture
def cluster():
    options = {"processes": False, "host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=0, protocol="tcp://", **options) as empty:
        yield empty


def doubled(cluster):
    with distributed.Client(cluster) as client:
        return list(workers.Workers(scheduler=client).map(operator.mul, (2,), range(20)))


def test_a_run_without_workers_says_so_and_goes_on_when_one_comes(cluster, monkeypatch):
    said = []

    def hear(record):
        said.append(record.getMessage())
        cluster.scale(1)

    monkeypatch.setattr(workers, "_SILENT_SECONDS", 0.05)
    monkeypatch.setattr(logging.getLogger(workers.__name__), "filters", [hear])
    assert doubled(cluster) == list(range(0, 40, 2))
    assert len(said) == 1
    assert "has no workers" in said[0]


def test_a_worker_with_other_source_makes_no_toys(cluster, monkeypatch):
    digests = iter([b"the client's"])
    monkeypatch.setattr(workers, "_source_digest", lambda: next(digests, b"the worker's"))
    cluster.scale(1)
    with pytest.raises(ClsError, match="another version of cls_derivatives"):
        doubled(cluster)
