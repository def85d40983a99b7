"""Vectors and matrices over a cell's states, with one optional batch axis last."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfilter.numerics.linalg import reduce_axis

Vector = Float[Array, "state *batch"]
Matrix = Float[Array, "state state *batch"]
Flags = Bool[Array, "*batch"]
StateFlags = Bool[Array, "state *batch"]


def matvec(matrix: Matrix, vector: Vector) -> Vector:
    return reduce_axis(jnp.add, matrix * vector[None], 1)


def weighted_square(vector: Vector, weights: Vector) -> Float[Array, "*batch"]:
    """Return the squared weighted Euclidean norm."""
    return reduce_axis(jnp.add, (vector * weights) ** 2)


def diagonal(matrix: Matrix) -> Vector:
    if len(matrix) > 8:  # up to here, picking the entries fuses better than a gather
        return jnp.moveaxis(jnp.diagonal(matrix), -1, 0)
    return jnp.stack([matrix[i, i] for i in range(len(matrix))])


def all_states(flags: StateFlags) -> Flags:
    """Return whether the flag is set for every state."""
    return reduce_axis(jnp.logical_and, flags)


def finite_or(values: Array, otherwise: float) -> Array:
    return jnp.where(jnp.isfinite(values), values, otherwise)
