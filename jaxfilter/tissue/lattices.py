"""Periodic lattices with any stencil and any lattice vectors, the hexagonal one among them."""

import dataclasses
import functools
import itertools
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxfilter.errors import JaxfilterError
from jaxfilter.modes.sorted_eigenvalues import Curve
from jaxfilter.tissue.edges import Boundary, as_boundaries, described
from jaxfilter.tissue.geometry import Geometry, Sites, Stencil, as_shape
from jaxfilter.tissue.grids import CURVE_POINTS
from jaxfilter.tissue.tissue import Tissue
from jaxfilter.tissue.trig import TrigBasis, angles
from jaxfilter.validation.arguments import optional_flag, positive, real_array


def lattice(
    shape: int | Sequence[int],
    stencil: Mapping[int, float] | Mapping[tuple[int, ...], float],
    *,
    vectors: ArrayLike | Sequence[Sequence[float]] | None = None,
    spacing: float = 1.0,
    physical: bool = False,
) -> Tissue:
    """A periodic lattice in which cell i gets `stencil[offset]` from cell i + offset.

    Args:
        shape: the number of cells along each of 1 to 3 axes.
        stencil: weights by offset, such as {(0, 1): 1, (0, -1): 1} for rows only. If it is not
            symmetric, eigenvalues and gains are complex.
        vectors: for each axis, the step (x, y) from one cell to the next. Square by default.
        spacing: the unit of the vectors and of wavelengths.
        physical: scales the weights so that `laplacian` is the true one, as for `grid`.
    """
    return Tissue(Lattice(as_shape(shape), stencil, vectors, spacing, "lattice", physical))


