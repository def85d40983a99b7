"""Tissues given by a matrix: weighted graphs, and the paper's interconnection matrix M."""

import functools
import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import scipy.sparse
from jaxtyping import ArrayLike

from jaxfilter.errors import JaxfilterError, warn
from jaxfilter.modes.sorted_eigenvalues import Curve, Levels
from jaxfilter.runtime.tracing import is_traced
from jaxfilter.tissue.decomposition import Decomposition, DenseBasis, decompose
from jaxfilter.tissue.geometry import (
    Anatomy,
    Geometry,
    Route,
    SymmetricForm,
    Volumes,
    digest,
    straight_curve,
)
from jaxfilter.tissue.sparse import SparseOperator, lowest_eigenvalue, sparse_operator
from jaxfilter.tissue.tables import as_levels, tabulate
from jaxfilter.tissue.tissue import Tissue
from jaxfilter.validation.arguments import as_flag, optional_flag, positive, real_array, unmasked

if TYPE_CHECKING:
    import networkx

DECOMPOSED_CELLS = 2500
_INTERVAL_POINTS = 8193


Adjacency: TypeAlias = (
    ArrayLike | Sequence[Sequence[float]] | scipy.sparse.sparray | scipy.sparse.spmatrix
)


def graph(
    adjacency: "Adjacency | networkx.Graph",
    *,
    positions: ArrayLike | None = None,
    ids: Sequence[object] | None = None,
    spacing: float = 1.0,
    modes: bool | None = None,
) -> Tissue:
    """Cells joined by weighted edges, which may be one-way and need not connect them all.

    Args:
        adjacency: a dense or scipy.sparse matrix whose entry [i, j] is what cell i gets from
            cell j; or a NetworkX graph, whose edges run from sender to receiver.
        positions: (x, y) of each cell, for pictures and for the scale of wavelengths.
        ids: a name for each cell.
        spacing: the unit of the positions, or without them the length of an edge.
        modes: whether to find the modes. By default they are found for up to 2,500 cells.
    """
    networkx = sys.modules.get("networkx")  # whoever has such a graph has imported it
    if networkx and isinstance(adjacency, networkx.Graph):
        nodes = dict(adjacency.nodes(data="pos"))
        ids = list(nodes) if ids is None else ids
        if positions is None and all(place is not None for place in nodes.values()):
            positions = np.array(list(nodes.values()))
        try:  # weights may be text, as from a file
            adjacency = networkx.to_scipy_sparse_array(adjacency, dtype=float).T
        except (TypeError, ValueError, networkx.NetworkXError) as error:
            raise JaxfilterError(
                f"The graph needs nodes, and numbers as weights: {error}"
            ) from None
    return from_adjacency(adjacency, Anatomy(positions, ids), spacing, modes)  # type: ignore[arg-type]


def from_adjacency(
    adjacency: Adjacency,
    anatomy: Anatomy,
    spacing: float,
    modes: bool | None,
    volumes: Volumes | None = None,
) -> Tissue:
    """With `volumes`, the tissue is physical."""
    weights = square_matrix(adjacency, "The adjacency matrix")
    if (weights.data < 0).any():
        raise JaxfilterError(
            "The adjacency matrix has negative entries. Give weights of 0 or more, or pass a "
            "Laplacian or other signed matrix to `interconnection`."
        )
    degrees = weights.sum(axis=1)
    anatomy = _checked(anatomy, len(degrees))
    cells = Graph(_laplacian(weights), anatomy, spacing, modes, degrees=degrees)
    return Tissue(cells if volumes is None else FiniteVolumes(cells, volumes))


def _laplacian(weights: scipy.sparse.sparray) -> scipy.sparse.csr_array:
    links = weights - scipy.sparse.diags_array(weights.diagonal())
    return (links - scipy.sparse.diags_array(links.sum(axis=1))).tocsr()


