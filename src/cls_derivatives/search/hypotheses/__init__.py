"""A search repeated over many hypotheses, such as masses, and the look-elsewhere effect among them."""

from ...results.places import Place
from .hypothesis import Hypothesis, grid_of
from .steps import SCAN_PRECISION, HypothesisSearch

__all__ = ["SCAN_PRECISION", "Hypothesis", "HypothesisSearch", "Place", "grid_of"]
