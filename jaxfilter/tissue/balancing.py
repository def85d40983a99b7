"""Diagonal similarity scaling, which takes a sparse matrix as near to a normal one as it can.

Under a flow the eigenvectors grow exponentially along the tissue, so that rounding moves the
eigenvalues far. LAPACK's balancing stops at once there, since each row is nearly balanced.
This minimizes the Frobenius norm (Osborne's problem) by Newton's method. The scales are kept as
logarithms, as they may span thousands of decades.
"""

import numpy as np
import scipy.sparse
from jaxtyping import Float
from scipy.sparse.linalg import splu

Logs = Float[np.ndarray, " row"]

_NEWTON_STEPS = 30
_CONVERGED = 1e-3  # the change of any entry's logarithm in a step


def _links(matrix: scipy.sparse.sparray) -> scipy.sparse.coo_array:
    links = scipy.sparse.coo_array(matrix)
    kept = (links.row != links.col) & (links.data != 0)
    return scipy.sparse.coo_array(
        (links.data[kept], (links.row[kept], links.col[kept])), links.shape
    )


def _least_squares(links: scipy.sparse.coo_array, weights: np.ndarray, misses: np.ndarray) -> Logs:
    """The d that minimizes the weighted squares of miss + d[column] - d[row]."""
    size, pull = links.shape[0], weights * misses
    pairs = scipy.sparse.coo_array((weights, (links.row, links.col)), links.shape)
    pairs = pairs + pairs.T
    degrees = pairs.sum(axis=1)
    laplacian = scipy.sparse.diags_array(np.where(degrees > 0, degrees * (1 + 1e-13), 1)) - pairs
    right = np.bincount(links.row, pull, size) - np.bincount(links.col, pull, size)
    return splu(laplacian.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0).solve(right)


def symmetrizing_logs(matrix: scipy.sparse.sparray) -> Logs:
    """Scales that bring each entry nearest in size to its mirror image. Often they are best."""
    links = _links(matrix)
    if not links.nnz:
        return np.zeros(links.shape[0])
    sizes = abs(links.tocsr())
    own, mirrored = np.abs(links.data), np.asarray(sizes[links.col, links.row]).ravel()
    # An entry without an image is drawn, weakly, to the size of the diagonal beside it.
    diagonal = np.sqrt(np.abs(matrix.diagonal()))
    wanted = np.where(
        mirrored > 0, np.sqrt(own) * np.sqrt(mirrored), diagonal[links.row] * diagonal[links.col]
    )
    wanted = np.where(wanted > 0, wanted, own)
    weights = np.maximum((wanted / wanted.max()) ** 2, 1e-8) * np.where(mirrored > 0, 1, 1e-4)
    return _least_squares(links, weights, np.log(own) - np.log(wanted))


def balanced(matrix: scipy.sparse.sparray) -> scipy.sparse.csr_array:
    """A similar matrix. It must be strongly connected."""
    links, logs = _links(matrix), symmetrizing_logs(matrix)
    if not links.nnz:
        return scipy.sparse.csr_array(matrix)

    def changes(logs: Logs) -> np.ndarray:
        return logs[links.col] - logs[links.row]

    def norm(entries: np.ndarray) -> float:
        return entries.max() + np.log(np.exp(2 * (entries - entries.max())).sum()) / 2

    given = np.log(np.abs(links.data))
    entries = min(given, given + changes(logs), key=norm)
    for _ in range(_NEWTON_STEPS):
        weights = np.exp(2 * (entries - entries.max()))
        step = changes(
            _least_squares(
                links, np.maximum(weights, 1e-12), weights / np.maximum(weights, 1e-12) / 2
            )
        )
        if np.abs(step).max() < _CONVERGED:
            break
        best = min((entries + step * share for share in 2.0 ** np.arange(-6, 4)), key=norm)
        if norm(best) >= norm(entries):
            break
        entries = best
    scaled = np.sign(links.data) * np.exp(entries), (links.row, links.col)
    return scipy.sparse.csr_array(scaled, links.shape) + scipy.sparse.diags_array(matrix.diagonal())
