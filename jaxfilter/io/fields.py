"""`load_field`: one value for each cell, from an image, an array or a table."""

from collections import Counter
from pathlib import Path

import numpy as np
import scipy.ndimage

from jaxfilter.errors import JaxfilterError, listing
from jaxfilter.io import images
from jaxfilter.io.files import PathLike, existing
from jaxfilter.io.tables import as_table
from jaxfilter.io.text import TextOptions, is_value, read_sheet
from jaxfilter.tissue.base import Tissue, require_finite
from jaxfilter.tissue.graphs import Graph
from jaxfilter.tissue.per_signal import layout

_ID_COLUMNS = ("id", "label", "cell", "cell_id", "cellid", "name", "node")


def load_field(
    path: PathLike,
    tissue: Tissue | None = None,
    *,
    channel: str | int | None = None,
    frame: images.Frame = None,
    column: str | int | None = None,
    rescale: tuple[float, float] | None = None,
    resample: bool = False,
    header: bool | None = None,
    index: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> np.ndarray:
    """The values in an NPY, NPZ, PNG, JPEG, TIFF or text file, as stored, in float64.

    Args:
        path: the file. Its kind is told by its content.
        tissue: gives one value for each of its cells: by id from a table, or as the mean of an
            image over each cell of a label image.
        channel: of a colour or multi-channel image, by name or number.
        frame: of a stack; a tuple if it has several axes; "all" for a volume.
        column: of a table, or "all" for a matrix; or an array of an NPZ file.
        rescale: maps the least and greatest value to these two.
        resample: stretches a profile or image over a tissue of another shape.
        header, index: whether a table's first row holds names, and its first column.
        decimal: "." or ",". Like `header` and `index`, it is needed only if the file is ambiguous.
        encoding: of text that is neither Unicode nor Windows-1252.
    """
    file = existing(path)
    kind = images.file_kind(file)
    unused = {"column": column} if kind in images.IMAGES else {"channel": channel, "frame": frame}
    for option, value in unused.items():
        if value is not None:
            raise JaxfilterError(
                f"{option}= does not apply to {file}, a {kind} file. Leave it out."
            )
    if kind in images.IMAGES:
        values = images.read_image(file, channel, frame)
    elif kind in ("NPY", "NPZ"):
        values = images.read_array(file, column)
    else:
        values = _from_text(file, TextOptions(header, index, decimal, encoding), column, tissue)
    if not values.ndim or not values.size:
        raise JaxfilterError(
            f"{file} holds an array of shape {values.shape}. A field has a value for each cell."
        )
    values = values.astype(np.float64)
    require_finite(values, str(file))
    if tissue is not None:
        values = _on_cells(file, values, layout(tissue), resample)
    elif resample:
        raise JaxfilterError("resample needs a tissue to resample onto.")
    if rescale is not None:
        if not np.ptp(values) > 0 or np.shape(rescale) != (2,) or not np.isfinite(rescale).all():
            raise JaxfilterError(
                f"Rescaling needs two finite numbers, and values in {file} that differ."
            )
        values = rescale[0] + (values - values.min()) / np.ptp(values) * (rescale[1] - rescale[0])
    return values


def _from_text(
    file: Path, options: TextOptions, column: str | int | None, tissue: Tissue | None
) -> np.ndarray:
    ids = tissue.ids if tissue is not None else None
    sheet = read_sheet(file, options, least_columns=2 if ids else 1)
    if not ids or len(sheet.rows[-1].cells) == 1:
        if ids:
            raise sheet.fail(
                "the tissue's cells have ids, so the table needs a column of them too."
            )
        values = as_table(sheet, options).chosen(column)
        return values.ravel() if 1 in values.shape else values
    top = sheet.rows[0].cells
    header = options.header
    if header is None:
        header = top[0] not in ids or not is_value(top[-1])
        header &= not (all(map(is_value, top)) and all(top))
    table = as_table(sheet, TextOptions(header, False))
    candidates = [i for i in table.columns if header and top[i].lower() in _ID_COLUMNS] or [0]
    keys = max(
        ([row.cells[i] for row in table.rows] for i in candidates),
        key=lambda k: len(set(k) & set(ids)),
    )
    if repeated := [key for key, count in Counter(keys).items() if count > 1]:
        raise sheet.fail(
            f"several rows have the same id: {listing(repeated, 6)}. Keep one for each cell."
        )
    if missing := sorted(set(ids) - set(keys)):
        raise sheet.fail(
            f"there is no row for {len(missing)} of the tissue's cells: {listing(missing, 6)}."
        )
    data = [i for i in table.columns if i not in candidates and (not header or top[i] or i)]
    table = table._replace(columns=data, names=[top[i] for i in data] if header else None)
    values = table.chosen(column)
    if values.shape[1] != 1:
        raise sheet.fail(
            f"it has {values.shape[1]} columns beside the ids. Choose one with column=."
        )
    by_id = dict(zip(keys, values[:, 0], strict=True))
    return np.array([by_id[key] for key in ids])


def label_image(tissue: Tissue) -> np.ndarray | None:
    """The index of the cell at each pixel, or -1, if the tissue came from a label image."""
    cells = layout(tissue)
    return cells._anatomy.image if isinstance(cells, Graph) else None


def _on_cells(file: Path, values: np.ndarray, tissue: Tissue, resample: bool) -> np.ndarray:
    cells = label_image(tissue)
    if values.shape == tissue.shape:
        return values
    if cells is not None and values.ndim == 2 and (resample or values.shape == cells.shape):
        pixels = values if values.shape == cells.shape else _stretched(values, cells.shape)
        return np.bincount(cells[cells >= 0], pixels[cells >= 0]) / np.bincount(cells[cells >= 0])
    if not resample:
        wanted = tissue.shape if cells is None else cells.shape
        raise JaxfilterError(
            f"{file} has shape {values.shape}, but the tissue has shape {wanted}. "
            "Stretch it over the tissue with resample=True, or choose a tissue of its shape."
        )
    if not isinstance(layout(tissue), Graph) and values.ndim in (1, len(tissue.shape)):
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
