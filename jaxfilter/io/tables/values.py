"""A field from a table: a profile, a matrix, or a value for each named cell."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxfilter.errors import JaxfilterError, listing, warn
from jaxfilter.io.options import Options
from jaxfilter.io.tables import columns
from jaxfilter.io.tables.read import read_sheet
from jaxfilter.io.tables.sheet import Sheet, is_value
from jaxfilter.io.tables.table import Table, as_table, counts

_LEAST_RUN = 3  # rows, in a profile of its own


def read_values(path: Path, kind: str, options: Options, ids: Sequence[str] | None) -> np.ndarray:
    sheet = read_sheet(path, kind, options, least_columns=2 if ids else 1)
    if ids:
        return _by_cell(sheet, options, ids)
    # One of several tables is known by its columns as they stand in the file.
    as_written = options.table is not None and kind == "text" and isinstance(options.column, int)
    table = as_table(sheet, options.header, bool(options.index) if as_written else options.index)
    values = table.chosen(options.column)
    if (
        options.index is None
        and table.row_names
        and not table.names
        and str(options.column).isdecimal()
    ):
        warn(
            f"{path}: its first column is taken to name the rows, so columns count from the "
            "second. Say so with index=True, or count from the first with index=False."
        )
    if values.shape[1] == 1:
        _warn_if_stacked(table)
    return values.ravel() if 1 in values.shape else values


def _warn_if_stacked(table: Table) -> None:
    """Profiles that are listed one after another show as a first column that starts again."""
    if not table.names or len(table.columns) < 2:
        return
    for name, column in list(zip(table.names, table.columns, strict=True))[:3]:
        try:
            places = np.ravel(table.sheet.numbers(table.rows, [column]))
        except JaxfilterError:
            continue
        again = np.flatnonzero(np.diff(places) <= 0) + 1
        runs = np.diff([0, *again, len(places)])
        if again.size and runs.min() >= _LEAST_RUN and (places[again] < places[1]).all():
            warn(
                f"{table.sheet.path}: {name} starts again on line {table.rows[again[0]].line}, so "
                f"this seems to be {len(runs)} profiles end to end. Choose one with rows=."
            )
            return


def _by_cell(sheet: Sheet, options: Options, ids: Sequence[str]) -> np.ndarray:
    top, header = sheet.rows[0].cells, options.header
    if header is None:
        header = (top[0] not in ids or not is_value(top[-1])) and not (
            all(map(is_value, top)) and all(top)
        )
    table = as_table(sheet, header, False)
    names = table.names or []
    keys, beside = _keys(table, options.index or options.id_column, ids)
    columns.require_distinct(sheet, names, table.rows, keys)
    if missing := sorted(set(ids) - set(keys)):
        raise sheet.fail(
            f"there is no row for {len(missing)} of the tissue's cells: {listing(missing, 6)}. If "
            "its rows are in the tissue's order, pass id_column=False."
        )
    table = table.without(beside + [0] * (names[:1] == [""]))
    place = {key: i for i, key in enumerate(keys)}
    table = table._replace(rows=[table.rows[place[key]] for key in ids])
    values = table.chosen(options.column) if table.columns else np.zeros((0, 0))
    if values.shape[1] != 1:
        raise sheet.fail(
            f"it has {values.shape[1]} columns beside the ids. Choose one with column=."
        )
    return values[:, 0]


def _keys(
    table: Table, given: str | bool | None, ids: Sequence[str]
) -> tuple[list[str], list[int]]:
    """The id of each row, and the columns that hold ids."""
    sheet, rows, known = table.sheet, table.rows, set(ids)

    def read(column: int) -> list[str]:
        exact = [row.cells[column] for row in rows]
        return max(exact, columns.ids_in(rows, column), key=lambda keys: len(known & set(keys)))

    if found := columns.id_columns(sheet, table.names or [], given):
        return max(map(read, found), key=lambda keys: len(known & set(keys))), found
    first, fits = read(0), len(rows) == len(ids)
    numbers_rows = len(table.columns) > 1 and counts(first)
    if given is None and len(table.columns) > 1:
        matched = len(known & set(first))
        if matched == len(ids) or not fits or (2 * matched > len(ids) and not numbers_rows):
            return first, [0]
    # Labels have an order of their own, which programs that measure them keep. Names have none.
    if not fits or not (given is False or all(re.fullmatch("[0-9]+", name) for name in ids)):
        raise sheet.fail(
            f"it has {len(rows)} rows and no ids, and the tissue has {len(ids)} cells with ids. "
            "Add a column of them; or list every cell in order, and pass id_column=False."
        )
    return list(ids), [0] * numbers_rows
