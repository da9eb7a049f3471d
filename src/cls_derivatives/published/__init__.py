"""Readers of other people's files: `curves` for results, `models` for whole statistical models."""
