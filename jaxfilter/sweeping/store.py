"""A sweep on disk: a Zarr store that xarray opens, filled one chunk at a time.

Zarr writes each chunk to a temporary file and renames it. `status` is written last, so a chunk
of it that exists means that all of that chunk's results do.
"""

import contextlib
import os
import shutil
import uuid
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr
import zarr

from jaxfilter.errors import JaxfilterError, listing
from jaxfilter.sweeping.dataset import FORMAT, Layout
from jaxfilter.sweeping.measures import NO_STATUS
from jaxfilter.sweeping.points import Region

_ELSEWHERE = "It was left as it is. Choose another path, or delete it yourself."


def _record(path: Path) -> dict:
    """What a store says of its sweep, as the present format would. Empty if there is none."""
    try:
        attrs = dict(zarr.open_group(path, mode="r").attrs)
    except (OSError, ValueError):
        return {}
    if attrs.get("format_version") == 1:
        return attrs | {"format_version": FORMAT, "steady": "nearest"}
    return attrs


def rule_of(path: str | os.PathLike[str]) -> str | None:
    """The steady-state rule with which the store there was begun, if there is one."""
    return _record(Path(path).expanduser()).get("steady")


class Store:
    def __init__(self, path: str | os.PathLike[str], layout: Layout) -> None:
        self.path, self.layout = Path(path).expanduser(), layout

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise JaxfilterError(
                f"Cannot write to {self.path}: {error.strerror or error}. The finished chunks are "
                "whole. Once there is room, make the same call again to resume."
            ) from error

    def is_new(self) -> bool:
        return not self.path.exists() or (self.path.is_dir() and not any(self.path.iterdir()))

    def create(self, chunk: tuple[int, ...]) -> None:
        """The store appears only once its description is complete."""
        partial = self.path.with_name(f".{self.path.name}.{uuid.uuid4().hex[:8]}")
        try:
            with self._writing():
                group = zarr.create_group(partial, attributes=self.layout.attrs, zarr_format=3)
                for name, (dims, values) in self.layout.coords.items():
                    data = (
                        values.astype(np.dtypes.StringDType())
                        if values.dtype.kind == "U"
                        else values
                    )
                    group.create_array(name, data=data, dimension_names=dims)
                for name, variable in self.layout.variables.items():
                    beside = [
                        k
                        for k, (dims, _) in self.layout.coords.items()
                        if dims != (k,) and set(dims) <= set(variable.dims)
                    ]
                    group.create_array(
                        name,
                        shape=variable.shape,
                        dtype=variable.dtype,
                        chunks=chunk + variable.shape[len(chunk) :],
                        fill_value=NO_STATUS
                        if name == "status"
                        else np.nan
                        if variable.dtype.kind in "fc"
                        else 0,
                        dimension_names=variable.dims,
                        attributes=variable.attrs
                        | ({"coordinates": " ".join(beside)} if beside else {}),
                    )
                partial.replace(self.path)
        finally:
            shutil.rmtree(partial, ignore_errors=True)

    def open(self) -> tuple[int, ...]:
        """Check that the store belongs to this sweep. Returns the shape of its chunks."""
        attrs = _record(self.path)
        if "format_version" not in attrs or "measures" not in attrs:
            raise JaxfilterError(
                f"{self.path} exists, and is not the store of a sweep. {_ELSEWHERE}"
            )
        if attrs["format_version"] != FORMAT:
            raise JaxfilterError(
                f"{self.path} has format {attrs['format_version']}; this release reads {FORMAT}. "
                "Upgrade jaxfilter."
            )
        compared = self.layout.attrs.keys() - {"jaxfilter_version"}
        if differing := sorted(key for key in compared if attrs.get(key) != self.layout.attrs[key]):
            raise self.refusal(listing(differing))
        group = zarr.open_group(self.path, mode="r+")
        self.arrays = {
            name: array for name, array in group.arrays() if name in self.layout.variables
        }
        for name, variable in self.layout.variables.items():
            if name not in self.arrays or self.arrays[name].shape != variable.shape:
                raise self.refusal(f"the shape of {name}")
        return self.arrays["status"].chunks

    def refusal(self, difference: str) -> JaxfilterError:
        return JaxfilterError(
            f"{self.path} holds a different sweep; it differs in: {difference}. {_ELSEWHERE}"
        )

    def has(self, region: Region) -> bool:
        status = self.arrays["status"]
        index = tuple(part.start // size for part, size in zip(region, status.chunks, strict=True))
        return (self.path / "status" / status.metadata.encode_chunk_key(index)).exists()

    def check(self, region: Region, results: dict[str, np.ndarray]) -> None:
        """Refuse a store whose results are not these."""
        for name, result in results.items():
            tolerance = np.finfo(result.dtype).eps ** 0.5 if result.dtype.kind in "fc" else 0
            if not np.allclose(
                np.asarray(self.arrays[name][region]), result, tolerance, 0, equal_nan=True
            ):
                raise self.refusal(f"the values of {name}")

    def write(self, region: Region, results: dict[str, np.ndarray]) -> None:
        with self._writing():
            for name in sorted(results, key=lambda name: name == "status"):
                self.arrays[name][region] = results[name]

    def dataset(self) -> xr.Dataset:
        """The results, read from disk only as they are used."""
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            opened = xr.open_zarr(self.path, chunks=None, consolidated=False)
        return opened[list(self.layout.variables)]
