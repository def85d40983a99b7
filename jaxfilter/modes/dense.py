"""Transfer functions, covariances and stability by a dense solve for each mode.

This serves where `rational.py` does not: for large cells, several coupling operators, and results
that are no ratio of polynomials. Modes are taken in chunks, so that memory is bounded.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from jaxfilter.modes.state_space import Eigenvalues, StateSpace, map_in_chunks
from jaxfilter.numerics.linalg import balancing_scales, matmul, solve
from jaxfilter.numerics.lyapunov import adjoint, is_hurwitz, lyapunov
from jaxfilter.validation.limits import working_entries

_CHUNK_ENTRIES = 2**17  # matrix entries at a time, on a CPU


def chunk_size(system: StateSpace) -> int:
    """Return how many modes to solve at a time."""
    return max(working_entries(_CHUNK_ENTRIES) // system.states**2, 8)


def _modes_first(matrices: Array) -> Array:
    return jnp.moveaxis(matrices, -1, 0)


def _balanced(system: StateSpace, eigenvalues: Eigenvalues) -> StateSpace:
    """Rescale the states so that pivots and norms do not depend on their units."""
    radius = jnp.abs(eigenvalues).reshape(len(eigenvalues), -1).max(axis=1)
    scales = balancing_scales(jax.lax.stop_gradient(system.sizes(radius)))
    a, b, c = system.a * (scales / scales[:, None]), system.b / scales[:, None], system.c * scales
    return dataclasses.replace(system, a=a, b=b, c=c)


def gain(system: StateSpace, eigenvalues: Eigenvalues) -> Inexact[Array, "readout source *mode"]:
    """Return the DC gain D - C A^-1 B."""

    def some(values: Eigenvalues) -> Array:
        a = system.matrices(values)
        b, c, d = (system.at_modes(parts, values) for parts in (system.b, system.c, system.d))
        return d - matmul(c, solve(a, b.astype(a.dtype)))

    return map_in_chunks(some, eigenvalues, chunk_size(system))


def covariance(
    system: StateSpace, eigenvalues: Eigenvalues
) -> Inexact[Array, "readout readout *mode"]:
    """Return C Q C*, where A Q + Q A* + B B* = 0. It is inf in an unstable mode."""
    system = _balanced(system, eigenvalues)

    def some(values: Eigenvalues) -> Array:
        a = _modes_first(system.matrices(values))
        b, c = map(_modes_first, (system.noise(values), system.output_matrix(values)))
        q, decays = lyapunov(a, b @ adjoint(b))
        return jnp.moveaxis(jnp.where(decays[:, None, None], c @ q @ adjoint(c), jnp.inf), 0, -1)

    return map_in_chunks(some, eigenvalues, chunk_size(system))


def cross_covariance(system: StateSpace, eigenvalues: Eigenvalues) -> Inexact[Array, "mode mode"]:
    """Return the first readout's covariance between each two modes that one noise drives."""
    spectra, n = len(eigenvalues), system.states

    def some(pairs: Array) -> Array:
        # Two modes under one source are one system of twice the size.
        a, b, c = (
            [_modes_first(build(half)) for half in (pairs[:spectra], pairs[spectra:])]
            for build in (system.matrices, system.noise, system.output_matrix)
        )
        driven = jnp.concatenate(b, axis=1)
        q, _ = lyapunov(jax.vmap(jax.scipy.linalg.block_diag)(*a), driven @ adjoint(driven))
        return (c[0] @ q[:, :n, n:] @ adjoint(c[1]))[:, 0, 0]

    pairs = jnp.concatenate(jnp.broadcast_arrays(eigenvalues[:, :, None], eigenvalues[:, None, :]))
    return map_in_chunks(some, pairs, chunk_size(system) // 4)


def is_stable(system: StateSpace, eigenvalues: Eigenvalues) -> Bool[Array, "*mode"]:
    """Return whether each mode's A is Hurwitz, by the matrix sign function."""
    system = _balanced(system, eigenvalues)

    def some(values: Eigenvalues) -> Array:
        return is_hurwitz(_modes_first(system.matrices(values)))

    return map_in_chunks(some, eigenvalues, chunk_size(system))


def step_response(
    system: StateSpace, eigenvalues: Eigenvalues, time: Float[Array, ""]
) -> Inexact[Array, "*mode"]:
    """Return the first readout at `time` after the first source steps from 0 to 1."""
    system = _balanced(system, eigenvalues)
    size = jax.lax.stop_gradient(jnp.abs(system.b[..., 0]).max() * time)
    size = jnp.where(size > 0, size, 1)  # of the step, so that B adds nothing to the norm

    def some(values: Eigenvalues) -> Array:
        a, b, c, d = (system.at_modes(m, values) for m in (system.a, system.b, system.c, system.d))
        # The source is one more state, which stays at 1.
        grown = jnp.pad(jnp.concatenate([a, b[:, :1] / size], axis=1), ((0, 1), (0, 0), (0, 0)))
        flow = jax.scipy.linalg.expm(_modes_first(grown) * time, max_squarings=48)
        return d[0, 0] + size * (c[0] * flow[:, :-1, -1].T).sum(axis=0)

    return map_in_chunks(some, eigenvalues, chunk_size(system))
