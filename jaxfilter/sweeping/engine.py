"""Computing one chunk of a sweep on this process's devices."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from jaxfilter.cell.model import Model
from jaxfilter.cell.totals import Totals
from jaxfilter.filtering.analysis import at_root, prepare
from jaxfilter.kernels.levels import Levels
from jaxfilter.steady import flow, newton
from jaxfilter.steady.root import Outcome, Root
from jaxfilter.steady.search import Effort, Rule, Search
from jaxfilter.sweeping.measures import Request
from jaxfilter.sweeping.points import Chunks, Points, Region, region_size
from jaxfilter.tissue.base import Tissue, tabulate
from jaxfilter.tissue.binding import Binding, Spectrum
from jaxfilter.tracing import compiler_options, on_device, real_dtype, with_own_rules

Columns = dict[str, np.ndarray]

_CPU_BLOCK = 2048  # points at a time, so that intermediate arrays stay in cache
_CPU_BLOCK_BYTES = 2**21
_BLOCKS_IN_A_CHUNK = 32
_HARD_BLOCK = 128  # hard steady states get small batches of their own
# A block takes as many steps as its slowest point, so slow points are left for a later round.
_STEPS = {
    Effort.PLAIN_NEWTON: (7, newton.PLAIN_STEPS),
    Effort.DAMPED_NEWTON: (newton.PLAIN_STEPS,),
    Effort.FULL: (300, 2100, flow.ALL_STEPS),
}
_LIVE_ARRAYS = 12  # of about the largest size, at one time


class Engine:
    """Knows the results' shapes and the work's size before any chunk is run."""

    def __init__(
        self,
        model: Model,
        tissue: Tissue,
        points: Points,
        request: Request,
        devices: Sequence[Any],
        memory: float,
        rule: Rule,
    ) -> None:
        binding, self.totals = prepare(model, tissue)
        self.devices, self.memory, self.rule = tuple(devices), memory, rule
        movers = {model._cell.parameters[i] for i in self.totals.moving_parameters}
        self.moving = tuple(sorted({axis for name, axis in points.axis.items() if name in movers}))
        self.moving_names = [name for name in points.values if name in movers]
        self.names = list(points.values)
        self.key = (self.totals, tissue, request)
        self.model = jax.tree.map(lambda value: np.asarray(value, real_dtype()), model)
        self.spectrum = _searchable(binding, request.needs_wavelengths)
        self.results, largest = _shapes(*self.key, self.model, self.spectrum, tuple(self.names))
        block = memory / 2 / (_LIVE_ARRAYS * largest * len(self.devices))
        if self.devices[0].platform == "cpu":
            block = min(block, _CPU_BLOCK, _CPU_BLOCK_BYTES / largest)
        self.block = max(int(block), 1)
        self._solved: dict[tuple, Root] = {}

    @property
    def point_bytes(self) -> int:
        return sum(
            math.prod(result.shape) * result.dtype.itemsize for result in self.results.values()
        )

    @property
    def chunk_size(self) -> int:
        """Half of the budget is for the chunks in flight, their inputs and their copies."""
        inputs = 8 * (len(self.names) + len(self.model.states))
        fitting = self.memory / 2 / (8 * (self.point_bytes + inputs))
        return max(int(min(fitting, self.block * _BLOCKS_IN_A_CHUNK * len(self.devices))), 1)

    def run(self, chunks: Chunks, region: Region) -> dict[str, np.ndarray]:
        roots = self._steady_states(chunks, region)
        shared = region_size(region) // len(roots.outcome)
        columns = chunks.columns(region, chunks.order, self.names)
        arguments = (columns, Root._make(np.repeat(part, shared, axis=0) for part in roots))
        blocks, block = self._layout(math.prod(chunks.shape), self.block)
        function = _measuring(*self.key, self.devices)
        results = _in_blocks(function, (self.model, self.spectrum), arguments, blocks, block)
        shape = [region[axis].stop - region[axis].start for axis in chunks.order]
        back = np.argsort(chunks.order).tolist()
        return {
            name: np.moveaxis(result.reshape(*shape, *result.shape[1:]), back, range(len(back)))
            for name, result in results.items()
        }

    def _layout(self, count: int, most: int) -> tuple[int, int]:
        """How many blocks, the same number on each device, and of what size."""
        blocks = -(-count // (most * len(self.devices))) * len(self.devices)
        return blocks, -(-count // blocks)

    def _steady_states(self, chunks: Chunks, region: Region) -> Root:
        """Each is solved once: with few steps at first, then with more for those that need them."""
        key = tuple(region[axis].start for axis in self.moving)
        if (known := self._solved.get(key)) is not None:
            return known
        columns = chunks.columns(region, self.moving, self.moving_names)
        count = region_size(tuple(region[axis] for axis in self.moving))
        states = len(self.model.states)
        most = (
            _CPU_BLOCK * 9 // max(states**2, 9) if self.devices[0].platform == "cpu" else self.block
        )
        usual = self._layout(math.prod(chunks.shape[axis] for axis in self.moving), max(most, 1))
        x, outcome = np.empty((count, states), real_dtype()), np.empty(count, np.int32)
        pending, stages = np.arange(count), Search(self.totals, self.rule).stages()
        for search, steps in [(stage, n) for stage in stages for n in _STEPS[stage.effort]]:
            small = search.effort == Effort.FULL and self.devices[0].platform == "cpu"
            blocks, block = (4 * len(self.devices), min(usual[1], _HARD_BLOCK)) if small else usual
            for part in np.split(pending, range(blocks * block, len(pending), blocks * block)):
                # Padding is allowed no steps, so blocks of it cost little.
                arguments = (
                    {name: column[part] for name, column in columns.items()},
                    np.ones(len(part), bool),
                )
                shared = (self.model, np.int32(steps))
                x[part], outcome[part] = _in_blocks(
                    _solving(search, self.devices), shared, arguments, blocks, block
                )
            if not len(pending := pending[outcome[pending] == Outcome.PENDING]):
                break
        self._solved = {key: (roots := Root._make((x, outcome)))}
        return roots


def _in_blocks(function: Callable, shared: tuple, arguments: Any, blocks: int, block: int) -> Any:
    """Call `function` on arguments padded to one shape, so that it compiles once."""
    count = len(jax.tree.leaves(arguments)[0])

    def padded(column: np.ndarray) -> np.ndarray:
        is_flag, dtype = column.dtype == bool, column.dtype
        shape = (blocks * block, *column.shape[1:])
        result = np.empty(shape, real_dtype() if dtype.kind == "f" else dtype)
        result[:count], result[count:] = column, False if is_flag else column[-1]
        return result.reshape(blocks, block, *column.shape[1:])

    results = function(shared, jax.tree.map(padded, arguments))
    return jax.tree.map(
        lambda r: np.asarray(r).reshape(blocks * block, *r.shape[2:])[:count], results
    )


def _over_devices(one_block: Callable, devices: tuple[Any, ...]) -> Callable:
    """Each device loops over its share of the blocks, and waits for no other."""

    @with_own_rules
    def run(shared: tuple, blocks: Any) -> Any:
        return jax.lax.map(lambda block: one_block(*shared, *block), blocks)

    mesh, split = Mesh(np.array(devices), ("points",)), PartitionSpec("points")
    return jax.jit(
        jax.shard_map(
            run, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
        ),
        compiler_options=compiler_options(),
    )


@functools.lru_cache(maxsize=16)
def _solving(search: Search, devices: tuple[Any, ...]) -> Callable:
    def one_block(model: Model, steps: Array, columns: Columns, real: Array) -> Root:
        p = [columns.get(name, value) for name, value in model.params.items()]
        start = jnp.broadcast_to(jnp.stack(model._start)[:, None], (len(model.states), len(real)))
        x, outcome = search.run(p, start, jnp.where(real[0], steps, 0))
        return Root(x.T, outcome)

    return _over_devices(one_block, devices)


def _at_point(
    totals: Totals,
    tissue: Tissue,
    request: Request,
    model: Model,
    spectrum: Spectrum,
    values: dict,
    root: Root,
) -> dict[str, Array]:
    model = model.with_params(values)
    return request.evaluate(at_root(model, tissue, root, throw=False, spectrum=spectrum))


@functools.lru_cache(maxsize=16)
def _measuring(
    totals: Totals, tissue: Tissue, request: Request, devices: tuple[Any, ...]
) -> Callable:
    point = functools.partial(_at_point, totals, tissue, request)
    return _over_devices(jax.vmap(point, (None, None, 0, 0)), devices)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
@with_own_rules
def _one_point(
    totals: Totals, tissue: Tissue, request: Request, *arguments: Any
) -> dict[str, Array]:
    return _at_point(totals, tissue, request, *arguments)


def _shapes(
    totals: Totals,
    tissue: Tissue,
    request: Request,
    model: Model,
    spectrum: Spectrum,
    names: tuple[str, ...],
) -> tuple[dict[str, Any], int]:
    """The results at one point, and the bytes of the largest array on the way to them."""
    zero = np.zeros((), real_dtype())
    arguments = (
        dict.fromkeys(names, zero),
        Root._make((np.zeros(len(model.states), zero.dtype), np.int32(0))),
    )
    traced = _one_point.trace(totals, tissue, request, model, spectrum, *arguments)

    def largest(jaxpr: Any) -> int:
        own = [
            v.aval.size * v.aval.dtype.itemsize
            for e in jaxpr.eqns
            for v in e.outvars
            if hasattr(v.aval, "size")
        ]
        return max([8, *own, *map(largest, jax.extend.core.subjaxprs(jaxpr))])

    return traced.out_info, largest(traced.jaxpr.jaxpr)


@functools.lru_cache(maxsize=2)
def _searchable(binding: Binding, with_wavelengths: bool) -> Spectrum:
    """The spectrum with a large grid's eigenvalues in one sorted table, the quickest to search."""
    spectrum = binding.spectrum
    if spectrum.levels is None or len(spectrum.levels.outer) == 1:
        return spectrum
    outer, inner, outer_k2, inner_k2 = map(np.asarray, spectrum.levels)
    square = np.array_equal(outer, inner) and np.array_equal(outer_k2, inner_k2)

    def sums(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.concatenate([value + columns[i * square :] for i, value in enumerate(rows)])

    values, zero = sums(outer, inner), np.zeros(1, inner.dtype)
    if with_wavelengths:
        _, values, _, k2 = map(np.asarray, tabulate(values, sums(outer_k2, inner_k2)))
        table, squares = on_device((values, k2))
    else:
        values.sort()
        table = squares = on_device(values)
    return spectrum._replace(levels=Levels(on_device(zero), table, on_device(zero), squares))
