"""Running the chunks of a job: on threads and hosts, with progress, into memory or a store."""

import collections
import itertools
import os
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple, Protocol

import jax
import numpy as np
import xarray as xr
from jax.experimental import multihost_utils

from jaxfilter import limits
from jaxfilter.errors import JaxfilterError
from jaxfilter.progress import progress_bar
from jaxfilter.sweeping.blocks import Devices, are_cpus
from jaxfilter.sweeping.dataset import Layout
from jaxfilter.sweeping.points import Chunks, Region, region_size
from jaxfilter.sweeping.processes import together
from jaxfilter.tracing import real_dtype

Results = dict[str, np.ndarray]

_MOST_THREADS = 8


class Engine(Protocol):
    devices: Devices

    @property
    def point_bytes(self) -> int: ...

    def run(self, chunks: Chunks, region: Region) -> Results: ...


class Output(NamedTuple):
    job: str
    unit: str  # what the bar counts
    progress: bool | None
    store: str | os.PathLike[str] | None
    has_functions: bool  # of Python, which a store cannot record


def run_chunks(engine: Engine, chunks: Chunks, plan: Layout, output: Output) -> xr.Dataset:
    output = output if jax.process_index() == 0 else output._replace(progress=False)
    if output.store is None:
        return _in_memory(engine, chunks, plan, output)
    return _in_store(engine, chunks, plan, output, output.store)


def _own(chunks: Chunks, process: int | None = None) -> Iterator[Region]:
    """A process's share of the chunks."""
    first = jax.process_index() if process is None else process
    return itertools.islice(chunks.regions(), first, None, jax.process_count())


def _computed(
    engine: Engine, chunks: Chunks, regions: Iterable[Region]
) -> Iterator[tuple[Region, Results]]:
    """In order. One CPU device gets a few chunks at once, as one alone leaves cores idle."""
    on_one_cpu = len(engine.devices) == 1 and are_cpus(engine.devices)
    threads = min(limits.cores(), _MOST_THREADS) if on_one_cpu else 1
    double = real_dtype() == np.float64

    def run(region: Region) -> tuple[Region, Results]:
        with jax.enable_x64(double):  # the caller's setting may belong to its thread alone
            return region, engine.run(chunks, region)

    regions = iter(regions)
    yield from map(run, itertools.islice(regions, 1))  # compiles, once
    running: collections.deque[Future] = collections.deque()
    with ThreadPoolExecutor(threads) as pool:
        for region in regions:
            running.append(pool.submit(run, region))
            if len(running) > threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def _in_memory(engine: Engine, chunks: Chunks, plan: Layout, output: Output) -> xr.Dataset:
    total = chunks.points.size
    limits.require_memory(
        1.25 * total * engine.point_bytes, "The sweep's result", "Stream it to disk with store=."
    )
    arrays = {name: np.zeros(v.shape, v.dtype) for name, v in plan.variables.items()}
    computed = _computed(engine, chunks, _own(chunks))
    with progress_bar(output.job, output.unit, total, output.progress) as advance:
        for region, results in (
            computed if jax.process_count() == 1 else _gathered(computed, chunks, plan)
        ):
            for name, result in results.items():
                arrays[name][region] = result
            advance(region_size(region))
    return plan.dataset(arrays)


def _gathered(
    computed: Iterator[tuple[Region, Results]], chunks: Chunks, plan: Layout
) -> Iterator[tuple[Region, Results]]:
    """Every process's chunks, exchanged one round at a time."""

    def corner(region: Region) -> Region:
        return tuple(slice(part.stop - part.start) for part in region)

    axes = len(chunks.shape)
    for regions in itertools.zip_longest(*(_own(chunks, i) for i in range(jax.process_count()))):
        padded = {
            k: np.zeros(chunks.shape + v.shape[axes:], v.dtype) for k, v in plan.variables.items()
        }
        for region, results in together(lambda: list(itertools.islice(computed, 1))):
            for name, result in results.items():
                padded[name][corner(region)] = result
        everyone = multihost_utils.process_allgather(padded)
        for process, region in enumerate(regions):
            if region is not None:
                yield (
                    region,
                    {name: result[process][corner(region)] for name, result in everyone.items()},
                )


def _in_store(
    engine: Engine,
    chunks: Chunks,
    plan: Layout,
    output: Output,
    path: str | os.PathLike[str],
) -> xr.Dataset:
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
        for region in _own(chunks):
            (finished if store.has(region) else unfinished).append(region)
        if output.has_functions and finished:
            # Python functions cannot be compared, but their results can.
            for index in {0, len(finished) // 2, len(finished) - 1}:
                store.check(finished[index], engine.run(chunks, finished[index]))
        total, done = sum(map(region_size, _own(chunks))), sum(map(region_size, finished))
        with progress_bar(output.job, output.unit, total, output.progress, done) as advance:
            for region, results in _computed(engine, chunks, unfinished):
                store.write(region, results)
                advance(region_size(region))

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
