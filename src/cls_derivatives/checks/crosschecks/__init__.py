"""Other methods on the same model, to set beside δ and φ."""
