"""Events and histograms from ROOT files. Nothing here imports TensorFlow."""

from .inputs import Inputs, read_inputs

__all__ = ["Inputs", "read_inputs"]
