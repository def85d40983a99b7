"""`Geometry`, the base class of all tissues, and the types in its interface.

A geometry supplies a Laplacian, as an operator and as a sparse matrix, and where possible that
Laplacian's eigenvalues and eigenvectors: the spatial modes.
"""

import copy
import functools
import hashlib
import math
import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from jaxfilter.errors import JaxfilterError
from jaxfilter.modes.sorted_eigenvalues import SortedEigenvalues, SymbolCurve
from jaxfilter.tissue.boundaries import neighbours
from jaxfilter.tissue.eigenvalue_tables import as_levels, tabulate
from jaxfilter.validation import limits
from jaxfilter.validation.arguments import as_flag, as_numbers, positive

if TYPE_CHECKING:
    import scipy.sparse


class Basis(Protocol):
    """A pytree that transforms fields to spatial modes and back. Leading axes are batch axes."""

    def to_modes(self, field: Array) -> Array: ...
    def from_modes(self, weights: Array) -> Array: ...
    def scale(self, gains: Array, field: Array) -> Array:
        """Multiply each mode of a real field by its gain, and return the resulting field."""

    def prepare(self, gains: Array) -> list[Array]:
        """Rearrange per-mode gains into the form that `mix` takes."""

    def mix(self, prepared: list[Array], fields: Array) -> Array:
        """Multiply each mode of stacked fields by its own matrix, whose two axes come first."""

    def squares(self, weights: Array) -> Array:
        """Return, for each cell, the sum over modes of weight * |the mode's value there|^2."""


class Operator(Protocol):
    """A pytree that applies a tissue's Laplacian to fields, without forming a dense matrix.

    Cells past a fixed edge have the value `beyond`. The operator sums differences between
    neighbours, so that a uniform field gives exactly zero.
    """

    def __call__(self, field: Array, beyond: Array | float = 0.0) -> Array: ...


class Route(NamedTuple):
    """How a signal w travels: it arrives as `row_sum * w + slope * L w`.

    L is the Laplacian of `carrier`, or the first derivative that `derivative` names.
    """

    row_sum: float
    slope: float
    carrier: "Geometry"
    derivative: str = ""  # such as "ddx", in place of the Laplacian


class PixelSize(NamedTuple):
    """The size of a pixel along x, y and z, as a file states it."""

    x: float
    y: float
    z: float | None
    unit: str


class TableKeys(NamedTuple):
    """Columns of the table that the cells came from, by heading, for joining other tables to it."""

    distinct: Mapping[str, tuple[str, ...]] = {}
    others: Mapping[str, tuple[str, ...]] = {}  # such as its coordinates


class Anatomy(NamedTuple):
    """The positions, names and other data of the cells, apart from their connections."""

    positions: np.ndarray | None = None  # in units of the spacing
    ids: tuple[str, ...] | None = None
    image: np.ndarray | None = None  # the index of the cell at each pixel, or -1
    triangles: np.ndarray | None = None  # of a surface in 3D: three cells' indices in each row
    dimensions: int | None = None  # 1 for a chain and 2 for a sheet, however it is bent
    keys: TableKeys = TableKeys()


class CellVolumes(NamedTuple):
    """The cells as control volumes of a finite-volume scheme, in units of the spacing."""

    contacts: "scipy.sparse.csr_array"  # the length or area that two cells share
    sizes: np.ndarray  # the area or volume of each


Stencil = tuple[tuple[tuple[int, ...], float], ...]  # a weight for each offset


class Sites(NamedTuple):
    """The sites of a lattice, with its boundary conditions and its Laplacian's stencil."""

    shape: tuple[int, ...]
    boundaries: tuple[str, ...]
    vectors: Float[np.ndarray, "axis axis"]  # the step (x, y) along each axis, in spacings
    stencil: Stencil
    mask: np.ndarray | None = None  # the places that have a cell, unless all do

    def cell_indices(self) -> np.ndarray:
        """Return the index of the cell at each site, in C order, or -1 for an empty site."""
        mask = np.ones(self.shape, bool) if self.mask is None else self.mask
        return np.where(mask, mask.cumsum().reshape(mask.shape) - 1, -1)

    def matrix(self, stencil: Stencil | None = None) -> "scipy.sparse.csr_array":
        """Return the matrix that sums weight * (neighbour's value - own value) over a stencil."""
        from jaxfilter.tissue.sparse import laplacian_of_links

        cells = self.cell_indices()
        return laplacian_of_links(
            [(neighbours(cells, self.boundaries, o), w) for o, w in stencil or self.stencil]
        )


