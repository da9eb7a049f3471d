"""CSV, TSV and whitespace text, with whatever stands above and below the numbers."""

from __future__ import annotations

import csv
import math
import re
import shlex
from array import array
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from ...errors import InputError
from .names import role_of
from .table import MAX_COLUMNS, MAX_ROWS, Column, Table, number

_DELIMITERS = ("\t", ";", ",", "|", " ")
_COMMENTS = ("#", "//", "!", "%")
_CELL_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_MAX_LINE = 100_000
_MAX_BLOCKS = 1000


@dataclass
class _Block:
    """One run of rows, with the lines above it."""

    above: list[str]
    width: int
    values: array[float] = field(default_factory=lambda: array("d"))
    faults: dict[int, str] = field(default_factory=dict)


def read_delimited(text: str, source: str) -> list[Table]:
    """A table for each block of numbers."""
    if text.count("\n") > MAX_ROWS:
        raise InputError(f"{source} has more lines than the limit of {MAX_ROWS:,}.")
    lines = text.split("\n")
    if max(map(len, lines)) > _MAX_LINE:
        raise InputError(f"{source} has a line longer than the limit of {_MAX_LINE:,} characters.")
    sample = [line for line in lines[:300] + lines[300 :: len(lines) // 100 + 1] if _has_content(line)]
    delimiter = max(_DELIMITERS, key=lambda delimiter: _score(sample, delimiter))
    rows = [cells for line in sample if _is_data(cells := _split(line, delimiter), delimiter)]
    if not rows:
        raise InputError(f"{source} has no rows of two or more numbers, and is in no other known format.")
    if max(map(len, rows)) > MAX_COLUMNS:
        raise InputError(f"{source} has more columns than the limit of {MAX_COLUMNS}.")
    reader = _Reader(source, delimiter, Counter(map(len, rows)).most_common(1)[0][0], "#:" in text[:5000])
    reader.read(lines)
    return [_table(block, delimiter, i + 1) for i, block in enumerate(reader.blocks)]


def _has_content(line: str) -> bool:
    stripped = line.strip(" \t;,\"'\xa0\ufeff")
    return bool(stripped) and not (stripped.startswith(_COMMENTS) and not _CELL_ERROR.match(stripped))


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return line.replace('"', " ").split()
    if delimiter == "|":
        line = line.strip().strip("|")
    if '"' not in line:
        return line.split(delimiter)
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))


def _count_numbers(cells: list[str]) -> int:
    values = (number(cell.replace(",", ".")) for cell in cells)
    return sum(value is not None and not math.isnan(value) for value in values)


def _is_data(cells: list[str], delimiter: str) -> bool:
    count = _count_numbers(cells)
    return count >= 2 and (delimiter != " " or 2 * count > len(cells) - 1)


def _score(lines: list[str], delimiter: str) -> float:
    rows = ([cell for cell in _split(line, delimiter) if cell.strip()][:MAX_COLUMNS] for line in lines)
    # Whatever tabs split, spaces split too, but they lose the empty cells.
    weight = 0.85 if delimiter == " " else 1.0
    return sum(weight * count / len(cells) for cells in rows if (count := _count_numbers(cells)) >= 2)


