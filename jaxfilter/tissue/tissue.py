"""`Tissue`: the public face of a geometry, and the checks of fields on it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from jaxfilter.errors import JaxfilterError
from jaxfilter.tissue.geometry import Geometry
from jaxfilter.validation.arguments import as_field, as_index

if TYPE_CHECKING:
    import scipy.sparse


class Census(NamedTuple):
    """An edge that runs both ways counts once, and a piece is held together by edges either way."""

    cells: int
    edges: int
    mean_degree: float
    isolated: int
    pieces: int

    def __repr__(self) -> str:
        return (
            f"{self.cells:,} cells, {self.edges:,} edges, mean degree {self.mean_degree:.3g}, "
            f"{self.isolated:,} isolated, {self.pieces:,} piece{'s' * (self.pieces != 1)}"
        )


@jax.tree_util.register_static
class Tissue:
    """Cells and their connections. Make one with `ring`, `line`, `grid`, `graph` and so on.

    It is an immutable pytree with no leaves, and equal tissues share compiled code.
    """

    __slots__ = ("_geometry",)

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry

    def __hash__(self) -> int:
        return hash(self._geometry)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Tissue) and self._geometry == geometry_of(other)

    def __repr__(self) -> str:
        return repr(self._geometry)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of a field, and of every per-mode array."""
        return self._geometry.shape

    @property
    def spacing(self) -> float:
        """The distance between neighbours; the shortest, if the axes differ."""
        return self._geometry.spacing

    @property
    def unit(self) -> str | None:
        """Of `spacing`, `positions` and `wavelengths`, if it is known."""
        return self._geometry.unit

    def with_unit(self, unit: str) -> "Tissue":
        """The same tissue, with its lengths named, as in `jf.ring(50, spacing=8).with_unit("µm")`.

        Pictures and TIFF files state the unit. No number changes.
        """
        if not (isinstance(unit, str) and unit.strip() and unit.isprintable() and len(unit) < 25):
            raise JaxfilterError(f'A unit is a short name, such as "µm" or "mm", not {unit!r}.')
        return Tissue(self._geometry.calibrated(unit.strip(), self._geometry.pixel_size))

    @property
    def physical(self) -> bool:
        """Whether a model's rates of transport are per unit of length, instead of per cell."""
        return self._geometry.layout.physical

    @property
    def size(self) -> int:
        """The number of cells."""
        return self._geometry.size

    @property
    def eigenvalues(self) -> Inexact[np.ndarray, "*mode"]:
        """The Laplacian's eigenvalue for each mode."""
        return self._geometry.layout.eigenvalues

    @property
    def wavelengths(self) -> Float[np.ndarray, "*mode"]:
        """The wavelength of each mode; inf for a uniform one."""
        return self._geometry.layout.wavelengths

    @property
    def directions(self) -> Float[np.ndarray, "*mode"]:
        """The angle of each mode's wavevector from the x axis, in radians, on a planar lattice."""
        return self._geometry.layout.directions

    @property
    def positions(self) -> Float[np.ndarray, "*cell axis"] | None:
        """Where each cell is, if known. x runs along the last axis, y along the one before."""
        return self._geometry.layout.positions

    @property
    def ids(self) -> tuple[str, ...] | None:
        """The names of the cells, if they have any."""
        return self._geometry.layout.anatomy.ids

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
        checked = as_field(self.shape, field, "The field")
        return self._geometry.checked_basis(real).to_modes(jnp.asarray(checked))

    def from_modes(
        self, weights: ArrayLike, *, real: bool = False
    ) -> Inexact[Array, "*batch_and_cell"]:
        """The field with these mode weights: the inverse of `to_modes`."""
        checked = as_field(self.shape, weights, "The array of weights", complex_allowed=True)
        return self._geometry.checked_basis(real).from_modes(jnp.asarray(checked))

    def mode(self, index: int | Sequence[int], *, real: bool = False) -> Inexact[Array, "*cell"]:
        """The picture of one mode."""
        weights = np.zeros(self.shape)
        weights[as_index(self.shape, index, "mode")] = 1
        return self.from_modes(weights, real=real)

    def _matrix(self) -> "scipy.sparse.csr_array":
        return self._geometry.layout.matrix()


def geometry_of(tissue: Tissue) -> Geometry:
    if not isinstance(tissue, Tissue):
        raise JaxfilterError(
            f"Expected a tissue, such as jf.grid((40, 40)), not {type(tissue).__name__}."
        )
    return tissue._geometry  # noqa: SLF001
