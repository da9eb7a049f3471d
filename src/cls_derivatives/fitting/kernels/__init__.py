"""Writes the machine code that evaluates a likelihood's formulas and their derivatives."""
