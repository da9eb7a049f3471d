"""The Python examples of the README and the manual, as they stand there."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from zfit.minimize import Minuit
from zfit_models import counting, within

ROOT = Path(__file__).parents[1]


@pytest.fixture
def examples(tmp_path, monkeypatch):
    """Runs a page's examples on 3 events over a background of 3, and gives the names that they define."""
    monkeypatch.chdir(tmp_path)

    def run(page):
        loss, s = counting(3, 3.0)
        names = {"loss": loss, "s": s, "minimizer": Minuit(), "grid": np.linspace(1, 13, 7)}
        for block in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL):
            exec(block, names)
        return names

    return run


def test_readme(examples):
    names = examples("README.md")
    result = names["result"]
    assert within(names["test"].upperlimit()["observed"], 5.3954, result.limit().error)
    assert within(result.delta(12.0), stats.poisson.pmf(3, 15), result.delta.error(12.0))


def test_api_page(examples):
    limit = examples("docs/api.md")["limit"]
    assert within(limit.value, 5.3954, limit.error)


def test_counting_page(examples):
    assert examples("docs/counting.md")["result"].limit().value == pytest.approx(5.3954, abs=1e-4)
