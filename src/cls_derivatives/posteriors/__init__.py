"""δ, φ, ε and χ² from the curves. NumPy and SciPy only."""
