"""Schedule the chunks of a sweep or screen on threads and hosts, into memory or a store."""

import collections
import contextlib
import itertools
import math
import os
import threading
from collections.abc import Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple, Protocol

import jax
import numpy as np
import xarray as xr
from jax.experimental import multihost_utils

from jaxfilter.errors import JaxfilterError
from jaxfilter.reporting.progress import progress_bar
from jaxfilter.runtime.tracing import real_dtype
from jaxfilter.sweeping.blocks import CANCELLED, Devices, are_cpus
from jaxfilter.sweeping.dataset import DatasetLayout
from jaxfilter.sweeping.points import Chunks, Region, region_size
from jaxfilter.sweeping.processes import together
from jaxfilter.validation import limits

Results = dict[str, np.ndarray]

_MAX_THREADS = 8  # each holds a chunk in memory
_REGION_BYTES = 400  # in the list of a store's chunks


class ChunkEngine(Protocol):
    """What a batch job gives the scheduler: a way to compute one chunk, and its memory."""

    devices: Devices

    @property
    def point_bytes(self) -> int:
        """The bytes of one parameter set's results."""

    def working_bytes(self, points: int) -> float:
        """Return the bytes that are needed while a chunk of this size is computed."""

    def run(self, chunks: Chunks, region: Region) -> Results: ...


class RunOptions(NamedTuple):
    """Where a job's results go, how its progress is shown, and its memory."""

    job: str
    unit: str  # what the bar counts
    progress: bool | None
    store: str | os.PathLike[str] | None
    has_functions: bool  # of Python, which a store cannot record
    memory: float = math.inf  # for the chunks in flight


def run_chunks(
    engine: ChunkEngine, chunks: Chunks, plan: DatasetLayout, output: RunOptions
) -> xr.Dataset:
    """Compute every chunk, and return the whole dataset in every process."""
    output = output if jax.process_index() == 0 else output._replace(progress=False)
    output = output._replace(
        memory=min(output.memory, together(lambda: _memory_for_chunks(engine, chunks, output)))
    )
    if output.store is None:
        return _in_memory(engine, chunks, plan, output)
    return _in_store(engine, chunks, plan, output, output.store)


