"""Rings, lines and rectangular grids, with a boundary for each axis."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfilter.errors import JaxfilterError
from jaxfilter.kernels.levels import Curve, Levels
from jaxfilter.tissue.geometry import Geometry, as_boundaries, as_shape
from jaxfilter.tissue.tables import USUAL_LEVELS, all_sums, as_levels, tabulate
from jaxfilter.tissue.tissue import Tissue
from jaxfilter.tissue.trig import TrigBasis, along, angles

if TYPE_CHECKING:
    import scipy.sparse

CURVE_POINTS = 1025


def ring(cells: int, *, spacing: float = 1.0) -> Tissue:
    """A closed chain of cells."""
    return Tissue(Grid(as_shape(cells, 1), "periodic", spacing, None))


def line(cells: int, boundary: str = "no-flux", *, spacing: float = 1.0) -> Tissue:
    """A chain of cells whose ends are "no-flux", "fixed" at the steady state, or "periodic"."""
    return Tissue(Grid(as_shape(cells, 1), boundary, spacing, None))


def grid(
    shape: int | Sequence[int],
    boundary: str | Sequence[str] = "no-flux",
    *,
    spacing: float = 1.0,
    weights: Sequence[float] | None = None,
) -> Tissue:
    """A rectangular array of cells with 1 to 3 axes, each joined to its nearest neighbours.

    Args:
        shape: the number of cells along each axis.
        boundary: "no-flux", "periodic" or "fixed", or one of them for each axis.
        spacing: the unit of wavelengths. It changes nothing else.
        weights: the strength of the connections along each axis; 1 by default.
    """
    return Tissue(Grid(as_shape(shape), boundary, spacing, weights))


class Grid(Geometry):
    def __init__(
        self,
        shape: tuple[int, ...],
        boundary: str | Sequence[str],
        spacing: float,
        weights: Sequence[float] | None,
    ) -> None:
        self.boundaries = as_boundaries(boundary, len(shape))
        given = np.ones(len(shape)) if weights is None else np.asarray(weights, float)
        if given.shape != (len(shape),) or not (np.isfinite(given) & (given >= 0)).all():
            raise JaxfilterError(f"Give one weight of 0 or more for each axis, not {weights!r}.")
        self._weights = tuple(given.tolist())
        edges = "/".join(self.boundaries if len(set(self.boundaries)) > 1 else self.boundaries[:1])
        title = f"{' x '.join(map(str, shape))} {edges} {'grid' if len(shape) > 1 else 'line'}"
        if self.boundaries == ("periodic",):
            title = f"ring of {shape[0]}"
        if set(self._weights) != {1.0}:
            title += f", weights {self._weights}"
        super().__init__(title, shape, spacing, self.boundaries, self._weights)

    def _angles(self) -> list[np.ndarray]:
        return [
            along(angles(size, boundary), axis - len(self.shape))
            for axis, (size, boundary) in enumerate(zip(self.shape, self.boundaries, strict=True))
        ]

    @property
    def directions(self) -> np.ndarray:
        if len(self.shape) != 2:
            return super().directions
        return np.arctan2(*self._angles())

    @property
    def positions(self) -> np.ndarray:
        return np.moveaxis(np.indices(self.shape)[::-1], 0, -1) * self.spacing

    def degree(self) -> float:
        return 2 * sum(self._weights)

    def eigenvalue_parts(self) -> list[np.ndarray]:
        # 2 cos(angle) - 2 would cancel at long wavelengths.
        pairs = zip(self._weights, self._angles(), strict=True)
        return [0.0 - 4 * weight * np.sin(angle / 2) ** 2 for weight, angle in pairs]

    def squared_wavenumbers(self) -> np.ndarray:
        return functools.reduce(np.add, [angle**2 for angle in self._angles()])

    def levels(self) -> Levels:
        pairs = zip(self.eigenvalue_parts(), self._angles(), strict=True)
        tables = (tabulate(values, angle**2) for values, angle in pairs)
        *rest, longest = sorted(tables, key=lambda table: int(table.size))
        outer = functools.reduce(all_sums, rest, tabulate(np.zeros(1), np.zeros(1)))
        if outer.size == 1 or int(outer.size) * int(longest.size) <= USUAL_LEVELS:
            return as_levels(all_sums(outer, longest))
        return as_levels(longest, outer)  # a larger grid is searched axis by axis

    def curve(self) -> Curve | None:
        """Along the most strongly coupled axis, then along the zone's edge to its corner."""
        sweep = np.linspace(0, np.pi, CURVE_POINTS)[1:]
        k2, depth = [np.zeros(1)], [np.zeros(1)]
        axes = zip(self._weights, self.shape, self.boundaries, strict=True)
        for weight in sorted(
            (w for w, n, b in axes if w and (n > 1 or b == "fixed")), reverse=True
        ):
            k2.append(k2[-1][-1] + sweep**2)
            depth.append(depth[-1][-1] + 4 * weight * np.sin(sweep / 2) ** 2)
        if len(k2) == 1:
            return None
        return Curve(np.sqrt(np.concatenate(k2)), np.sqrt(np.concatenate(depth)))  # type: ignore[arg-type]

    def basis(self, real: bool = False) -> TrigBasis:
        return TrigBasis(self.boundaries, real)

    def operator(self) -> "_Differences":
        return _Differences(self.boundaries, self._weights)

    def matrix(self) -> "scipy.sparse.csr_array":
        from jaxfilter.tissue.sparse import laplacian_of_links

        cells = np.arange(self.size).reshape(self.shape)
        links = []
        for axis, (boundary, weight) in enumerate(zip(self.boundaries, self._weights, strict=True)):
            widths = [(1, 1) if i == axis else (0, 0) for i in range(cells.ndim)]
            padded = np.pad(cells + 1, widths, _PADDING[boundary]) - 1  # type: ignore[call-overload]
            for first in (0, 2):
                links.append((padded.take(np.arange(self.shape[axis]) + first, axis), weight))
        return laplacian_of_links(links)


_PADDING = {"periodic": "wrap", "no-flux": "edge", "fixed": "constant"}


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Differences:
    """The Laplacian of a field that is zero beyond fixed edges."""

    boundaries: tuple[str, ...]
    weights: tuple[float, ...]

    def __call__(self, field: Array) -> Array:
        first = field.ndim - len(self.weights)
        # One copy with a border serves every neighbour. `jnp.pad` would make two for each axis.
        border = [(0, 0, 0)] * first + [(1, 1, 0)] * len(self.weights)
        padded, total = (
            jax.lax.pad(field, jnp.zeros((), field.dtype), border),
            jnp.zeros_like(field),
        )
        for axis, kind in enumerate(self.boundaries, first):
            for side in (-1, 1):
                starts = [low + side * (i == axis) for i, (low, _, _) in enumerate(border)]
                beside = jax.lax.slice(padded, starts, np.add(starts, field.shape).tolist())
                if kind != "fixed":
                    beside = _with_edge(beside, field, axis, side, kind == "periodic")
                total = total + self.weights[axis - first] * (beside - field)
        return total


def _with_edge(beside: Array, field: Array, axis: int, side: int, wraps: bool) -> Array:
    last = field.shape[axis] - 1
    edge = last if side > 0 else 0
    beyond = jax.lax.index_in_dim(field, last - edge if wraps else edge, axis)
    return jnp.where(jax.lax.broadcasted_iota(np.int32, field.shape, axis) == edge, beyond, beside)
