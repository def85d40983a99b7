"""Eigenvalues and stability of sparse non-normal matrices, with estimates of their error.

The eigenvalues of a directed chain, or of advection, are extremely ill-conditioned. A matrix is
therefore split into its irreducible diagonal blocks, which have the same eigenvalues, and each
block is balanced. A result whose error estimate is still too large is withheld.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse import csgraph, csr_array, eye_array, sparray
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, splu

from jaxfilter.runtime.xla import blas_threads
from jaxfilter.tissue.balancing import balanced
from jaxfilter.tissue.sparse import off_diagonal

_DENSE_UNKNOWNS = 1500  # the largest block that is solved as a dense matrix
_SHIFT_INVERT_UNKNOWNS = 200  # larger blocks use ARPACK if their rightmost eigenvalue is real
_MIN_OVERLAP = 1e-200  # of left and right eigenvectors; it avoids a division by zero
_HALF_PRECISION = 1e-7  # a relative error of about the square root of float64's epsilon
_RATE_TOLERANCE = 1e-4  # the relative error allowed in an eigenvalue
_ARPACK_TOLERANCE = 1e-7
_ROUNDING = 64 * np.finfo(float).eps  # LAPACK's backward error, relative to the largest entry
_MAX_RESTARTS = 100
_SHIFTS, _ROUNDS = 7, 200  # Cayley transforms a decade apart, and the passes through them
_SMALL_BLOCK = 12  # too small for rounding to be amplified much


def _irreducible_blocks(
    matrix: sparray,
) -> Iterator[csr_array | np.ndarray]:
    """Yield the strongly connected diagonal blocks. Small ones of one size form a dense stack."""
    matrix = csr_array(matrix)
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


def _eigenvalues_with_errors(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a dense block's eigenvalues and error bounds, from their condition numbers.

    A stack of small blocks is taken to have no error.
    """
    if block.ndim == 3:
        values = np.linalg.eigvals(block).ravel()
        return values, np.zeros(len(values))
    scaled = scipy.linalg.matrix_balance(block)[0]
    with blas_threads(len(scaled)):
        values, left, right = scipy.linalg.eig(scaled, left=True)
    overlap = np.abs((left.conj() * right).sum(axis=0))
    return values, _ROUNDING * np.abs(scaled).max() / np.maximum(overlap, _MIN_OVERLAP)


def trusted_eigenvalues(matrix: sparray) -> np.ndarray | None:
    """Return all eigenvalues, or None if any may have lost half of its digits."""
    blocks = (b if isinstance(b, np.ndarray) else b.toarray() for b in _irreducible_blocks(matrix))
    values, errors = map(np.concatenate, zip(*map(_eigenvalues_with_errors, blocks), strict=True))
    return values if errors.max() <= _HALF_PRECISION * abs(matrix).max() else None


class _Estimate(NamedTuple):
    """An eigenvalue with a bound on its error."""

    value: complex
    error: float
    scale: float  # of the block's entries

    @property
    def is_accurate(self) -> bool:
        return bool(self.error <= _RATE_TOLERANCE * abs(self.value) + 1e3 * _ROUNDING * self.scale)


