"""A sweep on disk: a Zarr store that xarray opens, filled one chunk at a time.

Zarr writes each chunk to a temporary file and renames it, and `status` is written last. A crash of
the machine can still leave a file empty, so a chunk is finished only if all of it can be read.

A lock keeps a second writer out. Where there are no locks, two writers of one sweep are still safe,
since a chunk that can be read is only ever replaced whole.
"""

import contextlib
import os
import re
import uuid
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import xarray as xr
import zarr

from jaxfilter.errors import JaxfilterError, join_names, short_repr
from jaxfilter.runtime.caching.temporary import temporary, uninterrupted
from jaxfilter.sweeping.dataset import FORMAT, DatasetLayout
from jaxfilter.sweeping.lock import Lock, locking
from jaxfilter.sweeping.measures import NO_STATUS
from jaxfilter.sweeping.points import Chunks, Region
from jaxfilter.sweeping.store_identity import differences, in_present_format

_ELSEWHERE = "It was left as it is. Choose another path, or delete it yourself."


def _folder(path: str | os.PathLike[str]) -> Path:
    """Check the `store=` argument, and return it as an absolute path."""
    if not (
        isinstance(path, str | os.PathLike) and isinstance(name := os.fspath(path), str) and name
    ):
        raise JaxfilterError(
            f'The store must be a path, such as "sweep.zarr", not {short_repr(path)}.'
        )
    # Path() leaves one slash of a URL's two.
    if re.match(r"[A-Za-z][\w+.-]+:(/|:)", os.fspath(path)):
        raise JaxfilterError(
            f"{path} is a URL, but a store is a folder. Write it to a local or mounted "
            "filesystem, and copy it from there."
        )
    return Path(path).expanduser().resolve()


def _attributes(path: Path) -> dict:
    try:
        return dict(zarr.open_group(path, mode="r").attrs)
    except (OSError, ValueError):
        return {}


def rule_of(path: str | os.PathLike[str]) -> str | None:
    """Return the steady-state rule with which the store at `path` was begun, if there is one."""
    return in_present_format(_attributes(_folder(path))).get("steady")


def _case_blind_names(names: Iterable[str]) -> dict[str, str]:
    """Give each array a folder's name. On macOS and Windows, k and K would be one folder."""
    stored: dict[str, str] = {}
    for name in names:
        stored[name] = name
        while sum(other.casefold() == stored[name].casefold() for other in stored.values()) > 1:
            stored[name] += "_"
    return stored


