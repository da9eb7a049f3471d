"""The steps from a fitted experiment to its analysis."""

from .metadata import RunMetadata
from .steps import Search

__all__ = ["RunMetadata", "Search"]
