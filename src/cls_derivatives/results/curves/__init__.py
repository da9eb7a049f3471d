"""Confidence-level curves. NumPy and SciPy only."""
