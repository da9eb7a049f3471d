import runpy
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def script():
    """The names that a file in scripts/ defines."""
    return lambda name: runpy.run_path(str(Path(__file__).parents[2] / "scripts" / name))
