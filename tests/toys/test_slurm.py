"""The manual's recipe for dask-jobqueue on a real Slurm. `make slurm` runs it."""

import re
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from one_node_slurm import started, wait_until

from cls_derivatives import load, run, stored_toys
from cls_derivatives.toys.store import FILE_NAME

pytestmark = pytest.mark.slurm
ROOT = Path(__file__).parents[2]
TOYS = 2_000_000


@pytest.fixture
def slurm():
    # munged wants a folder that everyone may enter, which pytest's are not.
    folder = Path(tempfile.mkdtemp(prefix="slurm-"))
    folder.chmod(0o755)
    with started(folder) as running:
        yield running
    shutil.rmtree(folder)


def recipe():
    """As it stands in the manual, but for the number of toys."""
    (text,) = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/recipes/clusters.md").read_text("utf-8"), re.DOTALL
    )
    text, changes = re.subn(r"toys=[\d_]+", f"toys={TOYS}", text)
    assert changes == 1
    return text


def test_the_recipe_gives_a_local_runs_numbers_though_workers_are_killed(slurm, tmp_path):
    shutil.copytree(ROOT / "configs", tmp_path, dirs_exist_ok=True)
    (tmp_path / "recipe.py").write_text(recipe())
    local = run(tmp_path / "sys.yaml", tmp_path / "local", toys=TOYS, workers=1)
    out, size = tmp_path / "results/sys", (tmp_path / "local" / FILE_NAME).stat().st_size
    site = {
        "DASK_JOBQUEUE__SLURM__INTERFACE": "lo",
        "DASK_JOBQUEUE__SLURM__LOCAL_DIRECTORY": str(tmp_path / "dask"),
    }

    def progress():
        assert script.poll() is None, "The recipe ended early."
        return (out / FILE_NAME).stat().st_size / size if (out / FILE_NAME).exists() else 0

    def kill(jobs):
        # The run is held meanwhile, so that it cannot finish first, however fast the machine.
        script.send_signal(signal.SIGSTOP)
        assert jobs and progress() < 0.95
        slurm.ask("scancel", "--full", "--signal=KILL", *jobs)
        wait_until(lambda: set(jobs) <= set(slurm.jobs("FAILED,CANCELLED")), "the jobs to die")
        print(f"Killed job {' and '.join(jobs)} with {progress():.0%} of the toys stored.")
        script.send_signal(signal.SIGCONT)

    script = subprocess.Popen([sys.executable, "recipe.py"], cwd=tmp_path, env=slurm.environment | site)
    try:
        wait_until(lambda: progress() > 0.15, "the first toys")
        kill(slurm.jobs("RUNNING")[:1])
        # Then every worker at once, so that no copy of the model is left.
        wait_until(lambda: progress() > 0.5, "half of the toys")
        kill(slurm.jobs("RUNNING"))
        assert script.wait(900) == 0
    finally:
        script.kill()
    wait_until(
        lambda: not slurm.jobs("PENDING,RUNNING,COMPLETING"), "the recipe's jobs to leave the queue", 90
    )

    np.testing.assert_equal(stored_toys(out), stored_toys(tmp_path / "local"))
    here, there = load(tmp_path / "local")["R"], load(out)["R"]
    s = np.linspace(0, 30, 61)
    assert (there.limit(), there.p0) == (here.limit(), here.p0)
    np.testing.assert_array_equal([there.delta(s), there.phi(s)], [here.delta(s), here.phi(s)])
    assert there.limit().value == pytest.approx(local["R"].limit().value, rel=1e-9)
    print(f"{TOYS:,} toys and the limit {there.limit().value:.6f} are the same as those of a local run.")
