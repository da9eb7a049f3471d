"""Interpolation between hypotheses, and their names."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cls_derivatives import InputError
from cls_derivatives.output.scan_folder import folder_names
from cls_derivatives.results.hypothesis_grid import GridPoint, triangulation, weights


@given(st.lists(st.integers(-50, 50), min_size=3, max_size=9, unique=True), st.floats(0, 1))
def test_a_parabola_is_interpolated_exactly_on_any_steps(values, share):
    points = np.array(values, dtype=float)[:, None]
    x = points.min() + share * np.ptp(points)
    rows, shares = weights(points, None, np.array([[x], [points.max() + 1]]))
    found = np.sum(shares * (points[rows, 0] - 7) ** 2, axis=1)
    assert found[0] == pytest.approx((x - 7) ** 2, abs=1e-7) and np.isnan(found[1])


@given(st.floats(0, 1), st.floats(0, 1))
def test_a_plane_is_interpolated_whatever_its_units(u, v):
    points = np.array([(1e-9 * i, 1e6 * j) for i in range(3) for j in range(4)])
    at = np.array([[2e-9 * u, 3e6 * v]])
    rows, shares = weights(points, triangulation(points), at)
    assert shares[0] @ points[rows[0]] / [1e-9, 1e6] == pytest.approx(at[0] / [1e-9, 1e6], abs=1e-9)


def test_folders_are_distinct_and_stay_inside_the_scan():
    grid = [
        GridPoint({"M": 1.5}),
        GridPoint({"M": -1.5}),
        GridPoint({"M": 2.0}, name="../up"),
        GridPoint({"M": 3.0}, name="UP"),
    ]
    assert folder_names(grid) == [f"hypotheses/{name}" for name in ("M_1p5", "M_-1p5", "up", "UP_2")]
    with pytest.raises(InputError, match="needed for a column"):
        folder_names([GridPoint({"p0": 1.0})])
