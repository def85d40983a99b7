"""Sizes past which input is refused, before anything large is allocated."""

import contextlib
import functools
import gc
import os
from collections.abc import Iterator
from pathlib import Path

import jax

from jaxfilter.errors import JaxfilterError

EXPRESSION_LENGTH = 50_000
EXPRESSION_NESTING = 64
COUPLING_NESTING = 4
STATES = 500
CANDIDATE_NETWORKS = 3_000_000
MODEL_FILE_BYTES = 50_000_000
TABLE_BYTES = 500_000_000
IMAGE_VALUES = 2**30

_ROOT = Path("/")
USUAL_BYTES = 400 * 2**20  # that the libraries and some compiled code take
_COMPILING_BYTES = 128 * 2**20
SMALL_BYTES = 16 * 2**20  # up to which it is not worth asking what the process holds


def _job_limits() -> Iterator[float]:
    """From the control groups of a container or a cluster's job, and from SLURM."""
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
    """The bytes that this process may use, or a generous guess where the system does not say."""
    try:
        machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):
        machine = 2**36
    return min([machine, *filter(None, _job_limits())])


def usable_cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def device_memory(device: jax.Device) -> float:
    return (device.memory_stats() or {}).get("bytes_limit") or host_memory()


def working_entries(on_cpu: int) -> int:
    """How many numbers to work on at once: what stays in a CPU's cache, or what fills a device."""
    device = jax.local_devices()[0]
    return on_cpu if device.platform == "cpu" else max(int(device_memory(device)) >> 11, on_cpu)


def _resident_bytes() -> int:
    """0 where the system does not say."""
    try:
        return int((_ROOT / "proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    except (OSError, ValueError, IndexError):
        return 0


def free_memory() -> float:
    """The bytes that this process may still take, once it has compiled what comes next."""
    return max(host_memory() - max(_resident_bytes() + _COMPILING_BYTES, USUAL_BYTES), 0)


def fits_in_memory(needed: float) -> bool:
    if needed <= SMALL_BYTES or needed <= free_memory():
        return True
    gc.collect()  # results that were dropped may still be held by cycles
    return needed <= free_memory()


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse a job that needs more bytes than this process may still take."""
    if not fits_in_memory(needed):
        raise JaxfilterError(
            f"{what} needs about {format_gibibytes(needed)}, and this machine or job has "
            f"{host_memory() / 2**30:,.1f} GiB of memory, of which "
            f"{format_gibibytes(free_memory())} is free. {remedy}"
        )


def require_arrays(numbers: float, what: str, remedy: str) -> None:
    """`require_memory` for this many reals in JAX's arrays, which may be on another device."""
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
