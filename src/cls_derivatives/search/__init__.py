"""The one road from a fitted experiment to its analysis."""

from .outline import Outline
from .steps import Search

__all__ = ["Outline", "Search"]
