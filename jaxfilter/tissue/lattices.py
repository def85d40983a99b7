"""Periodic Bravais lattices with any stencil, including the hexagonal lattice."""

import dataclasses
import functools
import itertools
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxfilter.errors import JaxfilterError
from jaxfilter.modes.sorted_eigenvalues import SymbolCurve
from jaxfilter.tissue.boundaries import Boundary, as_boundaries, describe_boundaries
from jaxfilter.tissue.fast_transforms import FourierBasis, mode_angles
from jaxfilter.tissue.geometry import Geometry, Sites, Stencil, as_shape
from jaxfilter.tissue.grids import CURVE_POINTS
from jaxfilter.tissue.tissue import Tissue
from jaxfilter.validation.arguments import optional_flag, positive, real_array


def lattice(
    shape: int | Sequence[int],
    stencil: Mapping[int, float] | Mapping[tuple[int, ...], float],
    *,
    vectors: ArrayLike | Sequence[Sequence[float]] | None = None,
    spacing: float = 1.0,
    physical: bool = False,
) -> Tissue:
    r"""Make a periodic lattice whose cells are coupled by a given stencil.

    With the weight $c_o$ at each offset $o$, `laplacian` and its eigenvalue for the Fourier mode
    with phase steps $θ$ are

    $$
    (L w)_i = \sum_o c_o (w_{i+o} - w_i), \qquad λ(θ) = \sum_o c_o (e^{i θ \cdot o} - 1)
    $$

    Args:
        shape: the number of cells along each of 1 to 3 axes.
        stencil: the weight at each nonzero offset, such as `{(0, 1): 1, (0, -1): 1}` for coupling
            within rows only. If it is not symmetric, eigenvalues and gains are complex.
        vectors: the lattice vectors, of shape (axes, axes): for each axis, the step (x, y, ...)
            from one cell to the next. Square by default.
        spacing: the length of one unit of `vectors`, in the unit of wavelengths and positions.
        physical: whether to scale the weights so that `laplacian` approximates $∇^2$, and a
            diffusion rate is in length²/time. Otherwise rates are per cell.

    Returns:
        A `Tissue` of this shape.

    Raises:
        JaxfilterError: if an offset is zero or does not match the axes, a weight is not finite, the
            vectors are linearly dependent, or `physical` is set for a stencil that drifts or is
            anisotropic.

    Examples:
        >>> import jaxfilter as jf
        >>> second_neighbours = jf.lattice(6, {-2: 0.5, -1: 1, 1: 1, 2: 0.5})
        >>> print(second_neighbours.eigenvalues.round(3))
        [ 0.  -2.5 -4.5 -4.  -4.5 -2.5]
    """
    return Tissue(Lattice(as_shape(shape), stencil, vectors, spacing, "lattice", physical))


def hexagonal(
    shape: Sequence[int],
    boundary: Boundary = "periodic",
    *,
    spacing: float = 1.0,
    physical: bool = False,
) -> Tissue:
    """Make a sheet of hexagonal cells, each connected to its six neighbours.

    Each row lies half a cell to the right of the one before, so the sheet is a parallelogram. If it
    is periodic, its modes are plane waves. Otherwise they are computed as for `graph`.

    Args:
        shape: (rows, columns).
        boundary: "periodic", "no-flux" or "fixed", or an entry for each axis, as for `grid`.
        spacing: the distance between the centres of neighbours, in the unit of wavelengths.
        physical: whether `laplacian` approximates $∇^2$, so that a diffusion rate is in
            length²/time. Each edge then has the weight 2 / (3 `spacing`²), instead of 1.

    Returns:
        A `Tissue` of this shape.

    Raises:
        JaxfilterError: if `shape` is not two positive integers, `spacing` is not positive, or
            `boundary` is unknown.

    Examples:
        >>> import jaxfilter as jf
        >>> sheet = jf.hexagonal((6, 6))
        >>> print(sheet.census.mean_degree, sheet.eigenvalues.min().round(3))
        6.0 -9.0
    """
    if len(sizes := as_shape(shape)) != 2:
        raise JaxfilterError(f"A hexagonal lattice has (rows, columns), not {shape!r}.")
    neighbours = dict.fromkeys([(1, 0), (-1, 0), (0, 1), (0, -1), (1, -1), (-1, 1)], 1.0)
    vectors = [(0.5, 0.75**0.5), (1.0, 0.0)]
    sheet = Lattice(sizes, neighbours, vectors, spacing, "hexagonal lattice", physical)
    if (boundaries := as_boundaries(boundary, 2)) == sheet.boundaries:
        return Tissue(sheet)
    from jaxfilter.tissue.patches import Patch

    assert sheet.sites is not None
    title = f"{sizes[0]} x {sizes[1]} {describe_boundaries(boundaries)} hexagonal lattice"
    return Tissue(Patch(title, sheet.sites._replace(boundaries=boundaries), sheet))