class Store:
    """The Zarr store of one sweep or screen.

    It is created if new, opened, locked, and then filled.
    """

    def __init__(self, path: str | os.PathLike[str], layout: DatasetLayout) -> None:
        self.path, self.layout = _folder(path), layout
        names = dict.fromkeys(["status", *layout.variables, *layout.coords])
        self.stored_as = _case_blind_names(names)

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            with uninterrupted():
                yield
        except OSError as error:
            raise JaxfilterError(
                f"Cannot write to {self.path}: {error.strerror or error}. The finished chunks are "
                "whole. Once there is room, make the same call again to resume."
            ) from error

    def is_new(self) -> bool:
        try:
            return not any(self.path.iterdir())
        except FileNotFoundError:
            return True
        except NotADirectoryError:
            return not self.path.exists()

    def create(self, chunk: tuple[int, ...]) -> None:
        """Create the store atomically, with its description complete.

        Of two writers, the first wins.
        """
        partial = self.path.with_name(f".{self.path.name}.{uuid.uuid4().hex[:8]}")
        with temporary(partial), self._writing():
            group = zarr.create_group(partial, attributes=self.layout.attrs, zarr_format=3)
            for name, (dims, values) in self.layout.coords.items():
                text = np.dtypes.StringDType() if values.dtype.kind == "U" else values.dtype
                data = values.astype(text)
                group.create_array(self.stored_as[name], data=data, dimension_names=dims)
            for name in self.layout.variables:
                self._create_variable(group, name, chunk)
            try:
                with contextlib.suppress(FileNotFoundError):
                    self.path.rmdir()  # Windows renames nothing onto a folder, even an empty one
                partial.replace(self.path)
            except OSError:
                if self.is_new():
                    raise

    def _create_variable(self, group: zarr.Group, name: str, chunk: tuple[int, ...]) -> None:
        variable = self.layout.variables[name]
        beside = [
            self.stored_as[key]
            for key, (dims, _) in self.layout.coords.items()
            if dims != (self.stored_as[key],) and set(dims) <= set(variable.dims)
        ]
        empty = np.nan if variable.dtype.kind in "fc" else 0
        group.create_array(
            self.stored_as[name],
            shape=variable.shape,
            dtype=variable.dtype,
            chunks=chunk + variable.shape[len(chunk) :],
            fill_value=NO_STATUS if name == "status" else empty,
            dimension_names=variable.dims,
            attributes=variable.attrs | ({"coordinates": " ".join(beside)} if beside else {}),
        )

    def open(self) -> tuple[int, ...]:
        """Check that the store belongs to this sweep. Returns the shape of its chunks."""
        attrs = _attributes(self.path)
        if "format_version" not in attrs or "measures" not in attrs:
            raise JaxfilterError(
                f"{self.path} exists, and is not the store of a sweep. {_ELSEWHERE}"
            )
        if (record := in_present_format(attrs))["format_version"] != FORMAT:
            raise JaxfilterError(
                f"{self.path} has format {attrs['format_version']}; this release reads up to "
                f"{FORMAT}. Upgrade jaxfilter."
            )
        # Format 1 kept every name, and wrote no file for a chunk that holds only the fill value.
        self.writes_every_chunk = attrs["format_version"] > 1
        if not self.writes_every_chunk:
            self.stored_as = {name: name for name in self.stored_as}
        with zarr.config.set({"array.write_empty_chunks": True}):
            found = dict(zarr.open_group(self.path, mode="r+").arrays())
        arrays = {name: found[key] for name, key in self.stored_as.items() if key in found}
        coords = {k: np.asarray(arrays[k][...]) for k in self.layout.coords if k in arrays}
        if differing := differences(self.layout, record, coords):
            raise self.refusal(join_names(differing))
        for name, variable in self.layout.variables.items():
            if name not in arrays or arrays[name].shape != variable.shape:
                raise self.refusal(f"the shape of {name}")
        self.arrays = {name: arrays[name] for name in self.layout.variables}
        return self.arrays["status"].chunks

    def refusal(self, difference: str) -> JaxfilterError:
        return JaxfilterError(
            f"{self.path} holds a different sweep; it differs in: {difference}. {_ELSEWHERE}"
        )

    def _file(self, name: str, region: Region) -> Path:
        array = self.arrays[name]
        index = [part.start // size for part, size in zip(region, array.chunks, strict=False)]
        key = array.metadata.encode_chunk_key((*index, *[0] * (array.ndim - len(index))))
        return self.path / self.stored_as[name] / key

    @contextlib.contextmanager
    def locked(self, chunks: Chunks) -> Iterator[None]:
        """Refuse a store that another is filling. A finished one may have any number of readers."""
        # Anywhere but in an array's folder, Zarr would warn of the file.
        with locking(self.path / self.stored_as["status"] / ".lock") as lock:
            if lock == Lock.BUSY and not all(
                all(map(test, chunks.regions())) for test in (self._has_files, self.has)
            ):
                raise JaxfilterError(
                    f"{self.path} is being written by another process or thread. Wait until that "
                    "has ended and make the same call again, or choose another path."
                )
            yield

    def _has_files(self, region: Region) -> bool:
        required = self.arrays if self.writes_every_chunk else ["status"]
        return all(self._file(name, region).exists() for name in required)

    def _is_damaged(self, name: str, region: Region) -> bool:
        try:
            self.arrays[name][region]
        except (ValueError, RuntimeError):  # cut short, or never flushed
            return True
        return False

    def has(self, region: Region) -> bool:
        """Return whether every array of this chunk is written, and can be read."""
        return self._has_files(region) and not any(self._is_damaged(k, region) for k in self.arrays)

    def check(self, region: Region, results: dict[str, np.ndarray]) -> None:
        """Raise an error if the store holds other results for this region than these."""
        for name, result in results.items():
            # Another processor, or another blocking, may change the last digits.
            tolerance = np.finfo(result.dtype).eps ** 0.5 if result.dtype.kind in "fc" else 0
            if not np.allclose(
                np.asarray(self.arrays[name][region]), result, tolerance, 0, equal_nan=True
            ):
                raise self.refusal(f"the values of {name}")

    def write(self, region: Region, results: dict[str, np.ndarray]) -> None:
        """Write one chunk, with its status last, which marks it as finished."""
        if self.has(region):  # another writer was quicker, on a filesystem without locks
            return self.check(region, results)
        present = [name for name in results if self._file(name, region).exists()]
        damaged = [name for name in present if self._is_damaged(name, region)]
        with self._writing():
            for name in damaged and ["status", *damaged]:  # Zarr would read them to update them
                self._file(name, region).unlink(missing_ok=True)
            for name in sorted(results, key=lambda name: name == "status"):
                self.arrays[name][region] = results[name]

    def dataset(self) -> xr.Dataset:
        """Open the results, which are read from disk only as they are used."""
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            opened = xr.open_zarr(self.path, chunks=None, consolidated=False)
            opened = opened.rename_vars({v: k for k, v in self.stored_as.items() if k != v})
        for name in set(opened.dims) & set(opened.coords) - set(opened.indexes):
            opened = opened.set_xindex(name)
        # A store of format 1 does not list the newer statuses.
        opened["status"].attrs |= self.layout.variables["status"].attrs
        return opened[list(self.layout.variables)]