def _memory_for_chunks(engine: ChunkEngine, chunks: Chunks, output: RunOptions) -> float:
    """Return the bytes left for the chunks in flight. Too few for one chunk is an error."""
    one = engine.working_bytes(math.prod(chunks.shape))
    remedy = "Use a smaller chunk_size, or fewer cells."
    limits.require_memory(one, f"One chunk of the {output.job}", remedy)
    if output.store is None:
        kept, remedy = chunks.points.size * engine.point_bytes, "Stream it to disk with store=."
    else:
        count = math.prod((-(-np.array(chunks.points.shape) // chunks.shape)).tolist())
        kept, remedy = count * _REGION_BYTES, "Use fewer points, or a larger chunk_size."
    limits.require_memory(kept + one, f"The {output.job} of {chunks.points.size:,} points", remedy)
    is_small = kept + _MAX_THREADS * one <= limits.SMALL_BYTES
    return math.inf if is_small else limits.free_memory() - kept


def _own_chunks(chunks: Chunks, process: int | None = None) -> Iterator[Region]:
    """Return a process's share of the chunks; by default, this one's."""
    first = jax.process_index() if process is None else process
    return itertools.islice(chunks.regions(), first, None, jax.process_count())


def _computed(
    engine: ChunkEngine, chunks: Chunks, regions: Iterable[Region], memory: float
) -> Generator[tuple[Region, Results], None, None]:
    """Yield each region's results in order. One CPU device runs several at once, on threads."""
    on_one_cpu = len(engine.devices) == 1 and are_cpus(engine.devices)
    threads = min(limits.usable_cores(), _MAX_THREADS) if on_one_cpu else 1
    threads = max(int(min(threads, memory / engine.working_bytes(math.prod(chunks.shape)))), 1)
    double = real_dtype() == np.float64

    def run(region: Region) -> tuple[Region, Results]:
        with jax.enable_x64(double):  # the caller's setting may belong to its thread alone
            return region, engine.run(chunks, region)

    regions = iter(regions)
    yield from map(run, itertools.islice(regions, 1))  # compiles, once
    running: collections.deque[Future] = collections.deque()
    cancelled = threading.Event()
    pool = ThreadPoolExecutor(threads, initializer=CANCELLED.set, initargs=(cancelled,))
    try:
        for region in regions:
            running.append(pool.submit(run, region))
            if len(running) > threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:  # after Ctrl-C or an error, the other chunks are not waited for
        cancelled.set()
        pool.shutdown(wait=False, cancel_futures=True)


def _in_memory(
    engine: ChunkEngine, chunks: Chunks, plan: DatasetLayout, output: RunOptions
) -> xr.Dataset:
    """Compute every chunk into arrays in memory."""
    total = chunks.points.size
    arrays = {name: np.zeros(v.shape, v.dtype) for name, v in plan.variables.items()}
    with (
        contextlib.closing(
            _computed(engine, chunks, _own_chunks(chunks), output.memory)
        ) as computed,
        progress_bar(output.job, output.unit, total, output.progress) as advance,
    ):
        for region, results in (
            computed if jax.process_count() == 1 else _gathered(computed, chunks, plan)
        ):
            for name, result in results.items():
                arrays[name][region] = result
            advance(region_size(region))
    return plan.dataset(arrays)


def _gathered(
    computed: Iterator[tuple[Region, Results]], chunks: Chunks, plan: DatasetLayout
) -> Iterator[tuple[Region, Results]]:
    """Yield the chunks of every process, exchanged one round at a time."""

    def corner(region: Region) -> Region:
        return tuple(slice(part.stop - part.start) for part in region)

    axes = len(chunks.shape)
    for regions in itertools.zip_longest(
        *(_own_chunks(chunks, i) for i in range(jax.process_count()))
    ):
        variables = plan.variables.items()
        padded = {k: np.zeros(chunks.shape + v.shape[axes:], v.dtype) for k, v in variables}
        for region, results in together(lambda: list(itertools.islice(computed, 1))):
            for name, result in results.items():
                padded[name][corner(region)] = result
        everyone = multihost_utils.process_allgather(padded)
        for process, region in enumerate(regions):
            if region is not None:
                yield region, {k: result[process][corner(region)] for k, result in everyone.items()}


def _in_store(
    engine: ChunkEngine,
    chunks: Chunks,
    plan: DatasetLayout,
    output: RunOptions,
    path: str | os.PathLike[str],
) -> xr.Dataset:
    """Create or resume a store, and compute the chunks that it lacks."""
    from jaxfilter.sweeping.store import Store

    store = Store(path, plan)

    def create() -> None:
        if jax.process_index() == 0 and store.is_new():
            store.create(chunks.shape)

    together(create)
    chunks = chunks._replace(shape=together(store.open))

    def fill() -> None:
        finished: list[Region] = []
        unfinished: list[Region] = []
        for region in _own_chunks(chunks):
            (finished if store.has(region) else unfinished).append(region)
        if output.has_functions and finished:
            # Python functions cannot be compared, but their results can.
            for index in {0, len(finished) // 2, len(finished) - 1}:
                store.check(finished[index], engine.run(chunks, finished[index]))
        total, done = sum(map(region_size, _own_chunks(chunks))), sum(map(region_size, finished))
        with (
            contextlib.closing(_computed(engine, chunks, unfinished, output.memory)) as computed,
            progress_bar(output.job, output.unit, total, output.progress, done) as advance,
        ):
            for region, results in computed:
                store.write(region, results)
                advance(region_size(region))

    with contextlib.ExitStack() as stack:
        # The first process holds the lock for all of its job.
        is_first = jax.process_index() == 0
        together(lambda: stack.enter_context(store.locked(chunks)) if is_first else None)
        together(fill)
    return store.dataset()


def checked_devices(devices: Sequence[jax.Device] | None) -> Devices:
    if devices is None:
        return tuple(jax.local_devices())
    if not (
        isinstance(devices, Sequence)
        and devices
        and all(isinstance(d, jax.Device) for d in devices)
    ):
        raise JaxfilterError(
            f"Give a list of devices, such as jax.local_devices()[:2], not {devices!r}."
        )
    return tuple(devices)
