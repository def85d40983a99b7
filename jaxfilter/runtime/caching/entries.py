"""Reading and writing the entries of the disk cache. Any failure counts as a cache miss."""

import contextlib
import hashlib
import io
import os
import pickle
import uuid
from collections.abc import Callable
from typing import Any, TypeVar

from jaxfilter.runtime.caching import environment, folder
from jaxfilter.runtime.caching.keys import Description
from jaxfilter.runtime.caching.temporary import temporary

T = TypeVar("T")

_CHECKSUM_BYTES = 32


def load(key: str | None) -> bytes | None:
    """Return the bytes stored under `key`, or None if missing, damaged or writable by others."""
    if key is None or (directory := folder.current()) is None:
        return None
    try:
        with (path := directory / f"{key}{folder.SUFFIX}").open("rb") as file:
            if not folder.is_private(os.fstat(file.fileno())):
                return None
            checksum, data = file.read(_CHECKSUM_BYTES), file.read()
    except OSError:
        return None
    if checksum != _checksum(key, data):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # the entries that were used last are kept
    return data


def store(key: str | None, data: bytes) -> None:
    """Write an entry atomically, with a checksum. Failures and oversized entries are ignored."""
    if key is None or (directory := folder.current()) is None or len(data) > folder.MOST_BYTES // 4:
        return
    if not environment.source_is_unchanged():  # a module may have been imported since the change
        return
    partial = directory / f"partial-{uuid.uuid4().hex}{folder.SUFFIX}"
    with contextlib.suppress(OSError), temporary(partial):
        partial.touch(0o600, exist_ok=False)
        partial.write_bytes(_checksum(key, data) + data)
        partial.replace(directory / f"{key}{folder.SUFFIX}")


def _checksum(key: str, data: bytes) -> bytes:
    return hashlib.sha256(key.encode() + data).digest()


def load_object(key: str | None, description: Description) -> Any:  # noqa: ANN401
    """Unpickle the entry under `key`, or return None.

    Cells and tissues are stored by reference, and resolved to those that `description` has
    recorded.
    """
    if (data := load(key)) is None:
        return None

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, name: str) -> object:
            return description.objects[name]

    try:
        return Unpickler(io.BytesIO(data)).load()
    except Exception:  # unpickling can raise anything
        return None


def store_object(key: str | None, description: Description, value: object) -> None:
    """Pickle `value` under `key`, with cells and tissues as references into `description`."""

    class Pickler(pickle.Pickler):
        def persistent_id(self, part: object) -> str | None:
            if isinstance(part, type) or not hasattr(part, "cache_key"):
                return None
            if (name := Description().of(part)) not in description.objects:
                raise pickle.PicklingError
            return name

    if key is not None:
        with contextlib.suppress(Exception):  # and so can pickling
            Pickler(file := io.BytesIO()).dump(value)
            store(key, file.getvalue())


def cached_result(function: Callable[..., T], *arguments: object) -> T:
    """Return `function(*arguments)`, from the disk cache if any process has computed it before."""
    description = Description()
    key = description.key(("result", function, arguments))
    if (found := load_object(key, description)) is None:
        store_object(key, description, found := (function(*arguments),))
    return found[0]
