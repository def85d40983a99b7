"""`save_field` and `save_modes`: write results by cell and by spatial mode."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import ArrayLike

from jaxfilter.errors import JaxfilterError, short_repr
from jaxfilter.filtering.filter import Filter, guard_of
from jaxfilter.io.files import PathLike, checked_suffix, writing
from jaxfilter.io.formats import FIELD_SUFFIXES
from jaxfilter.io.images.writing import write_tiff
from jaxfilter.io.meshes.writing import write_surface
from jaxfilter.io.tables.tidy import write_tidy
from jaxfilter.io.tables.writing import write_csv
from jaxfilter.tissue.geometry import Geometry
from jaxfilter.tissue.tissue import Tissue, geometry_of
from jaxfilter.validation.arguments import as_field, as_flag, real_array, unmasked


def save_field(
    path: PathLike,
    values: ArrayLike | Mapping[str, ArrayLike],
    tissue: Tissue | None = None,
    *,
    name: str = "value",
    tidy: bool = False,
    times: ArrayLike | None = None,
) -> None:
    """Write a field, one value for each cell, as a table, an array, an image or a mesh.

    The file is written atomically, and missing folders are created.

    Args:
        path: The file to write. Its suffix chooses the format: .csv, .npy, .tif (float32), or for a
            surface in 3D .vtu, which ParaView opens.
        values: The field, with the tissue's shape, or frames of it along a leading axis. A tidy
            table or a .vtu file also takes several fields by name, such as the `state` of a
            solution or a simulation.
        tissue: The field's tissue. If its cells have ids, a CSV file lists them. If it came from a
            label image, a TIFF file is that image with each cell painted in its value, and NaN
            between cells. A TIFF file states the pixel size.
        name: The heading of the values in a CSV file, or their name in a .vtu file.
        tidy: Whether to write a CSV file with a row for each cell at each time, and columns for the
            id, position, time and values. It needs `tissue`.
        times: For a tidy table, the time of each frame along the first axis of the values.

    Raises:
        JaxfilterError: If the suffix is unknown, the values are complex or do not fit the tissue or
            the format, or the file cannot be written.

    Examples:
        >>> import jaxfilter as jf
        >>> jf.save_field("u.csv", [0.5, 1.5, 2.5], jf.line(3), name="u", tidy=True)
        >>> from pathlib import Path
        >>> print(Path("u.csv").read_text())
        id,position_x,u
        0,0.0,0.5
        1,1.0,1.5
        2,2.0,2.5
    """
    if not isinstance(name, str):
        raise JaxfilterError(f"name must be a string, not {short_repr(name)}.")
    suffix = checked_suffix(path, (".csv",) if as_flag(tidy, "tidy") else FIELD_SUFFIXES)
    cells = None if tissue is None else geometry_of(tissue).layout
    named = values if isinstance(values, Mapping) else {name: values}
    if not named or not all(isinstance(key, str) for key in named):
        raise JaxfilterError("Give at least one field, and a string as each one's name.")
    fields = {key: _real(field, key, cells) for key, field in named.items()}
    if tidy:
        times = None if times is None else real_array(times, "times")
        return write_tidy(path, fields, cells, times)
    if times is not None or (named is values and suffix != ".vtu"):
        raise JaxfilterError("Several fields, or times, need a tidy table. Pass tidy=True.")
    if suffix == ".vtu":
        return write_surface(path, fields, cells)
    if suffix == ".csv":
        return _write_table(path, name if name.strip() else "value", fields[name], cells)
    return _write_array(path, fields[name], cells)


def _real(values: ArrayLike, name: str, cells: Geometry | None) -> np.ndarray:
    """Return a real field as a NumPy array, after checking its shape. Masked values become NaN."""
    what = "The field" if name == "value" else name
    shape = cells.shape if cells else ()
    with np.errstate(over="ignore"):  # only the check is in float32
        checked = as_field(shape, values, what, complex_allowed=True, scan=False)
    if np.iscomplexobj(checked):
        raise JaxfilterError(f"{what} is complex. Save its real and imaginary parts, or its size.")
    if not (array := np.asarray(unmasked(values))).ndim:
        raise JaxfilterError(f"{what} is one number. Give a value for each cell.")
    return array


def _write_table(path: PathLike, name: str, array: np.ndarray, cells: Geometry | None) -> None:
    """Write a field as CSV: one named column, with the cells' ids if any, or a bare matrix."""
    array = array.astype(int) if array.dtype == bool else array
    if cells is not None and cells.anatomy.ids and array.ndim == 1:
        write_csv(path, ["id", name], zip(cells.anatomy.ids, array.tolist(), strict=True))
    elif array.ndim == 1:
        write_csv(path, [name], zip(array.tolist(), strict=True))
    elif array.ndim == 2:
        write_csv(path, None, (row.astype(float).tolist() for row in array))
    else:
        raise JaxfilterError(
            f"A CSV file holds one or two axes, not {array.ndim}. Use .npy or .tif, or tidy=True."
        )


def save_modes(path: PathLike, filt: Filter, results: Mapping[str, ArrayLike]) -> None:
    """Write results that have one value for each spatial mode, such as gains and growth rates.

    A CSV file has a row for each mode, with its index and its wavelength. NPY and TIFF files stack
    the results in order along a new first axis. A complex result becomes two, its real and
    imaginary parts.

    Args:
        path: The file to write, ending in .csv, .npy or .tif.
        filt: The filter that the results came from, which supplies the wavelengths.
        results: The arrays by name, each with the tissue's shape.

    Raises:
        JaxfilterError: If there are no results, one has the wrong shape, the suffix is unknown, or
            the file cannot be written.

    Examples:
        >>> import jaxfilter as jf
        >>> filt = jf.analyze(jf.load_model("source-diffusion-decay"), jf.ring(32))
        >>> jf.save_modes("modes.csv", filt, {"gain": filt.gain("c", "source")})
        >>> from pathlib import Path
        >>> print(Path("modes.csv").read_text())
        mode_0,wavelength,gain
        0,inf,3333.3...
        1,32.0,8.65...
    """
    guard_of(filt)
    if not (isinstance(results, Mapping) and results):
        raise JaxfilterError('Give the results by name, as in {"gain": filt.gain("u", "a")}.')
    columns: dict[str, np.ndarray] = {}
    for name, values in results.items():
        array = np.asarray(unmasked(values))
        if array.shape != filt.tissue.shape:
            raise JaxfilterError(
                f"{name} has shape {array.shape}, but the modes have {filt.tissue.shape}."
            )
        if np.iscomplexobj(array):
            columns |= {f"{name}_real": array.real, f"{name}_imag": array.imag}
        else:
            columns[name] = array
    if checked_suffix(path) != ".csv":
        return _write_array(path, np.stack(list(columns.values())), None)
    indices = {f"mode_{axis}": index for axis, index in enumerate(np.indices(filt.tissue.shape))}
    columns = indices | {"wavelength": filt.wavelengths} | columns
    rows = zip(*(column.ravel().tolist() for column in columns.values()), strict=True)
    write_csv(path, list(columns), rows)


def _write_array(path: PathLike, array: np.ndarray, cells: Geometry | None) -> None:
    with writing(path) as partial:
        if partial.suffix == ".npy":
            np.save(partial, array)
        else:
            write_tiff(partial, array, cells)
