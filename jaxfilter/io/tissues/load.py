"""`load_tissue`: choose the reader for a file, build the tissue, and check that it is plausible."""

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
from jaxfilter.io.images.calibration import PIXEL_SIZE_RTOL, stated_size
from jaxfilter.io.meshes.read import read_mesh
from jaxfilter.io.options import Frame, Options
from jaxfilter.io.tables.read import read_sheet
from jaxfilter.io.tables.sheet import Sheet
from jaxfilter.io.tables.table import as_table
from jaxfilter.io.tissues import centroids, edges, masks, matrices, networks
from jaxfilter.io.tissues.data import TissueData
from jaxfilter.io.tissues.kinds import array_kind, sheet_kind
from jaxfilter.io.tissues.plausibility import implausibility
from jaxfilter.io.tissues.segmentation import read_segmentation
from jaxfilter.io.tissues.surfaces import from_mesh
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
    r"""Read a tissue from a segmentation, a mask, centroids, a mesh, a network or a matrix.

    The kind of tissue is inferred from the file's content. An option that does not apply to the
    file gets a warning. So does an implausible result, such as a tissue in many pieces.

    Args:
        path: A segmentation, a mask, a table of centroids, a surface mesh, an edge list, a GraphML
            or JSON network, or an adjacency matrix whose entry [i, j] is what cell i gets from j.
        kind: "labels", "mask", "centroids", "edges" or "adjacency", if the file is ambiguous. For
            centroids in 3D, "sheet" or "solid" says whether they form one layer.
        spacing: The width of a pixel, the length of the centroids' unit, or else the length of an
            edge. "file" takes the pixel size that an image states, with its unit.
        physical: Whether `laplacian` is the finite-volume Laplacian, so that diffusion rates are in
            length²/time. On a surface it is the Laplace-Beltrami operator. It needs a segmentation,
            a mask, centroids or a mesh.
        boundary: The boundary condition of a mask, as for `region`. The default is "no-flux".
        modes: Whether to compute the graph's spatial modes, as for `graph`.
        contact_weights: Whether to weight a segmentation's edges by the pixel sides that the two
            cells share.
        channel: The channel of a multi-channel image, by name or by number from 0.
        frame: The frame of a stack, from 0; a tuple if it has several axes; "all" for a volume.
        gap: The widest line between neighbouring cells, in pixels. By default it is measured.
        background: A label that, like 0, is not a cell.
        directed: Whether edges run only one way.
        transpose: Whether to reverse every edge, as for a matrix whose rows are senders.
        weighted: False gives every edge weight 1. True requires weights.
        edge_type: The type of edge to keep, if a Type column has several. "all" adds them up.
        column: The column or attribute of the edges' weights, or an array of an NPZ or MATLAB file.
        coordinates: The columns of the centroids' x, y and perhaps z, by name or number.
        id_column: The column of the centroids' ids, or False to number the rows from 1.
        rows: Keep only the rows with these values in these columns, such as {"embryo": "a"}.
        table: The table of a text file with several, from 0, or the sheet of a spreadsheet.
        header: Whether a table's first row holds names. Needed only if the file is ambiguous.
        decimal: The decimal mark, "." or ",". Needed only if the file is ambiguous.
        encoding: The encoding of text that is neither Unicode nor Windows-1252.
        value: Take as a region the pixels with this value, or with any value of a list, or with
            this colour, given as "#ff0000", "red" or (255, 0, 0).
        threshold: Take as a region the pixels above this number, or those from low to high if it is
            a pair (low, high), of which one may be None.
        parallel_edges: "sum" adds up edges that are listed again, and "once" counts them once.

    Returns:
        A `Tissue` with one axis of cells. It keeps the cells' `ids` and `positions`, if the file
        has them.

    Raises:
        JaxfilterError: If the file is missing, damaged, ambiguous or in an unsupported format, or
            an option has an invalid value.

    Examples:
        >>> import jaxfilter as jf
        >>> with open("contacts.csv", "w") as file:
        ...     print("source,target", "a,b", "b,c", "c,d", sep="\n", file=file)
        >>> tissue = jf.load_tissue("contacts.csv")
        >>> tissue.shape, tissue.ids
        ((4,), ('a', 'b', 'c', 'd'))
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
        mask = _select_region(file, kind, options, value, threshold)
        cells = _Mask(mask, _voxel(file, size, mask.ndim))
    if isinstance(cells, _Mask):
        steps = [spacing * step for step in cells.voxel[: cells.pixels.ndim][::-1]]
        edge = options.use("boundary") or "no-flux"
        tissue = region(cells.pixels, edge, spacing=steps, physical=physical, modes=modes)
        cells = TissueData("a mask", geometry_of(tissue).matrix())
    else:
        tissue = _graph(file, cells, options, spacing, physical, modes)
    options.warn_unused(file, cells.read_as)
    if problem := implausibility(cells, geometry_of(tissue).matrix()):
        warn(f"{file} was read as {cells.read_as}, with {tissue.census}. {problem}")
    unit = cells.unit if spacing == 1 else None
    if size and math.isclose(spacing, size.x, rel_tol=PIXEL_SIZE_RTOL):
        unit = units.unit_symbol(size.unit) or size.unit
    return Tissue(geometry_of(tissue).calibrated(unit, size))


def _graph(
    file: Path,
    cells: TissueData,
    options: Options,
    spacing: float,
    physical: bool,
    modes: bool | None,
) -> Tissue:
    """Build the graph tissue from what a reader returned."""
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
    """A region of an image in which every pixel is a cell, and the relative size of a voxel."""

    pixels: np.ndarray
    voxel: tuple[float, float, float]


def _voxel(file: Path, size: PixelSize | None, axes: int) -> tuple[float, float, float]:
    """Return a voxel's size along x, y and z, in units of its width."""
    if size is None:
        return 1.0, 1.0, 1.0
    if axes == 3 and size.z is None:
        warn(
            f"{file} states the width of a pixel but not the depth of a plane, which is taken to "
            "be the same. Set it in Fiji, under Image > Properties."
        )
    return 1.0, size.y / size.x, (size.z or size.x) / size.x


