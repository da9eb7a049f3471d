"""How every command ends: files in a folder, a table on stdout, warnings on stderr."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from ...results.analysis import Analysis
    from ...results.coverage import Coverage
    from ...results.result import Result

Out = Annotated[Path, typer.Option("--out", metavar="FOLDER", help="Where the tables, plots and report go.")]


def finish(analysis: Analysis | Result, out: Path, *, plots: bool = True) -> None:
    from ...output.document import as_analysis, describe
    from ...output.folder import write
    from ...output.labels import plain_label
    from ...output.summary import as_text, results_table

    analysis = as_analysis(analysis)
    document = describe(analysis)
    # The numbers come first, so that a full disk does not lose them.
    _show(plain_label(analysis.title), as_text(results_table(document)), document["warnings"])
    write(analysis, document, out, plots=plots)
    print(f"Written to {out}; open {out / 'report.html'}", file=sys.stderr)


def finish_coverage(study: Coverage, out: Path, *, plots: bool = True) -> None:
    from ...output.coverage import coverage_table, save_coverage
    from ...output.summary import as_text

    title = f"Coverage of {study.cl * 100:g}% upper limits, {study.experiments:,} experiments at each value"
    _show(title, as_text(coverage_table(study)), study.warnings)
    save_coverage(study, out, plots=plots)
    print(f"Written to {out}", file=sys.stderr)


def _show(title: str, table: str, warnings: Iterable[str]) -> None:
    text = f"{title}\n\n{table}" if title else table
    # Batch nodes often have an ASCII locale.
    encoding = sys.stdout.encoding or "utf-8"
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        spelt = text.translate(
            str.maketrans({"±": "+-", "σ": " sigma", "δ": "delta", "φ": "phi", "χ": "chi", "²": "2"})
        )
        text = spelt.encode(encoding, "replace").decode(encoding)
    print(text, flush=True)
    for warning in dict.fromkeys(warnings):
        print(f"Warning: {warning}", file=sys.stderr)
