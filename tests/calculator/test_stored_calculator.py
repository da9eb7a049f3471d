"""Each format_N.yaml.xz is `to_yaml` in that format, after the calls of `pvalue` and `upperlimit` below."""

import lzma
from pathlib import Path

import pytest
from zfit.minimize import Minuit
from zfit_models import counting

from cls_derivatives import POI, FrequentistCalculator, POIarray, UpperLimit

LIMITS = {
    "observed": 5.372086303845901,
    "expected": 5.372085192533524,
    "expected_p1": 7.629485874985271,
    "expected_m1": 3.6281353612982192,
    "expected_p2": 10.165194742948783,
    "expected_m2": 2.9853898416283475,
}


@pytest.mark.parametrize("number", [1, 2])
def test_a_stored_file_opens_whole_and_gives_its_limits(tmp_path, number):
    path = tmp_path / "toys.yaml"
    path.write_bytes(lzma.decompress((Path(__file__).parent / f"format_{number}.yaml.xz").read_bytes()))
    loss, s = counting(3, 3.0)
    calculator = FrequentistCalculator.from_yaml(
        path, loss, Minuit(), ntoysnull=1000, ntoysalt=1000, workers=1
    )
    assert (calculator.seed, [toys.ntoys for toys in calculator.values()]) == (7, [1000] * 3)
    grid, zero = POIarray(s, [4.0, 6.0]), POI(s, 0)
    calculator.pvalue(grid, zero, qtilde=True)
    # The limits' Monte Carlo error is 1%, so no other toys would come this close.
    assert UpperLimit(calculator, grid, zero, qtilde=True).upperlimit() == pytest.approx(LIMITS, rel=1e-4)
    assert calculator.health["total"] == 8000
