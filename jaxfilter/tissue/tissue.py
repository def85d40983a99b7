"""`Tissue`, the public class that wraps a `Geometry`."""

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
    """Counts that summarize a tissue's connectivity, ignoring the direction of edges.

    Attributes:
        cells: the number of cells.
        edges: the number of connected pairs of cells.
        mean_degree: the mean number of neighbours of a cell.
        isolated: the number of cells without a neighbour.
        pieces: the number of connected components, isolated cells included.

    Examples:
        >>> import jaxfilter as jf
        >>> jf.grid((2, 3)).census
        6 cells, 7 edges, mean degree 2.33, 0 isolated, 1 piece
    """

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
    """A set of cells and their connections, which define a Laplacian and its spatial modes.

    A spatial mode is an eigenvector $φ$ of the tissue's Laplacian $L$:

    $$
    L φ = λ φ
    $$

    A linearized model acts on each mode separately, through $λ$ alone. A field has a value for each
    cell, and a per-mode array has one for each mode; both have the tissue's `shape`.

    Make a tissue with `ring`, `line`, `grid`, `hexagonal`, `lattice`, `region`, `continuum`,
    `graph`, `delaunay`, `interconnection`, `per_signal` or `load_tissue`. It is an immutable pytree
    without leaves, and equal tissues share compiled code.

    Examples:
        >>> import jaxfilter as jf
        >>> tissue = jf.grid((20, 30), spacing=5)
        >>> print(tissue, tissue.size, tissue.wavelengths[0, 1].round(), sep="; ")
        20 x 30 no-flux grid, spacing 5; 600; 300.0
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
        """The shape of a field on this tissue, and of every per-mode array."""
        return self._geometry.shape

    @property
    def spacing(self) -> float:
        """The distance between neighbours, or the smallest if the axes differ.

        For a graph with positions, this is the factor that its given coordinates are multiplied by.
        """
        return self._geometry.spacing

    @property
    def unit(self) -> str | None:
        """The name of the unit of `spacing`, `positions` and `wavelengths`, or None if unknown."""
        return self._geometry.unit

    def with_unit(self, unit: str) -> "Tissue":
        """Return the same tissue with a name for its unit of length.

        Figures and TIFF files state the unit. No number is converted.

        Args:
            unit: a name of up to 24 characters, such as "µm".

        Returns:
            The new tissue.

        Raises:
            JaxfilterError: if `unit` is not a short, printable string.

        Examples:
            >>> import jaxfilter as jf
            >>> jf.ring(50, spacing=8).with_unit("µm")
            ring of 50, spacing 8 µm
        """
        if not (isinstance(unit, str) and unit.strip() and unit.isprintable() and len(unit) < 25):
            raise JaxfilterError(f'A unit is a short name, such as "µm" or "mm", not {unit!r}.')
        return Tissue(self._geometry.calibrated(unit.strip(), self._geometry.pixel_size))

    @property
    def physical(self) -> bool:
        """Whether spatial operators are derivatives by length, rather than differences per cell.

        If so, a model's diffusion rates are in length²/time. Otherwise they are in 1/time.
        """
        return self._geometry.layout.physical

    @property
    def size(self) -> int:
        """The number of cells, or of wavenumbers for a continuum."""
        return self._geometry.size

    @property
    def eigenvalues(self) -> Inexact[np.ndarray, "*mode"]:
        """The Laplacian's eigenvalue for each mode, in an array of the tissue's shape.

        For diffusion they are zero or negative, in 1/length² on a physical tissue and dimensionless
        otherwise. Directed connections can make them complex.

        Raises:
            JaxfilterError: if the tissue is a graph whose eigenvalues were not or could not be
                computed.
        """
        return self._geometry.layout.eigenvalues

    @property
    def wavelengths(self) -> Float[np.ndarray, "*mode"]:
        r"""The wavelength of each mode, in the unit of `spacing`, with inf for a uniform mode.

        The array has the tissue's shape. On a lattice a wavelength is $2π/|k|$, for the shortest
        wavevector $k$ that gives the mode's values at the cells. On a graph it is
        $2π \sqrt{c/|λ|}$, where $c$ is the ratio $|λ|/k^2$ of long waves on a lattice with the same
        edges.

        Raises:
            JaxfilterError: if the tissue is a graph whose eigenvalues were not or could not be
                computed.
        """
        return self._geometry.layout.wavelengths

    @property
    def directions(self) -> Float[np.ndarray, "*mode"]:
        """The angle of each mode's wavevector from the x axis, in radians, in the tissue's shape.

        Raises:
            JaxfilterError: unless the tissue is a grid or a periodic lattice with two axes.
        """
        return self._geometry.layout.directions

    @property
    def positions(self) -> Float[np.ndarray, "*cell axis"] | None:
        """The coordinates (x, y, ...) of each cell, of shape (*shape, axes), or None if unknown.

        They are in the unit of `spacing`. On a grid, x runs along a field's last axis and y along
        the one before.
        """
        return self._geometry.layout.positions

    @property
    def ids(self) -> tuple[str, ...] | None:
        """The name of each cell, in the order of a field's values, or None if unnamed."""
        return self._geometry.layout.anatomy.ids

    @property
    def census(self) -> Census:
        """The counts `cells`, `edges`, `mean_degree`, `isolated` and `pieces`, as a named tuple.

        `isolated` counts cells without neighbours, and `pieces` connected components. The direction
        of edges is ignored. Use it to check that a tissue was read from a file as intended.

        Raises:
            JaxfilterError: for a continuum, which has no cells.
        """
        from scipy.sparse import csgraph, triu

        sizes = abs(self._matrix())
        edges = triu(sizes + sizes.T, 1).count_nonzero()
        pieces, labels = csgraph.connected_components(sizes != 0, directed=False)
        isolated = int((np.bincount(labels) == 1).sum())
        return Census(self.size, int(edges), 2 * int(edges) / self.size, isolated, int(pieces))

    def to_modes(
        self, field: ArrayLike, *, real: bool = False
    ) -> Inexact[Array, "*batch_and_mode"]:
        r"""Expand a field in the tissue's spatial modes.

        The result is the weights $a_m$ in

        $$
        u = \sum_m a_m φ_m
        $$

        where each mode $φ_m$ has unit Euclidean norm. Periodic axes use the discrete Fourier
        transform, no-flux axes the discrete cosine transform (DCT-II), and fixed axes the discrete
        sine transform (DST-I). A graph uses the eigenvectors of its Laplacian.

        Args:
            field: real values of shape (*batch, *shape).
            real: whether periodic axes use the real basis cos + sin (the Hartley transform) instead
                of complex exponentials.

        Returns:
            The weights, of the same shape as `field`. They are complex if the modes are.

        Raises:
            JaxfilterError: if the field has the wrong shape or is not finite, or the tissue has no
                modes, or none that are real when `real` is set.

        Examples:
            >>> import jaxfilter as jf
            >>> weights = jf.ring(4).to_modes([1, -1, 1, -1])
            >>> print(abs(weights).round(3))
            [0. 0. 2. 0.]
        """
        checked = as_field(self.shape, field, "The field")
        return self._geometry.checked_basis(real).to_modes(jnp.asarray(checked))

    def from_modes(
        self, weights: ArrayLike, *, real: bool = False
    ) -> Inexact[Array, "*batch_and_cell"]:
        """Sum the spatial modes with the given weights, which is the inverse of `to_modes`.

        Args:
            weights: real or complex weights of shape (*batch, *shape).
            real: whether periodic axes use the real basis cos + sin, as in `to_modes`.

        Returns:
            The field, of the same shape as `weights`. It is complex if the modes or the weights
            are.

        Raises:
            JaxfilterError: if the weights have the wrong shape or are not finite, or the tissue has
                no modes, or none that are real when `real` is set.

        Examples:
            >>> import jaxfilter as jf
            >>> field = jf.ring(4).from_modes([4, 0, 2, 0], real=True)
            >>> [round(value, 3) for value in field.tolist()]
            [3.0, 1.0, 3.0, 1.0]
        """
        checked = as_field(self.shape, weights, "The array of weights", complex_allowed=True)
        return self._geometry.checked_basis(real).from_modes(jnp.asarray(checked))

    def mode(self, index: int | Sequence[int], *, real: bool = False) -> Inexact[Array, "*cell"]:
        """Return one spatial mode as a field of unit Euclidean norm.

        Args:
            index: the mode's position in `eigenvalues`, with one integer for each axis.
            real: whether periodic axes use the real basis cos + sin, as in `to_modes`.

        Returns:
            The mode's value at each cell, in an array of the tissue's shape.

        Raises:
            JaxfilterError: if the index is out of range, or the tissue has no modes, or none that
                are real when `real` is set.

        Examples:
            >>> import jaxfilter as jf
            >>> print(jf.ring(4).mode(1, real=True).round(3))
            [ 0.5  0.5 -0.5 -0.5]
        """
        weights = np.zeros(self.shape)
        weights[as_index(self.shape, index, "mode")] = 1
        return self.from_modes(weights, real=real)

    def _matrix(self) -> "scipy.sparse.csr_array":
        return self._geometry.layout.matrix()


def geometry_of(tissue: Tissue) -> Geometry:
    """Return the `Geometry` inside a tissue, or raise if the argument is no `Tissue`."""
    if not isinstance(tissue, Tissue):
        raise JaxfilterError(
            f"Expected a tissue, such as jf.grid((40, 40)), not {type(tissue).__name__}."
        )
    return tissue._geometry  # noqa: SLF001
