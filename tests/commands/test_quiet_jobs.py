import warnings

import pytest

from cls_derivatives import ClsWarning, SlowModelWarning
from cls_derivatives.errors import without_warnings


@pytest.mark.parametrize(("ignored", "shown"), [("nothing", ["in any words"]), ("in any", [])])
def test_a_job_lets_through_only_the_notice_of_a_slow_model(ignored, shown):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", ignored, ClsWarning)
        with without_warnings():
            warnings.warn("The model runs on the slow zfit loop", ClsWarning, stacklevel=1)
            warnings.warn("in any words", SlowModelWarning, stacklevel=1)
    assert [str(warning.message) for warning in caught] == shown
