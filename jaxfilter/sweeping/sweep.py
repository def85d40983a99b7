"""`sweep`: measures of the filter at every point of a grid or list of parameter sets."""

import collections
import itertools
import os
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import jax
import numpy as np
import xarray as xr
from jax.experimental import multihost_utils

from jaxfilter import limits
from jaxfilter.cell.equations import TextCell
from jaxfilter.cell.inputs import Input
from jaxfilter.cell.model import Model, definition_of
from jaxfilter.checks import positive, whole_number
from jaxfilter.errors import JaxfilterError
from jaxfilter.filtering.linear import Setting
from jaxfilter.progress import progress_bar
from jaxfilter.steady.search import Search, as_rule
from jaxfilter.sweeping.blocks import Devices
from jaxfilter.sweeping.dataset import Layout, layout
from jaxfilter.sweeping.engine import Engine, Job
from jaxfilter.sweeping.measures import Measures, as_request
from jaxfilter.sweeping.points import Chunks, Region, Sets, as_points, chunk_shape, region_size
from jaxfilter.sweeping.processes import together
from jaxfilter.tissue.tissue import Tissue, geometry_of
from jaxfilter.tracing import real_dtype

Results = dict[str, np.ndarray]

_MOST_THREADS = 8


def sweep(
    model: Model,
    tissue: Tissue,
    values: Sets,
    *,
    readout: str | None = None,
    input: Input | None = None,
    measures: Measures = ("stable",),
    noise: Sequence[Input] | None = None,
    store: str | os.PathLike[str] | None = None,
    memory: float = 2**30,
    chunk_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool | None = None,
    steady: str | None = None,
) -> xr.Dataset:
    """Analyze the model at many parameter values. No point raises: each has a `status`.

    After `jax.distributed.initialize`, make the same call in every process. They share the
    chunks, and each returns the whole result.

    Args:
        model, tissue: as for `analyze`.
        values: a mapping from names to values, for a grid with a dimension for each; or
            samples, from `samples` or as a list of dicts, for one dimension "sample".
        readout, input: for the measures of gain.
        measures: any of "stable", "turing", "instability", "multistable", "growth_rate",
            "steady_state", "peak_gain", "peak_wavelength", "passband_kind", "passband_edges",
            "total_variance", "gain" and "variance"; and JAX functions of a `Filter`, as
            {"name": function}.
        noise: the independent inputs for the variances; `[input]` by default.
        store: a Zarr folder that receives each chunk as it finishes. The same call resumes it.
        memory: the budget for working memory, in bytes; at most half of what the job has.
        chunk_size: the most points in a chunk, in place of the size that the budget gives.
        devices: to shard each chunk over; all local devices by default.
        progress: whether to show a bar; by default, only on a terminal.
        steady: as for `analyze`. By default "flow", or the rule that the store was begun with.
    """
    definition = definition_of(model)
    setting = Setting.of(definition, geometry_of(tissue))
    points = as_points(values, definition.cell.parameters)
    request = as_request(definition.cell, measures, readout, input, noise)
    used = _checked_devices(devices)
    room = min(limits.host_memory(), *map(limits.device_memory, used))
    budget = min(positive(memory, "The memory budget"), room / 2)
    if steady is None and store is not None:
        from jaxfilter.sweeping.store import rule_of

        steady = rule_of(store)
    search = Search(setting.structure.totals, as_rule("flow" if steady is None else steady))
    engine = Engine(Job(definition, setting, search, points, request), used, budget)
    most = min(engine.chunk_size, -(-points.size // jax.process_count()))
    most = most if chunk_size is None else whole_number(chunk_size, "The chunk size")
    chunks = Chunks(points, engine.moving, chunk_shape(points, engine.moving, most))
    plan = layout(engine.job, engine.results)
    shown = progress if jax.process_index() == 0 else False
    if store is None:
        return _in_memory(engine, chunks, plan, shown)
    has_functions = bool(request.custom) or not isinstance(definition.cell, TextCell)
    return _in_store(engine, chunks, plan, shown, store, has_functions)


def _own(chunks: Chunks, process: int | None = None) -> Iterator[Region]:
    """A process's share of the chunks."""
    first = jax.process_index() if process is None else process
    return itertools.islice(chunks.regions(), first, None, jax.process_count())


def _computed(
    engine: Engine, chunks: Chunks, regions: Iterable[Region]
) -> Iterator[tuple[Region, Results]]:
    """In order. One CPU device gets a few chunks at once, as one alone leaves cores idle."""
    on_one_cpu = len(engine.devices) == 1 and engine.devices[0].platform == "cpu"
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    threads = min(cores, _MOST_THREADS) if on_one_cpu else 1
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


def _in_memory(engine: Engine, chunks: Chunks, plan: Layout, shown: bool | None) -> xr.Dataset:
    total = chunks.points.size
    limits.require_memory(
        1.25 * total * engine.point_bytes, "The sweep's result", "Stream it to disk with store=."
    )
    arrays = {name: np.zeros(v.shape, v.dtype) for name, v in plan.variables.items()}
    computed = _computed(engine, chunks, _own(chunks))
    with progress_bar("sweep", "sets", total, shown) as advance:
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
    shown: bool | None,
    path: str | os.PathLike[str],
    has_functions: bool,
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
        if has_functions and finished:
            # Python functions cannot be compared, but their results can.
            for index in {0, len(finished) // 2, len(finished) - 1}:
                store.check(finished[index], engine.run(chunks, finished[index]))
        total, done = sum(map(region_size, _own(chunks))), sum(map(region_size, finished))
        with progress_bar("sweep", "sets", total, shown, done) as advance:
            for region, results in _computed(engine, chunks, unfinished):
                store.write(region, results)
                advance(region_size(region))

    together(fill)
    return store.dataset()


def _checked_devices(devices: Sequence[jax.Device] | None) -> Devices:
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
