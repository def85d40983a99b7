"""The geometries of a graph Laplacian: a weighted graph, and its finite-volume form."""

import functools

import numpy as np
from scipy.sparse import csr_array, diags_array, sparray

from jaxfilter.errors import JaxfilterError, warn
from jaxfilter.modes.sorted_eigenvalues import SortedEigenvalues, SymbolCurve
from jaxfilter.tissue import geometry, sparse
from jaxfilter.tissue.decomposition import Decomposition, DenseBasis, decompose
from jaxfilter.tissue.eigenvalue_tables import as_levels, tabulate
from jaxfilter.tissue.geometry import Anatomy, CellVolumes, Geometry, Route, SymmetricForm
from jaxfilter.tissue.sparse import SparseOperator
from jaxfilter.validation.arguments import as_flag

MAX_DECOMPOSED_CELLS = 2500  # by default: a dense eigendecomposition takes cubic time
_INTERVAL_POINTS = 8193  # samples of the spectrum's interval, for a graph without modes


def graph_laplacian(weights: sparray) -> csr_array:
    """Return W - D, the graph Laplacian with the sign of diffusion, for the adjacency W."""
    links = sparse.off_diagonal(weights)
    return (links - diags_array(links.sum(axis=1))).tocsr()


class Graph(Geometry):
    """The geometry of a sparse graph Laplacian, with modes from a dense eigendecomposition.

    `degrees` are the row sums of the adjacency matrix, which `neighbor_mean` needs. `row_sum` is
    given only for an interconnection matrix. `balance` is a diagonal scaling that symmetrizes the
    Laplacian.
    """

    def __init__(
        self,
        laplacian: csr_array,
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
        self.decomposed = size <= MAX_DECOMPOSED_CELLS if modes is None else as_flag(modes, "modes")
        self._balance = np.ones(size) if (laplacian != laplacian.T).nnz == 0 else balance
        self.conserves_mass = (
            self._balance is not None and sparse.off_diagonal(laplacian).min() >= 0
        )
        structure = (laplacian.indptr.astype(np.int64), laplacian.indices.astype(np.int64))
        content = geometry.digest(
            *structure, laplacian.data, degrees, anatomy.positions, anatomy.image
        )
        names = geometry.digest(np.array(anatomy.ids)) if anatomy.ids else ""
        title = f"{'graph' if row_sum is None else 'interconnection'} of {size:,} cells"
        super().__init__(title, shape or (size,), spacing, content, names, row_sum, self.decomposed)

    def __repr__(self) -> str:
        """Say "in µm", not "spacing 1 µm", if the cells have positions of their own."""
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
        # If all degrees are equal up to rounding, the mean has the Laplacian's own modes.
        if not joined.size or np.ptp(joined) <= 1e-14 * joined.max():
            return super().contact()
        return Route(1.0, 1.0, self._averaged)

    def degree(self) -> float:
        assert self._degrees is not None
        return float(self._degrees.max())

    @functools.cached_property
    def _averaged(self) -> "Graph":
        """The graph of the random-walk Laplacian: the neighbours' mean minus the own value."""
        assert self._degrees is not None
        degrees = np.where(self._degrees > 0, self._degrees, 1)
        laplacian = (diags_array(1 / degrees) @ self._laplacian).tocsr()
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
        scaling = diags_array
        matrix = (scaling(self._balance) @ self._laplacian @ scaling(1 / self._balance)).tocsr()
        return SymmetricForm(matrix, self._balance, sparse.lowest_eigenvalue(matrix))

    @functools.cached_property
    def diffusivity(self) -> float:
        """The ratio -eigenvalue / wavenumber^2 of long waves on a lattice with the same edges."""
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

    def levels(self) -> SortedEigenvalues | None:
        """Return the eigenvalues or, without modes, a fine sampling of the interval they lie in."""
        if self._eigenvalues is not None:
            return super().levels()
        if self._symmetric is None:
            return None
        values = self._symmetric.lowest * np.linspace(0, 1, _INTERVAL_POINTS) ** 2
        return as_levels(tabulate(values, np.abs(values) / self.diffusivity))

    def curve(self) -> SymbolCurve | None:
        levels = self.levels()
        if levels is None or levels.high > 0:
            return None
        return geometry.straight_curve(float(-levels.low) ** 0.5, self.diffusivity**0.5)

    def basis(self, real: bool = False) -> DenseBasis | None:
        basis = self.decomposition.basis if self.decomposed else None
        if real and basis is not None and np.iscomplexobj(basis.modes):
            raise JaxfilterError(f"The modes of this {self} are complex. Leave real=True out.")
        return basis and basis.shaped(self.shape)

    def operator(self) -> SparseOperator:
        return sparse.sparse_operator(self._laplacian, self.shape)

    def matrix(self) -> csr_array:
        return self._laplacian

    def why_no_modes(self) -> str:
        if self.decomposed:
            return f"There are no per-mode results: this {self} {self.decomposition.problem}."
        return (
            f"There are no per-mode results: the modes of this {self} were not found. "
            "Pass modes=True to `graph`, which takes time as the cube of the number of cells."
        )


class FiniteVolumes(Graph):
    """A graph whose Laplacian is the finite-volume approximation of the continuous one.

    An edge's weight is the area of contact, divided by the distance and by the receiving cell's
    size. `neighbor_mean` is dimensionless, and stays that of the `plain` graph.
    """

    physical = True

    def __init__(self, plain: Graph, volumes: CellVolumes) -> None:
        self._plain, self.sizes = plain, volumes.sizes / volumes.sizes.mean()
        places, links = plain.anatomy.positions, volumes.contacts.tocoo()
        assert places is not None
        if not (distances := sparse.edge_lengths(places, links)).all():
            raise JaxfilterError(
                "Two neighbours have one centroid, so no gradient lies between them. Split the "
                "outer cell, or leave physical=True out."
            )
        weights = links.data / (distances * volumes.sizes[links.row] * plain.spacing**2)
        laplacian = graph_laplacian(csr_array((weights, links.coords), links.shape))
        given = (plain.anatomy, plain.spacing, plain.decomposed)
        super().__init__(laplacian, *given, balance=np.sqrt(self.sizes))
        self.key += (plain.key,)
        self.diffusivity = plain.spacing**-2

    def contact(self) -> Route:
        return self._plain.contact()
