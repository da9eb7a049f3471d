"""`results.chi2.Chi2`, under its earlier path."""

from ..results.chi2 import Chi2

__all__ = ["Chi2"]
