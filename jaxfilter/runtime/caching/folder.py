"""The cache's folder. What it holds is loaded and run, so only its owner may write it."""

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
    """Work as the command line does. Call it first: it sets JAX's options for the whole process.

    Args:
        float64: compute in double precision; if False, in single.
        cache: keep compiled code on disk, so that the next run starts sooner. If False, JAX's own
            setting is left as it is.
    """
    for name, value in (("float64", float64), ("cache", cache)):
        if not (isinstance(value, int | np.integer | np.bool_) and value in (0, 1)):
            raise JaxfilterError(f"{name} must be True or False, not {short_repr(value)}.")
    jax.config.update("jax_enable_x64", bool(float64))
    if cache:
        use_cache()


def use_cache() -> None:
    """Where JAX was told to keep it, or else in the user's cache folder, if that can be private."""
    global _current
    if (chosen := jax.config.values["jax_compilation_cache_dir"]) is None:
        if (folder := _private_folder()) is None:
            return
        _prune(folder)
        jax.config.update("jax_compilation_cache_dir", chosen := str(folder))
    elif (folder := _if_private(chosen)) is not None:
        _prune(folder, (SUFFIX,))
    _current = folder if jax.config.values["jax_enable_compilation_cache"] else None
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if chosen:
        remove_truncated_entries(Path(chosen))
    # JAX compiles whatever it cannot read, such as an entry that another process is still writing.
    # If JAX rewords its warning, the warning is shown and nothing else changes.
    warnings.filterwarnings("ignore", _JAX_WARNING, UserWarning)


def current() -> Path | None:
    """Where the package's own entries are, or None if it keeps none."""
    return _current


def is_private(facts: os.stat_result) -> bool:
    """Whether only this user can write the file or folder."""
    return not hasattr(os, "getuid") or (facts.st_uid == os.getuid() and not facts.st_mode & 0o022)


def _if_private(chosen: str) -> Path | None:
    """A folder that the user chose may be shared on purpose, so its permissions are left alone."""
    if not chosen or "://" in str(chosen):
        return None
    try:
        (folder := Path(chosen).absolute()).mkdir(0o700, parents=True, exist_ok=True)
        return folder if is_private(folder.stat()) else None
    except OSError:
        return None


def _private_folder() -> Path | None:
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
    """Keep the entries that were used last. JAX's own limit would lock the folder at each use."""
    with contextlib.suppress(OSError):  # another run may be pruning too
        entries = [
            (entry.stat(), entry) for entry in folder.iterdir() if entry.name.endswith(suffixes)
        ]
        total = 0
        for facts, entry in sorted(
            entries, key=lambda pair: -max(pair[0].st_atime, pair[0].st_mtime)
        ):
            if (total := total + facts.st_size) > MOST_BYTES:
                entry.unlink()
