"""The part of a cache key that describes the source code, libraries, machine and settings."""

import contextlib
import functools
import hashlib
import importlib.metadata
import os
import platform
import sys
from pathlib import Path

import jax
import numpy as np

_PACKAGE = Path(__file__).parents[2]
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "ml_dtypes", "llvmlite", "equinox", "optax")
# The number of threads can change the order and signs of the modes that a program holds.
_VARIABLES = ("XLA_", "LIBTPU_", "EQX_", "OMP_NUM_", "OPENBLAS_", "MKL_")
_PROCESSOR_FACTS = ("vendor_id", "model", "flags", "Features", "CPU implementer", "CPU part", "isa")
_NO_EFFECT_ON_CODE = ("_cache", "_log_", "_logging", "traceback", "pprint")
# Listed now, since tracing imports modules that add options, which a later process would lack.
_OPTIONS = [name for name in jax.config.values if not any(s in name for s in _NO_EFFECT_ON_CODE)]


def _variables() -> list[tuple[str, str]]:
    """Return the environment variables that can affect compiled code."""
    return sorted((name, os.environ[name]) for name in os.environ if name.startswith(_VARIABLES))


def _source_files() -> list[tuple[str, int, int]]:
    """Return the path, size and modification time of each of the package's source files."""
    found = []
    for folder, _, names in os.walk(_PACKAGE):
        for name in names:
            if name.endswith(".py"):
                with contextlib.suppress(OSError):
                    facts = os.stat(path := f"{folder}{os.sep}{name}")  # noqa: PTH116
                    found.append((path, facts.st_size, facts.st_mtime_ns))
    return sorted(found)


_FILES_AT_IMPORT, _VARIABLES_AT_IMPORT = _source_files(), _variables()


def source_is_unchanged() -> bool:
    """Return whether the source files are as they were at import. False for a zipped package."""
    return bool(_FILES_AT_IMPORT) and _source_files() == _FILES_AT_IMPORT


@functools.cache
def installation() -> str | None:
    """Return a digest of the source, libraries and processor, or None if the source is unknown."""
    try:
        source = [
            (path.removeprefix(str(_PACKAGE)), hashlib.sha256(Path(path).read_bytes()).digest())
            for path, _, _ in _FILES_AT_IMPORT
        ]
    except OSError:
        return None
    if not source_is_unchanged():
        return None
    versions = [sys.version, *map(_version, _LIBRARIES)]
    facts = source, versions, _processor(), _VARIABLES_AT_IMPORT
    return hashlib.sha256(repr(facts).encode()).hexdigest()


def settings() -> tuple:
    """Return the options and devices that may change at run time, such as the precision."""
    values, devices = jax.config.values, jax.devices()
    options = [(name, str(values[name])) for name in _OPTIONS]
    mesh = str(jax.sharding.get_abstract_mesh())
    return options, mesh, _variables(), devices[0].client.platform_version, devices


def _version(library: str) -> str | None:
    # Reading `__version__` is faster than the metadata, but only these four are surely imported.
    if library in ("jax", "jaxlib", "numpy", "scipy"):
        return importlib.import_module(library).__version__
    try:
        return importlib.metadata.version(library)
    except importlib.metadata.PackageNotFoundError:
        return None


def _processor() -> list:
    """Describe the CPU. XLA uses all its instructions, and several machines may share one cache."""
    facts: list = [sys.platform, platform.machine(), os.cpu_count()]
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        for line in lines:
            if not line.strip():
                break
            facts += [line] * line.startswith(_PROCESSOR_FACTS)
    with contextlib.suppress(AttributeError):
        facts.append(np._core._multiarray_umath.__cpu_features__)  # type: ignore[attr-defined]  # noqa: SLF001
    return facts
