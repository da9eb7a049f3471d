"""A model and its data, fitted and ready for toys."""

from .experiment import ENSEMBLES, Experiment
from .preparation import experiment_of

__all__ = ["ENSEMBLES", "Experiment", "experiment_of"]
