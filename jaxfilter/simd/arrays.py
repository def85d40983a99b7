"""Rules that translate JAX's indexing, reshaping and reducing primitives into SSA operations.

An array is a NumPy object array of nodes, so indexing by constants happens at compile time and
costs nothing when the kernel runs.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.core import ShapedArray
from jax.lax import GatherScatterMode

from jaxfilter.simd import arithmetic
from jaxfilter.simd.arithmetic import Entry
from jaxfilter.simd.ssa import BOOL, INDEX, SsaGraph, SsaNode, UnsupportedError

Entries = np.ndarray  # of nodes, or of complex pairs of them


class SharedArray(NamedTuple):
    """An array that is the same for all lanes. It stays in memory, and is loaded entry by entry."""

    source: tuple[str, int]  # "shared" or "table", and which of those
    shape: tuple[int, ...]
    dtype: np.dtype

    def at(self, g: SsaGraph, starts: Sequence[SsaNode], sizes: Sequence[int]) -> Entries:
        """Load the window of shape `sizes` that begins at the indices `starts`."""
        first = g.constant(0, INDEX)
        for start, length in zip(starts, self.shape, strict=True):
            first = g("add", g("mul", first, length), start)
        offsets = (int(np.ravel_multi_index(i, self.shape)) if i else 0 for i in np.ndindex(*sizes))
        loads = [g.node("load", (g("add", first, k),), self.dtype, self.source) for k in offsets]
        return entries(loads, sizes)


def entries(items: Sequence[Entry], shape: Sequence[int]) -> Entries:
    """Return `items` as an object array of this shape."""
    return np.fromiter(items, object, len(items)).reshape(shape)


def map_entries(function: Callable[..., Entry], *arrays: Entries | Entry) -> Entries:
    """Apply `function` entry by entry, with broadcasting."""
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def constants(g: SsaGraph, values: np.ndarray) -> Entries:
    return entries([arithmetic.constant(g, v, values.dtype) for v in values.flat], values.shape)


def _where(g: SsaGraph, flag: SsaNode, these: Entries, others: Entries) -> Entries:
    return map_entries(functools.partial(arithmetic.select, g, flag), these, others)


def _clamped(
    g: SsaGraph, starts: Sequence[SsaNode], shape: Sequence[int], sizes: Sequence[int]
) -> list:
    """Clamp the start indices of a window so that it lies inside the array, as XLA does."""
    return [
        g.convert(g.clip(start, 0, length - size), INDEX) if length > size else g.constant(0, INDEX)
        for start, length, size in zip(starts, shape, sizes, strict=True)
    ]


def _is_inside(g: SsaGraph, starts: Sequence[SsaNode], clamped: Sequence[SsaNode]) -> SsaNode:
    """Return a flag for whether clamping left all start indices unchanged."""
    same = (g("eq", a, g.convert(b, a.dtype)) for a, b in zip(starts, clamped, strict=True))
    return functools.reduce(functools.partial(g, "and"), same, g.constant(True, BOOL))


def _candidate_windows(
    g: SsaGraph, starts: Sequence[SsaNode], shape: Sequence[int], sizes: Sequence[int]
) -> list[tuple[SsaNode, tuple]]:
    """List each position that a window can have, as a run-time flag and a NumPy index."""
    places = [
        [int(start.detail)] if start.is_constant else range(length - size + 1)
        for start, length, size in zip(starts, shape, sizes, strict=True)
    ]
    return [
        (
            _is_inside(g, starts, [g.constant(i, INDEX) for i in corner]),
            (*(slice(i, i + size) for i, size in zip(corner, sizes, strict=True)), ...),
        )
        for corner in itertools.product(*places)
    ]


def _read_window(
    g: SsaGraph, a: Entries | SharedArray, starts: Sequence[SsaNode], sizes: Sequence[int]
) -> Entries:
    """Read a window. Run-time indices become a load or, for computed values, a chain of selects."""
    if isinstance(a, SharedArray):
        return a.at(g, starts, sizes)
    if all(start.is_constant for start in starts):
        box: list = [slice(i.detail, i.detail + n) for i, n in zip(starts, sizes, strict=True)]
        return a[tuple(box or [...])]
    if all(isinstance(entry, SsaNode) and entry.is_constant for entry in a.flat):
        g.tables.append(table := np.array([entry.detail for entry in a.flat]))
        return SharedArray(("table", len(g.tables) - 1), a.shape, table.dtype).at(g, starts, sizes)
    (_, first), *others = _candidate_windows(g, starts, a.shape, sizes)
    result = a[first]
    for is_there, window in others:
        result = _where(g, is_there, a[window], result)
    return result


def _dynamic_slice(
    g: SsaGraph, a: Entries | SharedArray, *starts: Entries, slice_sizes: tuple
) -> Entries:
    corner = _clamped(g, [start.item() for start in starts], a.shape, slice_sizes)
    return _read_window(g, a, corner, slice_sizes)


def _slice(
    g: SsaGraph,
    a: Entries | SharedArray,
    start_indices: tuple,
    limit_indices: tuple,
    strides: tuple | None,
) -> Entries:
    sizes = [end - start for start, end in zip(start_indices, limit_indices, strict=True)]
    window = _read_window(g, a, [g.constant(start, INDEX) for start in start_indices], sizes)
    return window[tuple(slice(None, None, step) for step in strides)] if strides else window


def _window_start(
    g: SsaGraph, rank: int, indices: Entries, position: tuple, *axes: Sequence[int]
) -> list:
    """Return the start indices of a gather's or scatter's window, for one index vector."""
    mapped, batching, their_batching = axes
    given = dict(zip(mapped, indices[position], strict=True))
    given |= {
        a: g.constant(position[b], INDEX) for a, b in zip(batching, their_batching, strict=True)
    }
    return [given.get(axis) or g.constant(0, INDEX) for axis in range(rank)]


def _gather(
    g: SsaGraph,
    a: Entries | SharedArray,
    indices: Entries,
    dimension_numbers: tuple,
    slice_sizes: tuple,
    mode: GatherScatterMode,
    fill_value: object,
    out: ShapedArray,
) -> Entries:
    offsets, _, *axes = dimension_numbers
    result = np.empty(out.shape, object)
    by_index = np.moveaxis(result, offsets, range(-len(offsets), 0))
    for position in np.ndindex(indices.shape[:-1]):
        starts = _window_start(g, len(a.shape), indices, position, *axes)
        corner = _clamped(g, starts, a.shape, slice_sizes)
        window = _read_window(g, a, corner, slice_sizes)
        if mode == GatherScatterMode.FILL_OR_DROP:
            fill = constants(g, np.asarray(fill_value, out.dtype))
            window = _where(g, _is_inside(g, starts, corner), window, fill)
        by_index[(*position, ...)] = window.reshape(by_index.shape[len(position) :])
    return result


def _write_window(
    g: SsaGraph, a: Entries, new: Entries, starts: list, op: str | None, drops: bool
) -> None:
    """Write `new` into `a` in place, or combine the two by `op`.

    A window that is out of bounds is dropped if `drops`, and clamped otherwise.
    """
    corner = _clamped(g, starts, a.shape, new.shape)
    applies = _is_inside(g, starts, corner) if drops else g.constant(True, BOOL)
    for is_there, window in _candidate_windows(g, corner, a.shape, new.shape):
        value = new if op is None else elementwise(op, g, a[window], new)
        a[window] = _where(g, g("and", applies, is_there), value, a[window])


def _dynamic_update_slice(g: SsaGraph, a: Entries, new: Entries, *starts: Entries) -> Entries:
    _write_window(g, a := a.copy(), new, [start.item() for start in starts], None, False)
    return a


def _scatter(op: str | None) -> Callable[..., Entries]:
    """Return the rule for a scatter that combines entries by `op`, or overwrites them if None."""

    def scatter(
        g: SsaGraph,
        a: Entries,
        indices: Entries,
        new: Entries,
        dimension_numbers: tuple,
        mode: object,
    ) -> Entries:
        (window_axes, inserted, *axes), a = dimension_numbers, a.copy()
        by_index = np.moveaxis(new, window_axes, range(-len(window_axes), 0))
        for position in np.ndindex(indices.shape[:-1]):
            window = np.expand_dims(by_index[(*position, ...)], (*inserted, *axes[1]))
            starts = _window_start(g, a.ndim, indices, position, *axes)
            _write_window(g, a, window, starts, op, mode != GatherScatterMode.CLIP)
        return a

    return scatter


def elementwise(op: str, g: SsaGraph, *arrays: Entries, **params: object) -> Entries:
    """Apply the elementwise primitive `op` to arrays of real or complex entries."""
    rule = arithmetic.rules_for(arrays[-1].flat[0]).get(op)
    if rule is None:
        raise UnsupportedError(op)
    return map_entries(functools.partial(rule, g, **params), *arrays)


def _reduce(op: str, empty: float) -> Callable[..., Entries]:
    """Return the rule for a reduction by `op`, whose identity is `empty`."""

    def reduce(g: SsaGraph, a: Entries, axes: tuple, out: ShapedArray) -> Entries:
        if not a.size:
            return constants(g, np.full(out.shape, empty, out.dtype))
        rows = np.moveaxis(a, axes, range(len(axes))).reshape(-1, 1, *out.shape)
        return functools.reduce(functools.partial(elementwise, op, g), rows).reshape(out.shape)

    return reduce


def _arg_reduce(beats: str) -> Callable[..., Entries]:
    """Return the rule for argmax ("gt") or argmin ("lt"). The first NaN wins, as in JAX."""

    def arg_reduce(g: SsaGraph, a: Entries, axes: tuple, out: ShapedArray) -> Entries:
        def first_best(best: SsaNode, *others: SsaNode) -> SsaNode:
            index = g.constant(0, out.dtype)
            for i, other in enumerate(others, 1):
                is_first_nan = g("and", g("ne", other, other), g("eq", best, best))
                wins = g("or", arithmetic.REAL[beats](g, other, best), is_first_nan)
                best, index = g.select(wins, other, best), g.select(wins, i, index)
            return index

        rows = np.moveaxis(a, axes[0], 0).reshape(a.shape[axes[0]], -1)
        return entries([first_best(*column) for column in rows.T], out.shape)

    return arg_reduce


def _dot_general(
    g: SsaGraph, a: Entries, b: Entries, dimension_numbers: tuple, out: ShapedArray
) -> Entries:
    def arranged(array: Entries, summed: tuple, batch: tuple) -> Entries:
        lengths = [math.prod(array.shape[i] for i in axes) for axes in (summed, batch)]
        moved = np.moveaxis(array, (*summed, *batch), range(len(summed) + len(batch)))
        converted = map_entries(lambda entry: arithmetic.convert(g, entry, out.dtype), moved)
        return converted.reshape(*lengths, -1)

    if not (a.size and b.size):
        return constants(g, np.zeros(out.shape, out.dtype))
    a, b = map(arranged, (a, b), *dimension_numbers)
    terms = (elementwise("mul", g, u[..., None], v[:, None]) for u, v in zip(a, b, strict=True))
    return functools.reduce(functools.partial(elementwise, "add", g), terms).reshape(out.shape)


def _pad(
    g: SsaGraph, a: Entries, value: Entries, padding_config: tuple, out: ShapedArray
) -> Entries:
    result, sources, targets = np.full(out.shape, value.item(), object), [], []
    for (low, _, inside), length, total in zip(padding_config, a.shape, out.shape, strict=True):
        places = low + np.arange(length) * (inside + 1)
        sources.append(np.flatnonzero((places >= 0) & (places < total)))
        targets.append(places[sources[-1]])
    result[np.ix_(*targets)] = a[np.ix_(*sources)]
    return result


def _broadcast(g: SsaGraph, a: Entries, shape: tuple, broadcast_dimensions: tuple) -> Entries:
    lengths = dict(zip(broadcast_dimensions, a.shape, strict=True))
    return np.broadcast_to(a.reshape([lengths.get(axis, 1) for axis in range(len(shape))]), shape)


def _iota(g: SsaGraph, dimension: int, out: ShapedArray) -> Entries:
    return constants(g, np.indices(out.shape, out.dtype)[dimension])


def _platform_index(g: SsaGraph, platforms: tuple) -> Entries:
    index = next(i for i, names in enumerate(platforms) if names is None or "cpu" in names)
    return constants(g, np.asarray(index, INDEX))


# Each takes the graph, the operands, and those of the equation's parameters that it names. `out`
# is the shape and dtype of the first result.
RULES: dict[str, Callable[..., Any]] = {
    "slice": _slice,
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
    "dynamic_update_slice": _dynamic_update_slice,
    "scatter": _scatter(None),
    "scatter-add": _scatter("add"),
    "scatter-mul": _scatter("mul"),
    "reduce_sum": _reduce("add", 0),
    "reduce_prod": _reduce("mul", 1),
    "reduce_max": _reduce("max", -np.inf),
    "reduce_min": _reduce("min", np.inf),
    "reduce_and": _reduce("and", True),
    "reduce_or": _reduce("or", False),
    "argmax": _arg_reduce("gt"),
    "argmin": _arg_reduce("lt"),
    "dot_general": _dot_general,
    "pad": _pad,
    "iota": _iota,
    "platform_index": _platform_index,
    "broadcast_in_dim": _broadcast,
    "reshape": lambda g, a, new_sizes, dimensions: a.transpose(dimensions or range(a.ndim)).reshape(
        new_sizes
    ),
    "squeeze": lambda g, a, dimensions: a.squeeze(tuple(dimensions)),
    "transpose": lambda g, a, permutation: a.transpose(permutation),
    "rev": lambda g, a, dimensions: np.flip(a, dimensions),
    "tile": lambda g, a, reps: np.tile(a, reps),
    "concatenate": lambda g, *arrays, dimension: np.concatenate(arrays, dimension),
    "stack": lambda g, *arrays, axis: np.stack(arrays, axis),
    "split": lambda g, a, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "unstack": lambda g, a, axis: [p.squeeze(axis) for p in np.split(a, a.shape[axis], axis)],
}
READ_MEMORY = ("slice", "dynamic_slice", "gather")  # rules that can read a `SharedArray`
