"""Searches on which the survey once found a fault, written out so that they outlive the seeds."""

import pytest

from .comparison import judge
from .searches import Nuisance, Search

FOUND = {
    "a yield that goes as the root of the parameter": (
        Search((90,), (1.0,), (100.0,), law="root", minimum=0.0),
        "config",
    ),
}


@pytest.mark.parametrize("name", FOUND)
def test_a_search_that_once_disagreed(name):
    search, form = FOUND[name]
    verdict = judge(search, through=[form])
    assert verdict.word == "agrees", verdict.message
