"""The machine code of a likelihood's formulas."""

from __future__ import annotations

import copy
from typing import Any, Self

import numpy as np

from ...arrays import Floats
from ...compiler.machine import MachineCode, compiled
from ...likelihood import Likelihood
from .layout import Layout
from .program import write_program


class FormulaKernels:
    """The functions of `write_program`. It holds only text and arrays, so it can be sent to workers."""

    #: In nanoseconds, what one evaluation of the likelihood spends on templates.
    template_cost = 0

    def __init__(self, likelihood: Likelihood, layout: Layout | None = None) -> None:
        self._text, self.layout, self.batch_program = write_program(likelihood, layout)
        self._settings = np.zeros(1)
        self._code: MachineCode | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_code": None}

    def at(self, settings: Floats) -> Self:
        """With these values of the formulas' settings; see `Settings`."""
        kernels = copy.copy(self)
        kernels._settings, kernels._code = settings, self._code
        return kernels

    def address(self, name: str) -> int:
        self._code = self._code or compiled(self._text)
        return self._code.address(name)

    def constants(self) -> Floats:
        """What every kernel gets as its last argument."""
        return self._settings
