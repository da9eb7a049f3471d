"""What is fixed before the first toy of a scan: its points, and the thresholds that toys are counted at."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array, Floats
from ..engine.recipe import Priors, Recipe

#: Toys are dealt into this many groups, and leaving out one at a time gives the errors.
GROUPS = 64


@dataclass(frozen=True)
class Plan:
    poi: str
    recipe: Recipe
    #: The natural step of s, and the lowest value that it can take.
    step: float
    lower: float
    #: Whether the scan ends at the upper limit of the parameter of interest.
    bounded: bool
    blind: bool
    #: Whether toys tie, as in counting experiments. Their fits are then made precise.
    discrete: bool
    #: Toys in a block, the unit of work and of storage.
    block: int
    #: By statistic: the range of values that tie with the data, as two rows.
    observed: dict[str, Floats]
    #: By statistic: for each s, the edges of a histogram. Odd bins are just wide enough for a tie.
    edges: dict[str, Floats]

    @property
    def s(self) -> Floats:
        """The points of the curves."""
        return self.recipe.truth[self.recipe.helpers :, 0]

    @property
    def zero(self) -> int:
        return int(np.searchsorted(self.s, 0.0))

    @property
    def statistics(self) -> list[str]:
        return list(self.edges)

    def pack(self) -> tuple[dict[str, Any], dict[str, Array]]:
        recipe, priors = self.recipe, self.recipe.priors
        facts = {name: getattr(self, name) for name in _FACTS} | {
            "lower": repr(self.lower),
            "statistics": self.statistics,
            "frequentist": recipe.frequentist,
            "linear": recipe.linear,
            "helpers": recipe.helpers,
            "shifted_share": priors.shifted_share,
        }
        arrays = {name: getattr(recipe, name) for name in _RECIPE}
        arrays |= {f"prior {name}": getattr(priors, name) for name in _PRIORS}
        arrays |= {f"observed {name}": value for name, value in self.observed.items()}
        return facts, arrays | {f"edges {name}": value for name, value in self.edges.items()}

    @classmethod
    def unpack(cls, facts: dict[str, Any], arrays: dict[str, Array]) -> Plan:
        drawn, tables, cholesky, shift = (np.array(arrays[f"prior {name}"]) for name in _PRIORS)
        priors = Priors(drawn, tables, cholesky, shift, float(facts["shifted_share"]))
        truth, nearby, tested = (np.array(arrays[name]) for name in _RECIPE)
        return cls(
            **{name: facts[name] for name in _FACTS},
            recipe=Recipe(
                truth, nearby, tested, priors, facts["frequentist"], True, facts["linear"], facts["helpers"]
            ),
            lower=float(facts["lower"]),
            observed={name: np.array(arrays[f"observed {name}"]) for name in facts["statistics"]},
            edges={name: np.array(arrays[f"edges {name}"]) for name in facts["statistics"]},
        )

    def matches(self, other: Plan) -> bool:
        """Whether tallies add up. Processors may round differently, so thresholds need not be identical."""
        if self.statistics != other.statistics or not np.array_equal(
            self.recipe.truth[:, 0], other.recipe.truth[:, 0]
        ):
            return False
        pairs = [(self.edges[name], other.edges[name]) for name in self.statistics]
        return all(a.shape == b.shape and np.allclose(a, b, rtol=0, atol=1e-3) for a, b in pairs)


_FACTS = ("poi", "step", "bounded", "blind", "discrete", "block")
_RECIPE = ("truth", "nearby", "tested")
_PRIORS = ("drawn", "tables", "cholesky", "shift")