def _by_shift_invert(block: csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Return the rightmost eigenvalue, which must be real, and its error, by shift-invert Arnoldi.

    The shift is a Gershgorin bound on the symmetric part, so the rightmost eigenvalue is the
    nearest.
    """
    symmetric, diagonal = (block + block.T) / 2, block.diagonal()
    scale = abs(block).max()
    # The small offset keeps the shifted matrix regular if the bound is itself an eigenvalue.
    bound = (abs(symmetric).sum(axis=1) - np.abs(diagonal) + diagonal).max() + 1e-9 * scale
    factors = splu((block - bound * eye_array(len(diagonal))).tocsc())
    start = 1 + np.random.default_rng(0).random(len(diagonal))
    solve_transposed = functools.partial(factors.solve, trans="T")
    inverse = LinearOperator(block.shape, factors.solve, solve_transposed, dtype=float)
    values, right = eigs(inverse, 1, v0=start, maxiter=_MAX_RESTARTS)
    _, left = eigs(inverse.T, 1, v0=start, maxiter=_MAX_RESTARTS)
    overlap = np.abs(left.T @ right)[0]
    return bound + 1 / values, _ROUNDING * scale / np.maximum(overlap, _MIN_OVERLAP)


def _by_arnoldi(block: csr_array, restarts: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the four rightmost eigenvalues and their errors, by Arnoldi iteration (ARPACK)."""
    start = np.random.default_rng(0).standard_normal(block.shape[0])
    (values, right), (others, left) = (
        eigs(matrix, 4, which="LR", v0=start, ncv=60, tol=_ARPACK_TOLERANCE, maxiter=restarts)
        for matrix in (block, block.T)
    )
    # Pair each right eigenvector with the left ones of the same eigenvalue.
    same = np.abs(values[:, None] - others) <= 1e-4 * np.abs(values[:, None])
    overlap = (np.abs(right.T @ left) * same).max(axis=1)
    return values, _ARPACK_TOLERANCE * np.abs(values) / np.maximum(overlap, _MIN_OVERLAP)


def _estimates(block: csr_array | np.ndarray) -> list[_Estimate]:
    """Estimate all of a block's eigenvalues or the rightmost few, by a method that suits it."""
    if isinstance(block, np.ndarray):
        values, errors = _eigenvalues_with_errors(block)
        return [_Estimate(values[values.real.argmax()], 0.0, 0.0)]
    block = balanced(block)
    size, scale = block.shape[0], abs(block).max()
    is_metzler = off_diagonal(block).min() >= 0  # then the rightmost eigenvalue is real (Perron)
    is_real = is_metzler or abs(block - block.T).max() <= _HALF_PRECISION * scale
    values, errors = np.array([np.nan]), np.array([np.inf])
    with contextlib.suppress(ArpackError, RuntimeError):
        if is_real and size > _SHIFT_INVERT_UNKNOWNS:
            values, errors = _by_shift_invert(block)
        elif size > _DENSE_UNKNOWNS:
            values, errors = _by_arnoldi(block, _MAX_RESTARTS)
    if np.isnan(values[0]) and size <= _DENSE_UNKNOWNS:
        values, errors = _eigenvalues_with_errors(block.toarray())
    return [_Estimate(value, error, scale) for value, error in zip(values, errors, strict=True)]


def _rightmost(estimates: list[_Estimate]) -> _Estimate:
    """Return the estimate with the largest real part, or a failed one if there is any."""
    return max(estimates, key=lambda estimate: np.nan_to_num(estimate.value.real, nan=np.inf))


def rightmost_eigenvalue(matrix: sparray) -> complex:
    """Return the eigenvalue with the largest real part, or NaN if it is too ill-conditioned."""
    best = _rightmost([e for block in _irreducible_blocks(matrix) for e in _estimates(block)])
    return complex(best.value if best.is_accurate else np.nan)


def stability(matrix: sparray) -> float:
    """Return a number that is negative if the matrix is Hurwitz stable, or NaN if undecided.

    This is the test for tissues without spatial modes. Rounding scatters ill-conditioned
    eigenvalues around the true ones, so it cannot hide an unstable one.
    """
    rate = -np.inf
    for block in _irreducible_blocks(matrix):
        estimates = _estimates(block)
        if certain := [e.value.real for e in estimates if e.value.real >= e.error]:
            return max(certain)
        if not (highest := _rightmost(estimates).value.real) < 0:
            highest = -1.0 if _dies_out(balanced(block)) else np.nan
        rate = np.maximum(rate, highest)
    return float(rate)


def _dies_out(matrix: sparray) -> bool:
    """Return whether power iteration on Cayley transforms shows the matrix A to be stable.

    For s > 0, (s - A)^-1 (s + A) shrinks only the decaying modes, so a random vector vanishes only
    if all modes decay. This needs no eigenvalue, which advection along a long row makes hard to
    compute.
    """
    identity = eye_array(matrix.shape[0], format="csc")
    shifts = abs(matrix).sum(axis=1).max() * 0.1 ** np.arange(_SHIFTS)
    try:
        factors = [splu((shift * identity - matrix).tocsc()) for shift in shifts]
    except RuntimeError:  # a shift is an eigenvalue
        return False
    pattern = np.random.default_rng(0).standard_normal(matrix.shape[0])
    for _ in range(_ROUNDS):
        for shift, factor in zip(shifts, factors, strict=True):
            pattern = 2 * shift * factor.solve(pattern) - pattern
        # Twelve decades of growth or decay are taken to be more than a transient.
        if not 1e-12 < (size := np.abs(pattern).max()) < 1e12:
            return bool(size < 1)
    return False
