"""Readers of published statistical models: pyhf workspaces, Combine datacards and simplified likelihoods."""

from ...likelihood.templates import BinnedModel
from .patches import PatchName, patch_names
from .reading import Kind, kind_of, read_model

__all__ = ["BinnedModel", "Kind", "PatchName", "kind_of", "patch_names", "read_model"]
