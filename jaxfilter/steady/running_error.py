"""Running error analysis: a bound on the rounding error of a JAX function, from its jaxpr.

A rate is the sum of terms that cancel at a steady state. Whether what is left means anything
depends on the size of those terms, which the Jacobian does not show.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun
from jaxtyping import Array

Bound = Array | None  # in roundings; None if the value is exact

_SUMS = ("add", "sub", "reduce_sum")


def rounding_error(function: Callable[..., Array], *args: object) -> Array:
    """Bound the rounding error of `function(*args)`. Only sums add to it, since they can cancel."""
    closed, leaves = jax.make_jaxpr(function)(*args), jax.tree.leaves(args)
    ((value, bound),) = _evaluated(closed, [(leaf, None) for leaf in leaves])
    if bound is None:
        return jnp.zeros_like(value)
    return jnp.finfo(value.dtype).eps * jnp.where(jnp.isfinite(bound), bound, 0)


def _evaluated(
    closed: ClosedJaxpr, given: Sequence[tuple[Array, Bound]]
) -> list[tuple[Array, Bound]]:
    """Evaluate a jaxpr on pairs of a value and its error bound."""
    jaxpr = closed.jaxpr
    known = dict(zip(jaxpr.invars, given, strict=True))
    known |= {var: (value, None) for var, value in zip(jaxpr.constvars, closed.consts, strict=True)}

    def read(var: Var | Literal) -> tuple[Array, Bound]:
        return (var.val, None) if isinstance(var, Literal) else known[var]

    for equation in jaxpr.eqns:
        inputs = [read(var) for var in equation.invars]
        if equation.primitive.name in ("jit", "pjit"):
            results = _evaluated(equation.params["jaxpr"], inputs)
        else:
            results = _applied(closed, equation, inputs)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(var) for var in jaxpr.outvars]


def _applied(
    closed: ClosedJaxpr, equation: JaxprEqn, inputs: list[tuple[Array, Bound]]
) -> list[tuple[Array, Bound]]:
    """Evaluate one primitive. A sum adds its terms' sizes; others pass bounds on to first order."""
    places = [i for i, var in enumerate(equation.invars) if isinstance(var, Var)]
    alone = closed.jaxpr.replace(
        constvars=[],
        invars=[equation.invars[i] for i in places],
        outvars=equation.outvars,
        eqns=[equation],
        debug_info=closed.jaxpr.debug_info.with_unknown_names(),
    )
    function, values = jaxpr_as_fun(ClosedJaxpr(alone, [])), [inputs[i][0] for i in places]
    results = function(*values)
    is_real = [jnp.issubdtype(jnp.result_type(result), jnp.floating) for result in results]
    if not any(is_real):
        return [(result, None) for result in results]
    if equation.primitive.name in _SUMS:
        sizes = [jnp.abs(value) + (0 if bound is None else bound) for value, bound in inputs]
        axes = equation.params.get("axes")
        return [(results[0], sizes[0] + sizes[1] if axes is None else sizes[0].sum(axes))]
    bounds: list[Bound] = [None] * len(results)
    for k, place in enumerate(places):
        if (bound := inputs[place][1]) is not None:

            def moved(value: Array, k: int = k) -> list[Array]:
                return function(*values[:k], value, *values[k + 1 :])

            changes = jax.jvp(moved, (values[k],), (bound,))[1]
            for i, (so_far, change) in enumerate(zip(bounds, changes, strict=True)):
                if is_real[i]:
                    bounds[i] = jnp.abs(change) if so_far is None else so_far + jnp.abs(change)
    return list(zip(results, bounds, strict=True))
