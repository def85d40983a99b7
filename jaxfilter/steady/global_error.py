"""An estimate of the coarse integration's global error, propagated by the variational equation.

Beside the boundary of a basin of attraction the cell passes a saddle, where that error grows.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter.numerics.linalg import reduce_axis
from jaxfilter.steady.batched import Flags, Vector, weighted_square
from jaxfilter.steady.well_mixed import WellMixedCell

# It matters once it is this share of a step's move, and this many times its least size.
_SENSITIVE, _AMPLIFIED = 0.2, 5
_LOST = 0.5  # of the states, at which it matters anyway


class GlobalError(NamedTuple):
    """The estimated distance of the computed trajectory from the true one."""

    vector: Vector  # less the part that is only a shift in time
    size: Float[Array, "*batch"]  # squared, and relative to the states
    growth: Float[Array, "*batch"]  # of that, since it last was least

    @staticmethod
    def none(x: Vector) -> "GlobalError":
        zero = jnp.zeros_like(x)
        return GlobalError(zero, zero[0], zero[0] + 1)


def propagate_error(
    cell: WellMixedCell,
    error: GlobalError,
    resolvent: Callable[[Vector], Vector],
    move: Vector,
    local: Vector,
    weights: Vector,
    speeds_up: Flags,
) -> tuple[GlobalError, Flags]:
    """Return the global error one step later, and whether it could change the attractor.

    The step's `local` error is added with the signs that make the global error largest.
    """
    replaced, tiny = cell.mask(cell.totals.replaced), jnp.finfo(move.dtype).tiny

    def damped(vector: Vector) -> Vector:
        return resolvent(jnp.where(replaced, 0, vector))

    # With V = (I - h J / 4)^-1, exp(h J) is V^3 + V^2 - V to second order.
    grown = damped(damped(damped(error.vector) + error.vector) - error.vector)
    # A small error along the path only changes when the cell arrives.
    moved = weighted_square(move, weights)
    along = reduce_axis(jnp.add, (grown * weights) * (move * weights)) / (moved + tiny)
    vector = grown - jnp.clip(along, -_SENSITIVE, _SENSITIVE) * move
    size = weighted_square(vector, weights)
    growth = jnp.maximum(error.growth * size / (error.size + tiny), 1)
    grows = (growth > _AMPLIFIED**2) & (size > error.size)
    is_sensitive = grows & speeds_up & (size > _SENSITIVE**2 * moved) | (size > _LOST**2)
    added = local * cell.asymmetry
    vector += jnp.where(vector < 0, -added, added)
    return GlobalError(vector, weighted_square(vector, weights), growth), is_sensitive
