"""A coverage study as files and as a table."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict

from ..results.coverage import Coverage
from .contents import Contents, Plot
from .document import stamped
from .encoding import as_csv
from .labels import plain_label
from .summary import Table


def coverage_contents(study: Coverage) -> Contents:
    columns = {"s": study.s}
    for method, share in study.coverage.items():
        columns |= {method: share, f"{method}_error": study.error[method]}

    def plots() -> Iterator[Plot]:
        from .plots import coverage_plots

        return coverage_plots(study)

    return Contents(
        "coverage.json",
        asdict(study) | {"provenance": stamped(study.provenance, toys=True)},
        f"Coverage of {study.cl * 100:g}% upper limits, {study.experiments:,} experiments at each value",
        _summary(study),
        lambda: {"coverage.csv": as_csv(columns)},
        plots,
    )


def _summary(study: Coverage) -> Table:
    rows = [
        [f"True {plain_label(study.poi)}", *(study.labels.get(method, method) for method in study.coverage)]
    ]
    for i, s in enumerate(study.s):
        shares = [
            f"{share[i]:.2%} ± {study.error[method][i]:.2%}" for method, share in study.coverage.items()
        ]
        rows.append([f"{s:.4g}", *shares])
    return rows
