"""The sum of losses of different kinds, which zfit refuses to form."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import zfit

from ...arrays import Floats
from ...errors import InputError

STANDARD_LOSSES = (
    *(zfit.loss.UnbinnedNLL, zfit.loss.ExtendedUnbinnedNLL),
    *(zfit.loss.BinnedNLL, zfit.loss.ExtendedBinnedNLL),
)


def is_binned(data: Any) -> bool:
    return isinstance(data, zfit.interface.ZfitBinnedData)


def weights_of(data: Any) -> Floats | None:
    """Each event's weight, or each bin's sum of squared weights; None for plain events and counts."""
    if not is_binned(data):
        plain = not data.has_weights or np.all(np.asarray(data.weights) == 1)
        return None if plain else np.asarray(data.weights, dtype=float)
    if data.variances() is None:
        return None
    variances = np.ravel(np.asarray(data.variances(), dtype=float))
    return (
        variances if variances.any() and not np.allclose(variances, np.ravel(data.values()), 1e-5) else None
    )


class SimultaneousNLL(zfit.loss.BaseLoss):
    """Binned and unbinned losses added up: `SimultaneousNLL([unbinned, binned])`."""

    def __init__(self, losses: Sequence[Any], constraints: Any = None) -> None:
        self.losses = [part for loss in losses for part in getattr(loss, "losses", [loss])]
        if not self.losses or any(type(loss) not in STANDARD_LOSSES for loss in self.losses):
            names = ", ".join(kind.__name__ for kind in STANDARD_LOSSES)
            raise InputError(f"SimultaneousNLL adds losses of these kinds: {names}.")
        if len({loss.is_extended for loss in self.losses}) > 1:
            raise InputError("Either every loss of a SimultaneousNLL is extended, or none is.")
        own = [] if constraints is None else constraints if isinstance(constraints, list) else [constraints]
        every = [*(constraint for loss in losses for constraint in loss.constraints), *own]
        super().__init__(
            [model for loss in self.losses for model in loss.model],
            [data for loss in self.losses for data in loss.data],
            # One that was given to several losses is still one measurement.
            constraints=list({id(constraint): constraint for constraint in every}.values()),
            options={"subtr_const": False},
        )
        self._errordef = 0.5

    @property
    def is_extended(self) -> bool:
        return bool(self.losses[0].is_extended)

    def _get_params(self, floating: Any, is_yield: Any, extract_independent: Any, **options: Any) -> Any:
        is_yield = is_yield if self.is_extended else False
        return super()._get_params(floating, is_yield, extract_independent, **options)

    def _loss_func(
        self, model: Any, data: Any, fit_range: Any, constraints: Any, log_offset: Any, **_: Any
    ) -> Any:
        terms = [constraint.value() for constraint in constraints]
        terms += [loss._loss_func(loss.model, loss.data, loss.fit_range, [], False) for loss in self.losses]
        return sum(map(zfit.z.numpy.sum, terms))

    def __add__(self, other: Any) -> SimultaneousNLL:
        return SimultaneousNLL([self, other])

    def create_new(self, model: Any = None, data: Any = None, constraints: Any = None, **_: Any) -> Any:
        constraints = self.constraints if constraints is None else constraints
        return loss_of(model or self.model, data or self.data, self.is_extended, constraints)


def loss_of(models: Sequence[Any], data: Sequence[Any], extended: bool, constraints: list[Any]) -> Any:
    """zfit's own loss, unless only some of the data are binned."""
    kinds = [STANDARD_LOSSES[2 * is_binned(own) + extended] for own in data]
    if len(set(kinds)) == 1:
        return kinds[0](list(models), list(data), constraints=constraints or None)
    return SimultaneousNLL(
        [kind(*pair) for kind, *pair in zip(kinds, models, data, strict=True)], constraints
    )
