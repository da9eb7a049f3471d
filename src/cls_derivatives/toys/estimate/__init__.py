"""From the sums over toys to curves with errors, and checks of the answer."""

from .checks import failed_checks
from .curves import Estimate, TooFewToys
from .unified import unified_p_values

__all__ = ["Estimate", "TooFewToys", "failed_checks", "unified_p_values"]
