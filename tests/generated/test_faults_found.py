"""Searches on which the survey once found a fault, written out so that they outlive the seeds."""

import pytest

from .comparison import judge
from .searches import Nuisance, Search

FOUND = {
    "a yield that goes as the root of the parameter": (
        Search((90,), (1.0,), (100.0,), law="root", minimum=0.0),
        "config",
    ),
    "a prior that is cut off, whose mode was taken to be the cut": (
        Search((0,), (1.0,), (0.5,), (0.231,), Nuisance("gaussian", 0.589)),
        "datacard",
    ),
    "a step in δ, which made ripples beside it": (
        Search((3,), (1.0,), (0.5,), (1.35,), Nuisance("poisson"), ensemble="frequentist"),
        "datacard",
    ),
}


@pytest.mark.parametrize("name", FOUND)
def test_a_search_that_once_disagreed(name):
    search, form = FOUND[name]
    verdict = judge(search, through=[form])
    assert verdict.word == "agrees", verdict.message
