"""Whole jobs on lesser processors, on read-only file systems, and twenty at once."""

import json
import os
import subprocess
import sys
from pathlib import Path

import llvmlite.binding as llvm
import numpy as np
import pytest
from mounts import read_only
from numpy._core._multiarray_umath import __cpu_dispatch__

import cls_derivatives
from cls_derivatives import merge, run, stored_toys
from cls_derivatives.compiler import machine

pytestmark = pytest.mark.validation
CONFIGS = Path(__file__).parents[2] / "configs"
TOYS = 12_800
#: What docs/recipes/clusters.md promises between processors: in Monte Carlo errors, and in a toy's R.
RESULTS_APART, TOYS_APART = 0.1, 0.01
WORKSPACE = {"config": str(CONFIGS / "data/workspace.json"), "patch": str(CONFIGS / "data/signal.json")}
SEARCHES = {
    "peak": {"config": str(CONFIGS / "sys.yaml")},
    "profiled": {
        "config": str(CONFIGS / "sys.yaml"),
        "overrides": ["ensemble=frequentist", "statistics=[qtilde]"],
    },
    "ties": {"config": str(CONFIGS / "counting.yaml"), "overrides": ["statistics=[R,qtilde]"]},
    "bmumu": {"config": str(CONFIGS / "bmumu.yaml")},
    "workspace": WORKSPACE,
}
RUN = """
import json, sys
from cls_derivatives import run
for job in json.loads(sys.argv[1]):
    run(**job, workers=1, write=lambda *_: None)
"""


def lesser(level):
    """An environment in which our code, NumPy, OpenBLAS and the C library all avoid newer instructions."""
    old = level == "x86-64"
    if not llvm.get_host_cpu_features().get("avx2" if old else "avx512f"):
        pytest.skip(f"this processor is no better than {level}")
    beyond = ("AVX", "F16C", "FMA", "X86_V3", "X86_V4") if old else ("AVX512", "X86_V4")
    hidden = "-AVX512F,-AVX512VL,-AVX512DQ,-AVX512BW,-AVX512CD" + old * ",-AVX2,-AVX,-FMA,-FMA4"
    return os.environ | {
        "CLS_DERIVATIVES_CPU": level,
        "NPY_DISABLE_CPU_FEATURES": " ".join(name for name in __cpu_dispatch__ if name.startswith(beyond)),
        "OPENBLAS_CORETYPE": "Nehalem" if old else "Haswell",
        "GLIBC_TUNABLES": f"glibc.cpu.hwcaps={hidden}",
    }


def command(*jobs):
    return [sys.executable, "-c", RUN, json.dumps(jobs, default=str)]


def here(search, out, toys=TOYS, **options):
    return run(**search, out=out, toys=toys, workers=1, write=lambda *_: None, **options)


def distance(one, other):
    """The largest difference of limits, p0 and δ, in units of their Monte Carlo errors."""
    assert one.toys["total"] == other.toys["total"]
    ratios = []
    for a, b in zip(one.values(), other.values(), strict=True):
        for band in (None, -2, 0, 2):
            limit = a.limit(band=band)
            ratios += [(limit.value - b.limit(band=band).value) / max(limit.error, 1e-4 * limit.value)]
        s = np.linspace(0, a.limit().value, 30)
        ratios += [(a.p0 - b.p0) / a.p0_error, *(a.delta(s) - b.delta(s)) / a.delta.error(s).max()]
    return np.max(np.abs(ratios))


