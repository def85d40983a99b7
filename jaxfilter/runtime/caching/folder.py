"""`configure`, and the location, permissions and size of the disk cache.

Entries are machine code that is loaded and run, so only the folder's owner may write them.
"""

import contextlib
import os
import warnings
from pathlib import Path

import jax
import numpy as np

from jaxfilter.errors import JaxfilterError, short_repr
from jaxfilter.runtime.caching.repair import JAX_SUFFIX, remove_truncated_entries

MOST_BYTES = 2**29
SUFFIX = "-program"  # of the package's entries; JAX's end in -cache
_JAX_WARNING = "Error (reading|writing) persistent compilation cache entry"

_current: Path | None = None


def configure(*, float64: bool = True, cache: bool = True) -> None:
    """Set the precision and turn on the disk cache of compiled code, as the command line does.

    Call this before anything else: it sets JAX's options for the whole process. Without it, JAX's
    defaults hold, which are float32 and no disk cache.

    The cache is the folder that `JAX_COMPILATION_CACHE_DIR` names, or else `jaxfilter` under
    `$XDG_CACHE_HOME` or `~/.cache`, which is pruned to about 512 MiB. It is safe to delete.

    Args:
        float64: whether to compute in float64. If False, JAX is set to float32.
        cache: whether to keep compiled code on disk, so that the next process starts faster. If
            False, the cache's settings are left as they are.

    Raises:
        JaxfilterError: if an argument is not True or False.

    Examples:
        >>> import jaxfilter as jf
        >>> jf.configure(float64=True, cache=False)
        >>> print(jf.line(4).mode(1).dtype)
        float64
        >>> jf.configure(float64=False, cache=False)
        >>> print(jf.line(4).mode(1).dtype)
        float32
    """
    for name, value in (("float64", float64), ("cache", cache)):
        if not (isinstance(value, int | np.integer | np.bool_) and value in (0, 1)):
            raise JaxfilterError(f"{name} must be True or False, not {short_repr(value)}.")
    jax.config.update("jax_enable_x64", bool(float64))
    if cache:
        use_cache()


def use_cache() -> None:
    """Turn on the disk cache, in the folder that JAX was given or else in the user's own."""
    global _current
    if (chosen := jax.config.values["jax_compilation_cache_dir"]) is None:
        if (folder := _private_folder()) is None:
            return
        _prune(folder)
        jax.config.update("jax_compilation_cache_dir", chosen := str(folder))
    elif (folder := _chosen_folder(chosen)) is not None:
        _prune(folder, (SUFFIX,))
    _current = folder if jax.config.values["jax_enable_compilation_cache"] else None
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if chosen:
        remove_truncated_entries(Path(chosen))
    # JAX compiles whatever it cannot read, such as an entry that another process is still writing.
    # If JAX rewords its warning, the warning is shown and nothing else changes.
    warnings.filterwarnings("ignore", _JAX_WARNING, UserWarning)


def current() -> Path | None:
    """Return the folder of the package's own entries, or None if they are not cached."""
    return _current


def is_private(stat: os.stat_result) -> bool:
    """Return whether only the current user can write the file or folder with this status."""
    return not hasattr(os, "getuid") or (stat.st_uid == os.getuid() and not stat.st_mode & 0o022)


def _chosen_folder(chosen: str) -> Path | None:
    """Return the user's chosen folder if it is local and private, and None otherwise.

    It may be shared on purpose, so its permissions are not changed.
    """
    if not chosen or "://" in str(chosen):
        return None
    try:
        (folder := Path(chosen).absolute()).mkdir(0o700, parents=True, exist_ok=True)
        return folder if is_private(folder.stat()) else None
    except OSError:
        return None


def _private_folder() -> Path | None:
    """Create the default folder and make it private. Return None if that is impossible."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxfilter"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if hasattr(os, "getuid"):
            if folder.stat().st_uid != os.getuid():
                return None
            if folder.stat().st_mode & 0o077:
                folder.chmod(0o700)
                for entry in folder.iterdir():
                    if not is_private(entry.lstat()):
                        entry.unlink()  # someone else could have written it
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


def _prune(folder: Path, suffixes: tuple[str, ...] = (JAX_SUFFIX, SUFFIX)) -> None:
    """Delete the least recently used entries until the rest fit the size limit.

    JAX's own limit is not used, because it locks the folder at each access.
    """
    with contextlib.suppress(OSError):  # another run may be pruning too
        stats = {path: path.stat() for path in folder.iterdir() if path.name.endswith(suffixes)}
        total = 0
        for path in sorted(stats, key=lambda p: -max(stats[p].st_atime, stats[p].st_mtime)):
            if (total := total + stats[path].st_size) > MOST_BYTES:
                path.unlink()