class _Reader:
    def __init__(self, source: str, delimiter: str, width: int, hepdata: bool) -> None:
        self.blocks: list[_Block] = []
        self._source, self._delimiter, self._width, self._hepdata = source, delimiter, width, hepdata
        self._above: list[str] = []
        self._interrupted = 0
        #: The first cell with a decimal comma, and the first with a point.
        self._marks: dict[str, str] = {}

    def read(self, lines: list[str]) -> None:
        block = None
        for index, line in enumerate(lines, 1):
            cells = _split(line, self._delimiter)
            if block is not None and not self._interrupted and len(cells) == block.width:
                try:
                    block.values.extend([float(cell) for cell in cells])
                except ValueError:
                    pass
                else:
                    if "." not in self._marks and "." in line:
                        self._mark(".", line, index)
                    continue
            block = self._take(line, cells, index, block)

    def _take(self, line: str, cells: list[str], index: int, block: _Block | None) -> _Block | None:
        if not _has_content(line):
            if line.strip(" \t;,"):
                self._above.append(line)
            return block
        within = block is not None and not self._interrupted
        if within:
            is_data = _count_numbers(cells[:2]) > 0 or _is_data(cells, self._delimiter)
            is_data &= len(cells) == self._width or _count_numbers(cells[:1]) > 0 or self._delimiter != " "
        else:
            fits = len(cells) == self._width or self._hepdata or _count_numbers(cells) == len(cells)
            lone = len(cells) == self._width and _count_numbers(cells[:1]) == 1
            lone &= all(number(cell.replace(",", ".")) is not None for cell in cells)
            is_data = lone or (fits and _is_data(cells, self._delimiter))
            is_data |= len(cells) == self._width > 1 and _count_numbers(cells[:1]) == 1 and bool(self._above)
            # Under the header, a row with one bad cell is still a row.
            if block is None and len(cells) == self._width == _count_numbers(cells) + 1:
                names = _header(self._above[-1:], self._delimiter, self._width)
                is_data |= any(map(role_of, names))
        if not is_data:
            self._above.append(line)
            self._interrupted = self._interrupted or index
            return block
        if block is None or (not within and self._above[-1:] != block.above[-1:]):
            block = self._begin(cells, block)
        self._above, self._interrupted = [], 0
        self._add(block, cells, index)
        return block

    def _begin(self, cells: list[str], previous: _Block | None) -> _Block:
        if len(self.blocks) >= _MAX_BLOCKS:
            raise InputError(f"{self._source} has more tables than the limit of {_MAX_BLOCKS}.")
        width = len(cells) if self._hepdata or previous else max(len(cells), self._width)
        if previous is not None and not _header(self._above, self._delimiter, width):
            text = next(line for line in self._above if _has_content(line))
            raise InputError(
                f"{self._source}, line {self._interrupted}: {text[:60]!r} is not a row of numbers."
            )
        self.blocks.append(_Block(self._above, width))
        return self.blocks[-1]

    def _add(self, block: _Block, cells: list[str], index: int) -> None:
        comment = [i for i, cell in enumerate(cells) if re.match(r"\s*#(?![A-Z/0]+[!?]|N/A)", cell)]
        cells = [cell.split(" #")[0] for cell in cells[: comment[0] if comment else None]]
        too_few = self._delimiter == " " and len(cells) < block.width
        if too_few or any(cell.strip() for cell in cells[block.width :]):
            raise InputError(
                f"{self._source}, line {index}: {len(cells)} cells, where the other rows have {block.width}."
            )
        for column, cell in enumerate((cells + [""] * block.width)[: block.width]):
            value = number(cell.replace(",", "."))
            if value is None:
                block.faults.setdefault(column, f"line {index} has {cell.strip()[:40]!r}, not a number")
            else:
                for mark in ",.":
                    if mark in cell and mark not in self._marks:
                        self._mark(mark, cell, index)
            block.values.append(math.nan if value is None else value)

    def _mark(self, mark: str, cell: str, index: int) -> None:
        self._marks[mark] = f"{cell.strip()[:40]!r} in line {index}"
        if len(self._marks) == 2:
            raise InputError(
                f"{self._source} has both commas and points in its numbers ({self._marks[',']}, "
                f"{self._marks['.']}). Save it with one decimal mark and no thousands separator."
            )


def _names(line: str, delimiter: str) -> list[str]:
    line = line.strip(" \ufeff").lstrip("#/!% ")
    if delimiter != " ":
        return [cell.strip().strip("'") for cell in _split(line, delimiter)]
    if '"' in line and line.count('"') % 2 == 0:
        return [name.strip('"') for name in shlex.split(line.replace("'", ""), posix=False)]
    # A unit in brackets belongs to the name before it.
    return re.findall(r"\S+(?:\s+[\[(][^\])]*[\])])?", line)


