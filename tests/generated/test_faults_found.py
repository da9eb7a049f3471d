"""Searches on which the survey once found a fault, written out so that they outlive the seeds."""

import pytest

from .comparison import judge
from .searches import Nuisance, Search

SAME_SIDE = Nuisance("variation", up=0.882, down=0.882, interpolation="normsys")
CASE_38 = Nuisance("variation", up=0.9, down=0.9, interpolation="lnN", written="variations")
FOUND = {
    "a yield that goes as the root of the parameter": (
        Search((90,), (1.0,), (100.0,), law="root", minimum=0.0),
        "config",
    ),
    "a prior that is cut off, whose mode was taken to be the cut": (
        Search((0,), (1.0,), (0.5,), (0.231,), Nuisance("gaussian", 0.589)),
        "datacard",
    ),
    "a deep deficit, with a lower limit on a parameter that is not linear": (
        Search((30,), (1.0,), (72.0,), law="saturating", top=1800.0, minimum=-0.5),
        "config",
    ),
    "a fit that goes over to another minimum at a negative signal": (
        Search((31,), (1.0,), (0.0,), (43.6,), SAME_SIDE, ensemble="frequentist"),
        "workspace",
    ),
    "case 38, whose fits flip between mirror minima": (
        Search((260,), (1.0,), (0.0,), (250.0,), CASE_38, None, "frequentist", ("qtilde",), start=30.0),
        "datacard",
    ),
    "a step in δ, which made ripples beside it": (
        Search((3,), (1.0,), (0.5,), (1.35,), Nuisance("poisson"), ensemble="frequentist"),
        "datacard",
    ),
}


@pytest.mark.validation
@pytest.mark.parametrize("name", FOUND)
def test_a_search_that_once_disagreed(name):
    search, form = FOUND[name]
    verdict = judge(search, through=[form])
    assert verdict.word == "agrees", verdict.message
