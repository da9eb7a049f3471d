"""Finds the histograms that a datacard's `shapes` lines point to."""

from __future__ import annotations

import contextlib
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ....arrays import Floats
from ....errors import InputError
from ..builder import MAX_BINS
from ..sources import once_per_file
from .card import Card, Line

DATA = "data_obs"


class Histogram(NamedTuple):
    """Without underflow and overflow, which Combine leaves out."""

    values: Floats
    errors: Floats
    edges: Floats


@once_per_file
def _read_so_far(path: Path) -> dict[str, Histogram | None]:
    """A file's histograms, which all masses share."""
    return {}


class Shapes(contextlib.ExitStack):
    """The histograms of one card at one mass. Leaving the context closes their files."""

    def __init__(self, card: Card, mass: float | None) -> None:
        super().__init__()
        self.used_mass = False
        self._mass, self._folder = mass, card.path.parent
        self._lines: dict[tuple[str, str], Line] = {}
        self._files: dict[Path, Any] = {}
        for line in card.header["shapes"]:
            words = line.words
            if len(words) not in (5, 6) and words[3:] != ["FAKE"]:
                raise line.refuse("write: shapes PROCESS CHANNEL FILE HISTOGRAM [HISTOGRAM_WITH_SYSTEMATIC]")
            if any(":" in word for word in words[4:]):
                raise line.refuse(
                    f"its shapes are in a RooWorkspace or a tree ({words[4]}), which only ROOT can read. "
                    "Save them as TH1 histograms and point the card to those, or write the model as a config"
                )
            if self._lines.setdefault((words[2], words[1]), line) is not line:
                raise line.refuse(f"'{words[1]}' in '{words[2]}' already has a shapes line")

    def line(self, channel: str, process: str) -> Line | None:
        """The line that gives a process its histograms; None where it is a plain count."""
        if not self._lines:
            return None
        for key in ((channel, process), (channel, "*"), ("*", process), ("*", "*")):
            if line := self._lines.get(key):
                return None if line.words[3:] == ["FAKE"] else line
        raise next(iter(self._lines.values())).refuse(f"no shapes line covers '{process}' in '{channel}'")

    def find(self, channel: str, process: str, variation: str = "") -> Histogram | None:
        line = self.line(channel, process)
        if line is None or (variation and len(line.words) < 6):
            return None
        path, name = self._address(line, channel, process, variation)
        known = _read_so_far(path)
        if name not in known:
            known[name] = self._read(line, path, name)
        return known[name]

    def get(self, channel: str, process: str, variation: str = "") -> Histogram:
        if found := self.find(channel, process, variation):
            return found
        line = self.line(channel, process)
        assert line is not None
        if variation and len(line.words) < 6:
            raise line.refuse(f"it has no pattern with $SYSTEMATIC, which '{variation}' of '{process}' needs")
        path, name = self._address(line, channel, process, variation)
        raise line.refuse(f"{path} has no histogram '{name}'")

    def _address(self, line: Line, channel: str, process: str, variation: str) -> tuple[Path, str]:
        def value(keyword: re.Match[str]) -> str:
            if keyword[1] is None:
                raise line.refuse(f"the keyword {keyword[0]} is not supported; write its value in the card")
            if keyword[1] != "MASS":
                return {"CHANNEL": channel, "PROCESS": process, "SYSTEMATIC": variation}[keyword[1]]
            if self._mass is None:
                raise line.refuse("it uses $MASS. Give the mass with --mass")
            self.used_mass = True
            return str(self._mass if self._mass % 1 else int(self._mass))

        patterns = line.words[3], line.words[5 if variation else 4]
        file, name = (re.sub(r"\$(?:(CHANNEL|PROCESS|SYSTEMATIC|MASS)|\w*)", value, p) for p in patterns)
        for path in (self._folder / file, Path(file)):
            with contextlib.suppress(OSError):
                if path.is_file():
                    return path, name
        raise line.refuse(f"the file {self._folder / file} does not exist")

    def _read(self, line: Line, path: Path, name: str) -> Histogram | None:
        import uproot

        try:
            if path not in self._files:
                # An open file, because uproot reads a colon in a name as the start of an object's path.
                stream = self.enter_context(path.open("rb"))
                self._files[path] = self.enter_context(uproot.open(stream, object_cache=None))
            folder, _, leaf = name.rpartition("/")
            key = (self._files[path][folder] if folder else self._files[path]).key(leaf)
            if not re.fullmatch("TH1[CSILFD]", key.fClassName):
                raise line.refuse(
                    f"'{name}' in {path} is a {key.fClassName}; only TH1 histograms can be read"
                )
            # A bin takes 24 bytes at most: its content, its variance and an edge.
            if key.fObjlen > 100 * MAX_BINS + 2**20:
                raise line.refuse(f"'{name}' in {path} has more bins than the limit of {MAX_BINS:,}")
            found = key.get()
            values, variances = found.values().astype(float), found.variances().astype(float)
            if not np.isfinite([values, variances]).all():
                raise line.refuse(f"'{name}' in {path} has a bin that is not a finite number")
            return Histogram(values, np.sqrt(np.abs(variances)), found.axis().edges())
        except uproot.KeyInFileError:
            return None
        except InputError:
            raise
        except Exception as error:  # uproot has no one class of error for a damaged file
            reason = str(error).strip().split("\n")[0][:120] or type(error).__name__
            raise line.refuse(f"cannot read '{name}' from the ROOT file {path} ({reason})") from None