class SymmetricForm(NamedTuple):
    """The symmetrized Laplacian diag(balance) L diag(1 / balance), and its spectrum's low end."""

    matrix: "scipy.sparse.csr_array"
    balance: Float[np.ndarray, " cell"]
    lowest: float


class Geometry:
    """The base class of the lattices, graphs and continua that a `Tissue` wraps.

    Geometries are compared by `key`, which includes the class's name. A stored sweep is identified
    by that key, so a tissue's key and class name must stay as they are. Methods that need cells or
    modes raise `JaxfilterError` on a geometry that has none.
    """

    has_cells = True
    conserves_mass = True  # whether its Laplacian describes molecules that hop between cells
    boundaries: tuple[str, ...] = ()  # of each axis, on a lattice
    oblique_vectors: np.ndarray | None = None  # the steps along its axes, unless it is square
    anatomy = Anatomy()
    sites: Sites | None = None
    physical = False  # whether rates are per unit of length, instead of per cell
    aspect: tuple[float, ...] = ()  # each axis's step in spacings, if they differ
    sizes: np.ndarray | None = None  # of the cells over their mean, if they differ
    # These two only label results, so they are no part of the key.
    unit: str | None = None  # of the spacing
    pixel_size: PixelSize | None = None  # of the image that the cells came from

    def __init__(self, title: str, shape: tuple[int, ...], spacing: float, *key: Hashable) -> None:
        self.title, self.shape, self.spacing = title, shape, positive(spacing, "The spacing")
        self.size = math.prod(shape)
        limits.require_memory(
            32 * self.size, f"A tissue of {self.size:,} cells", "Use fewer cells."
        )
        self.key = (type(self).__name__, shape, self.spacing, *key)
        self.key += ("physical",) * self.physical + self.aspect

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Geometry)
            and self.key == other.key
            and (self.unit, self.pixel_size) == (other.unit, other.pixel_size)
        )

    def calibrated(self, unit: str | None, pixel_size: PixelSize | None) -> "Geometry":
        """Return a copy with this unit of length and pixel size."""
        if (unit, pixel_size) == (self.unit, self.pixel_size):
            return self
        other = copy.copy(self)
        other.unit, other.pixel_size = unit, pixel_size
        return other

    def __repr__(self) -> str:
        steps = " x ".join(f"{self.spacing * ratio:g}" for ratio in self.aspect or (1,))
        steps += f" {self.unit}" if self.unit else ""
        return self.title + f", spacing {steps}" * (steps != "1") + ", physical" * self.physical

    def cache_key(self) -> tuple:
        """Return the content that identifies this geometry in the disk cache."""
        return self.key, self.sites

    def outline(self) -> Hashable:
        """Return the key without the low bits that another processor may round differently."""
        return self.key

    @functools.cached_property
    def diffusivity(self) -> float:
        """The ratio -eigenvalue / wavenumber^2 for long waves, which gives graphs wavelengths."""
        return 1.0

    @property
    def layout(self) -> "Geometry":
        """The geometry that holds the cells' positions: itself, or the default of `per_signal`."""
        return self

    @property
    def positions(self) -> Float[np.ndarray, "*cell axis"] | None:
        return None

    @property
    def directions(self) -> Float[np.ndarray, "*mode"]:
        raise JaxfilterError(f"Modes have directions only on a planar lattice, not on {self}.")

    @property
    def eigenvalues(self) -> Inexact[np.ndarray, "*mode"]:
        return functools.reduce(np.add, self.eigenvalue_parts()) + np.zeros(self.shape)

    @property
    def wavelengths(self) -> Float[np.ndarray, "*mode"]:
        with np.errstate(divide="ignore"):
            return 2 * np.pi * self.spacing / np.sqrt(self.squared_wavenumbers())

    def on_cells(self, values: ArrayLike) -> ArrayLike:
        """Select a region's cells from an image of its mask's shape; pass other values on."""
        mask = self.sites and self.sites.mask
        if mask is None or getattr(values, "shape", ())[-mask.ndim :] != mask.shape:
            return values
        return values[..., mask]  # type: ignore[index]

    def routes(self, signals: Sequence[tuple[str, str]]) -> list[Route]:
        """Return the route of each signal, given as (name, kind of operator)."""
        return [self.route(name, kind) for name, kind in signals]

    def route(self, signal: str, kind: str) -> Route:
        if kind == "neighbor_mean":
            return self.contact()
        return Route(0.0, 1.0, self, kind if kind.startswith("dd") else "")

    def contact(self) -> Route:
        """Return the route of `neighbor_mean`, which is I + L / degree on a regular graph."""
        degree = self.degree()
        return Route(1.0, 1 / degree if degree else 0.0, self)

    def wavenumbers_along_x(self) -> np.ndarray | None:
        """Return the signed wavenumbers of a continuum, and None for a tissue of cells."""
        return None

    def degree(self) -> float:
        """Return the sum of the weights of an interior cell's edges."""
        raise JaxfilterError(self.why_no_cells())

    def eigenvalue_parts(self) -> list[np.ndarray]:
        """Return arrays whose broadcast sum is the eigenvalues, such as one for each axis."""
        raise JaxfilterError(self.why_no_modes())

    def spectra(self, carriers: Sequence["Geometry"]) -> list[list[np.ndarray]]:
        """Return each carrier's `eigenvalue_parts`, in the order of this geometry's modes."""
        return [carrier.eigenvalue_parts() for carrier in carriers]

    def squared_wavenumbers(self) -> np.ndarray:
        """Return each mode's squared wavenumber, with the wavenumber in radians per spacing."""
        raise JaxfilterError(self.why_no_modes())

    def levels(self) -> SortedEigenvalues | None:
        """Return the sorted distinct eigenvalues for searching, or None if they are complex."""
        values = self.eigenvalues
        if np.iscomplexobj(values):
            return None
        return as_levels(tabulate(values, self.squared_wavenumbers()))

    def curve(self) -> SymbolCurve | None:
        """Return the eigenvalue as a continuous function of the wavenumber, if it is decreasing."""
        return None

    def basis(self, real: bool = False) -> Basis | None:
        """Return the transform to spatial modes, or None. `real` asks for real-valued modes."""
        return None

    def checked_basis(self, real: bool = False) -> Basis:
        """Return `basis(real)`, or raise if there is none."""
        if (basis := self.basis(as_flag(real, "real"))) is None:
            raise JaxfilterError(self.why_no_modes())
        return basis

    def symmetric_form(self) -> SymmetricForm | None:
        """Return the symmetrized Laplacian of a graph whose modes were not computed, if any."""
        return None

    def operator(self) -> Operator:
        raise JaxfilterError(self.why_no_cells())

    def matrix(self) -> "scipy.sparse.csr_array":
        """Return the Laplacian as a sparse matrix, with cells in C order."""
        if self.sites is None:
            raise JaxfilterError(self.why_no_cells())
        return self.sites.matrix()

    def why_no_cells(self) -> str:
        """Return the error message for a request that needs cells."""
        return f"This needs cells, and the tissue ({self}) has none. Use a ring, grid or graph."

    def why_no_modes(self) -> str:
        """Return the error message for a request that needs spatial modes."""
        return self.why_no_cells()


