"""`load_field`: one value for each cell, from an image, an array or a table."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import scipy.ndimage

from jaxfilter.errors import JaxfilterError
from jaxfilter.io import formats
from jaxfilter.io.files import PathLike, existing
from jaxfilter.io.images.arrays import read_dense
from jaxfilter.io.images.pixels import read_image
from jaxfilter.io.meshes.read import vertex_values
from jaxfilter.io.options import Frame, Options
from jaxfilter.io.tables.values import read_values
from jaxfilter.tissue.geometry import Geometry
from jaxfilter.tissue.tissue import Tissue, geometry_of
from jaxfilter.validation.arguments import optional_flag, real_array, require_finite


def load_field(
    path: PathLike,
    tissue: Tissue | None = None,
    *,
    channel: str | int | None = None,
    frame: Frame = None,
    column: str | int | None = None,
    id_column: str | int | None = None,
    rows: Mapping[str, str | float] | None = None,
    table: str | int | None = None,
    rescale: tuple[float, float] | None = None,
    resample: bool = False,
    header: bool | None = None,
    index: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: float | None = None,
) -> np.ndarray:
    r"""Read a field, one value for each cell, from an image, an array, a table or a mesh.

    Values are returned as stored, without normalization. An option that does not apply to the file
    gets a warning, or an error if it would have selected part of the file.

    Args:
        path: The file. Its format is recognized by its content: PNG, JPEG, TIFF, NPY, NPZ, MATLAB,
            delimited text, Excel, or a mesh with values on its vertices.
        tissue: The tissue to put the field on. A table's rows are matched to its cells by a key
            that the two share. An image is averaged over each cell of a segmentation.
        channel: The channel of a colour or multi-channel image, by name or by number from 0.
        frame: The frame of a stack, from 0; a tuple if it has several axes; "all" for a volume.
        column: The column of a table, by name or by number from 0, or "all" for a matrix. In an
            NPZ, MATLAB or mesh file, the name of the array.
        id_column: The column of the cells' ids, or False if the rows are in the tissue's order.
        rows: Keep only the rows with these values in these columns, such as {"embryo": "a"}.
        table: The table of a text file with several, from 0, or the sheet of a spreadsheet.
        rescale: Map the least and the greatest value linearly to this pair.
        resample: Whether to stretch a profile or an image over a tissue of another shape.
        header: Whether a table's first row holds names. Needed only if the file is ambiguous.
        index: Whether a table's first column holds names. Needed only if the file is ambiguous.
        decimal: The decimal mark, "." or ",". Needed only if the file is ambiguous.
        encoding: The encoding of text that is neither Unicode nor Windows-1252.
        missing: The value that replaces NaN and empty entries, which are otherwise refused. It may
            be NaN.

    Returns:
        A float64 NumPy array with the tissue's shape, or with the file's if no tissue is given.

    Raises:
        JaxfilterError: If the file is missing, damaged, ambiguous or in an unsupported format, if
            it has missing values, or if it does not fit the tissue.

    Examples:
        >>> import jaxfilter as jf
        >>> with open("cells.csv", "w") as file:
        ...     print("area,signal", "40,1.5", "42,2.5", "39,3.5", sep="\n", file=file)
        >>> jf.load_field("cells.csv", column="signal")
        array([1.5, 2.5, 3.5])
        >>> jf.load_field("cells.csv", jf.line(3), column="signal", rescale=(0, 1))
        array([0. , 0.5, 1. ])
    """
    file, resample = existing(path), bool(optional_flag(resample, "resample"))
    options = Options(locals())
    cells = None if tissue is None else geometry_of(tissue).layout
    values = _read(file, options, cells)
    if not values.ndim or not values.size:
        raise JaxfilterError(
            f"{file} holds an array of shape {values.shape}. A field has a value for each cell."
        )
    values = values.astype(np.float64)
    image = None if cells is None else cells.anatomy.image
    if image is not None and values.shape == image.shape:
        values[image < 0] = 0  # pixels outside the cells, where `save_field` writes NaN
    if missing is not None:
        values[np.isnan(values)] = missing
    if missing is None or np.isfinite(missing):
        require_finite(values, str(file))
    if cells is not None:
        values = _on_cells(file, values, cells, resample)
    elif resample:
        raise JaxfilterError("resample needs a tissue to resample onto.")
    return values if rescale is None else _rescaled(file, values, rescale)


def _rescaled(file: Path, values: np.ndarray, ends: tuple[float, float]) -> np.ndarray:
    """Map the range of the finite values linearly onto `ends`."""
    known, pair = values[np.isfinite(values)], real_array(ends, "rescale")
    if not (known.size and np.ptp(known) > 0 and pair.shape == (2,) and np.isfinite(pair).all()):
        raise JaxfilterError(
            f"Rescaling needs two finite numbers, and values in {file} that differ."
        )
    return pair[0] + (values - known.min()) / np.ptp(known) * (pair[1] - pair[0])


def _read(file: Path, options: Options, cells: Geometry | None) -> np.ndarray:
    """Read the array that the options select, with the reader for the file's format."""
    kind = formats.file_kind(file)
    if kind in formats.IMAGES:
        layout = cells and (cells if cells.anatomy.image is None else cells.anatomy.image)
        volume = layout is not None and len(layout.shape) == 3
        values = read_image(file, kind, options, volume=volume)
    elif kind in formats.TABLES:
        values = read_values(file, kind, options, cells)
    elif kind in formats.ARRAYS:
        values = read_dense(file, kind, options)
    elif kind in formats.MESHES:
        values = vertex_values(file, kind, options.use("column"), cells.anatomy if cells else None)
    else:
        raise JaxfilterError(f"{file} is a {kind} file. Save a field as CSV, NPY or TIFF.")
    for name in options.unused:
        # These select part of a file, so ignoring one would return the wrong values.
        if name in ("channel", "frame", "column", "rows", "table"):
            raise JaxfilterError(f"{name}= does not apply to {file}, a {kind} file. Leave it out.")
    options.use("missing")  # `load_field` applies it to every kind of file
    options.warn_unused(file, f"a {kind} field")
    return values


