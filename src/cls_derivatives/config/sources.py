"""Where events and histograms come from."""

from __future__ import annotations

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from .fields import MAX_BINS, Bins, Contents, Count, Positive, Range, Section, Selection, one_or_more


class Observable(Section):
    """The quantity that is fitted."""

    name: str = "x"
    """Also the branch, where a source names none."""
    range: Range | None = None
    """The fit window. It holds its lower edge and not its upper one."""
    bins: Bins | None = None
    """A number of equal bins, or the edges: for the binned likelihood, and for plots."""
    label: str | None = None
    unit: str | None = None

    @model_validator(mode="after")
    def _one_window(self) -> Self:
        if isinstance(self.bins, list):
            ends = (self.bins[0], self.bins[-1])
            if self.range not in (None, ends):
                raise ValueError(f"the bins span {list(ends)}, but the range is {list(self.range)}.")
            self.range = ends
        return self


class Source(Section):
    """A tree or a histogram in ROOT files, or numbers given in place."""

    file: Annotated[list[str], Field(min_length=1), one_or_more(str)] | None = None
    """Paths or glob patterns, relative to the config."""
    tree: str | None = None
    """A TTree or RNTuple, with its folders. Not needed where the file has only one."""
    branch: Selection | None = None
    """The observable: a branch, or an expression of branches."""
    cut: Selection | None = None
    histogram: str | None = None
    """A TH1, with its folders."""
    unit_factor: Positive = 1.0
    """Multiplies the observable as stored: 1000 turns GeV into MeV. Cuts see the stored values."""
    weight: Selection | None = None
    """For simulation only."""
    counts: Contents | None = None
    """The contents of the bins, instead of a file."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        of_tree = [key for key in ("tree", "branch", "cut", "weight") if getattr(self, key) is not None]
        if self.counts is not None and (self.file or self.histogram or of_tree or self.unit_factor != 1):
            raise ValueError("'counts' stands instead of a file, and takes no other key.")
        if self.histogram is not None and of_tree:
            raise ValueError(f"'{of_tree[0]}' applies to a tree, not to a histogram.")
        return self

    @property
    def is_binned(self) -> bool:
        return self.counts is not None or self.histogram is not None


class Observed(Source):
    """The observed events."""

    counts: Annotated[list[Count], Field(min_length=1, max_length=MAX_BINS), one_or_more(Count)] | None = None  # type: ignore[assignment]
    """The observed count of each bin, instead of a file."""

    @model_validator(mode="before")
    @classmethod
    def _unweighted(cls, given: Any) -> Any:
        if isinstance(given, dict) and given.get("weight") is not None:
            raise ValueError(
                "observed events cannot have a 'weight': toys are unweighted Poisson counts, so the p-values "
                "of weighted data would be wrong. Weights are for simulation."
            )
        return given