def delaunay(
    points: ArrayLike,
    *,
    max_distance: float | None = None,
    spacing: float = 1.0,
    physical: bool = False,
) -> Tissue:
    """Cells at `points`, joined as in their Delaunay triangulation. A square has no diagonal.

    Points in 3D that lie on a sheet, such as the nuclei of an embryo, are joined along it.

    Args:
        max_distance: drops longer edges, such as those that span a hollow in the outline.
        spacing: the unit of the points.
        physical: `laplacian` is the true one, by finite volumes on the cells' Voronoi regions.
    """
    from jaxfilter.tissue.arrangement import delaunay_cells

    cells = delaunay_cells(points)
    places, links = np.asarray(cells.anatomy.positions), cells.links.tocoo()
    if max_distance is not None and real_array(max_distance, "max_distance").tolist() not in (
        0,
        np.inf,
    ):
        lengths = np.linalg.norm(places[links.row] - places[links.col], axis=1)
        links.data *= lengths <= positive(max_distance, "max_distance")
    volumes = cells.volumes(links.tocsr()) if optional_flag(physical, "physical") else None
    if volumes is not None:  # a face across a dropped edge passes nothing
        dropped = volumes.contacts.multiply(cells.links > links)
        volumes = volumes._replace(contacts=(volumes.contacts - dropped).tocsr())
    return from_adjacency(links, cells.anatomy, spacing, None, volumes)


def interconnection(
    matrix: Adjacency, *, positions: ArrayLike | None = None, spacing: float = 1.0
) -> Tissue:
    """The paper's matrix M: every signal w arrives as M w, however the model says it travels.

    The rows of M must have one sum, mu, and M must be diagonalizable (Proposition 1). The
    tissue's `eigenvalues` are those of M - mu I.
    """
    entries = square_matrix(matrix, "The interconnection matrix")
    sums, rounding = entries.sum(axis=1), 1e-12 * abs(entries).sum(axis=1).max()
    if np.ptp(sums) > rounding:
        raise JaxfilterError(
            f"The interconnection matrix has unequal row sums (row {sums.argmin()}: "
            f"{sums.min():.15g}, row {sums.argmax()}: {sums.max():.15g}), so no homogeneous state "
            "exists. Adjust its diagonal, or pass it to `graph` as an adjacency matrix."
        )
    row_sum = 0.0 if abs(sums.mean()) <= rounding else float(sums.mean())
    laplacian = (entries - row_sum * scipy.sparse.eye_array(len(sums))).tocsr()
    anatomy = _checked(Anatomy(positions), len(sums))  # type: ignore[arg-type]
    tissue = Graph(laplacian, anatomy, spacing, True, row_sum=row_sum)
    if tissue.decomposition.basis is None:
        raise JaxfilterError(
            f"The interconnection matrix {tissue.decomposition.problem}. "
            "As a `graph` it has no per-mode results either, but `apply` works."
        )
    return Tissue(tissue)


