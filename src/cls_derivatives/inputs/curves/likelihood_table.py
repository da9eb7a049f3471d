"""Finds a tabulated likelihood among a file's tables."""

from __future__ import annotations

from ...arrays import Floats
from ...errors import InputError
from .files import names_of, select
from .names import role_of, scan_kind
from .scan import numbers, parameter_column, require_signal_axis
from .table import Table


def holds_likelihood(tables: list[Table]) -> bool:
    """Whether the format or a column's name says so, and no column is a confidence level."""
    names = [column.name for table in tables for column in table.columns]
    return any(table.holds for table in tables) or (
        any(map(scan_kind, names)) and not any(map(role_of, names))
    )


def find_likelihood(
    tables: list[Table], source: str, name: str | None, holds: str | None
) -> tuple[Floats, Floats, str]:
    """s, the values, and whether they are the likelihood, chi2 or nll."""
    if name is None and len(tables) > 1:
        raise InputError(
            f"{source} has several tables: {', '.join(names_of(tables)[:20])}. Choose one as {source}::NAME."
        )
    table = tables[0] if name is None else select(tables, name, source)
    named = [(column, kind) for column in table.columns if (kind := scan_kind(column.name))]
    named = [(column, kind) for column, kind in named if "err" not in column.name.lower()]
    # Our own tables have a second χ² beside the one that a result enters with.
    for main, beside in (("chi2", "chi2_profile"), ("chi2_delta", "chi2_delta")):
        if {main, beside} <= {column.name for column, _ in named}:
            named = [(column, kind) for column, kind in named if column.name == main]
    if holds and len(table.columns) == 2:
        column, said = named[0] if len(named) == 1 else (table.columns[1], holds)
        if said != holds:
            raise InputError(
                f"{source} calls its column '{column.name}', which is the {said}, not the {holds}. "
                "Give it without a prefix, or rename the column."
            )
    elif found := [(column, kind) for column, kind in named if holds in (None, kind)]:
        if len({kind for _, kind in found}) < len(found):
            raise InputError(f"{source} has several likelihood columns ({table.listing}); keep one.")
        column, holds = found[0]
    else:
        raise InputError(
            f"{source} has no column named {holds or 'likelihood, chi2 or nll'}; it has {table.listing}."
        )
    if table.holds not in (None, holds):
        raise InputError(f"{source} holds the {table.holds}, not the {holds}; give it without a prefix.")
    others = [
        other
        for other in table.columns
        if other is column or (scan_kind(other.name) and len(table.columns) > 2)
    ]
    axis = parameter_column(table, others, source)
    require_signal_axis(table.poi or axis.name, source, "rename it")
    s = numbers(axis, source)
    return s, numbers(column, source, len(s)), holds
