"""The maximum of a function over wavenumber: among discrete modes, and between samples."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

# Values within this many roundings are a tie. Modes that are equal by symmetry differ by a few.
_TIE_ULPS = 8


def argmax_longest(values: Array, k2: Array) -> Int[Array, ""]:
    """Return the index of the largest value. A tie goes to the least squared wavenumber `k2`."""
    top = values.max()
    is_tied = values >= top - _TIE_ULPS * jnp.finfo(values.dtype).eps * jnp.abs(top)
    return jnp.where(is_tied | (values == top), k2, jnp.inf).argmin()


class RunningMaximum(NamedTuple):
    """The largest value in the blocks of modes seen so far, with its mode's `k2` and `data`."""

    value: Float[Array, ""]
    k2: Float[Array, ""]
    data: Any = ()

    def update(self, values: Array, k2: Array, data: object = ()) -> "RunningMaximum":
        """Take in one more block. Each leaf of `data` has an entry for each of its modes."""
        index = argmax_longest(values, k2)
        new = jax.tree.map(lambda column: column[index], RunningMaximum(values, k2, data))
        size = jnp.minimum(jnp.abs(new.value), jnp.abs(self.value))
        is_tied = jnp.abs(new.value - self.value) <= _TIE_ULPS * jnp.finfo(size.dtype).eps * size
        is_better = jnp.where(is_tied, new.k2 < self.k2, new.value > self.value)
        return jax.tree.map(functools.partial(jnp.where, is_better), new, self)


def bracket_maximum(values: Array, samples: Float[Array, " sample"]) -> Float[Array, " 3"]:
    """Return the sample with the largest value, between its neighbours. An end is its own."""
    return samples[jnp.clip(values.argmax() + jnp.array([-1, 0, 1]), 0, len(samples) - 1)]


def refine_maximum(function: Callable[[Array], Array], samples: Array, rounds: int) -> Array:
    """Return where `function` is largest, within the range of the falling `samples`.

    It brackets the maximum among the samples, and then refines a grid around the best point. Each
    of the `rounds` narrows the bracket down four times.
    """
    bracket, offsets = bracket_maximum(function(samples), samples), np.linspace(-1, 1, 9)

    def refine(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        best, width = state
        grid = jnp.clip(best + width * offsets.astype(samples.dtype), samples[-1], samples[0])
        return grid[function(grid).argmax()], width / 4

    first = bracket[1], jnp.abs(bracket - bracket[1]).max()
    return jax.lax.fori_loop(0, rounds, refine, first)[0]