class Lattice(Geometry):
    """The geometry of a periodic lattice, whose circulant Laplacian the DFT diagonalizes."""

    def __init__(
        self,
        shape: tuple[int, ...],
        stencil: Mapping,
        vectors: ArrayLike | Sequence[Sequence[float]] | None,
        spacing: float,
        kind: str,
        physical: bool,
    ) -> None:
        axes = len(shape)
        self._stencil = _checked_stencil(stencil, axes)
        self.boundaries = ("periodic",) * axes
        given = np.eye(axes)[::-1] if vectors is None else vectors
        self._vectors = np.atleast_2d(real_array(given, "The vectors"))
        # Vectors whose inverse would lose half of its digits count as parallel.
        if self._vectors.shape != (axes, axes) or not (
            np.isfinite(self._vectors).all() and np.linalg.cond(self._vectors) < 1e8
        ):
            raise JaxfilterError(
                f"Give {axes} lattice vector(s) of {axes} finite number(s), not parallel to each "
                f"other; got {self._vectors.tolist()}."
            )
        if not np.array_equal(self._vectors, np.eye(axes)[::-1]):
            self.oblique_vectors = self._vectors
        self.physical = bool(optional_flag(physical, "physical"))
        self.conserves_mass = all(weight >= 0 for _, weight in self._stencil)
        if physical:
            steps = np.array([offset for offset, _ in self._stencil]) @ self._vectors
            self._stencil = _as_laplacian(self._stencil, steps * positive(spacing, "The spacing"))
        self.sites = Sites(shape, self.boundaries, self._vectors, self._stencil)
        title = f"{' x '.join(map(str, shape))} {kind}"
        flat_vectors = tuple(self._vectors.ravel().tolist())
        super().__init__(title, shape, spacing, self._stencil, flat_vectors)

    def _phases(self) -> list[np.ndarray]:
        return list(np.ix_(*(mode_angles(size, "periodic") for size in self.shape)))

    def _symbol(self, phases: Sequence[np.ndarray]) -> np.ndarray:
        """Return the stencil's Fourier symbol: the eigenvalue at these phase steps per axis."""
        weights = dict(self._stencil)
        symmetric = all(weights.get(tuple(-i for i in o), 0) == w for o, w in self._stencil)
        total = np.zeros(np.broadcast_shapes(*(phase.shape for phase in phases)))
        for offset, weight in self._stencil:
            phase_shift = sum(step * phase for step, phase in zip(offset, phases, strict=True))
            total = total - 2 * weight * np.sin(phase_shift / 2) ** 2
            if not symmetric:
                total = total + 1j * weight * np.sin(phase_shift)
        # Whole turns leave rounding behind, and a uniform mode must be exactly zero.
        return np.where(np.abs(total) < 1e-27 * sum(map(abs, weights.values())), 0, total)

    @functools.cached_property
    def _reciprocal(self) -> np.ndarray:
        """A reduced basis of the reciprocal lattice, so that a wave's shortest alias is nearby."""
        basis = 2 * np.pi * np.linalg.inv(self._vectors).T
        for _ in range(64):
            for i, j in itertools.permutations(range(len(basis)), 2):
                projection = basis[i] @ basis[j] / (basis[j] @ basis[j])
                basis[i] -= np.round(projection * (1 - 1e-9)) * basis[j]  # a tie rounds to zero
        return basis

    def _aliases(self) -> np.ndarray:
        """Return zero and the neighbouring vectors of the reciprocal lattice."""
        steps = np.array(list(itertools.product((0, -1, 1), repeat=len(self.shape))))
        return steps @ self._reciprocal

    @functools.cached_property
    def _wavevectors(self) -> np.ndarray:
        """Each mode's wavevector in the first Brillouin zone, which is its shortest alias."""
        waves = np.stack(np.broadcast_arrays(*self._phases()), -1) @ np.linalg.inv(self._vectors).T
        whole = np.round(waves @ np.linalg.inv(self._reciprocal) * (1 - 1e-12))
        waves = waves - whole @ self._reciprocal
        aliases = self._aliases()
        # The factors near 1 break ties on the zone's edge, which rounding would decide otherwise.
        saving, best = np.zeros(self.shape), np.zeros(self.shape, np.int8)
        for index, alias in enumerate(aliases[1:], 1):
            change = 2 * waves @ alias + alias @ alias * (1 + 1e-12)
            best[change < saving] = index
            saving = np.minimum(saving, change)
        return waves + aliases[best]

    @property
    def directions(self) -> np.ndarray:
        if len(self.shape) != 2:
            return super().directions
        return np.arctan2(self._wavevectors[..., 1], self._wavevectors[..., 0])

    @property
    def positions(self) -> np.ndarray:
        return np.moveaxis(np.indices(self.shape), 0, -1) @ self._vectors * self.spacing

    def degree(self) -> float:
        return sum(weight for _, weight in self._stencil)

    @functools.cached_property
    def _spectrum(self) -> np.ndarray:
        values = self._symbol(self._phases())
        if np.iscomplexobj(values):
            # The imaginary parts sin(phase) leave rounding errors of first order in uniform modes.
            return np.where(np.abs(values) < 1e-14 * np.abs(values).max(), 0, values)
        return values

    def eigenvalue_parts(self) -> list[np.ndarray]:
        return [self._spectrum]

    def squared_wavenumbers(self) -> np.ndarray:
        return (self._wavevectors**2).sum(axis=-1)

    def curve(self) -> SymbolCurve | None:
        """Follow the strongest coupling to the Brillouin zone's edge, then to the lowest mode."""
        if np.iscomplexobj(self._spectrum) or not self._spectrum.any() or self._spectrum.max() > 0:
            return None
        steps = np.array([offset for offset, _ in self._stencil]) @ self._vectors
        weights = np.array([weight for _, weight in self._stencil])
        strengths, directions = np.linalg.eigh(steps.T @ (weights[:, None] * steps))
        direction = directions[:, -1]
        if np.isclose(strengths[0], strengths[-1]):
            direction = self._vectors[-1] / np.linalg.norm(self._vectors[-1])
        aliases = self._aliases()[1:]
        edge = direction / (2 * aliases @ direction / (aliases**2).sum(axis=1)).max()
        fraction = np.linspace(0, 1, CURVE_POINTS)[:, None]
        path = fraction * edge
        lowest = self._spectrum.min()
        # The factors near 1 make eigenvalues that differ only by rounding count as equal.
        if self._symbol(list(self._vectors @ edge)) > lowest * (1 - 1e-9):
            corners = self._wavevectors[self._spectrum <= lowest * (1 - 1e-12)]
            corner = corners[np.linalg.norm(corners - edge, axis=1).argmin()]
            path = np.concatenate([path, edge + fraction[1:] * (corner - edge)])
        wavenumbers = np.linalg.norm(path, axis=1)
        depth = -self._symbol(list(self._vectors @ path.T))
        # A mode may lie just past the true lowest point; stop at the first that is as low.
        end = max(int(np.argmax(depth >= -lowest * (1 - 1e-9))) + 1, CURVE_POINTS)
        if not ((np.diff(wavenumbers[:end]) > 0).all() and (np.diff(depth[:end]) > 0).all()):
            return None
        kept = np.minimum(np.arange(2 * CURVE_POINTS), end - 1)  # one shape for every size
        return SymbolCurve._make((wavenumbers[kept], np.sqrt(depth[kept])))

    def basis(self, real: bool = False) -> FourierBasis:
        for axis in range(len(self.shape)) if real else ():
            mirrored = np.roll(np.flip(self._spectrum, axis), 1, axis)
            if not np.allclose(mirrored, self._spectrum, rtol=0, atol=1e-12):
                raise JaxfilterError(
                    f"The real cos + sin basis does not diagonalize this {self}: its stencil "
                    f"changes when axis {axis} is reflected. Use the complex basis (real=False)."
                )
        return FourierBasis(self.boundaries, real)

    def operator(self) -> "PeriodicStencil":
        return PeriodicStencil(self._stencil)


