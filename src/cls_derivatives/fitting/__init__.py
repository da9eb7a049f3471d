"""Fits a likelihood to its data, and draws and fits its toys."""
