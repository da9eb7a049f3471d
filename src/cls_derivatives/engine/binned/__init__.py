"""Published models on the compiled engine: one fixed kernel loops over their modifiers."""

from .engine import BinnedEngine

__all__ = ["BinnedEngine"]
