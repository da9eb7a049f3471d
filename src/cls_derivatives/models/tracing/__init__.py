"""Reads a zfit loss as formulas."""