class Graph(Geometry):
    def __init__(
        self,
        laplacian: scipy.sparse.csr_array,
        anatomy: Anatomy,
        spacing: float,
        modes: bool | None,
        *,
        degrees: np.ndarray | None = None,
        row_sum: float | None = None,
        balance: np.ndarray | None = None,
        shape: tuple[int, ...] | None = None,
    ) -> None:
        laplacian.sum_duplicates()
        laplacian.eliminate_zeros()
        size = laplacian.shape[0]
        self._laplacian, self.anatomy, self._degrees = laplacian, anatomy, degrees
        self._row_sum = row_sum
        self.decomposed = size <= DECOMPOSED_CELLS if modes is None else as_flag(modes, "modes")
        # A diagonal scaling that makes the Laplacian symmetric, if there is one.
        self._balance = np.ones(size) if (laplacian != laplacian.T).nnz == 0 else balance
        links = laplacian - scipy.sparse.diags_array(laplacian.diagonal())
        self.conserves_mass = self._balance is not None and (links.data >= 0).all()
        structure = (laplacian.indptr.astype(np.int64), laplacian.indices.astype(np.int64))
        content = digest(*structure, laplacian.data, degrees, anatomy.positions, anatomy.image)
        names = digest(np.array(anatomy.ids)) if anatomy.ids else ""
        title = f"{'graph' if row_sum is None else 'interconnection'} of {size:,} cells"
        super().__init__(title, shape or (size,), spacing, content, names, row_sum, self.decomposed)

    def __repr__(self) -> str:
        """Its positions are in the unit, and its cells are not one unit apart."""
        text = super().__repr__()
        if self.unit and self.anatomy.image is None and self.anatomy.positions is not None:
            return text.replace(f", spacing 1 {self.unit}", f", in {self.unit}")
        return text

    @property
    def positions(self) -> np.ndarray | None:
        places = self.anatomy.positions
        return None if places is None else places.reshape(*self.shape, -1) * self.spacing

    def route(self, signal: str, kind: str) -> Route:
        if kind == "flux" and self._row_sum:
            raise JaxfilterError(
                f"{signal} needs a Laplacian, and the rows of this matrix do not sum to 0. Pass "
                "it to `graph`."
            )
        if kind == "flux" and self._balance is None:
            warn(f"This tissue has one-way edges, so {signal} need not conserve mass on it.")
        if self._row_sum is not None and not kind.startswith("dd"):
            return Route(self._row_sum, 1.0, self)
        return super().route(signal, kind)

    def contact(self) -> Route:
        assert self._degrees is not None
        joined = self._degrees[self._degrees > 0]
        if not joined.size or np.ptp(joined) <= 1e-14 * joined.max():
            return super().contact()
        return Route(1.0, 1.0, self._averaged)

    def degree(self) -> float:
        assert self._degrees is not None
        return float(self._degrees.max())

    @functools.cached_property
    def _averaged(self) -> "Graph":
        """The graph whose Laplacian is the neighbours' mean less the cell's own value."""
        assert self._degrees is not None
        degrees = np.where(self._degrees > 0, self._degrees, 1)
        laplacian = (scipy.sparse.diags_array(1 / degrees) @ self._laplacian).tocsr()
        balance = None if self._balance is None else np.sqrt(degrees)
        return Graph(laplacian, self.anatomy, self.spacing, self.decomposed, balance=balance)

    @functools.cached_property
    def decomposition(self) -> Decomposition:
        return decompose([self._laplacian.toarray()], self._balance)

    @property
    def _eigenvalues(self) -> np.ndarray | None:
        return self.decomposition.eigenvalues if self.decomposed else None

    def symmetric_form(self) -> SymmetricForm | None:
        return None if self.decomposed else self._symmetric

    @functools.cached_property
    def _symmetric(self) -> SymmetricForm | None:
        if self._balance is None:
            return None
        scaling = scipy.sparse.diags_array
        matrix = (scaling(self._balance) @ self._laplacian @ scaling(1 / self._balance)).tocsr()
        return SymmetricForm(matrix, self._balance, lowest_eigenvalue(matrix))

    @functools.cached_property
    def diffusivity(self) -> float:
        """-eigenvalue / wavenumber^2 for long waves, as on a lattice with the same edges."""
        places, links = self.anatomy.positions, self._laplacian.tocoo()
        if places is None:
            weights = np.abs(links.data[links.row != links.col])
            return float(weights.mean()) if weights.size else 1.0
        lengths = ((places[links.row] - places[links.col]) ** 2).sum(axis=1)
        axes = self.anatomy.dimensions or int(np.linalg.matrix_rank(places - places.mean(0))) or 1
        return float(np.abs(links.data) @ lengths) / (2 * axes * self.size) or 1.0

    def eigenvalue_parts(self) -> list[np.ndarray]:
        if self._eigenvalues is None:
            raise JaxfilterError(self.why_no_modes())
        return [self._eigenvalues[0].reshape(self.shape)]

    def squared_wavenumbers(self) -> np.ndarray:
        return np.abs(self.eigenvalues) / self.diffusivity

    def levels(self) -> Levels | None:
        if self._eigenvalues is not None:
            return super().levels()
        if self._symmetric is None:
            return None
        values = self._symmetric.lowest * np.linspace(0, 1, _INTERVAL_POINTS) ** 2
        return as_levels(tabulate(values, np.abs(values) / self.diffusivity))

    def curve(self) -> Curve | None:
        levels = self.levels()
        if levels is None or levels.high > 0:
            return None
        return straight_curve(float(-levels.low) ** 0.5, self.diffusivity**0.5)

    def basis(self, real: bool = False) -> DenseBasis | None:
        basis = self.decomposition.basis if self.decomposed else None
        if real and basis is not None and np.iscomplexobj(basis.modes):
            raise JaxfilterError(f"The modes of this {self} are complex. Leave real=True out.")
        return basis and basis.shaped(self.shape)

    def operator(self) -> SparseOperator:
        return sparse_operator(self._laplacian, self.shape)

    def matrix(self) -> scipy.sparse.csr_array:
        return self._laplacian

    def why_no_modes(self) -> str:
        if self.decomposed:
            return f"There are no per-mode results: this {self} {self.decomposition.problem}."
        return (
            f"There are no per-mode results: the modes of this {self} were not found. "
            "Pass modes=True to `graph`, which takes time as the cube of the number of cells."
        )


