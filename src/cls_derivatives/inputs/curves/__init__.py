"""Readers of published curves and likelihoods."""
