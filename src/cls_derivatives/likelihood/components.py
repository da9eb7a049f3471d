"""A model's channels and components as people see them, in plots and in tables of yields."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol

from ..arrays import Floats
from .formula import Evaluator, Formula

#: The label of a spectrum whose bins have only numbers, counted from one.
NUMBERED = "Bin"


@dataclass(frozen=True)
class Spectrum:
    """One channel's data and best fit, ready to draw. Curves are in events per bin."""

    channel: str
    label: str
    edges: list[float]
    #: None if the whole channel is blind, and in each bin that overlaps `hidden`.
    counts: list[float | None] | None
    #: Where the curves are given; None where they hold one value a bin.
    x: list[float] | None
    total: list[float]
    components: dict[str, list[float]] = field(default_factory=dict)
    #: The ends of the blind window.
    hidden: list[float] | None = None
    #: Of the counts, if they are sums of weights.
    errors: list[float] | None = None
    #: The components that are drawn on top of each other, and not as lines.
    stacked: list[str] = field(default_factory=list)
    #: The observable's name, if the channel has others, which are integrated out.
    projection: str = ""


class Components(Protocol):
    """What a reader knows of its model beyond the likelihood. `values` go by the model's own names."""

    def spectra(self, values: Mapping[str, float]) -> list[Spectrum]:
        """The data and the expectation of every channel."""

    def yields(self, values: Mapping[str, float]) -> dict[tuple[str, str], float]:
        """The events of each component, by the names of its channel and of itself."""


@dataclass(frozen=True)
class Part:
    """One of the models from which a likelihood was made."""

    components: Components
    #: Each of the model's own parameters, as a formula of the likelihood's.
    inputs: dict[str, Formula]
    #: In a joint likelihood, what the names of its channels start with.
    prefix: str = ""

    def mapped(self, change: Callable[[Formula], Formula]) -> Part:
        return replace(self, inputs={name: change(value) for name, value in self.inputs.items()})

    def spectra(self, values: Floats) -> list[Spectrum]:
        found = self.components.spectra(self._own(values))
        return [replace(one, channel=self.prefix + one.channel) for one in found]

    def yields(self, values: Floats) -> dict[tuple[str, str], float]:
        found = self.components.yields(self._own(values))
        return {(self.prefix + channel, name): events for (channel, name), events in found.items()}

    def _own(self, values: Floats) -> dict[str, float]:
        return dict(zip(self.inputs, map(float, Evaluator(self.inputs.values())(values)), strict=True))
