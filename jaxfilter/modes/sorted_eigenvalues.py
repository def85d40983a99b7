"""The real eigenvalues of a tissue's Laplacian, sorted so that they can be searched.

A distinct eigenvalue is called a level, and its index a place. A search finds the few modes that
decide a result without a visit to every mode. `SymbolCurve` interpolates between them.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.numerics.bisection import bisect
from jaxfilter.numerics.linalg import safe_sqrt

T = TypeVar("T")

# levels tested between two branches, in pairs: more would not fit the registers
_TEST_SHAPE = (4, 2)


class EigenvalueTable(NamedTuple):
    """Distinct eigenvalues in ascending order.

    Past `size` the last is repeated, so that tissues of many sizes share one compiled shape.
    """

    values: Float[Array, " level"]
    k2: Float[Array, " level"]  # the squared wavenumber of the longest wave that has each
    counts: Float[Array, " level"]  # how many modes have each
    size: Int[Array, ""]

    def at(self, index: Array | int) -> list[Array]:
        """Return the `values`, `k2` and `counts` at these indices."""
        columns = map(jnp.asarray, self[:3])
        return [c.at[index].get(mode="clip", wrap_negative_indices=False) for c in columns]

    def count_below(self, points: Array) -> Array:
        """Return how many eigenvalues lie below each point. It is faster than `searchsorted`."""

        def are_below(count: Array) -> Array:
            entry = self.values.at[count - 1].get(mode="clip", wrap_negative_indices=False)
            return (count <= self.size) & (entry < points)

        bits = 32 - jax.lax.clz(jnp.int32(self.size))
        return bisect(are_below, jnp.zeros(points.shape, jnp.int32), 1 << bits, bits)


class EigenvalueBlock(NamedTuple):
    """Some entries of an `EigenvalueTable`, with their indices among all."""

    values: Float[Array, "*level"]
    k2: Float[Array, "*level"]
    counts: Float[Array, "*level"]
    places: Int[Array, "*level"]


class FlaggedBlock(NamedTuple):
    """Some eigenvalues with their indices, and whether a test has flagged each."""

    values: Float[Array, " level"]
    places: Int[Array, " level"]
    flags: Bool[Array, " level"]


class IntervalTest(NamedTuple):
    """A test that `flags` eigenvalues, and a proof that `clears` a whole interval of them."""

    flags: Callable[[Float[Array, " level"]], Bool[Array, " level"]]
    clears: Callable[[Float[Array, ""], Float[Array, ""]], Bool[Array, ""]]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class SortedEigenvalues:
    """A real spectrum as the sums of one eigenvalue from `outer` and one from `inner`.

    The Laplacian of a large grid is such a Kronecker sum of its axes. Any other spectrum is all in
    `inner`, with `outer` = [0]. Squared wavenumbers add up in the same way. No array's shape
    depends on the tissue's exact size.

    A SIMD kernel has a parameter set in each lane, so it visits eigenvalues `one_by_one`. If they
    are known to be `few`, it need not compile the search that many would call for.
    """

    outer: EigenvalueTable
    inner: EigenvalueTable
    one_by_one: bool = dataclasses.field(default=False, metadata={"static": True})
    few: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def tables(self) -> tuple[EigenvalueTable, EigenvalueTable]:
        return self.outer, self.inner

    @property
    def is_sum(self) -> bool:
        return len(self.outer.values) > 1

    @property
    def size(self) -> Int[Array, ""]:
        return self.outer.size * self.inner.size if self.is_sum else self.inner.size

    @property
    def low(self) -> Float[Array, ""]:
        return self.outer.values[0] + self.inner.values[0]

    @property
    def high(self) -> Float[Array, ""]:
        return self.outer.values[-1] + self.inner.values[-1]

    def at(self, places: Int[Array, "*level"]) -> EigenvalueBlock:
        """Look up eigenvalues by index. Indices run through `inner` for each entry of `outer`."""
        i, j = jnp.divmod(places, self.inner.size) if self.is_sum else (0, places)
        outer, inner = self.outer.at(i), self.inner.at(j)
        if not self.is_sum:
            return EigenvalueBlock._make((*inner, places))
        values, k2 = outer[0] + inner[0], outer[1] + inner[1]
        return EigenvalueBlock(values, k2, outer[2] * inner[2], places)

    def fold(
        self,
        function: Callable[[T, EigenvalueBlock], T],
        first: T,
        block: int,
        between: tuple[Array, Array] | None = None,
    ) -> T:
        """Reduce `function` over every eigenvalue, `block` at a time, starting from `first`.

        `between` limits that to a range of indices, both ends included. The last block is padded
        with the last eigenvalue, with a count of 0.
        """
        block = 1 if self.one_by_one else block * 16 if self.is_sum else block
        start, last = between or (jnp.int32(0), self.size - 1)

        def step(loop: tuple[Array, T]) -> tuple[Array, T]:
            places = loop[0] + np.arange(block, dtype=np.int32)
            some = self.at(jnp.minimum(places, last) if block > 1 else places)
            some = some._replace(counts=jnp.where(places <= last, some.counts, 0))
            return loop[0] + block, function(loop[1], some)

        return jax.lax.while_loop(lambda loop: loop[0] <= last, step, (start, first))[1]

    def fold_flagged(
        self,
        screen: IntervalTest,
        function: Callable[[T, FlaggedBlock], T],
        first: T,
        block: int,
        between: tuple[Array, Array],
    ) -> T:
        """As `fold`, but blocks in which the test flags no eigenvalue may be skipped."""
        if not self.one_by_one:

            def visit(kept: T, some: EigenvalueBlock) -> T:
                flags = screen.flags(some.values)
                return function(kept, FlaggedBlock(some.values, some.places, flags))

            return self.fold(visit, first, block, between)
        # Every lane goes through the same blocks, so that one load serves them all.
        size, count = self.inner.size, math.prod(_TEST_SHAPE)
        blocks = -(-size // count)
        per_range = jnp.ceil(jnp.sqrt(size.astype(self.low.dtype)) / count).astype(jnp.int32)

        def in_block(row: Array, index: Array, kept: T) -> T:
            values = jax.lax.dynamic_slice_in_dim(self.inner.values, index * count, count)
            values += jnp.asarray(self.outer.values)[row] if self.is_sum else 0
            places = jnp.minimum(index * count + np.arange(count, dtype=np.int32), size - 1)
            flags = jax.lax.map(screen.flags, values.reshape(_TEST_SHAPE)).ravel()
            some = FlaggedBlock(values, row * size + places, flags)
            return jax.lax.cond(flags.any(), lambda: function(kept, some), lambda: kept)

        def in_range(row: Array, index: Array, kept: T) -> T:
            begin, end = index * per_range, jnp.minimum((index + 1) * per_range, blocks)
            low, high = (
                self.at(row * size + place)
                for place in (begin * count, jnp.minimum(end * count, size) - 1)
            )
            is_clear = jax.lax.cond(
                (low.places <= between[1]) & (high.places >= between[0]),
                lambda: screen.clears(low.values, high.values),
                lambda: jnp.array(True),
            )
            visit = functools.partial(in_block, row)
            scan = functools.partial(jax.lax.fori_loop, begin, end, visit, kept)
            return jax.lax.cond(is_clear, lambda: kept, scan)

        def in_row(row: Array, kept: T) -> T:
            ranges = -(-blocks // per_range)
            return jax.lax.fori_loop(jnp.int32(0), ranges, functools.partial(in_range, row), kept)

        if not self.is_sum:
            return in_row(jnp.int32(0), first)
        return jax.lax.fori_loop(jnp.int32(0), self.outer.size, in_row, first)

    def below(self, points: Float[Array, " point"]) -> Float[Array, " point"]:
        """The largest eigenvalue under each point, or -inf."""
        rows = self.outer.values[None]
        index = self.inner.count_below(points[:, None] - rows) - 1
        return jnp.where(index >= 0, rows + self.inner.values[index], -jnp.inf).max(axis=1)

    def around(self, points: list[Array]) -> tuple[Float[Array, " level"], Float[Array, " level"]]:
        """Return both ends and each point's two neighbours, with their squared wavenumbers."""
        outer, inner = self.tables
        values = [jnp.stack([self.low, self.high])]
        k2 = [jnp.stack([outer.k2[i] + inner.k2[i] for i in (0, -1)])]
        if points:
            above = inner.count_below(jnp.stack(points)[:, None] - outer.values[None])
            for side, index in ((-1, above - 1), (1, above)):
                exists = (index >= 0) & (index < inner.size)
                found, found_k2 = (
                    rows[None] + columns.at[index].get(mode="clip", wrap_negative_indices=False)
                    for rows, columns in ((outer.values, inner.values), (outer.k2, inner.k2))
                )
                if self.is_sum:
                    nearest = jnp.where(exists, side * found, jnp.inf).argmin(axis=1, keepdims=True)
                    found = jnp.take_along_axis(found, nearest, axis=1)
                    found_k2 = jnp.take_along_axis(found_k2, nearest, axis=1)
                values.append(found[:, 0])
                k2.append(found_k2[:, 0])
        return jnp.concatenate(values), jnp.concatenate(k2)


