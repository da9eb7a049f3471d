"""The tutorial's commands and code, as they stand in the manual."""

import re
import shlex
from pathlib import Path

from test_analyses import command
from zfit_models import TESTS, within

from cls_derivatives import load


def followed(page, monkeypatch):
    text, names = (TESTS.parent / "docs" / page).read_text(encoding="utf-8"), {}
    for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "yaml":
            Path("search.yaml").write_text(block, encoding="utf-8")
        elif language == "python":
            exec(block, names)
        else:
            for program, *arguments in map(shlex.split, block.splitlines()):
                if program == "cd":
                    monkeypatch.chdir(arguments[0])
                else:
                    assert command(*arguments) == 0
    return names


def test_published_model_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = followed("tutorial-published.md", monkeypatch)["result"]
    assert result.limit().error < 0.01 * result.limit().value
    assert result.chi2_delta(result.mode) == 0 < result.chi2_delta(1.0) < result.chi2_delta(2.0)


def test_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = followed("tutorial.md", monkeypatch)
    # The config and the zfit code are one model, with one seed.
    limit, same = names["limit"], names["with_R"].limit()
    assert within(limit.value, same.value, limit.error, same.error)
    assert 1e-10 < limit.value < 1e-9
    assert load("blind")["R"].limits() == []
    assert load("qtilde")["qtilde"].limit().value == names["test"].upperlimit()["observed"]
