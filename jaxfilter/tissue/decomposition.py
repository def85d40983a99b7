"""Spatial modes by dense eigendecomposition of a graph Laplacian, for small enough tissues."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from jaxfilter.reporting.notice import wait_notice
from jaxfilter.validation import limits

MAX_CONDITION = 1e6  # of the modes; beyond it a pattern would lose more than six digits
_REPEATED = 1e-11  # with entries of order 1, eigenvalues this close differ only by rounding


class DenseBasis(NamedTuple):
    """A `Basis` stored as a matrix of unit eigenvectors. `inverse` is None if it is unitary."""

    modes: Inexact[Array, "*cell_and_mode"]
    inverse: Inexact[Array, "*mode_and_cell"] | None

    def shaped(self, shape: tuple[int, ...]) -> "DenseBasis":
        """Reshape both axes of each matrix to the tissue's shape."""
        return jax.tree.map(lambda matrix: matrix.reshape(shape * 2), self)

    def to_modes(self, field: Array) -> Array:
        dual = self.modes.conj() if self.inverse is None else _transpose(self.inverse)
        return _contract(field, dual)

    def from_modes(self, weights: Array) -> Array:
        return _contract(weights, _transpose(self.modes))

    def scale(self, gains: Array, field: Array) -> Array:
        return self.from_modes(gains * self.to_modes(field)).real

    def prepare(self, gains: Array) -> list[Array]:
        return [gains]

    def mix(self, prepared: list[Array], fields: Array) -> Array:
        return self.from_modes((prepared[0] * self.to_modes(fields)[None]).sum(axis=1)).real

    def squares(self, weights: Array) -> Array:
        return _contract(weights, jnp.abs(_transpose(self.modes)) ** 2)


def _transpose(matrix: Array) -> Array:
    """Swap the first half of the axes with the second."""
    return matrix.transpose(np.roll(np.arange(matrix.ndim), matrix.ndim // 2).tolist())


def _contract(rows: Array, matrix: Array) -> Array:
    """Multiply row vectors by a matrix whose rows and columns may each span several axes."""
    dtype = np.promote_types(rows.dtype, matrix.dtype)
    matrix = jnp.asarray(matrix, dtype)
    return jnp.tensordot(rows.astype(dtype), matrix, matrix.ndim // 2, precision="highest")


class Decomposition(NamedTuple):
    """Eigenvalues and modes, by decreasing real part. If either is None, `problem` says why."""

    eigenvalues: Inexact[np.ndarray, "matrix mode"] | None
    basis: DenseBasis | None
    problem: str = ""


@wait_notice("Finding the modes of the graph")
def decompose(matrices: Sequence[np.ndarray], balance: np.ndarray | None = None) -> Decomposition:
    """Diagonalize commuting Laplacians simultaneously.

    `balance` is a diagonal scaling, if one is known, that makes the first matrix symmetric.
    """
    size = len(matrices[0])
    needed = 8 * size**2 * (len(matrices) + 6)
    refusal = f"Finding the modes of {size:,} cells", "Use fewer cells, or pass modes=False."
    limits.require_memory(needed, *refusal)
    # With incommensurate weights, the sum has distinct eigenvalues wherever any of its terms has.
    mix = sum(m / (np.abs(m).max() or 1) * 0.6180339887**i for i, m in enumerate(matrices))
    assert isinstance(mix, np.ndarray)
    inverse: np.ndarray | None = None
    if np.array_equal(mix, mix.T):
        values, modes = np.linalg.eigh(mix)
    elif balance is not None:
        limits.require_memory(64 * size**2, *refusal)
        values, modes = np.linalg.eigh(balance[:, None] * mix / balance)
        modes = modes / balance[:, None]
    else:
        limits.require_memory(96 * size**2, *refusal)  # in complex numbers
        values, modes = _eig(mix)
    largest = modes[np.abs(modes).argmax(axis=0), np.arange(size)]
    modes = modes * (np.abs(largest) / largest / np.linalg.norm(modes, axis=0))
    # Modes that are orthonormal up to rounding need no explicit inverse.
    if np.abs(modes.conj().T @ modes - np.eye(size)).max() > 1e-12:
        if not (condition := np.linalg.cond(modes)) < MAX_CONDITION:
            problem = (
                "cannot be diagonalized reliably: its modes are nearly dependent (condition "
                f"number {condition:.1g}, limit {MAX_CONDITION:.0g}), as in a one-way chain"
            )
            from jaxfilter.tissue.nonsymmetric import trusted_eigenvalues

            trusted = trusted_eigenvalues(matrices[0])
            return Decomposition(None if trusted is None else _snap(trusted[None]), None, problem)
        inverse = np.linalg.inv(modes)
    left = modes.conj().T if inverse is None else inverse
    if len(matrices) == 1:
        spectra = _snap(values[None] * np.abs(matrices[0]).max())
    else:
        spectra = _snap(np.stack([((left @ m) * modes.T).sum(axis=1) for m in matrices]))
    order = np.lexsort((spectra.sum(axis=0).imag, -spectra.sum(axis=0).real))
    basis = DenseBasis(modes[:, order], None if inverse is None else inverse[order])  # type: ignore[arg-type]
    return Decomposition(spectra[:, order], basis)


def _eig(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return eigenvalues and eigenvectors, repairing those of repeated eigenvalues.

    For those LAPACK may return nearly parallel vectors, which are replaced by a basis of the null
    space.
    """
    values, modes = np.linalg.eig(matrix)
    seen = np.zeros(len(values), bool)
    for value in values:
        group = (np.abs(values - value) < _REPEATED) & ~seen
        seen |= group
        if (count := int(group.sum())) > 1 and np.linalg.cond(modes[:, group]) > 1e3:
            _, singular, rows = np.linalg.svd(matrix - value * np.eye(len(matrix)))
            if singular[-count] < _REPEATED:
                modes[:, group] = rows[-count:].conj().T
    return values, modes


def _snap(spectra: np.ndarray) -> np.ndarray:
    """Set eigenvalues that are zero up to rounding to zero, and drop imaginary rounding errors."""
    rounding = 1e-13 * np.abs(spectra).max(axis=1, keepdims=True)
    spectra = np.where(np.abs(spectra) <= rounding, 0, spectra)
    return spectra.real if (np.abs(spectra.imag) <= rounding).all() else spectra
