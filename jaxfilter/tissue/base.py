"""`Tissue`: what every arrangement of cells offers."""

import functools
import hashlib
import math
import numbers
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from jaxfilter import limits
from jaxfilter.checks import positive
from jaxfilter.errors import JaxfilterError, resolve
from jaxfilter.kernels.levels import Curve, Levels
from jaxfilter.tracing import known, real_dtype

if TYPE_CHECKING:
    import scipy.sparse


class Basis(Protocol):
    """A pytree that takes fields to mode weights and back. Leading axes are a batch."""

    def to_modes(self, field: Array) -> Array: ...
    def from_modes(self, weights: Array) -> Array: ...
    def scale(self, gains: Array, field: Array) -> Array: ...
    def prepare(self, gains: Array) -> list[Array]: ...
    def mix(self, prepared: list[Array], fields: Array) -> Array: ...
    def squares(self, weights: Array) -> Array: ...


class Operator(Protocol):
    """A pytree that applies a tissue's Laplacian to fields."""

    def __call__(self, field: Array) -> Array: ...


class Route(NamedTuple):
    """A signal w arrives as `row_sum * w + slope * (the Laplacian of carrier) w`."""

    row_sum: float
    slope: float
    carrier: "Tissue"


class Census(NamedTuple):
    """An edge that runs both ways counts once, and a piece is held together by edges either way."""

    cells: int
    edges: int
    mean_degree: float
    isolated: int
    pieces: int

    def __str__(self) -> str:
        return (
            f"{self.cells:,} cells, {self.edges:,} edges, mean degree {self.mean_degree:.3g}, "
            f"{self.isolated:,} isolated, {self.pieces:,} piece{'s' * (self.pieces != 1)}"
        )


