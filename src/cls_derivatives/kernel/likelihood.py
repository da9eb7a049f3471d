"""A likelihood as formulas: what the compiler needs to know of a zfit loss."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ..arrays import Floats
from . import formula as f
from .formula import Formula

#: Added to every expectation, as a share of its typical size, so that an event which the background
#: cannot make costs a large finite NLL. It orders such toys correctly, by their number of events.
FLOOR = 1e-30


@dataclass(frozen=True)
class Parameters:
    """The floating parameters. The parameter of interest comes first."""

    names: list[str]
    start: Floats
    lower: Floats
    upper: Floats
    #: The limits that the user did not write: a name with "lower" or "upper".
    automatic: frozenset[tuple[str, str]] = frozenset()


@dataclass(frozen=True)
class Channel:
    """One data set and what the model expects of it."""

    name: str
    #: Events per unit x; or events a bin, as one formula of the bin's index or as one formula a bin.
    expected: Formula | list[Formula]
    #: The events, or the count of each bin.
    data: Floats
    #: The range of x (the first observable), and the integral over all of them. None for bins.
    window: tuple[float, float] | None = None
    total: Formula | None = None
    #: The number of events in every toy, if the model is not extended.
    fixed_size: int | None = None
    #: Poisson constraints, held as bins. Hybrid toys keep their counts.
    auxiliary: bool = False
    #: If there are several observables: the ends of each, and between them the ends of a blind window.
    #: The events are then rows.
    axes: tuple[tuple[float, ...], ...] = ()
    #: Whether the model says nothing of some observable, which a rough histogram of the data then describes.
    conditional: bool = False

    @property
    def floor(self) -> float:
        return FLOOR / math.prod(ends[-1] - ends[0] for ends in self.axes or [self.window or (0.0, 1.0)])


@dataclass(frozen=True)
class Measurement:
    """A constraint as a measurement of `mean`; `term` is its NLL, a formula of that and of its centre.

    The term is least where the two are equal, so Asimov data have the means as their centres.
    """

    mean: Formula
    term: Formula
    observed: float
    #: The distribution of mean - centre, as quantiles; None for a unit normal.
    offsets: Floats | None = None


@dataclass(frozen=True)
class Constraints:
    measurements: list[Measurement] = field(default_factory=list)
    #: Poisson constraints: (mean, observed count).
    counts: list[tuple[Formula, float]] = field(default_factory=list)
    #: Terms of the NLL that have no centre to fluctuate.
    fixed: list[Formula] = field(default_factory=list)

    @property
    def centres(self) -> Floats:
        return np.array([m.observed for m in self.measurements], dtype=float)

    def terms(self) -> list[Formula]:
        """Every term of the NLL, with the Poisson counts as observed."""
        poisson = [poisson_term(mean, f.constant(count)) for mean, count in self.counts]
        return [m.term for m in self.measurements] + poisson + self.fixed


@dataclass(frozen=True)
class Likelihood:
    parameters: Parameters
    channels: list[Channel]
    constraints: Constraints


def poisson_term(mean: Formula, count: Formula) -> Formula:
    """-ln Poisson(count | mean) up to a constant. An empty bin's term is smooth through zero."""
    return mean - count * f.apply("log", f.where(f.apply("less", 0.0, count), mean + FLOOR, 1.0))
