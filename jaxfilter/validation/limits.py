"""Limits on the size of input, and checks that a job fits in memory before it allocates."""

import contextlib
import functools
import gc
import os
from collections.abc import Iterator
from pathlib import Path

import jax

from jaxfilter.errors import JaxfilterError

EXPRESSION_LENGTH = 50_000  # characters
EXPRESSION_NESTING = 64  # levels, each of which takes several frames of Python's stack
COUPLING_NESTING = 4  # spatial operators inside each other, as in laplacian(laplacian(u))
STATES = 500
CANDIDATE_NETWORKS = 3_000_000
MODEL_FILE_BYTES = 50_000_000
TABLE_BYTES = 500_000_000
IMAGE_VALUES = 2**30

_ROOT = Path("/")
USUAL_BYTES = 400 * 2**20  # taken by the libraries and some compiled code
_COMPILING_BYTES = 128 * 2**20  # reserved for the next compilation
SMALL_BYTES = 16 * 2**20  # allocations up to this size are not checked


def _job_limits() -> Iterator[float]:
    """Yield the memory limits in bytes that Linux control groups and SLURM set for this process."""
    with contextlib.suppress(OSError, ValueError):
        for line in (_ROOT / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            for folder in (Path(group), *Path(group).parents):
                with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                    place = _ROOT / "sys/fs/cgroup" / controllers / folder.relative_to("/")
                    yield int((place / name).read_text())
    with contextlib.suppress(KeyError, ValueError):
        yield int(os.environ["SLURM_MEM_PER_NODE"]) * 2**20
    with contextlib.suppress(KeyError, ValueError):
        yield int(os.environ["SLURM_MEM_PER_CPU"]) * int(os.environ["SLURM_CPUS_ON_NODE"]) * 2**20


@functools.cache
def host_memory() -> float:
    """Return the bytes that this process may use, or 64 GiB if the system does not say."""
    try:
        machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):
        machine = 2**36
    return min([machine, *filter(None, _job_limits())])


def usable_cores() -> int:
    """Return the number of CPU cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def device_memory(device: jax.Device) -> float:
    """Return the device's memory in bytes, or the host's if it reports none."""
    return (device.memory_stats() or {}).get("bytes_limit") or host_memory()


def working_entries(on_cpu: int) -> int:
    """Return how many numbers to process at once: `on_cpu`, or more on an accelerator."""
    device = jax.local_devices()[0]
    return on_cpu if device.platform == "cpu" else max(int(device_memory(device)) >> 11, on_cpu)


def _resident_bytes() -> int:
    """Return the resident memory of this process, or 0 if the system does not say."""
    try:
        return int((_ROOT / "proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    except (OSError, ValueError, IndexError):
        return 0


def free_memory() -> float:
    """Return the bytes that this process may still allocate, less a reserve for compilation."""
    return max(host_memory() - max(_resident_bytes() + _COMPILING_BYTES, USUAL_BYTES), 0)


def fits_in_memory(needed: float) -> bool:
    if needed <= SMALL_BYTES or needed <= free_memory():
        return True
    gc.collect()  # results that were dropped may still be held by cycles
    return needed <= free_memory()


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Raise `JaxfilterError`, naming `what` and the `remedy`, unless `needed` bytes are free."""
    if not fits_in_memory(needed):
        raise JaxfilterError(
            f"{what} needs about {format_gibibytes(needed)}, and this machine or job has "
            f"{host_memory() / 2**30:,.1f} GiB of memory, of which "
            f"{format_gibibytes(free_memory())} is free. {remedy}"
        )


def require_arrays(numbers: float, what: str, remedy: str) -> None:
    """Raise like `require_memory` unless this many reals fit on JAX's default device."""
    if 8 * numbers <= SMALL_BYTES:
        return
    needed = numbers * jax.dtypes.canonicalize_dtype(float).itemsize
    if (device := jax.local_devices()[0]).platform == "cpu":
        require_memory(needed, what, remedy)
    elif needed > (available := device_memory(device)):
        raise JaxfilterError(
            f"{what} needs about {format_gibibytes(needed)}, and {device} has "
            f"{format_gibibytes(available)} of memory. {remedy}"
        )


def format_gibibytes(count: float) -> str:
    return f"{min(count, 2**100) / 2**30:,.{1 + (count < 2**30)}f} GiB"
