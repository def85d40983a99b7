"""Sparse graph Laplacians: their assembly, their product with a field, and a spectral bound."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Array, Float, Int

_LANCZOS_STEPS = 80
_SPECTRUM_MARGIN = 0.002  # Lanczos approaches the lowest eigenvalue from above


def off_diagonal(matrix: scipy.sparse.sparray) -> scipy.sparse.csr_array:
    """Return the matrix without its diagonal."""
    return (matrix - scipy.sparse.diags_array(matrix.diagonal())).tocsr()


def edge_lengths(points: np.ndarray, edges: scipy.sparse.coo_array) -> np.ndarray:
    """Return the distance between the two points of each stored entry."""
    return np.linalg.norm(points[edges.row] - points[edges.col], axis=1)


def laplacian_of_links(links: Sequence[tuple[np.ndarray, float]]) -> scipy.sparse.csr_array:
    """Assemble a Laplacian from pairs of (each cell's neighbour, weight).

    The neighbour -1 stands for a fixed boundary, which is held at zero.
    """
    size = links[0][0].size
    total = scipy.sparse.eye_array(size, format="csr") * -sum(weight for _, weight in links)
    for neighbours, weight in links:
        rows = np.flatnonzero(neighbours >= 0)
        entries = (np.full(len(rows), weight), (rows, neighbours.ravel()[rows]))
        total = total + scipy.sparse.csr_array(entries, shape=(size, size))
    return total


class SparseOperator(NamedTuple):
    """The `Operator` of a sparse matrix, in hybrid ELLPACK and coordinate format.

    Each row has a few dense slots, whose product is a gather and much faster than a scatter. The
    entries that do not fit are listed in the `extra_` arrays.
    """

    row_sums: Float[Array, "*cell"]  # zero, but beside a fixed edge
    columns: tuple[Int[Array, " cell"], ...]
    weights: tuple[Float[Array, " cell"], ...]
    extra_rows: Int[Array, " entry"]
    extra_columns: Int[Array, " entry"]
    extra_weights: Float[Array, " entry"]

    def __call__(self, field: Array, beyond: Array | float = 0.0) -> Array:
        shape = field.shape
        field = field.reshape(*shape[: field.ndim - self.row_sums.ndim], self.row_sums.size)

        def at(cells: Array) -> Array:
            return field.at[..., cells].get(mode="promise_in_bounds", wrap_negative_indices=False)

        total = self.row_sums.ravel() * (field - beyond)
        for columns, weights in zip(self.columns, self.weights, strict=True):
            total = total + weights * (at(columns) - field)
        if self.extra_rows.size:
            extra = self.extra_weights * (at(self.extra_columns) - at(self.extra_rows))
            total = total.at[..., self.extra_rows].add(extra, indices_are_sorted=True)
        return jnp.reshape(total, shape)


def sparse_operator(matrix: scipy.sparse.csr_array, shape: tuple[int, ...]) -> SparseOperator:
    """Convert a matrix, with enough slots for four rows in five, and at most 24."""
    size, links = matrix.shape[0], off_diagonal(matrix)
    links.eliminate_zeros()
    counts = np.diff(links.indptr)
    slots = min(int(np.quantile(counts, 0.8, method="higher")), 24)
    rows = np.repeat(np.arange(size, dtype=np.int32), counts)
    slot = np.arange(links.nnz) - links.indptr[rows]
    fits = slot < slots
    columns, weights = np.tile(np.arange(size, dtype=np.int32), (slots, 1)), np.zeros((slots, size))
    columns[slot[fits], rows[fits]] = links.indices[fits]
    weights[slot[fits], rows[fits]] = links.data[fits]
    extra = (rows[~fits], links.indices[~fits].astype(np.int32), links.data[~fits])
    sums = matrix.sum(axis=1)
    # A row sum that is only rounding error must be zero, or a uniform field would drift.
    sums = np.where(np.abs(sums) > 1e-12 * abs(matrix).sum(axis=1), sums, 0)
    return SparseOperator._make((sums.reshape(shape), tuple(columns), tuple(weights), *extra))


def lowest_eigenvalue(symmetric: scipy.sparse.csr_array) -> float:
    """Return an estimate just below the lowest eigenvalue of a symmetric Laplacian.

    The Lanczos iteration is written out because ARPACK would also converge the eigenvector, which
    is slow where eigenvalues cluster.
    """
    vector = np.random.default_rng(0).standard_normal(symmetric.shape[0])
    vector /= np.linalg.norm(vector)
    bound = 2 * float(symmetric.diagonal().min())  # Gershgorin's
    last, subdiagonal = np.zeros_like(vector), [0.0]
    diagonal: list[float] = []
    # A negligible subdiagonal entry means that the Krylov space is exhausted.
    while len(diagonal) < _LANCZOS_STEPS and (not diagonal or subdiagonal[-1] > 1e-10 * -bound):
        image = symmetric @ vector
        diagonal.append(float(image @ vector))
        image -= diagonal[-1] * vector + subdiagonal[-1] * last
        subdiagonal.append(float(np.linalg.norm(image)))
        last, vector = vector, image / (subdiagonal[-1] or 1)
    estimate = scipy.linalg.eigvalsh_tridiagonal(diagonal, subdiagonal[1:-1])[0]
    return max(float(estimate) * (1 + _SPECTRUM_MARGIN), bound)
