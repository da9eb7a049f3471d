"""The install without TensorFlow. `make light` tries the real thing."""

import subprocess
import sys
import tomllib
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
FULL, LIGHT = (tomllib.loads((ROOT / f / "pyproject.toml").read_text("utf-8")) for f in (".", "light"))
LEFT_OUT = {"asdf", "hepstats", "setuptools", "tensorflow", "zfit"}
#: Hides the packages in its arguments, and draws the figures without the slow step of rendering them.
PROGRAM = """
import runpy, sys
sys.modules.update({name: None for name in sys.argv[2:] if name not in sys.modules})
from matplotlib.figure import Figure
Figure.savefig = lambda *_, **__: None
import cls_derivatives.checks.crosschecks.marginal, cls_derivatives.checks.diagnostics
sys.argv[2:] = ["--quick"]
runpy.run_path(sys.argv[1], run_name="__main__")
"""


def installed_with(requirements):
    """The names of these packages, and of all that they bring along."""
    found, waiting = set(), list(requirements)
    while waiting:
        wanted = Requirement(waiting.pop())
        name = canonicalize_name(wanted.name)
        if name not in found and (not wanted.marker or wanted.marker.evaluate({"extra": ""})):
            found.add(name)
            waiting += metadata.requires(name) or []
    return found


def test_it_is_the_same_package_with_fewer_dependencies():
    full = dict(FULL["project"])
    full["dependencies"] = [text for text in full["dependencies"] if Requirement(text).name not in LEFT_OUT]
    full["optional-dependencies"] = {k: v for k, v in full["optional-dependencies"].items() if k != "dev"}
    assert LIGHT["project"] == {key: full[key] for key in LIGHT["project"]}
    assert LIGHT["build-system"] == FULL["build-system"]
    assert "pyhf" in full["optional-dependencies"]
    ours, theirs = (file["tool"]["hatch"]["build"]["targets"]["wheel"] for file in (LIGHT, FULL))
    folders = theirs["force-include"] | {folder: Path(folder).name for folder in theirs["packages"]}
    assert {(f"../{source}", target) for source, target in folders.items()} <= ours["force-include"].items()


def test_published_models_counts_and_curves_need_no_other_package():
    kept = installed_with(LIGHT["project"]["dependencies"]) | {"cls-derivatives"}
    hidden = [
        module
        for module, packages in metadata.packages_distributions().items()
        if not kept & set(map(canonicalize_name, packages))
    ]
    assert {"tensorflow", "zfit", "hepstats"} <= set(hidden)
    script = ROOT / "tests" / "light_commands.py"
    done = subprocess.run([sys.executable, "-c", PROGRAM, script, *hidden], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
