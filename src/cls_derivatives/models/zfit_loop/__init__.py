"""Toys of a zfit loss that has no formulas, made with zfit itself."""
