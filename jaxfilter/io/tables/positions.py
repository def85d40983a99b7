"""Match a table's rows or a mesh's vertices to a tissue's cells by their positions."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.spatial import KDTree

from jaxfilter.errors import JaxfilterError, join_names, warn
from jaxfilter.io.tables import columns
from jaxfilter.io.tables.sheet import Row
from jaxfilter.io.tables.table import Table


def match_positions(cells: np.ndarray, points: np.ndarray) -> np.ndarray | None:
    """Return the index of the point at each cell, or None if some cell has no point.

    To allow for rounding, a point may be off by a quarter of the distance to the cell's nearest
    neighbour.
    """
    gaps = KDTree(cells).query(cells, [2])[0][:, 0]
    distances, nearest = KDTree(points).query(cells)
    return nearest if (distances < gaps / 4).all() else None


def match_by_shared_columns(
    table: Table, theirs: Mapping[str, Sequence[str]], value: int | None
) -> list[Row] | None:
    """Return the row for each cell, matched by several columns together, such as x and y.

    `theirs` holds the columns of the tissue's own table, and `value` is the column of values.
    Returns None if the shared columns do not identify every cell.
    """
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
        is_distinct = np.isfinite(ours).all() and len(np.unique(ours, axis=0)) == len(ours)
        found = match_positions(cells, ours) if is_distinct else None
    except JaxfilterError:  # the columns are not numeric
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
