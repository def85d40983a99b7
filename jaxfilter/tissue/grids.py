"""Rings, lines and rectangular grids, whose Laplacian eigenvalues are known in closed form."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfilter.errors import JaxfilterError
from jaxfilter.modes.sorted_eigenvalues import SortedEigenvalues, SymbolCurve
from jaxfilter.tissue.boundaries import Boundary, as_boundaries, describe_boundaries, end_condition
from jaxfilter.tissue.eigenvalue_tables import USUAL_LEVELS, all_sums, as_levels, tabulate
from jaxfilter.tissue.fast_transforms import FourierBasis, along, mode_angles
from jaxfilter.tissue.geometry import Geometry, Route, Sites, Stencil, as_shape, as_spacings
from jaxfilter.tissue.tissue import Tissue
from jaxfilter.validation.arguments import optional_flag, real_array

CURVE_POINTS = 1025


def ring(cells: int, *, spacing: float = 1.0, physical: bool = False) -> Tissue:
    r"""Make a closed chain of cells, each connected to its two neighbours.

    The spatial modes are those of the discrete Fourier transform. On $N$ cells, mode $m$ has the
    Laplacian eigenvalue

    $$
    λ_m = -4 \sin^2(π m / N)
    $$

    Args:
        cells: the number of cells, $N$.
        spacing: the distance between neighbours, in the unit of wavelengths and positions.
        physical: whether `laplacian` and `ddx` are derivatives by length, so that a diffusion rate
            is in length²/time and $λ_m$ is divided by `spacing`². Otherwise rates are per cell.

    Returns:
        A `Tissue` of shape (cells,).

    Raises:
        JaxfilterError: if `cells` is not a positive integer, or `spacing` is not positive.

    Examples:
        >>> import jaxfilter as jf
        >>> tissue = jf.ring(4, spacing=10)
        >>> print(tissue.eigenvalues.round(3), tissue.wavelengths.round(3))
        [ 0. -2. -4. -2.] [inf 40. 20. 40.]
    """
    return grid(as_shape(cells, 1), "periodic", spacing=spacing, physical=physical)


def line(
    cells: int, boundary: Boundary = "no-flux", *, spacing: float = 1.0, physical: bool = False
) -> Tissue:
    """Make an open chain of cells, each connected to its nearest neighbours.

    The spatial modes are cosines between no-flux ends, and sines between fixed ends. `grid` gives
    their eigenvalues.

    Args:
        cells: the number of cells.
        boundary: "no-flux" (or "neumann"); "fixed" (or "dirichlet"), where the cell past the end is
            held at the steady state; or "periodic". A pair gives the first end and the last.
        spacing: the distance between neighbours, in the unit of wavelengths and positions.
        physical: whether `laplacian` and `ddx` are derivatives by length, so that a diffusion rate
            is in length²/time. Otherwise rates are per cell.

    Returns:
        A `Tissue` of shape (cells,).

    Raises:
        JaxfilterError: if `cells` is not a positive integer, `spacing` is not positive, or
            `boundary` is unknown.

    Examples:
        >>> import jaxfilter as jf
        >>> print(jf.line(3).eigenvalues.round(3), jf.line(2, "fixed").eigenvalues.round(3))
        [ 0. -1. -3.] [-1. -3.]
    """
    return grid(as_shape(cells, 1), boundary, spacing=spacing, physical=physical)


def grid(
    shape: int | Sequence[int],
    boundary: Boundary = "no-flux",
    *,
    spacing: float | Sequence[float] = 1.0,
    weights: Sequence[float] | None = None,
    physical: bool = False,
) -> Tissue:
    r"""Make a rectangular array of cells in 1 to 3 dimensions, connected to nearest neighbours.

    `laplacian` is the sum of second differences along the axes, whose eigenvalues are

    $$
    λ = -4 \sum_a c_a \sin^2(θ_a / 2)
    $$

    Here $c_a$ is the weight of axis $a$. For mode $m = 0, …, N-1$ of an axis of $N$ cells, $θ$ is
    $2πm/N$ if it is periodic, $πm/N$ if no-flux, and $π(m+1)/(N+1)$ if fixed. Fields are
    transformed to modes by FFTs, so large grids are cheap.

    Args:
        shape: the number of cells along each axis. x runs along the last axis.
        boundary: "no-flux" (or "neumann"); "fixed" (or "dirichlet"), where cells past the edge are
            held at the steady state; or "periodic". A list has an entry for each axis, and a pair
            in that list gives the axis's two ends.
        spacing: the distance between neighbours, or one for each axis, in the unit of wavelengths
            and positions.
        weights: the strength $c_a ≥ 0$ of the connections along each axis; 1 by default.
        physical: whether `laplacian` and `ddx` are derivatives by length, so that a diffusion rate
            is in length²/time and $c_a$ is divided by the axis's squared spacing. Otherwise rates
            are per cell, whatever the spacing.

    Returns:
        A `Tissue` of this shape.

    Raises:
        JaxfilterError: if an argument is invalid or does not match the number of axes, or the
            tissue does not fit in memory.

    Examples:
        >>> import jaxfilter as jf
        >>> tube = jf.grid((2, 4), ["no-flux", "periodic"])
        >>> print(tube.eigenvalues.round(3))
        [[ 0. -2. -4. -2.]
         [-2. -4. -6. -4.]]
    """
    return Tissue(Grid(as_shape(shape), boundary, spacing, weights, physical))


def nearest_neighbours(weights: Sequence[float]) -> Stencil:
    """Return the stencil with the given weight one step each way along each axis."""
    steps = np.eye(len(weights), dtype=int)
    pairs = zip(steps, weights, strict=True)
    return tuple((tuple((side * step).tolist()), w) for step, w in pairs for side in (-1, 1))


class Grid(Geometry):
    """The geometry of a rectangular grid, whose Laplacian is a Kronecker sum over its axes."""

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
        title = f"{' x '.join(map(str, shape))} {describe_boundaries(self.boundaries)} {kind}"
        if self.boundaries == ("periodic",):
            title = f"ring of {shape[0]}"
        if set(self._given) != {1.0}:
            title += f", weights {self._given}"
        super().__init__(title, shape, unit, self.boundaries, self._given)

    def contact(self) -> Route:
        """Return the route of `neighbor_mean`, whose weights do not depend on the spacings."""
        if not (self.physical and self.aspect):
            return super().contact()
        lengths = [self.spacing * step for step in self._steps]
        return Grid(self.shape, self.boundaries, lengths, self._given).contact()

    def _wavenumbers(self) -> list[np.ndarray]:
        return [angle / step for angle, step in zip(self._angles(), self._steps, strict=True)]

    def _angles(self) -> list[np.ndarray]:
        return [
            along(mode_angles(size, boundary), axis - len(self.shape))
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

    def levels(self) -> SortedEigenvalues:
        pairs = zip(self.eigenvalue_parts(), self._wavenumbers(), strict=True)
        tables = (tabulate(values, k**2) for values, k in pairs)
        *rest, longest = sorted(tables, key=lambda table: int(table.size))
        outer = functools.reduce(all_sums, rest, tabulate(np.zeros(1), np.zeros(1)))
        if outer.size == 1 or int(outer.size) * int(longest.size) <= USUAL_LEVELS:
            return as_levels(all_sums(outer, longest))
        return as_levels(longest, outer)  # a larger grid is searched axis by axis

    def curve(self) -> SymbolCurve | None:
        """Follow the most strongly coupled axis, then the Brillouin zone's edge to its corner."""
        sweep = np.linspace(0, np.pi, CURVE_POINTS)[1:]
        k2, depth = [np.zeros(1)], [np.zeros(1)]
        axes = zip(self._weights, self._steps, self.shape, self.boundaries, strict=True)
        coupled = [(w, step) for w, step, n, b in axes if w and (n > 1 or "fixed" in b)]
        coupled.sort(key=lambda axis: (-np.float32(axis[0] * axis[1] ** 2), axis[1]))
        for weight, step in coupled:
            k2.append(k2[-1][-1] + (sweep / step) ** 2)
            depth.append(depth[-1][-1] + 4 * weight * np.sin(sweep / 2) ** 2)
        if len(k2) == 1:
            return None
        return SymbolCurve(np.sqrt(np.concatenate(k2)), np.sqrt(np.concatenate(depth)))  # type: ignore[arg-type]

    def basis(self, real: bool = False) -> FourierBasis:
        return FourierBasis(self.boundaries, real)

    def operator(self) -> "_GridLaplacian":
        return _GridLaplacian(self.boundaries, self._weights)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _GridLaplacian:
    """The `Operator` of a grid: weighted second differences along each axis."""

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
                shifted = jax.lax.slice(padded, starts, np.add(starts, field.shape).tolist())
                if (kind := end_condition(boundary, side)) != "fixed":
                    shifted = _with_edge(shifted, field, axis, side, kind == "periodic")
                total = total + self.weights[axis - first] * (shifted - field)
        return total


def _with_edge(shifted: Array, field: Array, axis: int, side: int, wraps: bool) -> Array:
    """Fill in the neighbours of edge cells: the opposite edge if `wraps`, else the cell itself."""
    last = field.shape[axis] - 1
    edge = last if side > 0 else 0
    beyond = jax.lax.index_in_dim(field, last - edge if wraps else edge, axis)
    return jnp.where(jax.lax.broadcasted_iota(np.int32, field.shape, axis) == edge, beyond, shifted)
