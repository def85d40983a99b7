"""Tables of numbers: telling their header row and index column from their data."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxfilter.errors import join_names
from jaxfilter.io.tables.columns import named
from jaxfilter.io.tables.sheet import Row, Sheet, is_name, is_quoted

_WHOLE = re.compile("[-+]?[0-9]+")
_WITH_COMMA = re.compile(r"[-+]?[0-9][0-9.,]*,[0-9]+(\.[0-9]+)?([eE][-+]?[0-9]+)?")
_AUTOMATIC_NAME = re.compile(r"(V|X|Var|Col|Column|C|Unnamed:)?[ _]?([0-9]+)", re.IGNORECASE)


class Table(NamedTuple):
    sheet: Sheet
    rows: list[Row]
    columns: list[int]  # those that hold data
    names: list[str] | None  # of those columns
    row_names: list[str] | None

    @property
    def is_matrix(self) -> bool:
        """Whether the columns are only numbered, as programs name those of a matrix."""
        matches = [_AUTOMATIC_NAME.fullmatch(name) for name in self.names or []]
        return all(matches) and (not matches or counts([match[2] for match in matches if match]))

    def values(self, column: str | int | None = None) -> np.ndarray:
        """One column by its name or number, or all of them."""
        if column is None or column == "all":
            return np.array(self.sheet.numbers(self.rows, self.columns))
        return np.array(self.sheet.numbers(self.rows, [self.place(column)]))

    def place(self, column: str | int) -> int:
        """Where it is in the file."""
        names = self.names or [str(i) for i in range(len(self.columns))]
        is_number = isinstance(column, int) and 0 <= column < len(names)
        return self.columns[int(column) if is_number else named(self.sheet, names, column)]

    def without(self, dropped: Sequence[int]) -> "Table":
        kept = [i for i, column in enumerate(self.columns) if column not in dropped]
        names = self.names and [self.names[i] for i in kept]
        return self._replace(columns=[self.columns[i] for i in kept], names=names)

    def chosen(self, column: str | int | None) -> np.ndarray:
        empty = [i for i in self.columns if not any(row.cells[i] for row in self.rows)]
        if (
            column in (None, "all")
            and self.names
            and empty[-1:] == self.columns[-1:] != self.columns
        ):
            return self.without(empty[-1:]).chosen(column)
        if column is None and len(self.columns) > 1 and not self.is_matrix:
            raise self.sheet.fail(
                "it has several named columns. Choose one with column= "
                f"({join_names(self.names or [])}), "
                "or take them as a matrix with column='all'."
            )
        return self.values(column)


def counts(cells: Sequence[str]) -> bool:
    """Whether the cells are 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(all(cell == str(i) for i, cell in enumerate(cells, first)) for first in (0, 1))


def as_table(sheet: Sheet, header: bool | None, index: bool | None) -> Table:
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
    """A gap under a name is a missing value, so that name is in the header."""
    has_gap = any(name and not cell for name, cell in zip(top[1:], below[1:], strict=False))
    return not has_gap and all(is_name(cell) or not cell for cell in top + below)


def _all_decimals(cells: Sequence[str]) -> bool:
    return not any(map(_WHOLE.fullmatch, cells))


def _has_header(sheet: Sheet, top: Row, body: list[Row]) -> bool:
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
        return (counts(rest) and is_corner) or sorted(rest) == sorted(labels)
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
    labels = [row.cells[0] for row in body]
    if all(map(is_name, labels)):
        return True
    if header is not None:
        numbered = counts(header[1:]) and is_name(header[0]) and len(header) > 2
        return header[0] in ("", "Unnamed: 0") or numbered or sorted(header[1:]) == sorted(labels)
    if len(labels) < 3 or not counts(labels):
        return False
    if _all_decimals([cell for row in body for cell in row.cells[1:]]):
        return True
    raise sheet.fail(
        f"its first column ({join_names(labels, 4)}) may be data, or row numbers. "
        "Say which, with index=False or index=True."
    )
