"""One compiled engine at many hypotheses."""

from __future__ import annotations

import copy
from typing import Self

import numpy as np

from ..arrays import Floats
from ..kernel.likelihood import Likelihood
from .base import Engine
from .compiled import CompiledEngine
from .memory import meshes
from .mesh import Mesh
from .native import EVENTS


class SettableEngine(CompiledEngine):
    """For a likelihood with settings; see `kernel.settings`."""

    def __init__(self, likelihood: Likelihood, settings: Floats) -> None:
        self._settings, self._names = settings, [channel.name for channel in likelihood.channels]
        super().__init__(likelihood)

    def at(self, settings: Floats) -> Self:
        engine = copy.copy(self)
        engine._settings = settings
        engine._cell_counts = [engine._cells_needed(c, name) for c, name in enumerate(self._names)]
        return engine

    def _cells_needed(self, c: int, name: str) -> int | Mesh:
        self.constants = self._settings
        return super()._cells_needed(c, name)


def drawing_as(engine: Engine, other: Engine) -> Engine:
    """With the other's sampling grids, so that equal densities and random numbers give equal events."""
    if not (isinstance(engine, CompiledEngine) and isinstance(other, CompiledEngine)):
        return engine
    ours, theirs = ([(c.kind, c.window, c.axes) for c in one.channels] for one in (engine, other))
    if ours != theirs:
        return engine
    engine = copy.copy(engine)
    sources = [other if kind == EVENTS else engine for kind, *_ in ours]
    engine._grids = [source._grids[c] for c, source in enumerate(sources)]
    engine._typical = [source._typical[c] for c, source in enumerate(sources)]
    engine._meshes = meshes(engine._grids)
    engine._touch = np.where([bool(c.axes) for c in engine.channels], other._touch, engine._touch)
    return engine
