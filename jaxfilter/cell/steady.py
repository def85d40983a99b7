"""The homogeneous steady state, and its derivative by the implicit function theorem."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.cell.cell import Params
from jaxfilter.cell.newton import (
    ALL_STEPS,
    QUICK_STEPS,
    Flags,
    Matrix,
    Vector,
    find_root,
    quick_root,
)
from jaxfilter.cell.totals import Totals
from jaxfilter.kernels.linalg import inverse
from jaxfilter.tracing import with_own_rules

State = Float[Array, " state"]


def residual(totals: Totals, x: State, p: Params, start: State) -> State:
    """The rates, with each redundant one replaced by the distance of a total from its start."""
    rates = totals.cell.uniform_rates(x, p, totals.row_sums)
    if not totals.replaced:
        return rates
    return rates.at[np.array(totals.replaced)].set(totals.weights(p) @ (start - x))


def residual_and_jacobian(totals: Totals, x: State, p: Params, start: State) -> tuple[Array, Array]:
    jacobian, value = jax.jacfwd(lambda x: (residual(totals, x, p, start),) * 2, has_aux=True)(x)
    return value, jacobian


def search(
    totals: Totals,
    p: Params,
    start: Vector,
    guess: Vector,
    thorough: bool = True,
    max_steps: int | Array = ALL_STEPS,
) -> tuple[Vector, Flags, Flags]:
    """Search from `guess`, holding the totals of `start`. One batch axis may come last.

    Returns a root, whether it was found, and whether a longer or `thorough` search is pointless.
    Any search that finds a root finds the same one.
    """
    p, start, guess = jax.lax.stop_gradient((tuple(p), start, guess))
    evaluate = functools.partial(residual_and_jacobian, totals)
    if guess.ndim > 1:
        axes = tuple(0 if jnp.ndim(value) else None for value in p)
        evaluate = jax.vmap(evaluate, (-1, axes, -1), -1)  # type: ignore[assignment]

    def system(x: Vector) -> tuple[Vector, Matrix]:
        return evaluate(x, p, start)

    if thorough:
        return find_root(system, guess, max_steps)
    root, found = quick_root(system, guess, jnp.minimum(max_steps, QUICK_STEPS))
    return root, found, found


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def as_function_of(totals: Totals, root: State, p: Params, start: State) -> State:
    """`root`, with the derivative that keeps its residual at zero."""
    return root


@as_function_of.defjvp
@with_own_rules
def _implicit(totals: Totals, primals: tuple, tangents: tuple) -> tuple[State, State]:
    root, p, start = primals
    x = as_function_of(totals, root, p, start)
    _, pushed = jax.jvp(functools.partial(residual, totals, x), (p, start), tangents[1:])
    response = inverse(residual_and_jacobian(totals, x, p, start)[1])
    return x, -jnp.where(jnp.isfinite(response).all(), response, 0) @ pushed