def _select_region(
    file: Path,
    kind: str | None,
    options: Options,
    value: masks.Value | None,
    threshold: masks.Threshold | None,
) -> np.ndarray:
    """Return the mask of the pixels that `value` or `threshold` selects."""
    form = formats.file_kind(file)
    if kind not in (None, "mask") or (value is not None and threshold is not None):
        raise JaxfilterError("A region takes value= or threshold=, and no kind= but 'mask'.")
    if form in formats.IMAGES:
        is_triple = np.shape(np.array(value, object)) == (3,) and options.use("channel") is None
        if isinstance(value, str) or (is_triple and pixels.is_in_colour(file, form)):
            return masks.select_by_colour(file, pixels.read_colours(file, form, options), value)  # type: ignore[arg-type]
        is_label = value is not None and options.use("channel") is None
        read = pixels.read_labels if is_label else functools.partial(pixels.read_image, volume=True)
        image = read(file, form, options)
    elif form in formats.ARRAYS:
        image = arrays.read_dense(file, form, options)
    elif form in formats.TABLES:
        table = as_table(read_sheet(file, form, options), options.use("header"), False)
        image = table.values()
        if not table.is_matrix:
            warn(f"{file} is read as pixels. If its rows are cells, drop value= and threshold=.")
    else:
        raise JaxfilterError(f"{file} is a {form} file, and has no pixels to choose a region from.")
    if value is None:
        return masks.select_by_threshold(file, image, threshold)  # type: ignore[arg-type]
    return masks.select_by_value(file, image, value)


def _from_image(
    file: Path, labels: np.ndarray, size: PixelSize | None, kind: str | None, options: Options
) -> TissueData | _Mask:
    """Interpret an image as a mask, or else as a segmentation."""
    voxel = _voxel(file, size, labels.ndim)
    if kind != "labels" and (mask := masks.read_mask(file, labels, kind == "mask")) is not None:
        return _Mask(mask, voxel)
    return read_segmentation(file, labels, voxel, options)


def _read(
    file: Path, kind: str | None, options: Options, size: PixelSize | None
) -> TissueData | _Mask:
    """Read the file with the reader for its format."""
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
            return from_mesh(file, mesh)
        ids = [str(i + mesh.first) for i in range(len(mesh.points))]
        return centroids.from_centroids(file, mesh.points, ids, kind)
    if form == "Matrix Market":
        return matrices.from_matrix(file, matrices.read_matrix_market(file), options)
    return (networks.read_graphml if form == "GraphML" else networks.read_json)(file, options)


def _from_sheet(sheet: Sheet, kind: str | None, options: Options) -> TissueData | _Mask:
    """Interpret a table as the given kind of tissue, or as the kind that is inferred."""
    kind = kind or (sheet_kind(sheet) if options.use("coordinates") is None else "centroids")
    if kind in ("labels", "mask"):
        labels = as_table(sheet, options.use("header"), False).values()
        return _from_image(sheet.path, labels, None, kind, options)
    if kind in _CENTROIDS:
        return centroids.read_centroids(sheet, options, kind)
    return (edges.read_edges if kind == "edges" else matrices.read_matrix)(sheet, options)


def _from_array(
    file: Path, array: np.ndarray | scipy.sparse.sparray, kind: str | None, options: Options
) -> TissueData | _Mask:
    """Interpret an array as the given kind of tissue, or as the kind that is inferred."""
    given = kind
    kind = (kind or array_kind(file, array)) if isinstance(array, np.ndarray) else "adjacency"
    if kind == "adjacency":
        return matrices.from_matrix(file, array, options)
    if kind == "edges":
        raise JaxfilterError(f"{file} holds an array, but an edge list is a table. Save it as CSV.")
    if kind in _CENTROIDS:
        return centroids.from_centroids(file, array, [str(i + 1) for i in range(len(array))], kind)
    if array.ndim == 3 and array.shape[-1] in (3, 4) and array.dtype == np.uint8:
        array = pixels.colours_as_labels(np.moveaxis(array, -1, 0))
    return _from_image(file, array, None, given, options)
