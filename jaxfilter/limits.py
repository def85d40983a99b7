"""Sizes past which input is refused, before anything large is allocated."""

import contextlib
import functools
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


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def device_memory(device: jax.Device) -> float:
    return (device.memory_stats() or {}).get("bytes_limit") or host_memory()


def working_entries(on_cpu: int) -> int:
    """How many numbers to work on at once: what stays in a CPU's cache, or what fills a device."""
    device = jax.local_devices()[0]
    return on_cpu if device.platform == "cpu" else max(int(device_memory(device)) >> 11, on_cpu)


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse a job that needs more bytes than this process may use."""
    if needed > (available := host_memory()):
        raise JaxfilterError(
            f"{what} needs about {needed / 2**30:,.1f} GiB, and this machine or job has "
            f"{available / 2**30:,.1f} GiB of memory. {remedy}"
        )
