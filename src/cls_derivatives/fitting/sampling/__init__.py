"""Draws a toy, and gives it its importance-sampling weights."""
