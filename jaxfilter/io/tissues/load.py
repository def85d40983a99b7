"""`load_tissue`: which kind of tissue a file holds, and whether it can be what was meant."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxfilter.checks import positive
from jaxfilter.errors import JaxfilterError, resolve, warn
from jaxfilter.io import formats
from jaxfilter.io.files import PathLike, existing
from jaxfilter.io.images import arrays, pixels
from jaxfilter.io.options import Frame, Options
from jaxfilter.io.tables import columns
from jaxfilter.io.tables.read import read_sheet
from jaxfilter.io.tables.sheet import Sheet, is_value
from jaxfilter.io.tables.table import as_table
from jaxfilter.io.tissues import centroids, edges, matrices, networks
from jaxfilter.io.tissues.cells import Cells
from jaxfilter.io.tissues.segmentation import read_mask, read_segmentation
from jaxfilter.tissue.geometry import Anatomy
from jaxfilter.tissue.graphs import from_adjacency
from jaxfilter.tissue.patches import region
from jaxfilter.tissue.tissue import Tissue
from jaxfilter.tissue.triangulation import neighbours_within_outline

_KINDS = ("labels", "mask", "centroids", "edges", "adjacency")
_SQUARE_PIXELS = (1.0, 1.0, 1.0)


def load_tissue(
    path: PathLike,
    *,
    kind: str | None = None,
    spacing: float = 1.0,
    physical: bool = False,
    boundary: str | None = None,
    modes: bool | None = None,
    contact_weights: bool = False,
    channel: str | int | None = None,
    frame: Frame = None,
    gap: int | None = None,
    background: int | None = None,
    directed: bool | None = None,
    transpose: bool | None = None,
    weighted: bool | None = None,
    edge_type: str | None = None,
    column: str | None = None,
    coordinates: Sequence[str] | None = None,
    id_column: str | bool | None = None,
    rows: Mapping[str, str | float] | None = None,
    table: str | int | None = None,
    header: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Tissue:
    """A graph from a file. It keeps the cells' `ids`, and their `positions` if it has them.

    An option that does not apply to the file, or a result that is hardly what was meant, gets a
    warning.

    Args:
        path: a segmentation, a mask, a table of centroids, an edge list, a GraphML or JSON
            network, or an adjacency matrix whose entry [i, j] is what cell i gets from cell j.
        kind: "labels", "mask", "centroids", "edges" or "adjacency", if the file could be several.
        spacing: the width of a pixel, the unit of the centroids, or else the length of an edge.
        physical: `laplacian` is the true one, by finite volumes. It needs shapes or centroids.
        boundary: of a mask, as for `region`.
        modes: as for `graph`.
        contact_weights: in a segmentation, weights edges by the pixel sides that cells share.
        channel, frame: of a segmentation, as for `load_field`.
        gap: the widest line between neighbours, in pixels. By default it is measured.
        background: a label that, like 0, is no cell.
        directed: whether edges run only one way.
        transpose: turns every edge round, as for a matrix whose rows are senders.
        weighted: False gives every edge weight 1.
        edge_type: which edges to take, if a Type column has several kinds; "all" adds them up.
        column: the weights of the edges, or an array of an NPZ or MATLAB file.
        coordinates: the columns of the centroids' x, y and perhaps z.
        id_column, rows, table, header, decimal, encoding: as for `load_field`.
    """
    file = existing(path)
    kind = kind and resolve(kind, _KINDS, "kind of tissue")
    options = Options(
        background=background,
        boundary=boundary,
        channel=channel,
        column=column,
        contact_weights=contact_weights or None,
        coordinates=coordinates,
        decimal=decimal,
        directed=directed,
        edge_type=edge_type,
        encoding=encoding,
        frame=frame,
        gap=gap,
        header=header,
        id_column=id_column,
        rows=rows,
        table=table,
        transpose=transpose,
        weighted=weighted,
    )
    cells = _read(file, kind, options)
    if isinstance(cells, _Mask):
        steps = [positive(spacing, "The spacing") * step for step in cells.steps]
        edge = options.boundary or "no-flux"
        options.report_unused(file, "a mask")
        return region(cells.pixels, edge, spacing=steps, physical=physical, modes=modes)
    if physical and cells.volumes is None:
        raise JaxfilterError(
            f"{file} was read as {cells.read_as}, which does not tell the cells' shapes. Leave "
            "physical=True out, or give a segmentation, a mask or centroids."
        )
    adjacency = cells.adjacency.T if options.transpose else cells.adjacency
    try:
        volumes = cells.volumes() if physical and cells.volumes else None
        tissue = from_adjacency(adjacency, cells.anatomy, spacing, modes, volumes)
    except JaxfilterError as error:
        raise JaxfilterError(f"{file}: {error}") from None
    options.report_unused(file, cells.read_as)
    if doubt := _doubt(tissue, cells):
        warn(f"{file} was read as {cells.read_as}, with {tissue.census}. {doubt}")
    return tissue


class _Mask(NamedTuple):
    pixels: np.ndarray
    steps: tuple[float, ...]  # along its axes, in pixel widths


def _from_image(
    file: Path,
    labels: np.ndarray,
    voxel: tuple[float, float, float],
    kind: str | None,
    options: Options,
) -> Cells | _Mask:
    if kind != "labels" and (mask := read_mask(file, labels, kind == "mask")) is not None:
        return _Mask(mask, voxel[: mask.ndim][::-1])
    return read_segmentation(file, labels, voxel, options)


def _read(file: Path, kind: str | None, options: Options) -> Cells | _Mask:
    form = formats.file_kind(file)
    if form in formats.TABLES:
        return _from_sheet(read_sheet(file, form, options, least_columns=2), kind, options)
    if form in formats.ARRAYS:
        return _from_array(file, arrays.read_array(file, form, options), kind, options)
    if form in formats.IMAGES:
        labels, scale = pixels.read_labels(file, form, options), pixels.image_scale(file, form)
        if kind not in (None, "labels", "mask"):
            return _from_array(file, labels, kind, options)
        voxel = (
            (1.0, scale.y / scale.x, (scale.z or scale.x) / scale.x) if scale else _SQUARE_PIXELS
        )
        return _from_image(file, labels, voxel, kind, options)
    if kind not in (None, "adjacency" if form == "Matrix Market" else "edges"):
        raise JaxfilterError(f"{file} is a {form} file, and holds no {kind}. Leave kind= out.")
    if form == "Matrix Market":
        return matrices.matrix_cells(file, matrices.read_market(file), options)
    return (networks.read_graphml if form == "GraphML" else networks.read_json)(file, options)


def _from_sheet(sheet: Sheet, kind: str | None, options: Options) -> Cells | _Mask:
    kind = kind or ("centroids" if options.coordinates else _sheet_kind(sheet))
    if kind in ("labels", "mask"):
        labels = as_table(sheet, options.header, False).values()
        return _from_image(sheet.path, labels, _SQUARE_PIXELS, kind, options)
    readers = {"centroids": centroids.read_centroids, "edges": edges.read_edges}
    return readers.get(kind, matrices.read_matrix)(sheet, options)


def _from_array(
    file: Path, array: np.ndarray | scipy.sparse.sparray, kind: str | None, options: Options
) -> Cells | _Mask:
    given = kind
    if (
        not isinstance(array, np.ndarray)
        or (kind := kind or _array_kind(file, array)) == "adjacency"
    ):
        return matrices.matrix_cells(file, array, options)
    if kind == "edges":
        raise JaxfilterError(f"{file} holds an array, but an edge list is a table. Save it as CSV.")
    if kind == "centroids":
        anatomy = Anatomy(array, tuple(str(i + 1) for i in range(len(array))))
        return centroids.centred_cells(
            "centroids", neighbours_within_outline(array, anatomy.ids or ()), anatomy
        )
    if array.ndim == 3 and array.shape[-1] in (3, 4) and array.dtype == np.uint8:
        array = pixels.packed(np.moveaxis(array, -1, 0))
    return _from_image(file, array, _SQUARE_PIXELS, given, options)


def _array_kind(file: Path, array: np.ndarray) -> str:
    if array.ndim == 2 and len(array) == array.shape[1]:
        values = array.astype(float)
        # In a picture, most cells fill squares of pixels. The entries of a matrix seldom do.
        inner = values[1:, 1:]
        filled = (inner == values[1:, :-1]) & (inner == values[:-1, 1:]) & (inner > 0)
        is_picture = len(array) > 16 and 2 * filled.sum() > np.count_nonzero(values)
        is_matrix = np.array_equal(values, values.T) or not values.diagonal().any()
        if is_picture and values.diagonal().any() and not (values % 1).any():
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
    top, body = sheet.rows[0].cells, sheet.rows[1:]
    if found := centroids.coordinate_columns(top):
        numeric = any(is_value(cell) for row in body for cell in row.cells[found[0][0] :][:1])
        names_rows = len(top) > 2 and set(top[1:]) == {row.cells[0] for row in body}
        return numeric and not names_rows and not edges.named_ends(top)
    if not (len(top) in (2, 3, 4) and len(sheet.rows) > len(top) and all(map(is_value, top[1:]))):
        return False
    return 2 * sum(columns.is_fractional(row.cells[1]) for row in body if row.cells[1:]) > len(body)


def _sheet_kind(sheet: Sheet) -> str:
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


def _doubt(tissue: Tissue, cells: Cells) -> str:
    """Why this is hardly the tissue that was meant, and what to try."""
    census, is_image = tissue.census, cells.anatomy.image is not None
    if census.cells > 2 and max(census.isolated, census.pieces - 1) > census.cells / 4:
        remedy = "To join cells across gaps, give gap=." if is_image else "Check its kind=."
        return f"Signals cannot cross such a tissue. {remedy}"
    degrees = (scipy.sparse.csr_array(cells.adjacency) != 0).sum(axis=1)
    if is_image and degrees.max() > max(5 * np.median(degrees), 24):
        hub = (tissue.ids or ())[degrees.argmax()]
        return f"Cell {hub} touches {degrees.max()} others. If it is none, pass background={hub}."
    if not is_image and census.cells > 5 and degrees.min() >= census.cells - 1:
        return "Every cell is joined to every other. A distance is not a weight."
    return ""
