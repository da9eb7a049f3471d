"""A model and its data, fitted and ready for toys."""

from .experiment import ENSEMBLES, Experiment

__all__ = ["ENSEMBLES", "Experiment"]
