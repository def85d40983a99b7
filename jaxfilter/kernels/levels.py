"""A real spectrum in a form that can be searched without visiting every mode."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


class Levels(NamedTuple):
    """The eigenvalues are all sums `outer[i] + inner[j]`, and both ascend.

    A large grid has its axes here; any other spectrum is all `inner`, with `outer` = [0].
    Squared wavenumbers add up in the same way.
    """

    outer: Float[Array, " outer"]
    inner: Float[Array, " inner"]
    outer_k2: Float[Array, " outer"]
    inner_k2: Float[Array, " inner"]

    @property
    def size(self) -> int:
        return len(self.outer) * len(self.inner)

    @property
    def low(self) -> Float[Array, ""]:
        return self.outer[0] + self.inner[0]

    @property
    def high(self) -> Float[Array, ""]:
        return self.outer[-1] + self.inner[-1]

    def everything(self) -> tuple[Float[Array, " level"], Float[Array, " level"]]:
        """Every eigenvalue and its squared wavenumber."""
        return (
            (self.outer[:, None] + self.inner[None]).ravel(),
            (self.outer_k2[:, None] + self.inner_k2[None]).ravel(),
        )

    def below(self, points: Float[Array, " point"]) -> Float[Array, " point"]:
        """The largest eigenvalue under each point, or -inf."""
        index = _count_below(self.inner, points[:, None] - self.outer[None]) - 1
        return jnp.where(index >= 0, self.outer[None] + self.inner[index], -jnp.inf).max(axis=1)

    def around(self, points: list[Array]) -> tuple[Float[Array, " level"], Float[Array, " level"]]:
        """The two ends and the eigenvalues next to each point, with their squared wavenumbers."""
        values = [jnp.stack([self.low, self.high])]
        k2 = [jnp.stack([self.outer_k2[i] + self.inner_k2[i] for i in (0, -1)])]
        if points:
            wanted = jnp.stack(points)[:, None]
            above = _count_below(self.inner, wanted - self.outer[None])
            for side, index in ((-1, above - 1), (1, above)):
                exists = (index >= 0) & (index < len(self.inner))
                index = jnp.clip(index, 0, len(self.inner) - 1)
                found = self.outer[None] + self.inner[index]
                found_k2 = self.outer_k2[None] + self.inner_k2[index]
                if len(self.outer) > 1:
                    nearest = jnp.where(exists, side * found, jnp.inf).argmin(axis=1, keepdims=True)
                    found = jnp.take_along_axis(found, nearest, axis=1)
                    found_k2 = jnp.take_along_axis(found_k2, nearest, axis=1)
                values.append(found[:, 0])
                k2.append(found_k2[:, 0])
        return jnp.concatenate(values), jnp.concatenate(k2)


def _count_below(table: Array, points: Array) -> Array:
    """`searchsorted`, several times faster for carrying one array instead of two."""
    bits = len(table).bit_length()

    def add_bit(index: Array, count: Array) -> Array:
        trial = count + (1 << (bits - 1 - index)).astype(count.dtype)
        entry = table.at[trial - 1].get(mode="clip", wrap_negative_indices=False)
        return jnp.where((trial <= len(table)) & (entry < points), trial, count)

    return jax.lax.fori_loop(0, bits, add_bit, jnp.zeros(points.shape, jnp.int32))


class Curve(NamedTuple):
    """How the eigenvalue falls with the wavenumber, between the modes too.

    It is tabulated as sqrt(-eigenvalue), which is nearly linear in the wavenumber.
    """

    wavenumbers: Float[Array, " point"]
    roots: Float[Array, " point"]

    def eigenvalue(self, wavenumber: Array) -> Array:
        return -(_interpolate(wavenumber, self.wavenumbers, self.roots) ** 2)

    def wavenumber(self, eigenvalue: Array) -> Array:
        root = jnp.where(eigenvalue < 0, jnp.sqrt(jnp.where(eigenvalue < 0, -eigenvalue, 1)), 0)
        return _interpolate(root, self.roots, self.wavenumbers)


def _interpolate(x: Array, xs: Float[Array, " point"], ys: Float[Array, " point"]) -> Array:
    """`jnp.interp`, by comparing with every k-th point and then k more, which needs no loop."""
    x, last = jnp.asarray(x), len(xs) - 2
    stride = math.isqrt(last) + 1
    block = (xs[stride : last + 1 : stride] <= x[..., None]).sum(axis=-1, dtype=jnp.int32) * stride
    within = xs.at[block[..., None] + np.arange(1, stride, dtype=np.int32)].get(mode="clip")
    left = jnp.minimum(block + (within <= x[..., None]).sum(axis=-1, dtype=jnp.int32), last)
    run = xs[left + 1] - xs[left]
    share = (x - xs[left]) / jnp.where(run > 0, run, 1)
    share = jnp.where(share < 0, 0, jnp.where(share > 1, 1, share))
    return ys[left] + share * (ys[left + 1] - ys[left])
