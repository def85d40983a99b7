"""Removal of truncated entries from JAX's own compilation cache.

JAX writes an entry in place and never overwrites one. A process that is killed while writing
therefore leaves a file that JAX can neither read nor replace. Each entry is one compressed stream,
so a truncated entry is recognised by decompressing it.
"""

import contextlib
import importlib
import os
import zlib
from pathlib import Path

JAX_SUFFIX = "-cache"
_STAMP = "jaxfilter-checked"  # an empty file, dated like the newest entry that has been checked
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


def remove_truncated_entries(folder: Path) -> None:
    """Delete the entries that do not decompress, among those changed since the last check."""
    with contextlib.suppress(OSError):  # the folder may be missing, remote or read-only
        stamp = folder / _STAMP
        checked = newest = stamp.stat().st_mtime_ns if stamp.exists() else 0
        for entry in folder.glob(f"*{JAX_SUFFIX}"):
            with contextlib.suppress(OSError):  # another process may have deleted it
                status = entry.stat()
                if (changed := max(status.st_mtime_ns, status.st_ctime_ns)) >= checked:
                    newest = max(newest, changed)
                    if not _decompresses(entry.read_bytes()):
                        entry.unlink()
        if newest > checked:
            stamp.touch()
            os.utime(stamp, ns=(newest, newest))


def _decompresses(data: bytes) -> bool:
    """Return whether `data` is a whole zlib or Zstandard stream, the two formats of JAX."""
    try:
        if not data.startswith(_ZSTD_MAGIC):
            return bool(zlib.decompress(data))
        for module in ("compression.zstd", "zstandard"):
            with contextlib.suppress(ImportError):
                return bool(importlib.import_module(module).decompress(data))
    except Exception:  # each library has its own error class
        return False
    return True  # written by an environment with Zstandard, and never read by this one
