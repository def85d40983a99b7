"""Run a compiled function over many parameter sets, in fixed-size blocks, on one or more devices.

A chunk of a sweep is cut into blocks. Blocks of one shape are compiled once, and a small one keeps
its intermediate arrays in a CPU's cache.
"""

import contextvars
import functools
import operator
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import CancelledError
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from jaxfilter.reporting.notice import wait_notice
from jaxfilter.runtime.caching.programs import persistent_jit
from jaxfilter.runtime.tracing import real_dtype, with_standard_numerics
from jaxfilter.runtime.xla import Work, compiler_options

Shared = TypeVar("Shared")
Inputs = TypeVar("Inputs")
Results = TypeVar("Results")
Devices = tuple[jax.Device, ...]

CPU_BLOCK = 2048  # points at a time, so that intermediate arrays stay in cache
BLOCKS_IN_A_CHUNK = 32  # enough that the overhead of a call is small
_LEAST_BLOCK = 16  # smaller shapes would each be compiled, and save nothing
# In a worker thread, the event that says that nobody waits for its chunk any more.
CANCELLED = contextvars.ContextVar[threading.Event | None]("cancelled", default=None)


def are_cpus(devices: Devices) -> bool:
    return devices[0].platform == "cpu"


class BlockShape(NamedTuple):
    """The number and size of the blocks that are compiled. Only those that are filled are run."""

    per_device: int
    size: int

    @staticmethod
    def fitting(points: int, most: int, devices: int) -> "BlockShape":
        """Return the shape with the least padding for this many points, `most` to a block."""
        per_device = -(-points // (most * devices))
        return BlockShape(per_device, -(-points // (per_device * devices)))

    @staticmethod
    def rounded(points: int, most: int, devices: int) -> "BlockShape":
        """Return one of a few shapes, for a number of points that changes from call to call."""
        share = _power_of_four(-(-points // devices))
        if share <= most:
            return BlockShape(1, share)
        return BlockShape(-(-points // (most * devices)), most)


def _power_of_four(least: int) -> int:
    return max(4 ** -(-(least - 1).bit_length() // 2), _LEAST_BLOCK)


class BlockRunner(Generic[Shared, Inputs, Results]):
    """Runs `one_block` over blocks of points.

    Each device loops over its own, and waits for none.
    """

    def __init__(
        self, one_block: Callable[[Shared, Inputs], Results], devices: Devices, work: Work
    ) -> None:
        self._one_block, self._devices = jax.jit(with_standard_numerics(one_block)), devices
        self._on_cpu, loop = are_cpus(devices), self._loop
        # One device needs no mesh, under which everything would be traced anew.
        self._whole: NamedSharding | jax.Device = devices[0]
        self._split = self._whole
        if len(devices) > 1:
            whole, split = PartitionSpec(), PartitionSpec("points")
            mesh = Mesh(np.array(devices), ("points",))
            self._whole, self._split = NamedSharding(mesh, whole), NamedSharding(mesh, split)
            loop = jax.shard_map(
                loop, mesh=mesh, in_specs=(whole, split, whole), out_specs=split, check_vma=False
            )
        options = compiler_options(work) if self._on_cpu else {}
        identity = "blocks", one_block, devices
        self.compiled = persistent_jit(loop, identity, compiler_options=options)

    def _loop(self, shared: Shared, blocks: Inputs, used: Array) -> Results:
        """Run the first `used` blocks of one device. This is the function that is compiled."""

        def block(index: int | Array) -> Inputs:
            return jax.tree.map(lambda column: column[index], blocks)

        def step(index: Array, results: Results) -> Results:
            found = self._one_block(shared, block(index))
            return jax.tree.map(lambda all_, new: all_.at[index].set(new), results, found)

        count = len(jax.tree.leaves(blocks)[0])
        shapes = self._one_block.eval_shape(shared, block(0))
        empty = jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), shapes)
        return jax.lax.fori_loop(0, used, step, empty)

    def placed(self, shared: Shared) -> Shared:
        """Copy shared arguments to every device, so that later calls need not send them."""
        return jax.device_put(shared, self._whole)

    @wait_notice("Compiling and running the sweep")
    def __call__(self, shared: Shared, points: Inputs, blocks: BlockShape) -> Results:
        """Run one chunk. Each array of `points`, and of the results, has a row for each point."""
        if (cancelled := CANCELLED.get()) and cancelled.is_set():
            raise CancelledError
        count, devices = len(jax.tree.leaves(points)[0]), len(self._devices)
        used = -(-count // (blocks.size * devices))
        share = used * blocks.size

        def padded(column: np.ndarray) -> Array:
            rest = column.shape[1:]
            dtype = real_dtype() if column.dtype.kind == "f" else column.dtype
            result = np.zeros((devices, blocks.per_device * blocks.size, *rest), dtype)
            for device, row in enumerate(result):
                part = column[device * share : (device + 1) * share]
                row[: len(part)], row[len(part) : share] = part, column[-1]
            return jax.device_put(result.reshape(-1, blocks.size, *rest), self._split)

        def joined(result: Array) -> np.ndarray:
            """Gather a result's rows from the devices, without the padding."""
            shards, parts = {shard.device: shard.data for shard in result.addressable_shards}, []
            for first, device in zip(range(0, count, share), self._devices, strict=False):
                part = np.asarray(shards[device]) if self._on_cpu else shards[device]
                rows = part.reshape(blocks.per_device * blocks.size, *result.shape[2:])
                parts.append(np.asarray(rows[: min(share, count - first)]))
            return parts[0] if len(parts) == 1 else np.concatenate(parts)

        with jax.set_mesh(None):  # the caller's would clash with ours
            given = self.placed(shared), jax.tree.map(padded, points), np.int32(used)
            return jax.tree.map(joined, self.compiled(*given))

    def in_parts(self, shared: Shared, points: Inputs, blocks: BlockShape) -> Results:
        """Run any number of points, in as many calls as that takes."""
        most = blocks.per_device * blocks.size * len(self._devices)
        cuts = (slice(i, i + most) for i in range(0, len(jax.tree.leaves(points)[0]), most))
        pieces = (jax.tree.map(operator.itemgetter(cut), points) for cut in cuts)
        parts = [self(shared, piece, blocks) for piece in pieces]
        if len(parts) == 1:
            return parts[0]
        return jax.tree.map(lambda *each: np.concatenate(each), *parts)


@functools.lru_cache(maxsize=64)
def block_runner(
    function: Callable, static: tuple[Hashable, ...], devices: Devices, work: Work
) -> BlockRunner:
    """Return the cached runner of `function(*static, shared, points)`."""
    return BlockRunner(functools.partial(function, *static), devices, work)