def _on_cells(file: Path, values: np.ndarray, tissue: Geometry, resample: bool) -> np.ndarray:
    """Return one value for each cell, by reshaping, averaging over cells, or resampling."""
    cells = tissue.anatomy.image
    if values.squeeze().shape == tuple(size for size in tissue.shape if size > 1):
        return values.reshape(tissue.shape)
    if (
        cells is not None
        and values.ndim == cells.ndim
        and (resample or values.shape == cells.shape)
    ):
        pixels = values if values.shape == cells.shape else _resampled(values, cells.shape)
        return np.bincount(cells[cells >= 0], pixels[cells >= 0]) / np.bincount(cells[cells >= 0])
    if not resample:
        wanted = tissue.shape if cells is None else cells.shape
        raise JaxfilterError(
            f"{file} has shape {values.shape}, but the tissue has shape {wanted}. "
            "Stretch it over the tissue with resample=True, or choose a tissue of its shape."
        )
    if (tissue.boundaries or not tissue.has_cells) and values.ndim in (1, len(tissue.shape)):
        resampled = _resampled(values, tissue.shape[-values.ndim :])
        return np.broadcast_to(resampled, tissue.shape).copy()
    positions = tissue.positions
    if positions is None or positions.ndim != 2 or values.ndim > positions.shape[1]:
        raise JaxfilterError(
            f"{file} has {values.ndim} axes, and cannot be laid over the tissue ({tissue}). "
            "Use a tissue with as many axes, or a graph with positions."
        )
    positions = positions[:, : values.ndim][:, ::-1]
    extent = np.ptp(positions, axis=0)
    fractions = (positions - positions.min(axis=0)) / np.where(extent > 0, extent, 1)
    indices = fractions * (np.array(values.shape) - 1)
    return scipy.ndimage.map_coordinates(values, indices.T, order=1, mode="nearest")


def _resampled(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Resample to `shape`, axis by axis.

    An axis that grows is interpolated linearly. One that shrinks is averaged over each new cell,
    so that fine detail does not alias.
    """
    for axis, new in enumerate(shape):
        old = values.shape[axis]
        if new < old:
            sums = np.insert(np.cumsum(values, axis), 0, 0, axis)
            at_edges = _interpolate(sums, np.linspace(0, old, new + 1), axis)
            values = np.diff(at_edges, axis=axis) * new / old
        else:
            centres = np.clip((np.arange(new) + 0.5) * old / new - 0.5, 0, old - 1)
            values = _interpolate(values, centres, axis)
    return values


def _interpolate(values: np.ndarray, indices: np.ndarray, axis: int) -> np.ndarray:
    """Interpolate linearly along `axis` at fractional indices."""
    below = np.floor(indices).astype(int)
    weight = (indices - below).reshape([-1] + [1] * (values.ndim - axis - 1))
    lower, upper = values.take(below, axis), values.take(below + 1, axis, mode="clip")
    return lower * (1 - weight) + upper * weight
