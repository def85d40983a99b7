"""Modes from an eigendecomposition, for tissues small enough to have one."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from jaxfilter.reporting.notice import wait_notice
from jaxfilter.validation import limits

MAX_CONDITION = 1e6  # of the modes; beyond it a pattern would lose more than six digits


class DenseBasis(NamedTuple):
    """Modes of unit length. `inverse` is None when they are orthogonal."""

    modes: Inexact[Array, "*cell_and_mode"]
    inverse: Inexact[Array, "*mode_and_cell"] | None

    def shaped(self, shape: tuple[int, ...]) -> "DenseBasis":
        return jax.tree.map(lambda matrix: matrix.reshape(shape * 2), self)

    def to_modes(self, field: Array) -> Array:
        return _times(field, self.modes.conj() if self.inverse is None else _turned(self.inverse))

    def from_modes(self, weights: Array) -> Array:
        return _times(weights, _turned(self.modes))

    def scale(self, gains: Array, field: Array) -> Array:
        return self.from_modes(gains * self.to_modes(field)).real

    def prepare(self, gains: Array) -> list[Array]:
        return [gains]

    def mix(self, prepared: list[Array], fields: Array) -> Array:
        return self.from_modes((prepared[0] * self.to_modes(fields)[None]).sum(axis=1)).real

    def squares(self, weights: Array) -> Array:
        return _times(weights, jnp.abs(_turned(self.modes)) ** 2)


def _turned(matrix: Array) -> Array:
    return matrix.transpose(np.roll(np.arange(matrix.ndim), matrix.ndim // 2).tolist())


def _times(rows: Array, matrix: Array) -> Array:
    dtype = np.promote_types(rows.dtype, matrix.dtype)
    return jnp.tensordot(
        rows.astype(dtype), jnp.asarray(matrix, dtype), matrix.ndim // 2, precision="highest"
    )


class Decomposition(NamedTuple):
    """Eigenvalues, slowest mode first. If they or `basis` are None, `problem` says why."""

    eigenvalues: Inexact[np.ndarray, "matrix mode"] | None
    basis: DenseBasis | None
    problem: str = ""


@wait_notice("Finding the modes of the graph")
def decompose(matrices: Sequence[np.ndarray], balance: np.ndarray | None = None) -> Decomposition:
    """The modes that commuting Laplacians share.

    `balance` is a diagonal scaling, if one is known, that makes the first symmetric.
    """
    size = len(matrices[0])
    needed = 8 * size**2 * (len(matrices) + 6)
    refusal = f"Finding the modes of {size:,} cells", "Use fewer cells, or pass modes=False."
    limits.require_memory(needed, *refusal)
    # Unrelated weights, so that the sum separates whatever any of its terms separates.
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
    if np.abs(modes.conj().T @ modes - np.eye(size)).max() > 1e-12:
        if not (condition := np.linalg.cond(modes)) < MAX_CONDITION:
            problem = (
                "cannot be diagonalized reliably: its modes are nearly dependent (condition "
                f"number {condition:.1g}, limit {MAX_CONDITION:.0g}), as in a one-way chain"
            )
            from jaxfilter.tissue.nonsymmetric import trusted_eigenvalues

            trusted = trusted_eigenvalues(matrices[0])
            return Decomposition(None if trusted is None else _tidy(trusted[None]), None, problem)
        inverse = np.linalg.inv(modes)
    left = modes.conj().T if inverse is None else inverse
    if len(matrices) == 1:
        spectra = _tidy(values[None] * np.abs(matrices[0]).max())
    else:
        spectra = _tidy(np.stack([((left @ m) * modes.T).sum(axis=1) for m in matrices]))
    order = np.lexsort((spectra.sum(axis=0).imag, -spectra.sum(axis=0).real))
    basis = DenseBasis(modes[:, order], None if inverse is None else inverse[order])  # type: ignore[arg-type]
    return Decomposition(spectra[:, order], basis)


def _eig(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues and vectors. LAPACK may return parallel vectors for a repeated eigenvalue."""
    values, modes = np.linalg.eig(matrix)
    seen = np.zeros(len(values), bool)
    for value in values:
        group = (np.abs(values - value) < 1e-11) & ~seen
        seen |= group
        if (count := int(group.sum())) > 1 and np.linalg.cond(modes[:, group]) > 1e3:
            _, singular, rows = np.linalg.svd(matrix - value * np.eye(len(matrix)))
            if singular[-count] < 1e-11:
                modes[:, group] = rows[-count:].conj().T
    return values, modes


def _tidy(spectra: np.ndarray) -> np.ndarray:
    """Uniform modes exactly zero, and real eigenvalues real."""
    rounding = 1e-13 * np.abs(spectra).max(axis=1, keepdims=True)
    spectra = np.where(np.abs(spectra) <= rounding, 0, spectra)
    return spectra.real if (np.abs(spectra.imag) <= rounding).all() else spectra
