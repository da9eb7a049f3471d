"""Why a result can be trusted. One verb a module, each from an `Experiment` to a small record."""

from .pulls import pulls
from .selection import NAMES, Wanted

__all__ = ["NAMES", "Wanted", "pulls"]