class Tissue:
    """Cells and their connections. Make one with `ring`, `line`, `grid`, `graph` and so on.

    It is an immutable pytree with no leaves, and equal tissues share compiled code.

    Attributes:
        shape: of a field, and of every per-mode array.
        spacing: the distance between neighbours, and so the unit of wavelengths.
    """

    shape: tuple[int, ...]
    spacing: float
    _key: Hashable
    _title: str
    _has_cells = True
    _boundaries: tuple[str, ...] = ()  # of each axis, on a lattice

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    def _define(self, title: str, shape: tuple[int, ...], spacing: float, *key: Hashable) -> None:
        self._title, self.shape, self.spacing = title, shape, positive(spacing, "The spacing")
        limits.require_memory(
            32 * self.size, f"A tissue of {self.size:,} cells", "Use fewer cells."
        )
        self._key = (type(self).__name__, shape, self.spacing, *key)

    def __setattr__(self, name: str, value: Any) -> None:
        if "_key" in self.__dict__:
            raise AttributeError("A tissue is immutable. Make a new one.")
        super().__setattr__(name, value)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Tissue) and self._key == other._key

    def __repr__(self) -> str:
        return self._title + (f", spacing {self.spacing:g}" if self.spacing != 1 else "")

    @property
    def size(self) -> int:
        """The number of cells."""
        return math.prod(self.shape)

    @property
    def eigenvalues(self) -> Inexact[np.ndarray, "*mode"]:
        """The Laplacian's eigenvalue for each mode."""
        return functools.reduce(np.add, self._eigenvalue_parts()) + np.zeros(self.shape)

    @property
    def wavelengths(self) -> Float[np.ndarray, "*mode"]:
        """The wavelength of each mode; inf for a uniform one."""
        with np.errstate(divide="ignore"):
            return 2 * np.pi * self.spacing / np.sqrt(self._squared_wavenumbers())

    @property
    def directions(self) -> Float[np.ndarray, "*mode"]:
        """The angle of each mode's wavevector from the x axis, in radians, on a planar lattice."""
        raise JaxfilterError(f"Modes have directions only on a planar lattice, not on {self}.")

    @property
    def positions(self) -> Float[np.ndarray, "*cell axis"] | None:
        """Where each cell is, if known. x runs along the last axis, y along the one before."""
        return None

    @property
    def ids(self) -> tuple[str, ...] | None:
        """The names of the cells, if they have any."""
        return None

    @property
    def census(self) -> Census:
        """The numbers of cells, edges, isolated cells and separate pieces, and the mean degree."""
        from scipy.sparse import csgraph, triu

        sizes = abs(self._matrix())
        edges = triu(sizes + sizes.T, 1).count_nonzero()
        pieces, labels = csgraph.connected_components(sizes != 0, directed=False)
        isolated = int((np.bincount(labels) == 1).sum())
        return Census(self.size, int(edges), 2 * int(edges) / self.size, isolated, int(pieces))

    def to_modes(
        self, field: ArrayLike, *, real: bool = False
    ) -> Inexact[Array, "*batch_and_mode"]:
        """The weight of each mode in `field`. Modes have unit length.

        Periodic axes use the complex DFT, or with `real` the basis cos + sin; no-flux axes use
        DCT-II and fixed ones DST-I.
        """
        return self._checked_basis(real).to_modes(jnp.asarray(as_field(self, field, "The field")))

    def from_modes(
        self, weights: ArrayLike, *, real: bool = False
    ) -> Inexact[Array, "*batch_and_cell"]:
        """The field with these mode weights: the inverse of `to_modes`."""
        checked = as_field(self, weights, "The array of weights", complex_allowed=True)
        return self._checked_basis(real).from_modes(jnp.asarray(checked))

    def mode(self, index: int | Sequence[int], *, real: bool = False) -> Inexact[Array, "*cell"]:
        """The picture of one mode."""
        weights = np.zeros(self.shape)
        weights[self._index(index, "mode")] = 1
        return self.from_modes(weights, real=real)

    def _index(self, index: int | Sequence[int], what: str) -> tuple[int, ...]:
        place = tuple(np.atleast_1d(index).tolist())
        if len(place) != len(self.shape) or not all(
            isinstance(i, int) and -n <= i < n for i, n in zip(place, self.shape, strict=True)
        ):
            raise JaxfilterError(f"There is no {what} {index} in a tissue of shape {self.shape}.")
        return place

    def _checked_basis(self, real: bool) -> Basis:
        if (basis := self._basis(real)) is None:
            raise JaxfilterError(self._why_no_modes())
        return basis

    # What each kind of tissue supplies.

    def _outline(self) -> Hashable:
        """The key, without the last bits of numbers that another processor may round otherwise."""
        return self._key

    def _route(self, signal: str, kind: str) -> Route:
        if kind == "laplacian":
            return Route(0.0, 1.0, self)
        degree = self._degree()
        return Route(1.0, 1 / degree if degree else 0.0, self)

    def _degree(self) -> float:
        """The sum of an inner cell's weights."""
        raise JaxfilterError(self._why_no_cells())

    def _eigenvalue_parts(self) -> list[np.ndarray]:
        """Arrays that broadcast and add up to the eigenvalues."""
        raise JaxfilterError(self._why_no_modes())

    def _spectra(self, carriers: Sequence["Tissue"]) -> list[list[np.ndarray]] | None:
        """Each carrier's eigenvalue parts in this tissue's modes; None if those are not known."""
        return [carrier._eigenvalue_parts() for carrier in carriers]

    def _squared_wavenumbers(self) -> np.ndarray:
        """For each mode, in radians per spacing."""
        raise JaxfilterError(self._why_no_modes())

    def _levels(self) -> Levels | None:
        """The spectrum for searching, if it is real."""
        values = self.eigenvalues
        return None if np.iscomplexobj(values) else tabulate(values, self._squared_wavenumbers())

    def _curve(self) -> Curve | None:
        """None unless the eigenvalue falls steadily with the wavenumber."""
        return None

    def _basis(self, real: bool = False) -> Basis | None:
        return None

    def _operator(self) -> Operator:
        raise JaxfilterError(self._why_no_cells())

    def _matrix(self) -> "scipy.sparse.csr_array":
        """The Laplacian, with cells in C order."""
        raise JaxfilterError(self._why_no_cells())

    def _why_no_cells(self) -> str:
        return f"This needs cells, and the tissue ({self}) has none. Use a ring, grid or graph."

    def _why_no_modes(self) -> str:
        return self._why_no_cells()


