"""A coverage study as files and as a table."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path

from ..results.coverage import Coverage
from .document import stamped
from .encoding import as_csv
from .files import FORMAT, publish
from .labels import plain_label
from .summary import Table


def save_coverage(study: Coverage, folder: str | Path, *, plots: bool = True) -> None:
    """Writes coverage.json, coverage.csv and the plot."""
    columns = {"s": study.s}
    for method, share in study.coverage.items():
        columns |= {method: share, f"{method}_error": study.error[method]}
    files = {"coverage.csv": as_csv(columns)}
    if plots:
        from .plots import coverage_plots

        files |= coverage_plots(study)
    document = {"format": FORMAT} | asdict(study) | {"provenance": stamped(study.provenance, toys=True)}
    publish(Path(folder), "coverage.json", document, files)


def coverage_table(study: Coverage) -> Table:
    rows = [
        [f"True {plain_label(study.poi)}", *(study.labels.get(method, method) for method in study.coverage)]
    ]
    for i, s in enumerate(study.s):
        shares = [
            f"{share[i]:.2%} ± {study.error[method][i]:.2%}" for method, share in study.coverage.items()
        ]
        rows.append([f"{s:.4g}", *shares])
    return rows
