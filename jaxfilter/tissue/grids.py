"""Rings, lines and rectangular grids, with a boundary for each axis."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfilter.errors import JaxfilterError
from jaxfilter.modes.sorted_eigenvalues import Curve, Levels
from jaxfilter.tissue.edges import Boundary, as_boundaries, described, end
from jaxfilter.tissue.geometry import Geometry, Route, Sites, Stencil, as_shape, as_spacings
from jaxfilter.tissue.tables import USUAL_LEVELS, all_sums, as_levels, tabulate
from jaxfilter.tissue.tissue import Tissue
from jaxfilter.tissue.trig import TrigBasis, along, angles
from jaxfilter.validation.arguments import optional_flag, real_array

CURVE_POINTS = 1025


def ring(cells: int, *, spacing: float = 1.0, physical: bool = False) -> Tissue:
    """A closed chain of cells. The options are those of `grid`."""
    return grid(as_shape(cells, 1), "periodic", spacing=spacing, physical=physical)


def line(
    cells: int, boundary: Boundary = "no-flux", *, spacing: float = 1.0, physical: bool = False
) -> Tissue:
    """An open chain of cells. The options are those of `grid`; a pair gives the two ends."""
    return grid(as_shape(cells, 1), boundary, spacing=spacing, physical=physical)


def grid(
    shape: int | Sequence[int],
    boundary: Boundary = "no-flux",
    *,
    spacing: float | Sequence[float] = 1.0,
    weights: Sequence[float] | None = None,
    physical: bool = False,
) -> Tissue:
    """A rectangular array of cells with 1 to 3 axes, each joined to its nearest neighbours.

    Args:
        shape: the number of cells along each axis.
        boundary: "no-flux" (or "neumann"), "fixed" at the steady state (or "dirichlet"), or
            "periodic". A list has an entry for each axis, and a pair in it gives that axis's ends.
        spacing: the distance between cells, or one for each axis: the unit of wavelengths.
        weights: the strength of the connections along each axis; 1 by default.
        physical: `laplacian` and `ddx` are the true derivatives, so that a diffusion rate is in
            length^2 / time. Otherwise rates are per cell, whatever the spacing.
    """
    return Tissue(Grid(as_shape(shape), boundary, spacing, weights, physical))


def nearest_neighbours(weights: Sequence[float]) -> Stencil:
    steps = np.eye(len(weights), dtype=int)
    pairs = zip(steps, weights, strict=True)
    return tuple((tuple((side * step).tolist()), w) for step, w in pairs for side in (-1, 1))


class Grid(Geometry):
    def __init__(
        self,
        shape: tuple[int, ...],
        boundary: Boundary,
        spacing: float | Sequence[float],
        weights: Sequence[float] | None,
        physical: bool = False,
    ) -> None:
        self.boundaries = as_boundaries(boundary, len(shape))
        self.physical = bool(optional_flag(physical, "physical"))
        given = np.ones(len(shape)) if weights is None else real_array(weights, "The weights")
        if given.shape != (len(shape),) or not (np.isfinite(given) & (given >= 0)).all():
            raise JaxfilterError(f"Give one weight of 0 or more for each axis, not {weights!r}.")
        unit, self._steps = as_spacings(spacing, len(shape))
        self.aspect = self._steps if max(self._steps) > 1 else ()
        self._given = tuple(given.tolist())
        lengths = unit * np.array(self._steps)
        self._weights = tuple((given / lengths**2).tolist()) if physical else self._given
        vectors = np.diag(self._steps)[:, ::-1]
        self.sites = Sites(shape, self.boundaries, vectors, nearest_neighbours(self._weights))
        kind = "grid" if len(shape) > 1 else "line"
        title = f"{' x '.join(map(str, shape))} {described(self.boundaries)} {kind}"
        if self.boundaries == ("periodic",):
            title = f"ring of {shape[0]}"
        if set(self._given) != {1.0}:
            title += f", weights {self._given}"
        super().__init__(title, shape, unit, self.boundaries, self._given)

    def contact(self) -> Route:
        if not (self.physical and self.aspect):
            return super().contact()
        lengths = [self.spacing * step for step in self._steps]
        return Grid(self.shape, self.boundaries, lengths, self._given).contact()

    def _wavenumbers(self) -> list[np.ndarray]:
        return [angle / step for angle, step in zip(self._angles(), self._steps, strict=True)]

    def _angles(self) -> list[np.ndarray]:
        return [
            along(angles(size, boundary), axis - len(self.shape))
            for axis, (size, boundary) in enumerate(zip(self.shape, self.boundaries, strict=True))
        ]

    @property
    def directions(self) -> np.ndarray:
        if len(self.shape) != 2:
            return super().directions
        return np.arctan2(*self._wavenumbers())

    @property
    def positions(self) -> np.ndarray:
        return np.moveaxis(np.indices(self.shape)[::-1], 0, -1) * self._steps[::-1] * self.spacing

    def degree(self) -> float:
        return 2 * sum(self._weights)

    def eigenvalue_parts(self) -> list[np.ndarray]:
        # 2 cos(angle) - 2 would cancel at long wavelengths.
        pairs = zip(self._weights, self._angles(), strict=True)
        return [0.0 - 4 * weight * np.sin(angle / 2) ** 2 for weight, angle in pairs]

    def squared_wavenumbers(self) -> np.ndarray:
        return functools.reduce(np.add, [k**2 for k in self._wavenumbers()])

    def levels(self) -> Levels:
        pairs = zip(self.eigenvalue_parts(), self._wavenumbers(), strict=True)
        tables = (tabulate(values, k**2) for values, k in pairs)
        *rest, longest = sorted(tables, key=lambda table: int(table.size))
        outer = functools.reduce(all_sums, rest, tabulate(np.zeros(1), np.zeros(1)))
        if outer.size == 1 or int(outer.size) * int(longest.size) <= USUAL_LEVELS:
            return as_levels(all_sums(outer, longest))
        return as_levels(longest, outer)  # a larger grid is searched axis by axis

    def curve(self) -> Curve | None:
        """Along the most strongly coupled axis, then along the zone's edge to its corner."""
        sweep = np.linspace(0, np.pi, CURVE_POINTS)[1:]
        k2, depth = [np.zeros(1)], [np.zeros(1)]
        axes = zip(self._weights, self._steps, self.shape, self.boundaries, strict=True)
        coupled = [(w, step) for w, step, n, b in axes if w and (n > 1 or "fixed" in b)]
        for weight, step in sorted(
            coupled, key=lambda axis: (-np.float32(axis[0] * axis[1] ** 2), axis[1])
        ):
            k2.append(k2[-1][-1] + (sweep / step) ** 2)
            depth.append(depth[-1][-1] + 4 * weight * np.sin(sweep / 2) ** 2)
        if len(k2) == 1:
            return None
        return Curve(np.sqrt(np.concatenate(k2)), np.sqrt(np.concatenate(depth)))  # type: ignore[arg-type]

    def basis(self, real: bool = False) -> TrigBasis:
        return TrigBasis(self.boundaries, real)

    def operator(self) -> "_Differences":
        return _Differences(self.boundaries, self._weights)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Differences:
    boundaries: tuple[str, ...]
    weights: tuple[float, ...]

    def __call__(self, field: Array, beyond: Array | float = 0.0) -> Array:
        first = field.ndim - len(self.weights)
        # One copy with a border serves every neighbour. `jnp.pad` would make two for each axis.
        border = [(0, 0, 0)] * first + [(1, 1, 0)] * len(self.weights)
        padded = jax.lax.pad(field, jnp.asarray(beyond, field.dtype), border)
        total = jnp.zeros_like(field)
        for axis, boundary in enumerate(self.boundaries, first):
            for side in (-1, 1):
                starts = [low + side * (i == axis) for i, (low, _, _) in enumerate(border)]
                beside = jax.lax.slice(padded, starts, np.add(starts, field.shape).tolist())
                if (kind := end(boundary, side)) != "fixed":
                    beside = _with_edge(beside, field, axis, side, kind == "periodic")
                total = total + self.weights[axis - first] * (beside - field)
        return total


def _with_edge(beside: Array, field: Array, axis: int, side: int, wraps: bool) -> Array:
    last = field.shape[axis] - 1
    edge = last if side > 0 else 0
    beyond = jax.lax.index_in_dim(field, last - edge if wraps else edge, axis)
    return jnp.where(jax.lax.broadcasted_iota(np.int32, field.shape, axis) == edge, beyond, beside)
