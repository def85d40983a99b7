"""Infer which kind of tissue a table or an array holds, when the user gives no `kind`."""

from pathlib import Path

import numpy as np

from jaxfilter.errors import JaxfilterError
from jaxfilter.io.tables import columns
from jaxfilter.io.tables.sheet import Sheet, is_value
from jaxfilter.io.tissues import centroids, edges


def array_kind(file: Path, array: np.ndarray) -> str:
    """Return "labels" or "adjacency" for an array. Raise an error if it is ambiguous."""
    if array.ndim == 2 and len(array) == array.shape[1]:
        values = array.astype(float)
        # In a label image, most pixels equal their neighbours. Matrix entries seldom do.
        inner = values[1:, 1:]
        filled = (inner == values[1:, :-1]) & (inner == values[:-1, 1:]) & (inner > 0)
        is_image = len(array) > 16 and 2 * filled.sum() > np.count_nonzero(values)
        is_matrix = np.array_equal(values, values.T) or not values.diagonal().any()
        if is_image and values.diagonal().any() and not (values % 1).any():
            return "labels"
        if is_matrix or values.max() <= 1 or (values % 1).any():
            return "adjacency"
    elif array.ndim != 2 or array.shape[1] > 3:
        return "labels"
    raise JaxfilterError(
        f"{file}, of shape {array.shape}, may be a label image, a matrix or centroids. Say which, "
        "with kind='labels', kind='adjacency' or kind='centroids'. Save an edge list as CSV."
    )


def _holds_centroids(sheet: Sheet) -> bool:
    """Return whether a table has named coordinates, or few columns with fractional numbers."""
    top, body = sheet.rows[0].cells, sheet.rows[1:]
    if found := centroids.coordinate_columns(top):
        numeric = any(is_value(cell) for row in body for cell in row.cells[found[0][0] :][:1])
        names_rows = len(top) > 2 and set(top[1:]) == {row.cells[0] for row in body}
        return (numeric or not body) and not names_rows and not edges.endpoint_columns(top)
    if not (len(top) in (2, 3, 4) and len(sheet.rows) > len(top) and all(map(is_value, top[1:]))):
        return False
    return 2 * sum(columns.is_fractional(row.cells[1]) for row in body if row.cells[1:]) > len(body)


def sheet_kind(sheet: Sheet) -> str:
    """Return "centroids", "adjacency" or "edges" for a table. Raise an error if it is ambiguous."""
    if _holds_centroids(sheet):
        return "centroids"
    top, count, width = sheet.rows[0], len(sheet.rows), len(sheet.rows[-1].cells)
    labels = {row.cells[0] for row in sheet.rows[1:]}
    names_every_row = sorted(top.cells[1 - width :]) == sorted(labels)
    # A matrix that has lost a row or a column must fail as a matrix, not pass as edges.
    names_some_rows = (
        sum(cell in labels and not is_value(cell) for cell in top.cells) > 1
        and not is_value(top.cells[-1])
        and any(is_value(cell) for row in sheet.rows[1:] for cell in row.cells[1:2])
    )
    if width > 2 and (names_every_row or names_some_rows or (count == 1 and not top.cells[0])):
        return "adjacency"
    has_names = not all(map(is_value, top.cells[1:] or top.cells))
    body = sheet.rows[has_names:]
    numeric = all(is_value(cell) for row in body for cell in row.cells[1:])
    if edges.is_edge_header(top) or not numeric:
        return "edges"
    if width > 3 and not (has_names and len(body) not in (width, width - 1)):
        return "adjacency"
    if len(body) != width or not all(is_value(row.cells[0]) for row in body):
        return "edges"
    if all(
        len(row.cells) == width and not row.cells[i].strip("0.,eE+") for i, row in enumerate(body)
    ):
        return "adjacency"
    raise sheet.fail(
        f"its {count} rows may be edges or a matrix. Say which, with kind='edges' or "
        "kind='adjacency'."
    )
