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
    """The values in an image, an array or a table, as stored, in float64.

    Args:
        path: the file. Its kind is told by its content.
        tissue: gives one value for each of its cells: from a table, by a key that the two share;
            or as the mean of an image over each cell of a segmentation.
        channel: of a colour or multi-channel image, by name or number.
        frame: of a stack; a tuple if it has several axes; "all" for a volume.
        column: of a table, or "all" for a matrix; or an array of an NPZ, MATLAB or mesh file.
        id_column: the column of the cells' ids; False if the rows are in the tissue's order.
        rows: those with these values in these columns, such as {"embryo": "a"}.
        table: of a file with several, counted from 0; or a spreadsheet's sheet.
        rescale: maps the least and greatest value to these two.
        resample: stretches a profile or image over a tissue of another shape.
        header, index: whether a table's first row holds names, and its first column.
        decimal: "." or ",". Like `header` and `index`, it is needed only if the file is ambiguous.
        encoding: of text that is neither Unicode nor Windows-1252.
        missing: stands for NaN and empty cells, which are otherwise refused. It may be NaN.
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
        values[image < 0] = 0  # not used, and NaN in our own TIFF files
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
    known, pair = values[np.isfinite(values)], real_array(ends, "rescale")
    if not (known.size and np.ptp(known) > 0 and pair.shape == (2,) and np.isfinite(pair).all()):
        raise JaxfilterError(
            f"Rescaling needs two finite numbers, and values in {file} that differ."
        )
    return pair[0] + (values - known.min()) / np.ptp(known) * (pair[1] - pair[0])


def _read(file: Path, options: Options, cells: Geometry | None) -> np.ndarray:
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
    cells = tissue.anatomy.image
    if values.squeeze().shape == tuple(size for size in tissue.shape if size > 1):
        return values.reshape(tissue.shape)
    if (
        cells is not None
        and values.ndim == cells.ndim
        and (resample or values.shape == cells.shape)
    ):
        pixels = values if values.shape == cells.shape else _stretched(values, cells.shape)
        return np.bincount(cells[cells >= 0], pixels[cells >= 0]) / np.bincount(cells[cells >= 0])
    if not resample:
        wanted = tissue.shape if cells is None else cells.shape
        raise JaxfilterError(
            f"{file} has shape {values.shape}, but the tissue has shape {wanted}. "
            "Stretch it over the tissue with resample=True, or choose a tissue of its shape."
        )
    if (tissue.boundaries or not tissue.has_cells) and values.ndim in (1, len(tissue.shape)):
        return np.broadcast_to(
            _stretched(values, tissue.shape[-values.ndim :]), tissue.shape
        ).copy()
    places = tissue.positions
    if places is None or places.ndim != 2 or values.ndim > places.shape[1]:
        raise JaxfilterError(
            f"{file} has {values.ndim} axes, and cannot be laid over the tissue ({tissue}). "
            "Use a tissue with as many axes, or a graph with positions."
        )
    places = places[:, : values.ndim][:, ::-1]
    shares = (places - places.min(axis=0)) / np.where(
        np.ptp(places, axis=0) > 0, np.ptp(places, axis=0), 1
    )
    return scipy.ndimage.map_coordinates(
        values, (shares * (np.array(values.shape) - 1)).T, order=1, mode="nearest"
    )


def _stretched(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Averaged over each new cell where it shrinks, so that fine detail does not alias."""
    for axis, new in enumerate(shape):
        old = values.shape[axis]
        if new < old:
            sums = np.insert(np.cumsum(values, axis), 0, 0, axis)
            values = (
                np.diff(_between(sums, np.linspace(0, old, new + 1), axis), axis=axis) * new / old
            )
        else:
            values = _between(
                values, np.clip((np.arange(new) + 0.5) * old / new - 0.5, 0, old - 1), axis
            )
    return values


def _between(values: np.ndarray, places: np.ndarray, axis: int) -> np.ndarray:
    below = np.floor(places).astype(int)
    share = (places - below).reshape([-1] + [1] * (values.ndim - axis - 1))
    return (
        values.take(below, axis) * (1 - share) + values.take(below + 1, axis, mode="clip") * share
    )
