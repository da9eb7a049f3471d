"""The parameters of a likelihood."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Floats
from ..errors import InputError, available


@dataclass(frozen=True)
class Parameters:
    """Formulas refer to a parameter by its place in these lists."""

    names: list[str]
    start: Floats
    lower: Floats
    upper: Floats
    #: The limits that the user did not write: a name with "lower" or "upper".
    automatic: frozenset[tuple[str, str]] = frozenset()
    #: Those that every fit holds at their start values.
    fixed: frozenset[str] = frozenset()
    #: Those that stand for the errors of single bins. Their names mean nothing to another model.
    per_bin: frozenset[str] = frozenset()
    #: The default bounds of the file's format, where `lower` and `upper` are wider.
    defaults: dict[str, tuple[float, float]] = field(default_factory=dict)
    #: The limits at which a background reaches zero, in the form of `automatic`. The engine finds them.
    physical: frozenset[tuple[str, str]] = frozenset()

    def index(self, name: str) -> int:
        if name not in self.names:
            raise InputError(f"the model has no parameter '{name}'. {available(name, self.names)}")
        return self.names.index(name)

    def take(self, indices: Sequence[int]) -> Parameters:
        rows = list(indices)
        names = [self.names[i] for i in rows]
        return replace(
            self, names=names, start=self.start[rows], lower=self.lower[rows], upper=self.upper[rows]
        )

    def renamed(self, names: Mapping[str, str]) -> Parameters:
        def new(name: str) -> str:
            return names.get(name, name)

        return replace(
            self,
            names=list(map(new, self.names)),
            automatic=frozenset((new(name), side) for name, side in self.automatic),
            fixed=frozenset(map(new, self.fixed)),
            per_bin=frozenset(map(new, self.per_bin)),
            defaults={new(name): bounds for name, bounds in self.defaults.items()},
        )

    def with_setting(
        self,
        name: str,
        value: float | None = None,
        lower: float | None = None,
        upper: float | None = None,
        fixed: bool | None = None,
    ) -> Parameters:
        """With the start value, the limits or the fixing of one parameter changed."""
        i, columns = self.index(name), np.array([self.start, self.lower, self.upper])
        for column, given in zip(columns, (value, lower, upper), strict=True):
            column[i] = column[i] if given is None else given
        is_fixed = name in self.fixed if fixed is None else fixed
        if not is_fixed:
            if not columns[1, i] < columns[2, i]:
                raise InputError(f"the lower limit of '{name}' would not be below its upper one.")
            columns[0, i] = np.clip(*columns[:, i])
        # A bound that the user moves is no default any more.
        low, high = self.defaults.get(name, (-np.inf, np.inf))
        defaults = low if lower is None else -np.inf, high if upper is None else np.inf
        return replace(
            self,
            start=columns[0],
            lower=columns[1],
            upper=columns[2],
            fixed=self.fixed | {name} if is_fixed else self.fixed - {name},
            defaults=self.defaults | {name: defaults},
        )
