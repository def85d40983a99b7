"""Eigenvalues of matrices that may be far from symmetric, where they can be trusted.

Rounding moves the eigenvalues of a long one-way chain by far more than its own size. But such a
matrix is block triangular, and has the eigenvalues of its strongly connected blocks.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import ArpackError, eigs, splu

_DENSE_UNKNOWNS = 1500
_ARPACK_TOLERANCE = 1e-7
_ROUNDING = 64 * np.finfo(float).eps
_FEW_RESTARTS = 100
_SHIFTS, _ROUNDS = 7, 200  # of Cayley transforms, a decade apart
_SMALL_BLOCK = 12  # too small for rounding to be amplified much


def _blocks(matrix: scipy.sparse.sparray) -> Iterator[scipy.sparse.csr_array | np.ndarray]:
    """The strongly connected blocks. Small ones of one size come as one dense stack."""
    matrix = scipy.sparse.csr_array(matrix)
    labels = csgraph.connected_components(matrix != 0, connection="strong")[1]
    sizes = np.bincount(labels)[labels]
    for size in np.unique(sizes):
        rows = np.flatnonzero(sizes == size)
        members = rows[labels[rows].argsort(kind="stable")].reshape(-1, size)
        if size > _SMALL_BLOCK:
            yield from (matrix[block][:, block] for block in members)
        else:
            i, j = np.broadcast_arrays(members[:, :, None], members[:, None, :])
            yield np.asarray(matrix[i.ravel(), j.ravel()]).reshape(i.shape)


def _with_errors(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues, and LAPACK's own bound on the error of each."""
    if block.ndim == 3:
        values = np.linalg.eigvals(block).ravel()
        return values, np.zeros(len(values))
    balanced = scipy.linalg.matrix_balance(block)[0]
    values, left, right = scipy.linalg.eig(balanced, left=True)
    overlap = np.abs((left.conj() * right).sum(axis=0))
    return values, _ROUNDING * np.abs(balanced).max() / np.maximum(overlap, 1e-200)


def trusted_eigenvalues(matrix: scipy.sparse.sparray) -> np.ndarray | None:
    """All of them, or None if some have lost half of their digits."""
    found = [_with_errors(b if isinstance(b, np.ndarray) else b.toarray()) for b in _blocks(matrix)]
    values, errors = map(np.concatenate, zip(*found, strict=True))
    return values if errors.max() <= 1e-7 * abs(matrix).max() else None


def _rightmost_of_large(
    block: scipy.sparse.csr_array, restarts: int
) -> tuple[np.ndarray, np.ndarray]:
    start = np.random.default_rng(0).standard_normal(block.shape[0])

    def few(matrix: scipy.sparse.sparray) -> tuple[np.ndarray, np.ndarray]:
        return eigs(
            matrix, 4, which="LR", v0=start, ncv=60, tol=_ARPACK_TOLERANCE, maxiter=restarts
        )

    try:
        values, right = few(block)
        if values.real.max() < 0:
            return values, np.zeros(len(values))
        others, left = few(block.T)
    except ArpackError:
        return np.array([np.nan]), np.array([np.inf])
    same = np.abs(values[:, None] - others) <= 1e-4 * np.abs(values[:, None])
    overlap = (np.abs(right.T @ left) * same).max(axis=1)
    return values, _ARPACK_TOLERANCE * np.abs(values) / np.maximum(overlap, 1e-200)


def rightmost_eigenvalue(matrix: scipy.sparse.sparray, restarts: int = 2000) -> complex:
    """NaN if it seems to lie right of the axis, but its error may be what puts it there."""
    found = [
        _with_errors(block)
        if isinstance(block, np.ndarray)
        else _with_errors(block.toarray())
        if block.shape[0] <= _DENSE_UNKNOWNS
        else _rightmost_of_large(block, restarts)
        for block in _blocks(matrix)
    ]
    values, errors = map(np.concatenate, zip(*found, strict=True))
    if (values.real < 0).all():
        return complex(values[values.real.argmax()])
    certain = values[values.real >= errors]
    return complex(certain[certain.real.argmax()]) if certain.size else complex(np.nan)


def stability(matrix: scipy.sparse.sparray) -> float:
    """Negative if every pattern decays, and NaN if that cannot be decided."""
    if not np.isnan(rate := rightmost_eigenvalue(matrix, _FEW_RESTARTS).real):
        return rate
    return -1.0 if _dies_out(matrix) else rightmost_eigenvalue(matrix).real


def _dies_out(matrix: scipy.sparse.sparray) -> bool:
    """It needs no eigenvalue, which a flow along a long row makes hard to find.

    (s - A)^-1 (s + A) shrinks no mode that grows, so a random pattern vanishes only if none does.
    """
    identity = scipy.sparse.eye_array(matrix.shape[0], format="csc")
    shifts = abs(matrix).sum(axis=1).max() * 0.1 ** np.arange(_SHIFTS)
    try:
        factors = [splu((shift * identity - matrix).tocsc()) for shift in shifts]
    except RuntimeError:  # a shift is an eigenvalue
        return False
    pattern = np.random.default_rng(0).standard_normal(matrix.shape[0])
    for _ in range(_ROUNDS):
        for shift, factor in zip(shifts, factors, strict=True):
            pattern = 2 * shift * factor.solve(pattern) - pattern
        if not 1e-12 < (size := np.abs(pattern).max()) < 1e12:
            return bool(size < 1)
    return False
