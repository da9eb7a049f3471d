"""Curves, δ, φ, ε, χ² and limits. They need only NumPy and SciPy."""
