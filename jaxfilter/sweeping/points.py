"""The parameter sets of a sweep, a grid or a list of samples, and their division into chunks."""

import itertools
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from jaxfilter.errors import JaxfilterError, match_name, short_repr
from jaxfilter.validation import arguments, limits

Region = tuple[slice, ...]
Sets = Mapping[str, ArrayLike | Sequence[float]] | Sequence[Mapping[str, float]] | np.ndarray


def samples(
    bounds: Mapping[str, tuple[float, float]],
    count: int,
    *,
    method: str = "sobol",
    log: bool = True,
    seed: int = 0,
) -> np.ndarray:
    """Draw parameter sets that fill a box, for `sweep`.

    Args:
        bounds: the (lowest, highest) value of each parameter, by name.
        count: how many sets. Sobol points are most even at a power of two.
        method: "sobol", "latin" (a Latin hypercube) or "random".
        log: whether to spread evenly in the logarithm, for each parameter whose bounds are
            positive.
        seed: the same seed gives the same sets.

    Returns:
        A NumPy structured array of shape (count,), with a field for each name.

    Raises:
        JaxfilterError: if a pair of bounds is not finite and rising, the method is unknown, or the
            sets do not fit in memory.

    Examples:
        >>> import jaxfilter as jf
        >>> sets = jf.samples({"D": (0.01, 100), "decay": (1, 2)}, 64)
        >>> print(sets.dtype.names, (sets["D"] < 1).sum())
        ('D', 'decay') 32
    """
    count = arguments.whole_number(count, "The number of samples")
    log = arguments.as_flag(log, "log")
    if not arguments.as_mapping(bounds, "The bounds", '{"k2": (0.5, 2)}'):
        raise JaxfilterError("Give the bounds of at least one parameter.")
    names = arguments.as_names(list(bounds), "The names of the bounds")
    ends = [arguments.as_bounds(bounds[name], name) for name in names]
    limits.require_memory(
        8 * count * (3 * len(names) + 2),
        f"Drawing {count:,} samples",
        "Draw fewer, or sweep several batches with different seeds.",
    )
    rng = np.random.default_rng(arguments.as_seed(seed))
    if match_name(method, ("sobol", "latin", "random"), "sampling method") == "random":
        unit = rng.random((count, len(bounds)))
    else:
        from scipy.stats import qmc

        with warnings.catch_warnings(action="ignore", category=UserWarning):
            sampler = qmc.Sobol if method == "sobol" else qmc.LatinHypercube
            unit = sampler(len(bounds), rng=rng).random(count)
    result = np.empty(count, [(name, float) for name in bounds])
    for name, (low, high), shares in zip(names, ends, unit.T, strict=True):
        is_log = log and low > 0
        result[name] = low * (high / low) ** shares if is_log else low + (high - low) * shares
    return result


class ParameterSets(NamedTuple):
    """A sweep's parameter sets: `name` takes `values[name]` along dimension `axis[name]`."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    values: dict[str, np.ndarray]
    axis: dict[str, int]

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def as_points(given: Sets, parameters: Sequence[str]) -> ParameterSets:
    """Check a sweep's values. A mapping is a grid; a table or a list of dicts holds samples."""
    is_grid = isinstance(given, Mapping)
    values = {}
    for name, column in (given if isinstance(given, Mapping) else _columns(given)).items():
        array = np.asarray(arguments.as_numbers(column, f"The values of {name}"))
        if array.ndim != 1 or not array.size or not np.isfinite(array).all():
            raise JaxfilterError(
                f"The values of {name} must be a flat, non-empty list of finite numbers. "
                "None may be masked. To fix one value, use model.with_params."
            )
        limits.require_memory(8 * array.size, f"A copy of the values of {name}", "Sweep fewer.")
        values[match_name(name, parameters, "parameter")] = array.astype(float)
    if not values:
        raise JaxfilterError('There is nothing to sweep. Give values, as in {"k2": [0.5, 1, 2]}.')
    sizes = tuple(map(len, values.values()))
    if is_grid:
        return ParameterSets(tuple(values), sizes, values, {k: i for i, k in enumerate(values)})
    return ParameterSets(("sample",), sizes[:1], values, dict.fromkeys(values, 0))


def _columns(sets: Sets) -> Mapping[str, ArrayLike | Sequence[float]]:
    """Return the columns of a structured array, a data frame or a list of dicts."""
    names = getattr(getattr(sets, "dtype", None), "names", None) or getattr(sets, "columns", None)
    if names is not None:
        return {name: sets[name] for name in names}
    if isinstance(sets, Sequence) and all(
        isinstance(s, Mapping) and s.keys() == sets[0].keys() for s in sets
    ):
        return {name: [one[name] for one in sets] for name in (sets[0] if sets else ())}
    raise JaxfilterError(
        "Give a mapping from names to values (a grid), the result of jf.samples, "
        f"or a list of dicts that all have the same names. The values were {short_repr(sets)}."
    )


class Chunks(NamedTuple):
    """Boxes of one `shape` that tile the parameter sets.

    The dimensions in `moving` can move the steady state. They run outermost, so that sets which
    share a steady state lie together.
    """

    points: ParameterSets
    moving: tuple[int, ...]
    shape: tuple[int, ...]

    @property
    def order(self) -> tuple[int, ...]:
        return _order(self.points, self.moving)

    def regions(self) -> Iterator[Region]:
        firsts = [range(0, self.points.shape[axis], self.shape[axis]) for axis in self.order]
        for corner in itertools.product(*firsts):
            first = dict(zip(self.order, corner, strict=True))
            yield tuple(
                slice(first[axis], min(first[axis] + size, self.points.shape[axis]))
                for axis, size in enumerate(self.shape)
            )

    def columns(
        self, region: Region, axes: Sequence[int], names: Sequence[str]
    ) -> dict[str, np.ndarray]:
        """The values of `names` at each point of the region's `axes`, the last varying fastest."""
        shape = [region[axis].stop - region[axis].start for axis in axes]
        columns = {}
        for name in names:
            axis = self.points.axis[name]
            along = [-1 if other == axis else 1 for other in axes]
            columns[name] = np.broadcast_to(
                self.points.values[name][region[axis]].reshape(along), shape
            ).ravel()
        return columns


def _order(points: ParameterSets, moving: tuple[int, ...]) -> tuple[int, ...]:
    return (*moving, *(axis for axis in range(len(points.shape)) if axis not in moving))


def chunk_shape(points: ParameterSets, moving: tuple[int, ...], most: int) -> tuple[int, ...]:
    """Return a box of at most `most` sets: whole in the innermost dimensions, evenly cut in one."""
    shape = [1] * len(points.shape)
    for axis in reversed(_order(points, moving)):
        size = points.shape[axis]
        shape[axis] = -(-size // -(-size // max(most, 1)))
        most = most // size
    return tuple(shape)


def region_size(region: Region) -> int:
    return math.prod(part.stop - part.start for part in region)
