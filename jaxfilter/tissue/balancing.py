"""Balancing of a sparse matrix: the diagonal similarity that brings it closest to normal.

With advection the eigenvectors grow exponentially along the tissue, which makes the eigenvalues
ill-conditioned. LAPACK's balancing stops at once on such a matrix, since each row is nearly
balanced already. This module minimizes the Frobenius norm (Osborne's problem) by Newton's method.
Scales are kept as logarithms, as they may span thousands of decades.
"""

import numpy as np
from jaxtyping import Float
from scipy.sparse import coo_array, csr_array, diags_array, sparray
from scipy.sparse.linalg import splu

LogScales = Float[np.ndarray, " row"]

_MIN_WEIGHT = 1e-12  # a floor on the Hessian's weights, which would otherwise underflow to zero
_NEWTON_STEPS = 30
_STEP_TOLERANCE = 1e-3  # in the log of any entry; a roughly balanced matrix serves as well


def _off_diagonal_entries(matrix: sparray) -> coo_array:
    links = coo_array(matrix)
    kept = (links.row != links.col) & (links.data != 0)
    return coo_array((links.data[kept], (links.row[kept], links.col[kept])), links.shape)


def _least_squares(links: coo_array, weights: np.ndarray, residuals: np.ndarray) -> LogScales:
    """Return the d that minimizes the sum over links of weight * (residual + d[col] - d[row])^2.

    The normal equations are a graph Laplacian, whose diagonal is raised slightly to make it
    regular.
    """
    size, weighted = links.shape[0], weights * residuals
    pairs = coo_array((weights, (links.row, links.col)), links.shape)
    pairs = pairs + pairs.T
    degrees = pairs.sum(axis=1)
    laplacian = diags_array(np.where(degrees > 0, degrees * (1 + 1e-13), 1)) - pairs
    right = np.bincount(links.row, weighted, size) - np.bincount(links.col, weighted, size)
    return splu(laplacian.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0).solve(right)


def symmetrizing_logs(matrix: sparray) -> LogScales:
    """Return log scales that make |A[i, j]| and |A[j, i]| equal in the least-squares sense."""
    links = _off_diagonal_entries(matrix)
    if not links.nnz:
        return np.zeros(links.shape[0])
    sizes = abs(links.tocsr())
    own, mirrored = np.abs(links.data), np.asarray(sizes[links.col, links.row]).ravel()
    # An entry whose transpose is zero is pulled, weakly, to the size of the two diagonal entries.
    diagonal = np.sqrt(np.abs(matrix.diagonal()))
    fallback = diagonal[links.row] * diagonal[links.col]
    wanted = np.where(mirrored > 0, np.sqrt(own) * np.sqrt(mirrored), fallback)
    wanted = np.where(wanted > 0, wanted, own)
    # Large entries dominate the norm; the floor keeps small ones in the system.
    weights = np.maximum((wanted / wanted.max()) ** 2, 1e-8) * np.where(mirrored > 0, 1, 1e-4)
    return _least_squares(links, weights, np.log(own) - np.log(wanted))


def balanced(matrix: sparray) -> csr_array:
    """Return D^-1 A D of nearly least Frobenius norm, for an irreducible matrix A.

    The Newton iteration is written out because each step is a sparse direct solve on the host. The
    package's own iterations are traced by JAX, and SciPy's minimizers factor only dense Hessians.
    """
    links, logs = _off_diagonal_entries(matrix), symmetrizing_logs(matrix)
    if not links.nnz:
        return csr_array(matrix)

    def changes(logs: LogScales) -> np.ndarray:
        return logs[links.col] - logs[links.row]

    def log_norm(entries: np.ndarray) -> float:
        return entries.max() + np.log(np.exp(2 * (entries - entries.max())).sum()) / 2

    given = np.log(np.abs(links.data))
    entries = min(given, given + changes(logs), key=log_norm)
    for _ in range(_NEWTON_STEPS):
        weights = np.exp(2 * (entries - entries.max()))
        floored = np.maximum(weights, _MIN_WEIGHT)
        step = changes(_least_squares(links, floored, weights / floored / 2))
        if np.abs(step).max() < _STEP_TOLERANCE:
            break
        best = min((entries + step * length for length in 2.0 ** np.arange(-6, 4)), key=log_norm)
        if log_norm(best) >= log_norm(entries):
            break
        entries = best
    scaled = np.sign(links.data) * np.exp(entries), (links.row, links.col)
    return csr_array(scaled, links.shape) + diags_array(matrix.diagonal())
