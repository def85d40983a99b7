"""Matrix-free linear solves by JAX's BiCGSTAB and GMRES, with their true residuals checked."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import bicgstab, gmres
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.runtime.tracing import with_standard_numerics

KRYLOV_STEPS = 300  # of one solve; a preconditioned system needs far fewer
_GMRES_VALUES = 2**13  # unknowns, up to which GMRES's basis is small enough to keep
# Iterative refinement aims for this share of the dtype's digits, and fails below the second.
_WANTED_DIGITS, _LEAST_DIGITS = 0.75, 0.5
_ROUNDS = 8  # of refinement, each of which must halve the residual


def krylov_solve(
    operator: Callable[[Array], Array], right: Array, precision: float, steps: int
) -> Array:
    """Solve by BiCGSTAB to the share `precision` of the dtype's digits; NaN if that is missed."""
    tolerance = jnp.finfo(right.dtype).eps ** precision
    size = jnp.maximum(jnp.abs(right).max(), jnp.finfo(right.dtype).tiny)
    right = right / size
    x, _ = bicgstab(operator, right, tol=tolerance, maxiter=steps)
    reached = ((operator(x) - right) ** 2).sum() <= (100 * tolerance) ** 2 * (right**2).sum()
    return jnp.where(reached, x * size, jnp.nan)


class _RefinedSolve(NamedTuple):
    x: Array
    left: Array
    norm: Float[Array, ""]
    falling: Bool[Array, ""]
    rounds: Int[Array, ""]


def _rough_solve(operator: Callable[[Array], Array], right: Array, share: Array) -> Array:
    """Solve to the relative residual `share`. `right` must have the norm 1.

    GMRES cannot break down, but keeps a vector for each step, so large systems use BiCGSTAB.
    """
    if right.size <= _GMRES_VALUES:
        kept = min(right.size, KRYLOV_STEPS)
        options: dict = {"restart": kept, "maxiter": 4, "solve_method": "incremental"}
        return gmres(operator, right, tol=share, **options)[0]
    # A gradient's right side is often zero for most states, which makes BiCGSTAB break down.
    scatter = jnp.cos(2.4 * jnp.arange(right.size, dtype=right.dtype)).reshape(right.shape)
    guess = right + 0.1 * scatter / right.size**0.5
    return bicgstab(operator, right, guess, tol=share, maxiter=10 * KRYLOV_STEPS)[0]


@with_standard_numerics
def _refined_solve(operator: Callable[[Array], Array], right: Array) -> Array:
    """Solve with iterative refinement, since a Krylov method's own residual drifts."""
    info = jnp.finfo(right.dtype)
    size = jnp.maximum(jnp.sqrt((right**2).sum()), info.tiny)
    right = right / size

    def refine(state: _RefinedSolve) -> _RefinedSolve:
        share = jnp.maximum(info.eps**_WANTED_DIGITS / state.norm / 4, info.eps**_LEAST_DIGITS)
        x = state.x + state.norm * _rough_solve(operator, state.left / state.norm, share)
        norm = jnp.sqrt(((left := right - operator(x)) ** 2).sum())
        falling = norm < state.norm / 2
        kept = (jnp.where(falling, *pair) for pair in zip((x, left, norm), state[:3], strict=True))
        return _RefinedSolve._make((*kept, falling, state.rounds + 1))

    def unfinished(state: _RefinedSolve) -> Bool[Array, ""]:
        return state.falling & (state.norm > info.eps**_WANTED_DIGITS) & (state.rounds < _ROUNDS)

    norm = jnp.sqrt((right**2).sum())
    first = _RefinedSolve(jnp.zeros_like(right), right, norm, jnp.array(True), jnp.int32(0))
    last = jax.lax.while_loop(unfinished, refine, first)
    # NaN is safer than a gradient that has under half of its digits.
    return jnp.where(last.norm <= 10 * info.eps**_LEAST_DIGITS, last.x * size, jnp.nan)


def tangent_solve(operator: Callable[[Array], Array], right: Array) -> Array:
    """Solve as precisely as rounding allows, or give NaN. JAX can transpose it, for gradients."""
    return jax.lax.custom_linear_solve(operator, right, _refined_solve, _refined_solve)
