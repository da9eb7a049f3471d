"""The tables of `likelihood.templates`, under their earlier path and names."""

from ...likelihood.templates import *  # noqa: F403
from ...likelihood.templates import ParameterTable

Parameters = ParameterTable
