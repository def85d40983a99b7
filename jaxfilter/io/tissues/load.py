"""`load_tissue`: which kind of tissue a file holds, and whether it can be what was meant."""

import functools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxfilter.errors import JaxfilterError, match_name, warn
from jaxfilter.io import formats, units
from jaxfilter.io.files import PathLike, existing
from jaxfilter.io.images import arrays, pixels
from jaxfilter.io.images.calibration import stated_size
from jaxfilter.io.meshes.read import read_mesh
from jaxfilter.io.options import Frame, Options
from jaxfilter.io.tables.read import read_sheet
from jaxfilter.io.tables.sheet import Sheet
from jaxfilter.io.tables.table import as_table
from jaxfilter.io.tissues import centroids, edges, masks, matrices, networks
from jaxfilter.io.tissues.cells import Cells
from jaxfilter.io.tissues.doubts import doubt_of
from jaxfilter.io.tissues.kinds import array_kind, sheet_kind
from jaxfilter.io.tissues.segmentation import read_segmentation
from jaxfilter.io.tissues.surfaces import mesh_cells
from jaxfilter.tissue.geometry import PixelSize
from jaxfilter.tissue.graphs import from_adjacency
from jaxfilter.tissue.patches import region
from jaxfilter.tissue.tissue import Tissue, geometry_of
from jaxfilter.validation.arguments import optional_flag, positive

_CENTROIDS = ("centroids", "sheet", "solid")
_KINDS = ("labels", "mask", *_CENTROIDS, "edges", "adjacency")


def load_tissue(
    path: PathLike,
    *,
    kind: str | None = None,
    spacing: float | str = 1.0,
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
    coordinates: Sequence[str | int] | None = None,
    id_column: str | int | None = None,
    rows: Mapping[str, str | float] | None = None,
    table: str | int | None = None,
    header: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    value: masks.Value | None = None,
    threshold: masks.Threshold | None = None,
    parallel_edges: str | None = None,
) -> Tissue:
    """A graph from a file. It keeps the cells' `ids`, and their `positions` if it has them.

    An option that does not apply to the file, or a result that is hardly what was meant, gets a
    warning.

    Args:
        path: a segmentation, a mask, a table of centroids, a surface mesh, an edge list, a GraphML
            or JSON network, or an adjacency matrix whose entry [i, j] is what cell i gets from j.
        kind: "labels", "mask", "centroids", "edges" or "adjacency", if the file could be several;
            "sheet" or "solid" for centroids in 3D that could be either.
        spacing: the width of a pixel, the unit of the centroids, or else the length of an edge.
            "file" takes the pixel size that an image states, with its unit.
        physical: `laplacian` is the true one, by finite volumes; on a surface, the
            Laplace-Beltrami operator. It needs shapes, centroids or a mesh.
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
        coordinates: the columns of the centroids' x, y and perhaps z, by name or number.
        id_column, rows, table, header, decimal, encoding: as for `load_field`.
        value: takes as a region the pixels with this value, or one of a list; or with this colour,
            as "#ff0000", "red" or (255, 0, 0).
        threshold: takes as a region the pixels above it; or from low to high, given (low, high),
            of which one may be None.
        parallel_edges: "sum" or "once", for edges that are listed again.
    """
    file, physical = existing(path), bool(optional_flag(physical, "physical"))
    kind = None if kind is None else match_name(kind, _KINDS, "kind of tissue")
    size = stated_size(file)
    if isinstance(spacing, str) and spacing == "file":
        if size is None:
            raise JaxfilterError(f"{file} states no pixel size. Give a number as the spacing.")
        spacing = size.x
    spacing = positive(spacing, "The spacing")  # type: ignore[arg-type]
    # False is this keyword's default, so it counts as not given.
    weights = {"contact_weights": optional_flag(contact_weights, "contact_weights") or None}
    options = Options(locals() | weights)
    if value is None and threshold is None:
        cells = _read(file, kind, options, size)
    else:
        mask = _chosen_pixels(file, kind, options, value, threshold)
        cells = _Mask(mask, _voxel(file, size, mask.ndim))
    if isinstance(cells, _Mask):
        steps = [spacing * step for step in cells.voxel[: cells.pixels.ndim][::-1]]
        edge = options.use("boundary") or "no-flux"
        tissue = region(cells.pixels, edge, spacing=steps, physical=physical, modes=modes)
        cells = Cells("a mask", geometry_of(tissue).matrix())
    else:
        tissue = _graph(file, cells, options, spacing, physical, modes)
    options.warn_unused(file, cells.read_as)
    if doubt := doubt_of(cells, geometry_of(tissue).matrix()):
        warn(f"{file} was read as {cells.read_as}, with {tissue.census}. {doubt}")
    unit = cells.unit if spacing == 1 else None
    if size and math.isclose(spacing, size.x, rel_tol=1e-3):
        unit = units.standard(size.unit) or size.unit
    return Tissue(geometry_of(tissue).calibrated(unit, size))


def _graph(
    file: Path, cells: Cells, options: Options, spacing: float, physical: bool, modes: bool | None
) -> Tissue:
    if physical and cells.volumes is None:
        raise JaxfilterError(
            f"{file} was read as {cells.read_as}, which does not tell the cells' shapes. Leave "
            "physical=True out, or give a segmentation, a mask, a mesh or centroids."
        )
    adjacency = cells.adjacency.T if options.use("transpose") else cells.adjacency
    try:
        volumes = cells.volumes() if physical and cells.volumes else None
        return from_adjacency(adjacency, cells.anatomy, spacing, modes, volumes)
    except JaxfilterError as error:
        raise JaxfilterError(f"{file}: {error}") from None


