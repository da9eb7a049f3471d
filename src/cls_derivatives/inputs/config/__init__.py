"""The YAML config: its keys, its formulas and its checks. Nothing here imports TensorFlow."""

from .reading import load_config
from .settings import Config

__all__ = ["Config", "load_config"]
