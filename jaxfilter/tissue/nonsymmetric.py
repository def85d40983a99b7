"""Eigenvalues of matrices that may be far from symmetric, where they can be trusted.

Rounding moves the eigenvalues of a long one-way chain by far more than its own size. But such a
matrix is block triangular, and has the eigenvalues of its strongly connected blocks. Those of a
flow are as sensitive, until the block is balanced.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, splu

from jaxfilter.runtime.xla import blas_threads
from jaxfilter.tissue.balancing import balanced

_DENSE_UNKNOWNS = 1500
_FEW_UNKNOWNS = 200
_RATE_TOLERANCE = 1e-4  # of an eigenvalue, beside that of the matrix's rounding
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
    scaled = scipy.linalg.matrix_balance(block)[0]
    with blas_threads(len(scaled)):
        values, left, right = scipy.linalg.eig(scaled, left=True)
    overlap = np.abs((left.conj() * right).sum(axis=0))
    return values, _ROUNDING * np.abs(scaled).max() / np.maximum(overlap, 1e-200)


def trusted_eigenvalues(matrix: scipy.sparse.sparray) -> np.ndarray | None:
    """All of them, or None if some have lost half of their digits."""
    found = [_with_errors(b if isinstance(b, np.ndarray) else b.toarray()) for b in _blocks(matrix)]
    values, errors = map(np.concatenate, zip(*found, strict=True))
    return values if errors.max() <= 1e-7 * abs(matrix).max() else None


class _Estimate(NamedTuple):
    value: complex
    error: float
    scale: float  # of the block's entries

    @property
    def is_accurate(self) -> bool:
        return bool(self.error <= _RATE_TOLERANCE * abs(self.value) + 1e3 * _ROUNDING * self.scale)


def _nearest_to_bound(block: scipy.sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """For a block whose rightmost eigenvalue is real, and so is the nearest to any shift beyond."""
    symmetric, diagonal = (block + block.T) / 2, block.diagonal()
    scale = abs(block).max()
    bound = (abs(symmetric).sum(axis=1) - np.abs(diagonal) + diagonal).max() + 1e-9 * scale
    factors = splu((block - bound * scipy.sparse.eye_array(len(diagonal))).tocsc())
    start = 1 + np.random.default_rng(0).random(len(diagonal))
    (values, right), (_, left) = (
        eigs(
            LinearOperator(block.shape, functools.partial(factors.solve, trans=way), dtype=float),
            1,
            v0=start,
            maxiter=_FEW_RESTARTS,
        )
        for way in "NT"
    )
    return bound + 1 / values, _ROUNDING * scale / np.maximum(np.abs(left.T @ right)[0], 1e-200)


def _by_arnoldi(block: scipy.sparse.csr_array, restarts: int) -> tuple[np.ndarray, np.ndarray]:
    start = np.random.default_rng(0).standard_normal(block.shape[0])
    (values, right), (others, left) = (
        eigs(matrix, 4, which="LR", v0=start, ncv=60, tol=_ARPACK_TOLERANCE, maxiter=restarts)
        for matrix in (block, block.T)
    )
    same = np.abs(values[:, None] - others) <= 1e-4 * np.abs(values[:, None])
    overlap = (np.abs(right.T @ left) * same).max(axis=1)
    return values, _ARPACK_TOLERANCE * np.abs(values) / np.maximum(overlap, 1e-200)


def _estimates(block: scipy.sparse.csr_array | np.ndarray) -> list[_Estimate]:
    """Of a block's eigenvalues: all, or the rightmost few."""
    if isinstance(block, np.ndarray):
        values, errors = _with_errors(block)
        return [_Estimate(values[values.real.argmax()], 0.0, 0.0)]
    block = balanced(block)
    size, scale = block.shape[0], abs(block).max()
    is_metzler = (block - scipy.sparse.diags_array(block.diagonal())).min() >= 0
    is_real = is_metzler or abs(block - block.T).max() <= 1e-7 * scale
    values, errors = np.array([np.nan]), np.array([np.inf])
    with contextlib.suppress(ArpackError, RuntimeError):
        if is_real and size > _FEW_UNKNOWNS:
            values, errors = _nearest_to_bound(block)
        elif size > _DENSE_UNKNOWNS:
            values, errors = _by_arnoldi(block, _FEW_RESTARTS)
    if np.isnan(values[0]) and size <= _DENSE_UNKNOWNS:
        values, errors = _with_errors(block.toarray())
    return [_Estimate(value, error, scale) for value, error in zip(values, errors, strict=True)]


def _rightmost(estimates: list[_Estimate]) -> _Estimate:
    return max(estimates, key=lambda estimate: np.nan_to_num(estimate.value.real, nan=np.inf))


def rightmost_eigenvalue(matrix: scipy.sparse.sparray) -> complex:
    """NaN if it is too sensitive to rounding to be trusted."""
    best = _rightmost([estimate for block in _blocks(matrix) for estimate in _estimates(block)])
    return complex(best.value if best.is_accurate else np.nan)


def stability(matrix: scipy.sparse.sparray) -> float:
    """Negative if every pattern decays, and NaN if that cannot be decided.

    Rounding scatters sensitive eigenvalues around the true ones, so it cannot hide a growing mode.
    """
    rate = -np.inf
    for block in _blocks(matrix):
        estimates = _estimates(block)
        if certain := [e.value.real for e in estimates if e.value.real >= e.error]:
            return max(certain)
        if not (highest := _rightmost(estimates).value.real) < 0:
            highest = -1.0 if _dies_out(balanced(block)) else np.nan
        rate = np.maximum(rate, highest)
    return float(rate)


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
