"""Combine's `limit` trees, laid out as its source writes them."""

import numpy as np
import pytest
import uproot
from scipy.stats import norm

from cls_derivatives import InputError, combine, derive

pytestmark = pytest.mark.filterwarnings("ignore::cls_derivatives.errors.ClsWarning")

R = np.linspace(0.125, 5, 40)
QUANTILES = np.array([0.025, 0.16, 0.5, 0.84, 0.975])
#: The 95% limit of 1 ± 1 on r ≥ 0.
LIMIT = 1 + norm.isf(0.05 * norm.cdf(1))


@pytest.fixture
def tree(tmp_path):
    def write(**branches):
        rows = len(branches["quantileExpected"])
        branches = {"limit": 0.0, "limitErr": 0.0, "mh": 120.0, "iToy": 0} | branches
        # Only these are doubles in Combine's own trees.
        doubles = ("limit", "limitErr", "mh")
        arrays = {n: np.resize(v, rows).astype("f8" if n in doubles else "f4") for n, v in branches.items()}
        with uproot.recreate(tmp_path / "higgsCombine.root") as file:
            file.mktree("limit", {name: values.dtype for name, values in arrays.items()}).extend(arrays)
        return tmp_path / "higgsCombine.root"

    return write


def test_asymptotic_single_points(tree):
    observed = norm.sf(R + 1) / norm.sf(1)
    cls = np.c_[norm.sf(R[:, None] - norm.ppf(QUANTILES)) / QUANTILES, observed]
    result = derive(
        tree(limit=cls.ravel(), r=np.repeat(R, 6), quantileExpected=np.tile([*QUANTILES, -1], 40))
    )
    assert result.limit().value == pytest.approx(norm.isf(0.05 * norm.sf(1)) - 1, rel=1e-4)
    for band, share in zip(range(-2, 3), QUANTILES, strict=True):
        assert result.limit(band=band).value == pytest.approx(norm.isf(0.05 * share) + norm.ppf(share), 1e-4)


def test_a_saved_grid_keeps_its_errors(tree):
    path = tree(
        limit=np.r_[R, 3], limitErr=np.r_[0.02 * np.exp(-R), 0.1], quantileExpected=np.r_[np.exp(-R), -1]
    )
    limit = derive(path).limit()
    assert limit.value == pytest.approx(2.9957, abs=1e-3)
    assert limit.error == pytest.approx(0.02, rel=0.1)


@pytest.mark.parametrize(("quantile", "band"), [(0.5, 0), (0.025, -2), (0.84, 1)])
def test_an_expected_grid_is_not_observed(tree, quantile, band):
    result = derive(tree(limit=np.r_[R, 3], quantileExpected=np.r_[np.exp(-R), quantile]))
    assert result.limits() == []
    assert result.limit(band=band).value == pytest.approx(2.9957, abs=1e-3)


def test_merged_grids_are_told_apart(tree):
    result = derive(
        tree(limit=np.r_[R, 1.5, R, 3], quantileExpected=np.r_[np.exp(-2 * R), 0.5, np.exp(-R), -1])
    )
    assert result.limit().value == pytest.approx(2.9957, abs=1e-3)
    assert result.limit(band=0).value == pytest.approx(2.9957 / 2, abs=1e-3)
    assert not any("skipped" in text for text in result.warnings)


@pytest.mark.parametrize("name", ["r", "r_ggH"])
def test_a_likelihood_scan_with_failed_points(tree, name):
    r = np.r_[1, R - 0.125, 1]
    nll = (r - 1) ** 2 / 2
    nll[[12, 13]] = 9990
    result = combine(tree(**{name: r}, deltaNLL=nll, quantileExpected=np.r_[-1, 2 * norm.sf(abs(r[1:] - 1))]))
    assert result.limit().value == pytest.approx(LIMIT, abs=1e-3)


def test_several_scans_in_one_tree_are_refused(tree):
    r, other = np.tile(R, 3), np.repeat([0, 1, 2], 40)
    scan = {"deltaNLL": (r - other) ** 2 / 2, "quantileExpected": 0 * r}
    for branches, cause in [
        ({"r": r, "kappa": other}, "two parameters"),
        ({"kV": r, "kF": other}, "kV, kF"),
        ({"r": r, "iToy": other}, "3 data sets"),
    ]:
        with pytest.raises(InputError, match=cause):
            combine(tree(**scan, **branches))
