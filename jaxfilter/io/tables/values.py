"""Read a field from a table: a profile, a matrix, or a value for each identified cell."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxfilter.errors import JaxfilterError, warn
from jaxfilter.io.options import Options
from jaxfilter.io.tables import columns
from jaxfilter.io.tables.keys import join_to_cells
from jaxfilter.io.tables.read import read_sheet
from jaxfilter.io.tables.sheet import Sheet, is_quoted, is_value
from jaxfilter.io.tables.table import Table, as_table
from jaxfilter.tissue.geometry import Geometry, TableKeys

_LEAST_RUN = 3  # the fewest rows that count as a separate profile


def read_values(path: Path, kind: str, options: Options, cells: Geometry | None) -> np.ndarray:
    """Read a field, matching rows to cells by id if the tissue or the table has ids."""
    ids = cells.anatomy.ids if cells else None
    sheet = read_sheet(path, kind, options, 2 if ids else 1, frozenset(ids or ()))
    sheet = sheet._replace(missing=options.use("missing"))
    if cells and (known := ids or _numbering(sheet, options, cells.size)):
        return _by_cell(sheet, options, known, cells.anatomy.keys).reshape(cells.shape)
    column, index = options.use("column"), options.use("index")
    # In a text file with several tables, a column's number counts from the file's first column.
    as_written = options.use("table") is not None and kind == "text" and isinstance(column, int)
    table = as_table(sheet, options.use("header"), bool(index) if as_written else index)
    values = table.select(column)
    if index is None and table.row_names and not table.names and str(column).isdecimal():
        warn(
            f"{path}: its first column is taken to name the rows, so columns count from the "
            "second. Say so with index=True, or count from the first with index=False."
        )
    if values.shape[1] == 1:
        _warn_if_stacked(table)
    return values.ravel() if 1 in values.shape else values


def _warn_if_stacked(table: Table) -> None:
    """Warn if an early column rises and restarts, as when profiles are listed end to end."""
    if not table.names or len(table.columns) < 2:
        return
    for name, column in list(zip(table.names, table.columns, strict=True))[:3]:
        try:
            positions = np.ravel(table.sheet.numbers(table.rows, [column]))
        except JaxfilterError:
            continue
        again = np.flatnonzero(np.diff(positions) <= 0) + 1
        runs = np.diff([0, *again, len(positions)])
        if again.size and runs.min() >= _LEAST_RUN and (positions[again] < positions[1]).all():
            warn(
                f"{table.sheet.path}: {name} starts again on line {table.rows[again[0]].line}, so "
                f"this seems to be {len(runs)} profiles end to end. Choose one with rows=."
            )
            return


def _numbering(sheet: Sheet, options: Options, size: int) -> list[str] | None:
    """Return the numbers of `size` cells, from 0 or 1, if a column of ids holds exactly those."""
    top, *rows = sheet.rows
    if options.use("column") == "all" or len(top.cells) < 2 or len(rows) < size:
        return None
    sheet.require_rectangle()
    for column in columns.id_columns(sheet, top.cells, options.use("id_column")):
        entries = set(columns.ids_in(rows, column))
        for first in (0, 1):
            if entries == set(numbers := [str(i + first) for i in range(size)]):
                return numbers
    return None


def _by_cell(sheet: Sheet, options: Options, ids: Sequence[str], keys: TableKeys) -> np.ndarray:
    """Join the table to the cells, and return the selected column in the tissue's order."""
    if (header := options.use("header")) is None:
        header = _has_header(sheet, ids, keys)
    table, column = as_table(sheet, header, False), options.use("column")
    # A column's number skips the id columns, so it can be resolved only after the join.
    names = table.names or []
    is_named = isinstance(column, str) and column != "all" and names and not column.isdecimal()
    value = table.file_column(column) if is_named and names != ["id", "id"] else None  # type: ignore[arg-type]
    join = join_to_cells(table, ids, keys, options.use("index") or options.use("id_column"), value)
    table = table._replace(rows=join.rows)
    if value is None:
        table = table.without(join.columns + [0] * (names[:1] == [""]))
    values = table.select(column) if table.columns else np.zeros((0, 0))
    if values.shape[1] != 1:
        raise sheet.fail(
            f"it has {values.shape[1]} columns beside the ids. Choose one with column=."
        )
    return values[:, 0]


def _has_header(sheet: Sheet, ids: Sequence[str], keys: TableKeys) -> bool:
    """Infer whether the first row is a header, and not the row of a known cell."""
    top = sheet.rows[0].cells
    if all(map(is_value, top)) and all(top):
        return False
    is_known = any(top[0] in key for key in (ids, *keys.distinct.values()))
    return not (is_known and is_value(top[-1])) or is_quoted(top[-1]) > is_quoted(top[0])