def hexagonal(
    shape: Sequence[int],
    boundary: Boundary = "periodic",
    *,
    spacing: float = 1.0,
    physical: bool = False,
) -> Tissue:
    """A sheet of rows by columns of hexagons, each row half a cell right of the last.

    The options are those of `grid`. With an open edge, the modes are found as for a `graph`.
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
    title = f"{sizes[0]} x {sizes[1]} {described(boundaries)} hexagonal lattice"
    return Tissue(Patch(title, sheet.sites._replace(boundaries=boundaries), sheet))


class Lattice(Geometry):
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
            self._stencil = _true_laplacian(self._stencil, steps * positive(spacing, "The spacing"))
        self.sites = Sites(shape, self.boundaries, self._vectors, self._stencil)
        title = f"{' x '.join(map(str, shape))} {kind}"
        super().__init__(
            title, shape, spacing, self._stencil, tuple(self._vectors.ravel().tolist())
        )

    def _phases(self) -> list[np.ndarray]:
        return list(np.ix_(*(angles(size, "periodic") for size in self.shape)))

    def _symbol(self, phases: Sequence[np.ndarray]) -> np.ndarray:
        """The eigenvalue of the wave with these changes of phase along the axes."""
        weights = dict(self._stencil)
        symmetric = all(weights.get(tuple(-i for i in o), 0) == w for o, w in self._stencil)
        total = np.zeros(np.broadcast_shapes(*(phase.shape for phase in phases)))
        for offset, weight in self._stencil:
            turn = sum(step * phase for step, phase in zip(offset, phases, strict=True))
            total = total - 2 * weight * np.sin(turn / 2) ** 2
            if not symmetric:
                total = total + 1j * weight * np.sin(turn)
        # Whole turns leave rounding behind, and a uniform mode must be exactly zero.
        return np.where(np.abs(total) < 1e-27 * sum(map(abs, weights.values())), 0, total)

    @functools.cached_property
    def _reciprocal(self) -> np.ndarray:
        """Short reciprocal vectors, so that the shortest alias of a wave is close by."""
        basis = 2 * np.pi * np.linalg.inv(self._vectors).T
        for _ in range(64):
            for i, j in itertools.permutations(range(len(basis)), 2):
                basis[i] -= (
                    np.round(basis[i] @ basis[j] / (basis[j] @ basis[j]) * (1 - 1e-9)) * basis[j]
                )
        return basis

    def _aliases(self) -> np.ndarray:
        steps = np.array(list(itertools.product((0, -1, 1), repeat=len(self.shape))))
        return steps @ self._reciprocal

    @functools.cached_property
    def _wavevectors(self) -> np.ndarray:
        """Of each mode, the longest wave that takes its values at the cells."""
        waves = np.stack(np.broadcast_arrays(*self._phases()), -1) @ np.linalg.inv(self._vectors).T
        whole = np.round(waves @ np.linalg.inv(self._reciprocal) * (1 - 1e-12))
        waves = waves - whole @ self._reciprocal
        aliases = self._aliases()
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
            return np.where(np.abs(values) < 1e-14 * np.abs(values).max(), 0, values)
        return values

    def eigenvalue_parts(self) -> list[np.ndarray]:
        return [self._spectrum]

    def squared_wavenumbers(self) -> np.ndarray:
        return (self._wavevectors**2).sum(axis=-1)

    def curve(self) -> Curve | None:
        """Along the direction of strongest coupling to the zone's edge, then to the lowest mode."""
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
        share = np.linspace(0, 1, CURVE_POINTS)[:, None]
        path = share * edge
        lowest = self._spectrum.min()
        if self._symbol(list(self._vectors @ edge)) > lowest * (1 - 1e-9):
            corners = self._wavevectors[self._spectrum <= lowest * (1 - 1e-12)]
            corner = corners[np.linalg.norm(corners - edge, axis=1).argmin()]
            path = np.concatenate([path, edge + share[1:] * (corner - edge)])
        wavenumbers, depth = (
            np.linalg.norm(path, axis=1),
            -self._symbol(list(self._vectors @ path.T)),
        )
        # A mode may lie just past the true lowest point; stop at the first that is as low.
        end = max(int(np.argmax(depth >= -lowest * (1 - 1e-9))) + 1, CURVE_POINTS)
        if not ((np.diff(wavenumbers[:end]) > 0).all() and (np.diff(depth[:end]) > 0).all()):
            return None
        kept = np.minimum(np.arange(2 * CURVE_POINTS), end - 1)  # one shape for every size
        return Curve._make((wavenumbers[kept], np.sqrt(depth[kept])))

    def basis(self, real: bool = False) -> TrigBasis:
        for axis in range(len(self.shape)) if real else ():
            mirrored = np.roll(np.flip(self._spectrum, axis), 1, axis)
            if not np.allclose(mirrored, self._spectrum, rtol=0, atol=1e-12):
                raise JaxfilterError(
                    f"The real cos + sin basis does not diagonalize this {self}: its stencil "
                    f"changes when axis {axis} is reflected. Use the complex basis (real=False)."
                )
        return TrigBasis(self.boundaries, real)

    def operator(self) -> "Shifts":
        return Shifts(self._stencil)


def _true_laplacian(stencil: Stencil, steps: np.ndarray) -> Stencil:
    """The stencil, scaled to take the second derivatives in the space that its `steps` span."""
    given, squares = np.array([weight for _, weight in stencil]), (steps**2).sum(axis=1)
    axes = np.linalg.matrix_rank(steps)
    for weights in (given, given / squares):
        weights = weights * 2 * axes / (weights @ squares or np.nan)
        spread, drift = steps.T @ (weights[:, None] * steps) / 2, weights @ steps
        if np.allclose(spread @ spread, spread, 0, 1e-6) and np.allclose(drift * steps.max(), 0):
            return tuple(zip(dict(stencil), weights.tolist(), strict=True))
    raise JaxfilterError(
        "With physical=True a stencil must spread evenly in all of its directions, and this one "
        "does not. Make it symmetric, and write a flow with ddx; or leave physical=True out."
    )


def _checked_stencil(stencil: Mapping, axes: int) -> Stencil:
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
class Shifts:
    stencil: Stencil

    def __call__(self, field: Array, beyond: Array | float = 0.0) -> Array:
        total = jnp.zeros_like(field)
        for offset, weight in self.stencil:
            beside = jnp.roll(field, [-step for step in offset], tuple(range(-len(offset), 0)))
            total = total + weight * (beside - field)
        return total
