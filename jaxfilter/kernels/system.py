"""The linear system that every mode shares, up to its eigenvalues."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact

T = TypeVar("T")
Eigenvalues = Inexact[Array, "spectrum *mode"]

REDUCED_STATES = 8  # up to here, polynomials in the eigenvalue beat per-mode solves


class Wiring(NamedTuple):
    """In a mode, signal i is multiplied by `row_sums[i] + slopes[i] * eigenvalues[spectrum[i]]`."""

    row_sums: tuple[float, ...]
    slopes: tuple[float, ...]
    spectrum: tuple[int, ...]

    @property
    def spectra(self) -> int:
        return max(self.spectrum, default=0) + 1

    @property
    def rank(self) -> int:
        return len(self.spectrum)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class System:
    """dx/dt = A x + B u, y = C x + D u, with A = a[0] + sum_j eigenvalue_j a[1 + j], and so on.

    `rank` bounds the rank of the parts that eigenvalues multiply. The last `held` states are
    totals, which cannot move in a mode whose eigenvalues are zero. `receiving`, if given, lists
    in order the rows of A and B that can depend on the eigenvalues, those of totals included.
    """

    a: Inexact[Array, "part state state"]
    b: Inexact[Array, "part state source"]
    c: Inexact[Array, "part readout state"]
    d: Inexact[Array, "part readout source"]
    rank: int = dataclasses.field(metadata={"static": True})
    held: int = dataclasses.field(default=0, metadata={"static": True})
    receiving: tuple[int, ...] = dataclasses.field(default=(), metadata={"static": True})

    @property
    def states(self) -> int:
        return self.a.shape[-1]

    @property
    def reducible(self) -> bool:
        return len(self.a) == 2 and self.states <= REDUCED_STATES and not self.held

    def less_damped(self) -> "System":
        """By a few roundings, so that a neutral mode never counts as stable."""
        own = np.zeros(self.a.shape, self.a.dtype)
        own[0] = 8 * jnp.finfo(self.a.dtype).eps * np.eye(self.states)
        return dataclasses.replace(self, a=self.a + own * jnp.abs(self.a))

    def matrices(self, eigenvalues: Eigenvalues) -> Inexact[Array, "state state *mode"]:
        """A for each mode. Where totals are held, their zero eigenvalues are moved far left."""
        a = at_modes(self.a, eigenvalues)
        if self.held:
            far = jax.lax.stop_gradient(2 * jnp.abs(self.a[0]).sum(axis=1).max())
            totals = jnp.diag(jnp.arange(self.states) >= self.states - self.held)
            totals = totals.reshape(totals.shape + (1,) * (a.ndim - 2))
            a = jnp.where(totals & is_uniform(eigenvalues), -jnp.where(far > 0, far, 1), a)
        return a


def is_uniform(eigenvalues: Eigenvalues) -> Bool[Array, "*mode"]:
    return (eigenvalues == 0).all(axis=0)


def at_modes(parts: Array, eigenvalues: Eigenvalues) -> Array:
    """`parts[0] + sum_j eigenvalues[j] * parts[1 + j]`, with the modes' axes last."""
    parts = parts.reshape(parts.shape + (1,) * (eigenvalues.ndim - 1))
    return sum(
        (part * values for part, values in zip(parts[1:], eigenvalues, strict=True)), parts[0]
    )


def in_chunks(function: Callable[[Array], T], eigenvalues: Eigenvalues, size: int) -> T:
    """`function` of at most `size` modes at a time, so that memory stays bounded.

    It takes eigenvalues with one axis of modes, and returns arrays with that axis last.
    """
    shape = eigenvalues.shape[1:]
    flat = eigenvalues.reshape(len(eigenvalues), -1)
    count = flat.shape[1]
    chunks = -(-count // max(size, 1))
    if chunks <= 1:
        return jax.tree.map(lambda r: r.reshape(r.shape[:-1] + shape), function(flat))
    size = -(-count // chunks)
    padded = jnp.pad(flat, ((0, 0), (0, chunks * size - count)), mode="edge")
    results = jax.lax.map(function, padded.reshape(-1, chunks, size).swapaxes(0, 1))

    def joined(result: Array) -> Array:
        lead = result.shape[1:-1]
        return jnp.moveaxis(result, 0, -2).reshape(*lead, -1)[..., :count].reshape(lead + shape)

    return jax.tree.map(joined, results)