def straight_curve(largest_root: float, slope: float = 1.0) -> SymbolCurve:
    """Return the curve eigenvalue = -(slope * wavenumber)^2, down to -largest_root^2."""
    roots = np.array([0.0, largest_root or 1.0])
    return SymbolCurve(roots / slope, roots)  # type: ignore[arg-type]


def digest(*arrays: np.ndarray | None) -> str:
    """Return a hash of the arrays' shapes, dtypes and contents."""
    total = hashlib.sha256()
    for array in arrays:
        if array is not None:
            total.update(repr((array.shape, array.dtype.str)).encode())
            total.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return total.hexdigest()[:32]


def as_shape(shape: int | Sequence[int], most_axes: int = 3) -> tuple[int, ...]:
    """Validate a number of cells, or one for each axis, and return it as a tuple."""
    sizes = tuple(shape) if isinstance(shape, Sequence | np.ndarray) else (shape,)
    are_counts = all(isinstance(n, numbers.Integral) and n >= 1 for n in sizes)
    if not (are_counts and 1 <= len(sizes) <= most_axes):
        raise JaxfilterError(
            f"A shape is 1 to {most_axes} whole numbers of cells, each at least 1, not {shape!r}."
        )
    return tuple(int(n) for n in sizes)


def as_spacings(spacing: float | Sequence[float], axes: int) -> tuple[float, tuple[float, ...]]:
    """Return the smallest spacing, and each axis's spacing as a multiple of it."""
    given = as_numbers(spacing, "The spacing")
    steps = np.broadcast_to(given, axes) if np.shape(given) in ((), (axes,)) else None
    if steps is None:
        raise JaxfilterError(f"Give one spacing, or one for each of the {axes} axes: {spacing!r}.")
    sizes = [positive(step.item(), "The spacing") for step in steps]
    return min(sizes), tuple(size / min(sizes) for size in sizes)
