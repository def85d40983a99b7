"""Running a function of one block of points over many blocks, on several devices."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from jaxfilter.tracing import real_dtype, with_own_rules
from jaxfilter.waiting import waiting
from jaxfilter.xla import Work, compiler_options

Shared = TypeVar("Shared")
Points = TypeVar("Points")
Results = TypeVar("Results")
Devices = tuple[jax.Device, ...]


class Blocks(NamedTuple):
    """The shape that is compiled. Only as many blocks as the points fill are run."""

    per_device: int
    size: int

    @staticmethod
    def fitting(points: int, most: int, devices: int) -> "Blocks":
        per_device = -(-points // (most * devices))
        return Blocks(per_device, -(-points // (per_device * devices)))


class BlockRunner(Generic[Shared, Points, Results]):
    """Each device loops over its share of the blocks, and waits for no other."""

    def __init__(
        self, one_block: Callable[[Shared, Points], Results], devices: Devices, work: Work
    ) -> None:
        self._one_block, self._devices = jax.jit(with_own_rules(one_block)), len(devices)
        whole, split = PartitionSpec(), PartitionSpec("points")
        mesh = Mesh(np.array(devices), ("points",))
        sharded = jax.shard_map(
            self._loop, mesh=mesh, in_specs=(whole, split, whole), out_specs=split, check_vma=False
        )
        # One device needs no mesh, under which everything would be traced anew.
        alone = devices == (jax.local_devices()[0],) and jax.process_count() == 1
        self.compiled = jax.jit(
            self._loop if alone else sharded, compiler_options=compiler_options(work)
        )

    def _loop(self, shared: Shared, blocks: Points, used: Array) -> Results:
        def block(index: int | Array) -> Points:
            return jax.tree.map(lambda column: column[index], blocks)

        def step(index: Array, results: Results) -> Results:
            found = self._one_block(shared, block(index))
            return jax.tree.map(lambda all_, new: all_.at[index].set(new), results, found)

        count, shapes = (
            len(jax.tree.leaves(blocks)[0]),
            self._one_block.eval_shape(shared, block(0)),
        )
        empty = jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), shapes)
        return jax.lax.fori_loop(0, used, step, empty)

    @waiting("Compiling and running the sweep")
    def __call__(self, shared: Shared, points: Points, blocks: Blocks) -> Results:
        """Each array of `points`, and of the results, has a row for each point."""
        count = len(jax.tree.leaves(points)[0])
        used = -(-count // (blocks.size * self._devices))

        def padded(column: np.ndarray) -> np.ndarray:
            rest, dtype = (
                column.shape[1:],
                real_dtype() if column.dtype.kind == "f" else column.dtype,
            )
            result = np.zeros((self._devices, blocks.per_device * blocks.size, *rest), dtype)
            share = used * blocks.size
            for device, row in enumerate(result):
                part = column[device * share : (device + 1) * share]
                row[: len(part)], row[len(part) : share] = part, column[-1]
            return result.reshape(-1, blocks.size, *rest)

        def joined(result: Array) -> np.ndarray:
            by_device = np.asarray(result).reshape(
                self._devices, blocks.per_device, *result.shape[1:]
            )
            rows = self._devices * used * blocks.size
            return by_device[:, :used].reshape(rows, *result.shape[2:])[:count]

        return jax.tree.map(
            joined, self.compiled(shared, jax.tree.map(padded, points), np.int32(used))
        )
