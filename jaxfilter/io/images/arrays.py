"""NumPy and MATLAB arrays. Pickles are never loaded."""

import math
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import IO

import numpy as np
import scipy.io
import scipy.sparse

from jaxfilter import limits
from jaxfilter.errors import JaxfilterError, listing, resolve
from jaxfilter.io.files import reading
from jaxfilter.io.options import Options

_NOT_NUMBERS = ("char", "cell", "struct", "object", "function", "opaque", "unknown")


def require_room(path: Path, shape: Sequence[int]) -> None:
    count, size = math.prod(shape), " x ".join(map(str, shape))
    if count > limits.IMAGE_VALUES:
        raise JaxfilterError(
            f"{path} holds {size} values; the limit is {limits.IMAGE_VALUES:,}. Crop or bin it."
        )
    limits.require_memory(16 * count, f"{path}, with {size} values,", "Crop or bin it.")


def read_array(path: Path, kind: str, options: Options) -> np.ndarray | scipy.sparse.sparray:
    """An NPY file, or one array of an NPZ or MATLAB file."""
    # NumPy warns of files written by Python 2, which it reads correctly all the same.
    with reading(path, f"a {kind} file"), warnings.catch_warnings(action="ignore"):
        if kind == "MATLAB":
            return _matlab(path, options.column)
        if kind == "NPY":
            with path.open("rb") as file:
                return _npy(path, file)
        with zipfile.ZipFile(path) as archive:
            names = [entry[:-4] for entry in archive.namelist() if entry.endswith(".npy")]
            if {"format", "shape", "data"} <= set(names) and options.column is None:
                require_room(path, [sum(entry.file_size for entry in archive.infolist()) // 8])
                return scipy.sparse.csr_array(scipy.sparse.load_npz(path))
            with archive.open(_chosen(path, names, options.column) + ".npy") as member:
                return _npy(path, member)


def _chosen(path: Path, names: list[str], name: str | int | None) -> str:
    if name is None and len(names) > 1:
        raise JaxfilterError(
            f"{path} holds several arrays. Choose one with column=: {listing(names)}."
        )
    return resolve(names[0] if name is None else name, names, "array", f" in {path}")


def _npy(path: Path, file: IO[bytes]) -> np.ndarray:
    form = np.lib.format
    is_first = form.read_magic(file) == (1, 0)
    shape, _, dtype = (form.read_array_header_1_0 if is_first else form.read_array_header_2_0)(file)
    if dtype.kind == "O":
        raise JaxfilterError(
            f"{path} holds Python objects, and pickles are never loaded. Save real numbers. If it "
            "is Cellpose's _seg.npy, save the masks as PNG or TIFF."
        )
    if dtype.kind not in "biuf":
        raise JaxfilterError(f"{path} holds {dtype} values. Save real numbers.")
    require_room(path, shape)
    file.seek(0)
    return form.read_array(file, allow_pickle=False)


def _matlab(path: Path, name: str | int | None) -> np.ndarray | scipy.sparse.sparray:
    listed = {key: (shape, kind) for key, shape, kind in scipy.io.whosmat(path)}
    numeric = [key for key, (_, kind) in listed.items() if kind not in _NOT_NUMBERS]
    if not numeric:
        raise JaxfilterError(
            f"{path} holds no plain array. Take it out of its struct or cell, and save that."
        )
    arrays = [key for key in numeric if math.prod(listed[key][0]) > 1]
    shape, kind = listed[name := _chosen(path, arrays if arrays and not name else numeric, name)]
    require_room(path, shape[:1] if kind in ("sparse", "logical") else shape)
    array = scipy.io.loadmat(path, variable_names=[name], spmatrix=False)[name]
    if array.dtype.kind not in "biuf":
        raise JaxfilterError(f"{name} in {path} holds {array.dtype} values. Save real numbers.")
    # MATLAB has no arrays of one axis.
    return array.ravel() if array.ndim == 2 and 1 in array.shape and kind != "sparse" else array
