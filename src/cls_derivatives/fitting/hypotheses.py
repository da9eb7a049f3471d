"""Lets the engines of several hypotheses draw the same toys."""

from __future__ import annotations

import copy

import numpy as np

from .compiled import CompiledEngine
from .engine import Engine
from .memory import meshes
from .native import EVENTS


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