class SymbolCurve(NamedTuple):
    """The Laplacian's Fourier symbol: its eigenvalue as a function of a continuous wavenumber.

    It is tabulated as sqrt(-eigenvalue), which is nearly linear in the wavenumber.
    """

    wavenumbers: Float[Array, " point"]
    roots: Float[Array, " point"]

    def eigenvalue(self, wavenumber: Array) -> Array:
        return -(_interpolate(wavenumber, self.wavenumbers, self.roots) ** 2)

    def wavenumber(self, eigenvalue: Array) -> Array:
        root = safe_sqrt(-eigenvalue)
        return _interpolate(root, self.roots, self.wavenumbers)


def _interpolate(x: Array, xs: Float[Array, " point"], ys: Float[Array, " point"]) -> Array:
    """Interpolate a table, by cubics where it is smooth and otherwise linearly.

    It finds the interval with no loop, by comparing with every k-th point and then with k more.
    """
    x, last = jnp.asarray(x), len(xs) - 2
    stride = math.isqrt(last) + 1
    block = (xs[stride : last + 1 : stride] <= x[..., None]).sum(axis=-1, dtype=jnp.int32) * stride
    within = xs.at[block[..., None] + np.arange(1, stride, dtype=np.int32)].get(mode="clip")
    left = jnp.minimum(block + (within <= x[..., None]).sum(axis=-1, dtype=jnp.int32), last)
    run = xs[left + 1] - xs[left]
    share = (x - xs[left]) / jnp.where(run > 0, run, 1)
    share = jnp.where(share < 0, 0, jnp.where(share > 1, 1, share))
    chord = ys[left] + share * (ys[left + 1] - ys[left])
    return chord + _cubic_correction(share, left, xs, ys) if last > 1 else chord


def _cubic_correction(share: Array, left: Array, xs: Array, ys: Array) -> Array:
    """Return what the cubic through four points adds to the chord, which has no curvature."""
    nearest = [jnp.clip(left + i, 0, len(xs) - 1) for i in range(-1, 3)]
    x, y = [xs[i] for i in nearest], [ys[i] for i in nearest]
    slopes = [(y[i + 1] - y[i]) / (x[i + 1] - x[i]) for i in range(3)]
    first, second = ((slopes[i + 1] - slopes[i]) / (x[i + 2] - x[i]) for i in range(2))
    is_smooth, run = jnp.abs(second - first) < jnp.abs(first) / 4, x[2] - x[1]  # no corner or end
    twist = jnp.where(is_smooth, (second - first) / (x[3] - x[0]), 0)
    bend = jnp.where(is_smooth, first, 0) + twist * (x[1] - x[0] + share * run)
    return bend * share * (share - 1) * run**2