def _as_laplacian(stencil: Stencil, steps: np.ndarray) -> Stencil:
    """Scale a stencil to approximate the Laplacian in the space that its `steps` span, or raise."""
    given, squares = np.array([weight for _, weight in stencil]), (steps**2).sum(axis=1)
    axes = np.linalg.matrix_rank(steps)
    for weights in (given, given / squares):
        weights = weights * 2 * axes / (weights @ squares or np.nan)
        spread, drift = steps.T @ (weights[:, None] * steps) / 2, weights @ steps
        # The diffusion tensor must be a projection, to the digits of typed vectors, without drift.
        if np.allclose(spread @ spread, spread, 0, 1e-6) and np.allclose(drift * steps.max(), 0):
            return tuple(zip(dict(stencil), weights.tolist(), strict=True))
    raise JaxfilterError(
        "With physical=True a stencil must spread evenly in all of its directions, and this one "
        "does not. Make it symmetric, and write a flow with ddx; or leave physical=True out."
    )


def _checked_stencil(stencil: Mapping, axes: int) -> Stencil:
    """Validate a stencil, and return it as sorted (offset, weight) pairs."""
    if not isinstance(stencil, Mapping) or not stencil:
        raise JaxfilterError("A stencil maps offsets to weights, as in {(0, 1): 1, (0, -1): 1}.")
    checked = []
    for offset, weight in stencil.items():
        steps = np.atleast_1d(offset)
        if steps.shape != (axes,) or steps.dtype.kind not in "iu" or not steps.any():
            raise JaxfilterError(
                f"The stencil's offset {offset!r} must be {axes} whole number(s), not all zero. "
                "A cell's own term follows from its neighbours' weights."
            )
        if np.ndim(weight) or isinstance(weight, str) or not np.isfinite(weight):
            raise JaxfilterError(f"The stencil's weight at {offset!r} must be a finite number.")
        checked.append((tuple(steps.tolist()), float(weight)))
    return tuple(sorted(checked))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class PeriodicStencil:
    """The `Operator` that applies a stencil on a periodic lattice, by rolling the field."""

    stencil: Stencil

    def __call__(self, field: Array, beyond: Array | float = 0.0) -> Array:
        total = jnp.zeros_like(field)
        for offset, weight in self.stencil:
            neighbour = jnp.roll(field, [-step for step in offset], tuple(range(-len(offset), 0)))
            total = total + weight * (neighbour - field)
        return total
