"""Writing patterns and per-mode results as CSV, NPY or float TIFF."""

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from jaxtyping import ArrayLike

from jaxfilter.checks import as_field
from jaxfilter.errors import JaxfilterError
from jaxfilter.filtering.filter import Filter
from jaxfilter.io.files import PathLike, checked_suffix, writing
from jaxfilter.tissue.tissue import Tissue, geometry_of


def save_field(
    path: PathLike, values: ArrayLike, tissue: Tissue | None = None, *, name: str = "value"
) -> None:
    """Write a value for each cell. The file appears whole or not at all.

    Args:
        path: ends in .csv, .npy or .tif (float32).
        values: the field.
        tissue: if its cells have ids, a CSV file lists them; if it came from a label image, a
            TIFF file is that image with each cell painted in its value, and NaN between them.
        name: the heading of the values in a CSV file.
    """
    suffix, array = checked_suffix(path), np.asarray(values)
    if tissue is not None:
        as_field(tissue.shape, array, "The field", scan=False)
    if suffix != ".csv":
        _write_array(path, painted(array, tissue) if suffix != ".npy" else array)
    elif tissue is not None and tissue.ids and array.ndim == 1:
        write_csv(path, ["id", name], zip(tissue.ids, array.tolist(), strict=True))
    elif array.ndim == 1:
        write_csv(path, [name], array[:, None].tolist())
    elif array.ndim == 2:
        write_csv(path, None, array.astype(float).tolist())
    else:
        raise JaxfilterError(
            f"A CSV file holds one or two axes, not {array.ndim}. Use .npy or .tif."
        )


def save_modes(path: PathLike, filt: Filter, results: Mapping[str, ArrayLike]) -> None:
    """Write per-mode results, such as {"gain": filt.gain(...)}.

    A CSV file has a row for each mode, with its index and wavelength. NPY and TIFF files stack
    the results in order. A complex result becomes two, its real and imaginary parts.
    """
    columns: dict[str, np.ndarray] = {}
    for name, values in results.items():
        array = np.asarray(values)
        if array.shape != filt.tissue.shape:
            raise JaxfilterError(
                f"{name} has shape {array.shape}, but the modes have {filt.tissue.shape}."
            )
        columns |= (
            {f"{name}_real": array.real, f"{name}_imag": array.imag}
            if np.iscomplexobj(array)
            else {name: array}
        )
    if checked_suffix(path) != ".csv":
        return _write_array(path, np.stack(list(columns.values())))
    indices = {f"mode_{axis}": index for axis, index in enumerate(np.indices(filt.tissue.shape))}
    columns = indices | {"wavelength": filt.wavelengths} | columns
    write_csv(
        path, list(columns), zip(*(c.ravel().tolist() for c in columns.values()), strict=True)
    )


def painted(values: np.ndarray, tissue: Tissue | None) -> np.ndarray:
    cells = None if tissue is None else geometry_of(tissue).layout.anatomy.image
    return values if cells is None else np.where(cells >= 0, values[..., cells], np.nan)


def _write_array(path: PathLike, array: np.ndarray) -> None:
    with writing(path) as partial:
        if partial.suffix == ".npy":
            np.save(partial, array)
        else:
            import tifffile

            tifffile.imwrite(
                partial, np.atleast_2d(array).astype(np.float32), photometric="minisblack"
            )


def _field(cell: str | float) -> str:
    """A spreadsheet would run a name such as =1+1 as a formula; an apostrophe keeps it text.

    It is put wherever a cell could begin, as the reader's list separator may not be a comma.
    """
    if not isinstance(cell, str) or re.fullmatch(r"-[0-9]+|\w+", cell):
        return str(cell)
    cell = re.sub(r"""(^|[;\t\r\n])(?=[\s"]*[-+=@])|^(?=[\t\r])""", r"\1'", cell)
    return '"' + cell.replace('"', '""') + '"' if re.search(r'[",;|\t\r\n]', cell) else cell


def write_csv(
    path: PathLike, header: Sequence[str] | None, rows: Iterable[Sequence[str | float]]
) -> None:
    with writing(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        for row in rows if header is None else itertools.chain([header], rows):
            file.write(",".join(map(_field, row)) + "\n")
