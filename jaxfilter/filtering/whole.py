"""The linear system of the whole tissue, for tissues without usable modes. SciPy does the work."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxfilter.errors import JaxfilterError
from jaxfilter.tissue.base import Operator
from jaxfilter.tissue.binding import Binding
from jaxfilter.tracing import on_host, with_own_rules


def couple(parts: Array, operators: tuple[Operator, ...], fields: Array) -> Array:
    """The cell's matrix, with Laplacians in place of eigenvalues, times stacked fields."""
    spread = [fields, *(operator(fields) for operator in operators)]
    return functools.reduce(jnp.add, map(functools.partial(jnp.tensordot, axes=1), parts, spread))


def _assemble(binding: Binding, parts: np.ndarray) -> Any:
    import scipy.sparse

    matrices = [
        scipy.sparse.eye_array(binding.modal.size),
        *(c._matrix() for c in binding.carriers),
    ]
    terms = [
        scipy.sparse.kron(a, m, "csc") for a, m in zip(parts.astype(float), matrices, strict=True)
    ]
    return sum(terms[1:], terms[0])


def refuse_totals(held: int) -> None:
    if held:
        raise JaxfilterError(
            "This model conserves a total over the tissue, which needs the tissue's modes. Use a "
            "lattice, or a graph with modes=True on which all signals travel in the same way."
        )


def rightmost(binding: Binding, a: Array, held: int) -> Complex[Array, ""]:
    """The whole tissue's rightmost eigenvalue, or NaN if it cannot be trusted."""
    refuse_totals(held)

    def find(parts: np.ndarray) -> np.ndarray:
        from jaxfilter.tissue.eigenvalues import rightmost_eigenvalue

        finite = np.isfinite(parts).all()
        root = rightmost_eigenvalue(_assemble(binding, parts)) if finite else complex(np.nan)
        return np.array([root.real, root.imag])

    return jax.lax.complex(*on_host(find, (2,), jax.lax.stop_gradient(a)))


def solve(
    binding: Binding, a: Array, operators: tuple[Operator, ...], right: Array
) -> Float[Array, "state ... cell"]:
    """A^-1 `right`, by a sparse LU factorization."""

    def factored(how: str, parts: np.ndarray, fields: np.ndarray) -> np.ndarray:
        from scipy.sparse.linalg import splu

        stacked = (
            np.asarray(fields, float).reshape(len(fields), -1, binding.modal.size).swapaxes(1, 2)
        )
        try:
            factors = splu(_assemble(binding, np.asarray(parts)))
        except RuntimeError:  # singular, which the status reports
            return np.full_like(fields, np.nan)
        solved = factors.solve(stacked.reshape(-1, stacked.shape[2]), how).reshape(stacked.shape)
        return solved.swapaxes(1, 2).reshape(fields.shape).astype(fields.dtype)

    def solver(how: str) -> Any:
        return lambda _, fields: on_host(
            functools.partial(factored, how), fields.shape, jax.lax.stop_gradient(a), fields
        )

    product = with_own_rules(functools.partial(couple, a, operators))
    return jax.lax.custom_linear_solve(product, right, solver("N"), solver("T"))