def _header(above: list[str], delimiter: str, width: int) -> list[str]:
    """The nearest line above the numbers that has a name for each column."""
    found = []
    for line in reversed([line for line in above[-50:] if not line.lstrip('"').startswith("#:")]):
        options = [_names(line, d) for d in (delimiter, "\t", ",", " ")]
        options.append(re.split(r"\s{2,}", line.strip("# ")))
        if delimiter != " " and _has_content(line) and delimiter in line:
            options = options[:1]
        for names in options:
            while len(names) > width and not names[-1]:
                names.pop()
            named = sum(bool(re.search(r"[^\W\d]", name)) for name in names)
            # Rows may lack their last cells, and the header its last names.
            ragged = delimiter != " " and delimiter in line and _has_content(line) and named >= 2
            if (len(names) == width and named >= min(2, width - 1)) or ragged:
                found.append((names + [""] * width)[:width])
                break
    # A row of units, or a remark, may stand between the names and the numbers.
    named_cl = [names for names in found if any(re.search(r"cl\W*_?\W*[sb]", n.lower()) for n in names)]
    return (named_cl or found or [[]])[0]


def _table(block: _Block, delimiter: str, position: int) -> Table:
    values = np.frombuffer(block.values).reshape(-1, block.width)
    names = _header(block.above, delimiter, block.width) or [""] * block.width
    columns = [Column(name, values[:, i], fault=block.faults.get(i)) for i, name in enumerate(names)]
    remarks = [line.strip('"')[2:].strip() for line in block.above if line.lstrip('"').startswith("#:")]
    if not remarks:
        unread = [line for line in block.above if _has_content(line)] if not any(names) else []
        if unread and re.search(r"(?i)cl\W*_?\W*(s\W*b|b)|exp", unread[-1]):
            for column in columns:
                column.name = "?"
        return Table(columns, str(position))
    # HEPData writes a block for each dependent variable, with its qualifiers above and its errors after it.
    # A spreadsheet pads every line with empty cells.
    remarks = [line.rstrip(delimiter + " ") for line in remarks]
    qualifiers = [_split(line, delimiter)[-1] for line in remarks if not re.match(r"[\w ]+:", line)]
    errors = [i for i, name in enumerate(names) if re.search(r" [+-]$", name)]
    filled = max(i for i, column in enumerate(columns) if i == 0 or np.isfinite(column.values).any())
    dependent = columns[errors[0] - 1 if errors else filled]
    dependent.name = " ".join([dependent.name, *(f"({text})" for text in qualifiers)])
    if errors:
        sizes = np.nan_to_num(values[:, errors]) ** 2
        for i, index in enumerate(errors):
            if "%" in names[index]:
                sizes[:, i] *= (dependent.values / 100) ** 2
        # A side that is missing is taken to be as large as the other.
        up = np.array([names[i].endswith("+") for i in errors])
        sides = [side * np.isfinite(values[:, errors]) for side in (up, ~up)]
        known = np.sum([side.any(axis=1) for side in sides], axis=0)
        dependent.error = np.sqrt(sizes.sum(axis=1) / np.maximum(known, 1))
    title = next((line[5:].strip() for line in remarks if line.startswith("name:")), "")
    kept = [c for i, c in enumerate(columns) if i not in errors and (i <= filled or c is dependent)]
    return Table(kept, title, details={"format": "HEPData"})


def join_hepdata_blocks(tables: list[Table]) -> list[Table]:
    """Puts the dependent variables of one HEPData table side by side again."""
    joined: list[Table] = []
    for table in tables:
        last = joined[-1] if joined else None
        same = last is not None and table.details.get("format") == "HEPData" and not table.name
        if same and last and np.array_equal(last.columns[0].values, table.columns[0].values, equal_nan=True):
            last.columns.append(table.columns[-1])
        else:
            joined.append(table)
    return joined
