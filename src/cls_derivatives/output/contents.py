"""What a result's folder holds, and the one writer of such folders."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from .files import FORMAT, publish
from .report import report
from .summary import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

REPORT = "report.html"


class Plot(NamedTuple):
    #: Of its files, without .png and .pdf.
    name: str
    caption: str
    draw: Callable[[], Figure]


@dataclass(frozen=True)
class Contents:
    """Each kind of result describes itself in this form.

    Files and plots are given as functions, so that the summary can be shown before they are made.
    Matplotlib takes a second to import, so `plots` imports it only when called.
    """

    #: The name of the JSON file that holds `document`, which must have a list of `warnings`.
    index: str
    document: dict[str, Any]
    title: str
    summary: Table
    files: Callable[[], dict[str, bytes]]
    plots: Callable[[], Iterable[Plot]]
    #: Whether report.html is made from the document, which then needs the keys of result.json.
    has_report: bool = False
    #: Given the folder, the results that go into folders of their own within it. They get no plots.
    parts: Callable[[Path], Iterable[tuple[str, Contents]]] = lambda folder: ()

    def write(self, folder: Path, *, plots: bool = True) -> None:
        for name, part in self.parts(folder):
            part.write(folder / name, plots=False)
        files, drawn = self.files(), list(self.plots()) if plots else []
        if drawn:
            from .style import render

            files |= render({plot.name: plot.draw for plot in drawn})
        if self.has_report:
            pictures = {plot.name: (plot.caption, files[f"{plot.name}.png"]) for plot in drawn}
            files[REPORT] = report(self.document, self.summary, pictures)
        publish(folder, self.index, {"format": FORMAT} | self.document, files)