class _Mask(NamedTuple):
    pixels: np.ndarray
    voxel: tuple[float, float, float]


def _voxel(file: Path, size: PixelSize | None, axes: int) -> tuple[float, float, float]:
    """Its size along x, y and z, in pixel widths."""
    if size is None:
        return 1.0, 1.0, 1.0
    if axes == 3 and size.z is None:
        warn(
            f"{file} states the width of a pixel but not the depth of a plane, which is taken to "
            "be the same. Set it in Fiji, under Image > Properties."
        )
    return 1.0, size.y / size.x, (size.z or size.x) / size.x


def _chosen_pixels(
    file: Path,
    kind: str | None,
    options: Options,
    value: masks.Value | None,
    threshold: masks.Threshold | None,
) -> np.ndarray:
    form = formats.file_kind(file)
    if kind not in (None, "mask") or (value is not None and threshold is not None):
        raise JaxfilterError("A region takes value= or threshold=, and no kind= but 'mask'.")
    if form in formats.IMAGES:
        is_triple = np.shape(np.array(value, object)) == (3,) and options.use("channel") is None
        if isinstance(value, str) or (is_triple and pixels.is_in_colour(file, form)):
            return masks.with_colour(file, pixels.read_colours(file, form, options), value)  # type: ignore[arg-type]
        is_label = value is not None and options.use("channel") is None
        read = pixels.read_labels if is_label else functools.partial(pixels.read_image, volume=True)
        image = read(file, form, options)
    elif form in formats.ARRAYS:
        image = arrays.read_dense(file, form, options)
    elif form in formats.TABLES:
        image = as_table(read_sheet(file, form, options), options.use("header"), False).values()
    else:
        raise JaxfilterError(f"{file} is a {form} file, and has no pixels to choose a region from.")
    if value is None:
        return masks.thresholded(file, image, threshold)  # type: ignore[arg-type]
    return masks.with_value(file, image, value)


def _from_image(
    file: Path, labels: np.ndarray, size: PixelSize | None, kind: str | None, options: Options
) -> Cells | _Mask:
    voxel = _voxel(file, size, labels.ndim)
    if kind != "labels" and (mask := masks.read_mask(file, labels, kind == "mask")) is not None:
        return _Mask(mask, voxel)
    return read_segmentation(file, labels, voxel, options)


def _read(file: Path, kind: str | None, options: Options, size: PixelSize | None) -> Cells | _Mask:
    form = formats.file_kind(file)
    if form in formats.TABLES:
        return _from_sheet(read_sheet(file, form, options, least_columns=2), kind, options)
    if form in formats.ARRAYS:
        return _from_array(file, arrays.read_array(file, form, options), kind, options)
    if form in formats.IMAGES:
        labels = pixels.read_labels(file, form, options)
        if kind not in (None, "labels", "mask"):
            return _from_array(file, labels, kind, options)
        return _from_image(file, labels, size, kind, options)
    usual = ("adjacency",) if form == "Matrix Market" else ("edges",)
    if kind not in (None, *(_CENTROIDS if form in formats.MESHES else usual)):
        raise JaxfilterError(f"{file} is a {form} file, and holds no {kind}. Leave kind= out.")
    if form in formats.MESHES:
        mesh = read_mesh(file, form)
        if kind is None and (mesh.faces or form != "PLY"):
            return mesh_cells(file, mesh)
        ids = [str(i + mesh.first) for i in range(len(mesh.points))]
        return centroids.centred_cells(file, mesh.points, ids, kind)
    if form == "Matrix Market":
        return matrices.matrix_cells(file, matrices.read_market(file), options)
    return (networks.read_graphml if form == "GraphML" else networks.read_json)(file, options)


def _from_sheet(sheet: Sheet, kind: str | None, options: Options) -> Cells | _Mask:
    kind = kind or (sheet_kind(sheet) if options.use("coordinates") is None else "centroids")
    if kind in ("labels", "mask"):
        labels = as_table(sheet, options.use("header"), False).values()
        return _from_image(sheet.path, labels, None, kind, options)
    if kind in _CENTROIDS:
        return centroids.read_centroids(sheet, options, kind)
    return (edges.read_edges if kind == "edges" else matrices.read_matrix)(sheet, options)


def _from_array(
    file: Path, array: np.ndarray | scipy.sparse.sparray, kind: str | None, options: Options
) -> Cells | _Mask:
    given = kind
    if (
        not isinstance(array, np.ndarray)
        or (kind := kind or array_kind(file, array)) == "adjacency"
    ):
        return matrices.matrix_cells(file, array, options)
    if kind == "edges":
        raise JaxfilterError(f"{file} holds an array, but an edge list is a table. Save it as CSV.")
    if kind in _CENTROIDS:
        return centroids.centred_cells(file, array, [str(i + 1) for i in range(len(array))], kind)
    if array.ndim == 3 and array.shape[-1] in (3, 4) and array.dtype == np.uint8:
        array = pixels.packed(np.moveaxis(array, -1, 0))
    return _from_image(file, array, None, given, options)
