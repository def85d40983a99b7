"""Bisection, for arrays of floating-point numbers or of integers."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array


def bisect(
    holds: Callable[[Array], Array], start: Array, width: Array, steps: int | Array
) -> Array:
    """Return the last point from `start` towards `start + width` at which `holds` is true.

    `holds` is taken to be true at `start` and to change once. The result is within
    `width / 2**steps` of that change. An integer `width` must be a power of two.
    """

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        point, width = bracket
        width = width >> 1 if width.dtype.kind == "i" else width * 0.5
        return jnp.where(holds(point + width), point + width, point), width

    return jax.lax.fori_loop(0, steps, halve, (start, width))[0]