def tabulate(eigenvalues: np.ndarray, k2: np.ndarray) -> Levels:
    """The distinct eigenvalues, each with the longest wave that has it."""
    order = np.argsort(eigenvalues, axis=None)
    values, k2 = eigenvalues.ravel()[order], k2.ravel()[order]
    firsts = np.flatnonzero(np.r_[True, np.diff(values) > 1e-14 * np.abs(values[1:])])
    return Levels(np.zeros(1), values[firsts], np.zeros(1), np.minimum.reduceat(k2, firsts))  # type: ignore[arg-type]


def straight_curve(largest_root: float, slope: float = 1.0) -> Curve:
    """The curve of eigenvalue = -(slope * wavenumber)^2."""
    roots = np.array([0.0, largest_root or 1.0])
    return Curve(roots / slope, roots)  # type: ignore[arg-type]


def digest(*arrays: np.ndarray | None) -> str:
    """A short name for the arrays' contents."""
    total = hashlib.sha256()
    for array in arrays:
        if array is not None:
            total.update(repr((array.shape, array.dtype.str)).encode())
            total.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return total.hexdigest()[:32]


def as_shape(shape: int | Sequence[int], most_axes: int = 3) -> tuple[int, ...]:
    sizes = tuple(shape) if isinstance(shape, Sequence | np.ndarray) else (shape,)
    if not 1 <= len(sizes) <= most_axes or not all(
        isinstance(n, numbers.Integral) and n >= 1 for n in sizes
    ):
        raise JaxfilterError(
            f"A shape is 1 to {most_axes} whole numbers of cells, each at least 1, not {shape!r}."
        )
    return tuple(int(n) for n in sizes)


def as_boundaries(boundary: str | Sequence[str], axes: int) -> tuple[str, ...]:
    given = [boundary] * axes if isinstance(boundary, str) else list(boundary)
    if len(given) != axes:
        raise JaxfilterError(
            f"Give one boundary, or one for each of the {axes} axes: {boundary!r}."
        )
    return tuple(resolve(name, ("periodic", "no-flux", "fixed"), "boundary") for name in given)


def as_field(
    tissue: Tissue, values: Any, what: str, *, complex_allowed: bool = False, scan: bool = True
) -> Any:
    """`values` as floats whose last axes are the tissue's. `scan` refuses NaN and inf too."""
    try:
        field = values if isinstance(values, jax.Array) else np.asarray(values)
    except ValueError as error:
        raise JaxfilterError(f"{what} is not a regular array of numbers.") from error
    if field.dtype.kind not in ("biufc" if complex_allowed else "biuf"):
        raise JaxfilterError(f"{what} must hold real numbers, not {field.dtype}.")
    if field.shape[max(field.ndim - len(tissue.shape), 0) :] != tissue.shape:
        turned = " Transpose it." if field.shape == tissue.shape[::-1] else ""
        raise JaxfilterError(
            f"{what} has shape {field.shape}, but the tissue has shape {tissue.shape}. "
            f"Give one value for each cell, with any batch axes first.{turned}"
        )
    if scan:
        require_finite(field, what)
    dtype = (
        np.promote_types(real_dtype(), np.complex64) if field.dtype.kind == "c" else real_dtype()
    )
    return field if field.dtype == dtype else field.astype(dtype)


def require_finite(field: Any, what: str) -> None:
    values = known(field)
    if values is not None and not np.isfinite(values).all():
        bad = np.argwhere(~np.isfinite(values))
        raise JaxfilterError(
            f"{what} has {len(bad):,} NaN or infinite value(s), the first at "
            f"{tuple(bad[0].tolist())}. Replace them with numbers, such as the mean of the rest."
        )