@pytest.mark.parametrize("level", ["haswell", "x86-64"])
def test_jobs_of_mixed_processors_agree_merge_and_resume(level, tmp_path):
    environment, jobs = lesser(level), []
    for name, search in SEARCHES.items():
        folder = tmp_path / name
        here(search, folder / "begun here", TOYS // 2)
        jobs += [search | {"out": folder / out, "toys": TOYS} for out in ("there", "begun here")]
        jobs += [search | {"out": folder / "begun there", "toys": TOYS // 2, "seed": 2}]
    subprocess.run(command(*jobs), env=environment, check=True)
    for name, search in SEARCHES.items():
        folder = tmp_path / name
        first, second = here(search, folder / "1"), here(search, folder / "2", seed=2)
        distances = [
            distance(first, merge([folder / "there"])),
            distance(first, merge([folder / "begun here"])),
            distance(second, here(search, folder / "begun there", seed=2)),
            distance(merge([folder / "1", folder / "2"]), merge([folder / "there", folder / "2"])),
        ]
        ours, theirs = stored_toys(folder / "1")["R"], stored_toys(folder / "there")["R"]
        print(f"{level} {name}: {max(distances):.1e} errors apart, R by {np.nanmax(abs(ours - theirs)):.1e}")
        assert max(distances) < RESULTS_APART < distance(first, second)
        np.testing.assert_allclose(ours, theirs, atol=TOYS_APART)


def test_a_dask_worker_compiles_for_its_own_processor(tmp_path):
    distributed = pytest.importorskip("distributed")
    environment, local = lesser("x86-64"), here(WORKSPACE, tmp_path / "local")
    with (
        distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster,
        distributed.Client(cluster) as client,
    ):
        # With a copy of all that the client has compiled, the worker must still make its own.
        cache = {"CLS_DERIVATIVES_CACHE": str(tmp_path / "cache")}
        subprocess.run(command(WORKSPACE | {"toys": 2000}), env=os.environ | cache, check=True)
        clients = set((tmp_path / "cache").iterdir())
        start = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        options = ["--host=127.0.0.1", "--no-dashboard", "--no-nanny", "--nthreads=1"]
        with subprocess.Popen(start + options, env=environment | cache) as worker:
            try:
                remote = here(WORKSPACE, tmp_path / "remote", scheduler=client)
                assert client.submit(machine._processor).result() == ("x86-64", "")
            finally:
                worker.terminate()
    assert len(set((tmp_path / "cache").iterdir()) - clients) > 1
    assert distance(local, remote) < RESULTS_APART


def test_twenty_jobs_start_at_once_on_an_empty_cache(tmp_path):
    folders = [tmp_path / str(n) for n in range(20)]
    environment = {"CLS_DERIVATIVES_CACHE": str(tmp_path / "c")}
    counting = "from cls_derivatives.compiler import cache; write = cache._write\n"
    counting += "cache._write = lambda path, code: print(path.name) or write(path, code)"
    jobs = []
    for seed, out in enumerate(folders):
        words = command(WORKSPACE | {"out": out, "toys": 2000, "seed": seed})
        words[2] = counting + words[2]
        jobs.append(subprocess.Popen(words, env=os.environ | environment, stdout=subprocess.PIPE, text=True))
    compiled = [name for job in jobs for name in job.communicate()[0].split()]
    assert [job.returncode for job in jobs] == [0] * 20
    assert sorted(compiled) == sorted(path.name for path in (tmp_path / "c").iterdir())
    assert merge(folders).toys["total"] == 40_000
    for seed, out in enumerate(folders):
        here(WORKSPACE, tmp_path / "alone", 2000, seed=seed, fresh=True)
        np.testing.assert_equal(stored_toys(out), stored_toys(tmp_path / "alone"))


def test_a_read_only_install_with_a_read_only_or_missing_home(tmp_path):
    for name in ("home", "tmp"):
        (tmp_path / name).mkdir()
    frozen = read_only(sys.prefix, Path(cls_derivatives.__file__).parent, CONFIGS, tmp_path / "home")
    job = [sys.executable, "-m", "cls_derivatives", "run", CONFIGS / "sys.yaml", f"--toys={TOYS}", "--out"]
    expected, spare = here(SEARCHES["peak"], tmp_path / "usual"), []
    kept = {name: os.environ[name] for name in ("PATH", "PYTHONPATH") if name in os.environ}
    for n, home in enumerate([tmp_path / "home", tmp_path / "home/missing"]):
        done = subprocess.run(
            [*frozen, *job, tmp_path / str(n)],
            env=kept | {"HOME": str(home), "TMPDIR": str(tmp_path / "tmp")},
            capture_output=True,
            text=True,
        )
        print(done.stderr)
        assert done.returncode == 0
        assert (tmp_path / str(n) / "report.html").is_file()
        assert distance(expected, merge([tmp_path / str(n)])) < 1e-3
        spare.append({(path, path.stat().st_ino) for path in tmp_path.glob("tmp/cls_derivatives-*/*")})
    assert spare[0] == spare[1] != set()
    assert not list((tmp_path / "home").iterdir())
