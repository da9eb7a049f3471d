"""Hands the toy loop its memory, and more of it when a toy has too many events."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arrays import Array, Floats
from ..errors import InputError
from ..kernel.layout import Layout
from .channels import stride_for
from .jit import Packed
from .memory import fit_memory, toy_memory
from .native import Data, Model
from .octets.memory import Equipment, octet
from .recipe import Recipe, Toys
from .toy_loop import make_toys

MAX_EVENTS = 20_000_000


class Workspace:
    """For one recipe and one thread. `observed` lays out the observed data with a given stride."""

    def __init__(
        self,
        model: Model,
        layout: Layout,
        recipe: Recipe,
        offsets: Floats,
        equipment: Equipment,
        observed: Callable[[int], Data],
        likely_size: int,
    ) -> None:
        self._model, self._layout, self._recipe, self._offsets = model, layout, recipe, offsets
        self._equipment, self._observed = equipment, observed
        self._lay_out(max(model.grid.shape[1], stride_for(200 + 3 * likely_size // 2)))

    def make(self, key: Array, numbers: Array, points: Array) -> Toys:
        toys, numbers = Toys.empty(self._recipe, points), np.ascontiguousarray(numbers, dtype=np.int64)
        # Toys of one point share their envelope, and have like sizes and numbers of steps.
        rows = np.argsort(toys.point.astype(np.uint16), kind="stable")
        while len(rows := rows[make_toys(*self._packed, self._offsets, key, numbers, rows, toys) :]):
            if self._stride > MAX_EVENTS:
                raise InputError(
                    f"A toy has more than {MAX_EVENTS:,} events in a channel. Use a binned likelihood."
                )
            self._lay_out(stride_for(2 * self._stride))
        return toys

    def _lay_out(self, stride: int) -> None:
        model, layout, self._stride = self._model, self._layout, stride
        side_by_side = octet(self._equipment, self._observed(stride))
        #: After a single precise toy: its data, and its fitted values.
        self.data = side_by_side.toys[0]
        self.toy = toy_memory(model, layout, self._recipe, stride, len(self._offsets))
        parts = model, self._recipe, side_by_side, fit_memory(model, layout), self.toy
        self._packed = [Packed(part) for part in parts]
