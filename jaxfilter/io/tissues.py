"""`load_tissue`: a graph of cells from a label image, an edge list or an adjacency matrix."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from jaxfilter import limits
from jaxfilter.errors import JaxfilterError, resolve
from jaxfilter.io import edges, images
from jaxfilter.io.files import PathLike, existing, reading
from jaxfilter.io.tables import as_table
from jaxfilter.io.text import Sheet, TextOptions, is_value, read_sheet
from jaxfilter.tissue.base import Tissue
from jaxfilter.tissue.graphs import Anatomy, from_adjacency


def load_tissue(
    path: PathLike,
    *,
    kind: str | None = None,
    spacing: float = 1.0,
    modes: bool | None = None,
    contact_weights: bool = False,
    channel: str | int | None = None,
    frame: images.Frame = None,
    directed: bool | None = None,
    edge_type: str | None = None,
    column: str | None = None,
    header: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Tissue:
    """A graph from a file. It keeps the cells' `ids`, and from an image their `positions`.

    Args:
        path: a label image, an edge list, or an adjacency matrix (text, NPY or Matrix Market)
            whose entry [i, j] is what cell i gets from cell j.
        kind: "labels", "edges" or "adjacency", if the file could be either.
        spacing: the size of a pixel in a label image, or else the length of an edge.
        modes: as for `graph`.
        contact_weights: in a label image, weights edges by the pixel sides that cells share.
        channel, frame: of a label image, as for `load_field`.
        directed: whether edges run only from source to target.
        edge_type: which edges to take, if a Type column has several kinds; "all" adds them up.
        column: the weights of an edge list, or an array of an NPZ file.
        header, decimal, encoding: as for `load_field`.
    """
    file = existing(path)
    kind = kind and resolve(kind, ("labels", "edges", "adjacency"), "kind of tissue file")
    form, ids = images.file_kind(file), None
    content: Any
    if form in images.IMAGES:
        content, kind = images.read_image(file, channel, frame, labels=True), kind or "labels"
    elif form in ("NPY", "NPZ"):
        content = images.read_array(file, column)
        kind = kind or _array_kind(file, content)
    elif form == "Matrix Market":
        with reading(file, "a Matrix Market file"):
            rows, _, entries, *_ = scipy.io.mminfo(file)
            limits.require_memory(100 * (rows + entries), str(file), "Use a smaller tissue.")
            content = scipy.io.mmread(file, spmatrix=False)
    else:
        options = TextOptions(header, None, decimal, encoding)
        sheet = read_sheet(file, options, least_columns=2)
        if (kind := kind or _text_kind(sheet)) == "edges":
            content, ids = edges.read_edges(sheet, header, column, edge_type, directed)
        else:
            content, ids = _matrix(sheet, options)
    anatomy = Anatomy(ids=tuple(ids) if ids else None)
    if kind == "labels":
        content, anatomy = _contacts(file, content, contact_weights)
    elif kind == "edges" and form != "text":
        raise JaxfilterError(
            f"{file} is a {form} file, but an edge list must be text. Save it as CSV."
        )
    try:
        return from_adjacency(content, anatomy, spacing, modes)
    except JaxfilterError as error:
        raise JaxfilterError(f"{file}: {error}") from None


def _array_kind(file: Path, array: np.ndarray) -> str:
    if array.ndim == 2 and len(array) == array.shape[1]:
        if (
            np.array_equal(array, array.T)
            or array.max() <= 1
            or (array % 1).any()
            or not array.diagonal().any()
        ):
            return "adjacency"
    elif array.ndim != 2 or array.shape[1] > 3:
        return "labels"
    raise JaxfilterError(
        f"{file}, of shape {array.shape}, may be a label image or a matrix. Say which, with "
        "kind='labels' or kind='adjacency'. An edge list must be saved as CSV."
    )


def _text_kind(sheet: Sheet) -> str:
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
    if edges.names_its_ends(top) or not numeric:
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


def _matrix(sheet: Sheet, options: TextOptions) -> tuple[np.ndarray, list[str] | None]:
    top, count, width = sheet.rows[0].cells, len(sheet.rows), len(sheet.rows[-1].cells)
    # A matrix is square, which settles what its first row and column are.
    if options.header is None and count == width and all(top) and all(map(is_value, top)):
        options = TextOptions(False, False)
    elif options.header is None and abs(count - width) == 1:
        options = TextOptions(count > width, count < width)
    table = as_table(sheet, options)
    values = table.values()
    if table.names and table.row_names and table.names != table.row_names:
        if sorted(table.names) == sorted(table.row_names) and len(set(table.names)) == len(
            table.names
        ):
            values = values[:, [table.names.index(name) for name in table.row_names]]
        elif not table.is_matrix:
            raise sheet.fail(
                "its rows and its columns name different cells. Give both the same names."
            )
    return values, table.row_names or table.names


def _contacts(
    file: Path, labels: np.ndarray, weighted: bool
) -> tuple[scipy.sparse.csr_array, Anatomy]:
    """Cells that share a pixel side are neighbours. Label 0 is the background."""
    if (
        labels.ndim != 2
        or not np.isfinite(labels).all()
        or (labels < 0).any()
        or (labels.astype(float) % 1).any()
    ):
        raise JaxfilterError(
            f"{file} is not a label image: it needs two axes, and whole numbers of 0 or more."
        )
    numbers, cells = np.unique(labels, return_inverse=True)
    cells = (cells.reshape(labels.shape) - int(numbers[0] == 0)).astype(np.int32)
    numbers = numbers[numbers != 0]
    pairs = np.concatenate(
        [
            np.stack([a[a != b], b[a != b]])
            for a, b in ((cells[1:], cells[:-1]), (cells[:, 1:], cells[:, :-1]))
        ],
        axis=1,
    )
    pairs = pairs[:, (pairs >= 0).all(axis=0)]
    if not pairs.size:
        raise JaxfilterError(
            f"No two of the {len(numbers)} label(s) in {file} share a pixel side. Give each "
            "cell its own number, and close the lines between cells, as "
            "skimage.segmentation.expand_labels does."
        )
    sides = scipy.sparse.csr_array((np.ones(pairs.shape[1]), tuple(pairs)), (len(numbers),) * 2)
    sides = sides + sides.T
    rows, columns = np.nonzero(cells >= 0)
    owners = cells[rows, columns]
    centroids = (
        np.stack([np.bincount(owners, columns), np.bincount(owners, rows)], 1)
        / np.bincount(owners)[:, None]
    )
    anatomy = Anatomy(centroids, tuple(str(int(number)) for number in numbers), cells)
    return (sides if weighted else (sides > 0).astype(float)), anatomy