class FiniteVolumes(Graph):
    """A weight is the contact, over the distance and the receiving cell's size. The neighbours'
    mean has no unit, and stays that of the plain graph.
    """

    physical = True

    def __init__(self, plain: Graph, volumes: Volumes) -> None:
        self._plain, self.sizes = plain, volumes.sizes / volumes.sizes.mean()
        places, links = plain.anatomy.positions, volumes.contacts.tocoo()
        assert places is not None
        distances = np.linalg.norm(places[links.row] - places[links.col], axis=1)
        if not distances.all():
            raise JaxfilterError(
                "Two neighbours have one centroid, so no gradient lies between them. Split the "
                "outer cell, or leave physical=True out."
            )
        weights = links.data / (distances * volumes.sizes[links.row] * plain.spacing**2)
        laplacian = _laplacian(scipy.sparse.csr_array((weights, links.coords), links.shape))
        given = (plain.anatomy, plain.spacing, plain.decomposed)
        super().__init__(laplacian, *given, balance=np.sqrt(self.sizes))
        self.key += (plain.key,)
        self.diffusivity = plain.spacing**-2

    def contact(self) -> Route:
        return self._plain.contact()


def square_matrix(matrix: Adjacency, what: str) -> scipy.sparse.csr_array:
    if is_traced(matrix):
        raise JaxfilterError(f"{what} cannot be traced. Make the tissue outside jit or grad.")
    try:
        is_sparse = scipy.sparse.issparse(matrix)
        array = scipy.sparse.coo_array(matrix) if is_sparse else np.asarray(unmasked(matrix))
    except ValueError:
        raise JaxfilterError(f"{what} must be square, but its rows differ in length.") from None
    if array.ndim != 2 or array.shape[0] != array.shape[1] or not array.shape[0]:
        raise JaxfilterError(f"{what} must be square, with a row for each cell, not {array.shape}.")
    if array.dtype.kind not in "biuf":
        raise JaxfilterError(f"{what} must hold real numbers, not {array.dtype}.")
    entries = scipy.sparse.csr_array(array.astype(float))
    if not np.isfinite(entries.data).all():
        raise JaxfilterError(
            f"{what} has masked, NaN or infinite entries. Write 0 where there is no edge."
        )
    return entries


def _checked(anatomy: Anatomy, size: int) -> Anatomy:
    positions = (
        None if anatomy.positions is None else real_array(anatomy.positions, "The positions")
    )
    if positions is not None and (
        positions.ndim != 2 or len(positions) != size or not np.isfinite(positions).all()
    ):
        raise JaxfilterError(f"Give one row of finite coordinates for each of the {size} cells.")
    if not isinstance(anatomy.ids, Iterable | None):
        raise JaxfilterError(f"ids is a list with a name for each cell, not {anatomy.ids!r}.")
    ids = None if anatomy.ids is None else tuple(map(str, anatomy.ids))
    if ids is not None and not len(ids) == len(set(ids)) == size:
        raise JaxfilterError(f"Give {size} different ids, one for each cell.")
    return anatomy._replace(positions=positions, ids=ids)
