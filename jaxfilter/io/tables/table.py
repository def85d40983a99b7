"""Separate a table's header row and index column from its data."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxfilter.errors import join_names
from jaxfilter.io.tables.columns import column_index
from jaxfilter.io.tables.sheet import Row, Sheet, is_name, is_quoted

_WHOLE = re.compile("[-+]?[0-9]+")
_WITH_COMMA = re.compile(r"[-+]?[0-9][0-9.,]*,[0-9]+(\.[0-9]+)?([eE][-+]?[0-9]+)?")
_AUTOMATIC_NAME = re.compile(r"(V|X|Var|Col|Column|C|Unnamed:)?[ _]?([0-9]+)", re.IGNORECASE)


class Table(NamedTuple):
    """A `Sheet` divided into column names, row names and rows of data."""

    sheet: Sheet
    rows: list[Row]
    columns: list[int]  # those that hold data
    names: list[str] | None  # of those columns
    row_names: list[str] | None

    @property
    def is_matrix(self) -> bool:
        """Whether the columns are unnamed or only numbered, as programs write those of a matrix."""
        matches = [_AUTOMATIC_NAME.fullmatch(name) for name in self.names or []]
        numbers = [match[2] for match in matches if match]
        return all(matches) and is_numbering(numbers)

    def values(self, column: str | int | None = None) -> np.ndarray:
        """Return one column, by name or number, or all columns, as an array with two axes."""
        if column is None or column == "all":
            return np.array(self.sheet.numbers(self.rows, self.columns))
        return np.array(self.sheet.numbers(self.rows, [self.file_column(column)]))

    def file_column(self, column: str | int) -> int:
        """Return the index in the file of the data column with this name or number."""
        names = self.names or [str(i) for i in range(len(self.columns))]
        is_number = isinstance(column, int) and 0 <= column < len(names)
        return self.columns[int(column) if is_number else column_index(self.sheet, names, column)]

    def without(self, dropped: Sequence[int]) -> "Table":
        """Return the table without the columns that have these indices in the file."""
        kept = [i for i, column in enumerate(self.columns) if column not in dropped]
        names = self.names and [self.names[i] for i in kept]
        return self._replace(columns=[self.columns[i] for i in kept], names=names)

    def select(self, column: str | int | None) -> np.ndarray:
        """Return `values(column)`, but require a choice among several named columns.

        An empty last column is ignored.
        """
        empty = [i for i in self.columns if not any(row.cells[i] for row in self.rows)]
        ends_empty = len(self.columns) > 1 and self.columns[-1] in empty
        if column in (None, "all") and self.names and ends_empty:
            return self.without(empty[-1:]).select(column)
        if column is None and len(self.columns) > 1 and not self.is_matrix:
            raise self.sheet.fail(
                "it has several named columns. Choose one with column= "
                f"({join_names(self.names or [])}), "
                "or take them as a matrix with column='all'."
            )
        return self.values(column)


def is_numbering(cells: Sequence[str]) -> bool:
    """Return whether the entries are 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(all(cell == str(i) for i, cell in enumerate(cells, first)) for first in (0, 1))


def as_table(sheet: Sheet, header: bool | None, index: bool | None) -> Table:
    """Divide a sheet into names and data. `header` and `index` are inferred if they are None."""
    rows = sheet.rows
    while len(rows) > 2 and _is_wide_title(rows[0].cells, rows[1].cells):
        rows = rows[1:]
    top, width = rows[0], len(rows[-1].cells)
    if len(rows) > 1 and len(top.cells) == width - 1 > 0 and all(map(is_name, top.cells)):
        top = Row(top.line, ["", *top.cells])
    sheet._replace(rows=[top, *rows[1:]]).require_rectangle()
    has_header = _has_header(sheet, top, rows[1:]) if header is None else header
    body = rows[1:] if has_header else rows
    if not body:
        raise sheet.fail("it has no numbers under its header.")
    has_index = index
    if has_index is None:
        has_index = width > 1 and _has_index(sheet, top.cells if has_header else None, body)
    columns = list(range(has_index, width))
    if not columns:
        raise sheet.fail("it has no column beside its index.")
    names = top.cells[has_index:] if has_header else None
    return Table(sheet, body, columns, names, [row.cells[0] for row in body] if has_index else None)


def _is_wide_title(top: list[str], below: list[str]) -> bool:
    """Return whether `top` is a title above the header `below`.

    A gap under a name is a missing value, which shows that `top` is itself the header.
    """
    has_gap = any(name and not cell for name, cell in zip(top[1:], below[1:], strict=False))
    return not has_gap and all(is_name(cell) or not cell for cell in top + below)


def _all_decimals(cells: Sequence[str]) -> bool:
    """Return whether no entry is written as a whole number."""
    return not any(map(_WHOLE.fullmatch, cells))


def _has_header(sheet: Sheet, top: Row, body: list[Row]) -> bool:
    """Infer whether the first row holds names. Raise an error if that is ambiguous."""
    first, *rest = top.cells
    # Programs that quote text and not numbers show so that a heading such as "2" is text.
    is_text = all(is_quoted(cell) and not _WITH_COMMA.fullmatch(cell) for cell in top.cells)
    if is_text and body and not any(is_quoted(row.cells[-1]) for row in body):
        return True
    if any(map(is_name, rest or [first])):
        # One word among numbers is a mistake in the data, to be reported as such.
        return 2 * sum(map(is_name, rest or [first])) >= sum(map(bool, rest))
    if not body:
        return False
    if rest and (not first or is_name(first)):
        labels = [row.cells[0] for row in body]
        is_corner = not first or not any(map(is_name, labels))
        return (is_numbering(rest) and is_corner) or sorted(rest) == sorted(labels)
    if top.cells != [str(i) for i in range(len(top.cells))]:
        return False
    others = [cell for row in body for cell in row.cells]
    if len(rest) > 1 and _all_decimals(others):
        return True
    if len(rest) < 2 and not _all_decimals(others):
        return False
    raise sheet.fail(
        f"{join_names(top.cells, 4)} may be data, or the column numbers that pandas writes. "
        "Say which, with header=False or header=True.",
        top,
    )


def _has_index(sheet: Sheet, header: list[str] | None, body: list[Row]) -> bool:
    """Infer whether the first column holds row names. Raise an error if that is ambiguous."""
    labels = [row.cells[0] for row in body]
    if all(map(is_name, labels)):
        return True
    if header is not None:
        numbered = is_numbering(header[1:]) and is_name(header[0]) and len(header) > 2
        return header[0] in ("", "Unnamed: 0") or numbered or sorted(header[1:]) == sorted(labels)
    if len(labels) < 3 or not is_numbering(labels):
        return False
    if _all_decimals([cell for row in body for cell in row.cells[1:]]):
        return True
    raise sheet.fail(
        f"its first column ({join_names(labels, 4)}) may be data, or row numbers. "
        "Say which, with index=False or index=True."
    )
