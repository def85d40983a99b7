"""Read NumPy and MATLAB arrays. Pickles are never loaded."""

import math
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import IO

import numpy as np
import scipy.io
import scipy.sparse

from jaxfilter.errors import JaxfilterError, join_names, match_name
from jaxfilter.io.files import reading
from jaxfilter.io.options import Frame, Options
from jaxfilter.validation import limits

_NOT_NUMBERS = ("char", "cell", "struct", "object", "function", "opaque", "unknown")


def require_room(path: Path, shape: Sequence[int]) -> None:
    """Raise an error if an array of this shape exceeds the size limit or the available memory."""
    count, size = math.prod(shape), " x ".join(map(str, shape))
    if count > limits.IMAGE_VALUES:
        raise JaxfilterError(
            f"{path} holds {size} values; the limit is {limits.IMAGE_VALUES:,}. Crop or bin it."
        )
    limits.require_memory(16 * count, f"{path}, with {size} values,", "Crop or bin it.")


def read_array(path: Path, kind: str, options: Options) -> np.ndarray | scipy.sparse.sparray:
    """Read an NPY file, or one array of an NPZ or MATLAB file. The result may be sparse."""
    # NumPy warns of files written by Python 2, which it reads correctly all the same.
    with reading(path, f"a {kind} file"), warnings.catch_warnings(action="ignore"):
        if kind == "MATLAB":
            return _read_matlab(path, options.use("column"))
        if kind == "NPY":
            with path.open("rb") as file:
                return _read_npy(path, file)
        with zipfile.ZipFile(path) as archive:
            names = [entry[:-4] for entry in archive.namelist() if entry.endswith(".npy")]
            if {"format", "shape", "data"} <= set(names) and options.use("column") is None:
                require_room(path, [sum(entry.file_size for entry in archive.infolist()) // 8])
                return scipy.sparse.csr_array(scipy.sparse.load_npz(path))
            with archive.open(choose_array(path, names, options.use("column")) + ".npy") as member:
                return _read_npy(path, member)


def read_dense(path: Path, kind: str, options: Options) -> np.ndarray:
    """Read an array as a dense one, and return the frame that the options select."""
    if not isinstance(array := read_array(path, kind, options), np.ndarray):
        require_room(path, array.shape)
        array = array.toarray()
    return _select_frame(path, kind, array, options.use("frame"))


def _select_frame(path: Path, kind: str, array: np.ndarray, frame: Frame) -> np.ndarray:
    """Select a frame. MATLAB stacks frames along the last axes, and NumPy along the first."""
    if frame is None or (isinstance(frame, str) and frame == "all"):
        return array
    index = tuple(np.atleast_1d(frame).tolist())
    is_last = kind == "MATLAB"
    sizes = array.shape[-len(index) :] if is_last else array.shape[: len(index)]
    if array.ndim <= len(index) or not all(
        isinstance(i, int) and 0 <= i < n for i, n in zip(index, sizes, strict=True)
    ):
        raise JaxfilterError(
            f"{path}, of shape {array.shape}, has no frame {frame}. Frames count from 0 along its "
            f"{'last' if is_last else 'first'} axis."
        )
    return array[(..., *index) if is_last else index]


def choose_array(path: Path, names: list[str], name: str | int | None) -> str:
    """Return the name of the array to read, which may be left out if there is only one."""
    if name is None and len(names) > 1:
        raise JaxfilterError(
            f"{path} holds several arrays. Choose one with column=: {join_names(names)}."
        )
    return match_name(names[0] if name is None else name, names, "array", f" in {path}")


def _read_npy(path: Path, file: IO[bytes]) -> np.ndarray:
    """Read an NPY stream, after checking the type and the size in its header."""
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


def _read_matlab(path: Path, name: str | int | None) -> np.ndarray | scipy.sparse.sparray:
    """Read one numeric variable of a MATLAB file. Scalars are skipped unless they are named."""
    listed = {key: (shape, kind) for key, shape, kind in scipy.io.whosmat(path)}
    numeric = [key for key, (_, kind) in listed.items() if kind not in _NOT_NUMBERS]
    if not numeric:
        raise JaxfilterError(
            f"{path} holds no plain array. Take it out of its struct or cell, and save that."
        )
    arrays = [key for key in numeric if math.prod(listed[key][0]) > 1]
    name = choose_array(path, arrays if arrays and not name else numeric, name)
    shape, kind = listed[name]
    require_room(path, shape[:1] if kind in ("sparse", "logical") else shape)
    array = scipy.io.loadmat(path, variable_names=[name], spmatrix=False)[name]
    if array.dtype.kind not in "biuf":
        raise JaxfilterError(f"{name} in {path} holds {array.dtype} values. Save real numbers.")
    if scipy.sparse.issparse(array):
        return array.toarray().ravel() if 1 in array.shape else array
    # MATLAB has no arrays of one axis.
    return array.ravel() if array.ndim == 2 and 1 in array.shape else array
