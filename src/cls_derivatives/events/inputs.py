"""Everything that a config reads from files, checked before any model is built."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Floats
from ..config.components import Histogram, Kde, Template, walk
from ..config.settings import Channel, Config
from ..config.sources import Observable, Source
from ..errors import InputError
from .blinding import Window, hidden_bins, widened, without
from .files import checksum, find
from .histograms import Binned, filled, read_histogram
from .trees import Events, read_events

PLOT_BINS = 24


@dataclass
class ChannelInputs:
    #: Of the likelihood if it is binned, and of the plots.
    edges: Floats
    #: Counts if the likelihood is binned, or else events; None if the whole channel is blind.
    observed: Floats | None = None
    #: The blind window, widened to the likelihood's bins. `observed` has nothing in it.
    hidden: Window | None = None
    #: By the dotted key of the source in the config.
    histograms: dict[str, Binned] = field(default_factory=dict)
    samples: dict[str, Events] = field(default_factory=dict)


@dataclass
class Inputs:
    channels: dict[str, ChannelInputs] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    #: "files": path and sha256 of each; "events": by source, how many were read, cut and so on.
    provenance: dict[str, Any] = field(default_factory=lambda: {"files": [], "events": {}})
    #: For a `loss` function: its file, and the data files to pass to it.
    script: Path | None = None
    data_files: list[Path] = field(default_factory=list)


def read_inputs(config: Config) -> Inputs:
    """Reads the observed events that blinding leaves visible, and the simulation of every channel."""
    inputs = Inputs()
    if config.loss is not None:
        inputs.script = config.folder / Path(config.loss.rpartition(":")[0]).expanduser()
        if not inputs.script.is_file():
            raise InputError(f"loss: there is no file {inputs.script}.")
        if config.data and config.data.file and config.blind is not True:
            inputs.data_files = find(config.data.file, config.folder)
        _record(inputs, [inputs.script, *inputs.data_files])
    hidden = config.hidden()
    readers = {
        name: _ChannelReader(config, name, channel, inputs, hidden.get(name, False))
        for name, channel in config.all_channels().items()
    }
    for name, window in config.blind.items() if readers and isinstance(config.blind, dict) else ():
        require_overlap(name, window, [r.edges for r in readers.values() if r.observable.name == name])
    inputs.channels = {name: reader.read() for name, reader in readers.items()}
    for (first, a), (second, b) in itertools.combinations(readers.items(), 2):
        if shared := sum(int(np.bitwise_count(a.rows[k] & b.rows[k]).sum()) for k in a.rows if k in b.rows):
            raise InputError(
                f"The channels '{first}' and '{second}' share {shared} observed events, which would count "
                "twice. Give them cuts that do not overlap."
            )
    return inputs


def require_overlap(name: str, window: Window, edges: list[Floats]) -> None:
    """Refuses a blind window in the wrong unit, which would show everything."""
    if not any(hidden_bins(own, window).any() for own in edges):
        raise InputError(
            f"blind.{name}: the window {window[0]:g} to {window[1]:g} hides nothing, as the observable spans "
            f"{edges[0][0]:g} to {edges[0][-1]:g}. Do the units agree?"
        )


def _record(inputs: Inputs, paths: list[Path]) -> None:
    files = inputs.provenance["files"]
    known = {file["path"] for file in files}
    files += [{"path": str(path), "sha256": checksum(path)} for path in paths if str(path) not in known]


class _ChannelReader:
    def __init__(
        self, config: Config, name: str, channel: Channel, inputs: Inputs, hidden: bool | Window
    ) -> None:
        self._closed, self._hidden = hidden is True, hidden if isinstance(hidden, tuple) else None
        self._config, self._channel, self._inputs = config, channel, inputs
        self._at, self.observable = config.prefix(name), channel.observable or Observable()
        self._parts = list(walk(channel.components, self._at))
        self._stored: dict[str, tuple[Binned, float]] = {}
        self.edges = self._find_edges()
        if self._hidden and config.likelihood == "binned":
            self._hidden = widened(self._hidden, self.edges)
        #: Which rows of which trees gave the observed events.
        self.rows: dict[tuple[Path, str], Any] = {}

    def read(self) -> ChannelInputs:
        result = ChannelInputs(self.edges, hidden=self._hidden)
        if self._channel.data and not self._closed:
            result.observed = self._observed(f"{self._at}data", self._channel.data)
        for at, part in self._parts:
            key = f"{at}.source"
            if isinstance(part, Kde):
                if part.source.is_binned:
                    raise InputError(f"{key}: a KDE needs a tree of events; use 'shape: histogram' for bins.")
                result.samples[key] = events = self._events(key, part.source)
                if len(events.values) < 2 or np.ptp(events.values) == 0:
                    raise InputError(f"{key}: a KDE needs at least two different values in the window.")
            elif isinstance(part, Histogram):
                result.histograms[key] = self._expected(key, part.source, self._own_edges(key, part), True)
            elif isinstance(part, Template):
                result.histograms |= self._templates(at, part)
        return result

    def _templates(self, at: str, part: Template) -> dict[str, Binned]:
        nominal = self._expected(f"{at}.source", part.source, self.edges, is_shape=bool(part.yield_))
        found = {f"{at}.source": nominal}
        for name, variation in part.variations.items():
            if not nominal.counts.any():
                raise InputError(f"{at}: an empty template cannot have variations.")
            for side, source in (("up", variation.up), ("down", variation.down)):
                if source.counts is None:
                    own = source.model_dump(exclude_unset=True)
                    shared = part.source.model_dump(exclude_defaults=True, exclude={"counts"})
                    try:
                        source = Source.model_validate(shared | own)
                    except ValueError:
                        source = Source.model_validate({"file": part.source.file} | own)
                key = f"{at}.variations.{name}.{side}"
                found[key] = self._expected(key, source, self.edges)
                if not found[key].counts.any():
                    raise InputError(
                        f"{key} has no entries in the window {self.edges[0]:g} to {self.edges[-1]:g}."
                    )
        if errors := part.bin_errors:
            if errors.sigma is None and nominal.variances is None:
                raise InputError(f"{at}.bin_errors needs 'sigma', as counts have no errors of their own.")
            if errors.sigma is not None and len(errors.sigma) != len(nominal.counts):
                raise InputError(f"{at}.bin_errors.sigma needs {len(nominal.counts)} numbers, one a bin.")
        return found

    def _find_edges(self) -> Floats:
        window, bins = self.observable.range, self.observable.bins
        if isinstance(bins, list):
            return np.array(bins)
        if window and bins:
            return np.linspace(*window, bins + 1)
        # In a hidden channel the observed histogram stays closed, so the templates give the bins.
        data = self._channel.data
        sources = [(f"{at}.source", part.source) for at, part in self._parts if isinstance(part, Template)]
        if data and (data.counts is not None or not self._closed):
            sources.insert(0, (f"{self._at}data", data))
        for key, source in sources:
            if source.histogram is not None:
                edges = self._within(key, source, window)
                return np.linspace(edges[0], edges[-1], bins + 1) if bins else edges
        shapeless = all(part.shape in ("template", "uniform") for _, part in self._parts)  # type: ignore[attr-defined]
        for _, source in sources:
            if source.counts is not None and (window or shapeless):
                size = bins or len(source.counts)
                return np.linspace(*(window or (0.0, float(size))), size + 1)
        if window is None:
            raise InputError(f"{self._at}observable needs a 'range': [low, high].")
        if self._config.likelihood == "binned":
            raise InputError(f"{self._at}observable needs 'bins' for a binned likelihood.")
        return np.linspace(*window, PLOT_BINS + 1)

    def _within(self, key: str, source: Source, window: tuple[float, float] | None) -> Floats:
        """A stored histogram's edges in the window."""
        stored = self._histogram(key, source)[0]
        if window is None:
            return stored.edges
        first, last = stored.positions(window, f"'{source.histogram}' ({key})")
        return np.r_[window[0], stored.edges[first + 1 : last], window[1]]

    def _own_edges(self, key: str, part: Histogram) -> Floats:
        low, high = self.edges[[0, -1]]
        if isinstance(part.bins, list):
            if (part.bins[0], part.bins[-1]) != (low, high):
                raise InputError(f"{key}: the bins must span the window, {low:g} to {high:g}.")
            return np.array(part.bins)
        if size := part.bins or len(part.source.counts or ()):
            return np.linspace(low, high, size + 1)
        return self._within(key, part.source, (low, high)) if part.source.histogram else self.edges

    def _paths(self, key: str, source: Source) -> list[Path]:
        if source.file is None:
            raise InputError(f"{key} needs a 'file' or 'counts'.")
        return find(source.file, self._config.folder)

    def _histogram(self, key: str, source: Source) -> tuple[Binned, float]:
        if key not in self._stored:
            paths = self._paths(key, source)
            self._stored[key] = read_histogram(paths, source.histogram or "", source.unit_factor)
            _record(self._inputs, paths)
        return self._stored[key]

    def _events(self, key: str, source: Source) -> Events:
        paths, window = self._paths(key, source), (float(self.edges[0]), float(self.edges[-1]))
        blind = source is self._channel.data and (self._hidden or bool(self._config.blind))
        events = read_events(paths, source, self.observable.name, window, blind)
        _record(self._inputs, paths)
        if source is self._channel.data:
            self.rows = events.rows
        self._inputs.provenance["events"][key] = events.tally
        self._inputs.warnings += [f"{key}: {note}" for note in events.notes]
        return events

    def _binned(self, key: str, source: Source, edges: Floats) -> Binned:
        if source.counts is not None:
            if len(source.counts) != len(edges) - 1:
                raise InputError(f"{key} has {len(source.counts)} counts for {len(edges) - 1} bins.")
            return Binned(edges, np.array(source.counts, dtype=float))
        if source.histogram is None:
            events = self._events(key, source)
            return filled(events.values, events.weights, edges)
        stored, flow = self._histogram(key, source)
        result = stored.rebinned(edges, f"'{source.histogram}' ({key})")
        if source is self._channel.data and self._config.blind:
            return result
        read, selected = float(stored.counts.sum()) + flow, float(result.counts.sum())
        tally = {"read": read, "cut": 0, "nan": 0, "out_of_range": read - selected, "selected": selected}
        self._inputs.provenance["events"][key] = tally
        if read and not selected:
            self._inputs.warnings.append(f"{key}: No event is in the window, but {read:g} lie outside it.")
        return result

    def _observed(self, key: str, source: Source) -> Floats:
        if self._config.likelihood == "unbinned":
            return self._events(key, source).values
        result = self._binned(key, source, self.edges)
        if self._hidden:
            result = replace(result, counts=without(result.counts, self._hidden, self.edges))
        counts = np.round(result.counts)
        if np.any(counts < 0) or not np.allclose(result.counts, counts, rtol=0, atol=1e-4):
            raise InputError(
                f"{key}: the histogram '{source.histogram}' holds weighted or scaled entries. Toys are whole "
                "Poisson counts, so observed data must be too."
            )
        # A bin that was set by hand has no error at all.
        variances = counts if result.variances is None else result.variances
        if self._hidden:
            variances = without(variances, self._hidden, self.edges)
        if not np.allclose(variances[variances > 0], counts[variances > 0], rtol=1e-3, atol=1e-4):
            self._inputs.warnings.append(
                f"{key}: the errors of '{source.histogram}' are not √n. Its contents are taken as unweighted "
                "counts; if they are weighted or scaled, the result is wrong."
            )
        return counts

    def _expected(self, key: str, source: Source, edges: Floats, is_shape: bool = False) -> Binned:
        """`is_shape` if it is scaled to a yield."""
        result = self._binned(key, source, edges)
        if self._config.likelihood == "unbinned" and np.any(result.counts < 0):
            i = int(np.argmin(result.counts))
            raise InputError(
                f"{key}: bin {i + 1} ({edges[i]:g} to {edges[i + 1]:g}) has the negative content "
                f"{result.counts[i]:g}, which a density cannot have. Use wider bins, or a binned likelihood."
            )
        if is_shape and not result.counts.any():
            raise InputError(f"{key} has no entries in the window {edges[0]:g} to {edges[-1]:g}.")
        if is_shape and not result.has_area:
            raise InputError(
                f"{key} adds up to {result.counts.sum():.3g}, so it cannot be scaled to a yield."
            )
        return result
