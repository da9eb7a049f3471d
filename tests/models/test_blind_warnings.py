"""Case 44: a blind analysis says what it could not determine, and what it does not hide."""

import numpy as np
import pytest
from counted import B, E, S, binned

from cls_derivatives.commands.loading import load_model
from cls_derivatives.commands.settings import read_config


def said(means, counts, starts, hidden):
    return " ".join(binned(means, counts, starts, hidden=np.array(hidden, dtype=float)).warnings)


@pytest.mark.parametrize("size", [1.0, 1e4])
def test_case_44_a_peak_of_which_only_a_tail_is_visible_is_named(size):
    means, starts = [S + B, E + B, 0.01 * E + B, 3.0 * B], {"n_c": 5.0, "n_s": 9.0}
    text = said(means, np.array([0, 0, 5, 15]) * size, starts, [1, 1, 0, 0])
    assert "n_s =" in text
    assert "n_c" not in text
    assert "signal is visible" not in text


def test_a_small_control_region_that_measures_its_background_is_enough():
    assert "do not determine" not in said([S + B, 0.001 * B], [0, 900], {"b": 1e6}, [1, 0])


def test_case_44_a_window_that_misses_the_signal():
    text = said([0.2 * S + B, 0.8 * S + B], [0, 7], {"b": 5.0}, [1, 0])
    assert "The signal is visible: 80%" in text


@pytest.mark.validation
def test_case_44_a_neighbouring_peak_in_the_blind_window(shared):
    config = read_config(shared.parent / "cases" / "blind_neighbour.yaml", [], None)
    assert any("n_s =" in text for text in load_model(config).experiment.warnings)
