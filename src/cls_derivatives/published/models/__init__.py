"""The readers of `models.published`, under their earlier path."""

from ...models.published import BinnedModel, Kind, PatchName, kind_of, patch_names, read_model

__all__ = ["BinnedModel", "Kind", "PatchName", "kind_of", "patch_names", "read_model"]
