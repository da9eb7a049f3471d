"""Readers of published statistical models."""
