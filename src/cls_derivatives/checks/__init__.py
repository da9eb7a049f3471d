"""Diagnostics of a search, and other methods on the same model."""
