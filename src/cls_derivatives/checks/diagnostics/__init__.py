"""Why a result can be trusted. One verb a module, each from an `Experiment` to a small record."""

from .pulls import pulls
from .selection import NAMES, DiagnosticOptions

__all__ = ["NAMES", "DiagnosticOptions", "pulls"]
