"""A coupling gives the results of its yield, in whichever kind of model it is written."""

import numpy as np
import pytest

import cls_derivatives as cd

CARD = """bin a
observation 1
bin a a
process sig bkg
process 0 1
rate 1 3
g extArg 1 [0,1000]
rate_of_signal rateParam a sig {} g
"""


@pytest.mark.parametrize(("formula", "power"), [("@0*@0", 2), ("sqrt(@0)", 0.5)])
def test_a_datacard_s_coupling_has_the_limit_and_the_chi2_of_its_yield(tmp_path, formula, power):
    (tmp_path / "card.txt").write_text(CARD.format(formula))
    overrides = ["poi=g", "parameters.r.fixed=true", "statistics=[R]"]
    analysis = cd.run(tmp_path / "card.txt", toys=40_000, workers=1, overrides=overrides)
    limit = analysis["R"].limit()
    assert limit.value == pytest.approx(cd.count(1, 3).limit().value ** (1 / power), abs=3 * limit.error)
    events = np.array([1.0, 3.0, 6.0])
    g, exact = events ** (1 / power), 2 * (events - np.log1p(events / 3))
    errors = np.hypot(analysis.chi2.error(g), analysis.chi2.error(0.0))
    assert np.all(np.abs(analysis.chi2(g) - analysis.chi2(0.0) - exact) < 3 * errors)
