"""Reading and writing the cache's entries. Any failure is a miss."""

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
    """What was stored under this key, if it is whole and nobody else could have written it."""
    if key is None or (place := folder.current()) is None:
        return None
    try:
        with (path := place / f"{key}{folder.SUFFIX}").open("rb") as file:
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
    """Others see the whole entry or none of it."""
    if key is None or (place := folder.current()) is None or len(data) > folder.MOST_BYTES // 4:
        return
    if not environment.source_is_unchanged():  # a module may have been imported since the change
        return
    partial = place / f"partial-{uuid.uuid4().hex}{folder.SUFFIX}"
    with contextlib.suppress(OSError), temporary(partial):
        partial.touch(0o600, exist_ok=False)
        partial.write_bytes(_checksum(key, data) + data)
        partial.replace(place / f"{key}{folder.SUFFIX}")


def _checksum(key: str, data: bytes) -> bytes:
    return hashlib.sha256(key.encode() + data).digest()


def load_object(key: str | None, description: Description) -> Any:  # noqa: ANN401
    """The object, or None. Cells and tissues in it are those that `description` has met."""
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
    """`function(*arguments)`, from an earlier process if one has computed it."""
    description = Description()
    key = description.key(("result", function, arguments))
    if (found := load_object(key, description)) is None:
        store_object(key, description, found := (function(*arguments),))
    return found[0]
