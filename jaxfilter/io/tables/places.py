"""Matching rows or vertices to cells by where they are."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.spatial import KDTree

from jaxfilter.errors import JaxfilterError, join_names, warn
from jaxfilter.io.tables import columns
from jaxfilter.io.tables.sheet import Row
from jaxfilter.io.tables.table import Table


def at_places(cells: np.ndarray, places: np.ndarray) -> np.ndarray | None:
    """The index of the place at each cell, if each has one. They may be rounded differently."""
    gaps = KDTree(cells).query(cells, [2])[0][:, 0]
    distances, nearest = KDTree(places).query(cells)
    return nearest if (distances < gaps / 4).all() else None


def by_shared_columns(
    table: Table, theirs: Mapping[str, Sequence[str]], value: int | None
) -> list[Row] | None:
    """A row for each cell, if columns that are no key alone, such as x and y, together name it."""
    by_words = {tuple(columns.words(name)): entries for name, entries in theirs.items()}
    shared = {
        i: entries
        for i, name in enumerate(table.names or ())
        if i != value and (entries := by_words.get(tuple(columns.words(name))))
    }
    if not shared or value is None:
        return None
    rows = [Row(0, list(cells)) for cells in zip(*shared.values(), strict=True)]
    try:
        ours = np.array(table.sheet.numbers(table.rows, list(shared)))
        cells = np.array(table.sheet.numbers(rows, range(len(shared))))
        is_same = ours.shape == cells.shape and np.allclose(ours, cells)
        is_clear = np.isfinite(ours).all() and len(np.unique(ours, axis=0)) == len(ours)
        found = at_places(cells, ours) if is_clear else None
    except JaxfilterError:  # words
        found = None
        is_same = all(columns.ids_in(table.rows, i) == list(e) for i, e in shared.items())
    if found is not None:
        return [table.rows[i] for i in found]
    if not is_same and len(rows) == len(table.rows):
        headings = join_names((table.names or [])[i] for i in shared)
        warn(
            f"{table.sheet.path}: {headings} differ from the "
            "tissue's, row by row, and do not name each cell once. So the values may be on the "
            "wrong cells. Add a column of ids, or if the order is right pass id_column=False."
        )
    return None
