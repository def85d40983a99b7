"""Noise from cell to cell, when each cell has its own independent sources."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter.kernels import general
from jaxfilter.kernels.lyapunov import adjoint, lyapunov
from jaxfilter.kernels.system import System, at_modes, in_chunks
from jaxfilter.tissue.base import Basis
from jaxfilter.tissue.binding import Spectrum
from jaxfilter.tracing import compiled


@compiled()
def cell_variance(variances: Array, basis: Basis) -> Float[Array, "*cell"]:
    """For orthogonal modes, which are independent."""
    return basis.squares(variances)


@compiled()
def covariance_with(variances: Array, basis: Basis, impulse: Array) -> Float[Array, "*cell"]:
    """For orthogonal modes: of each cell with the one where `impulse` is 1."""
    return basis.scale(variances, impulse)


@compiled()
def cell_covariance(
    system: System, spectrum: Spectrum, modes: Array, inverse: Array
) -> Float[Array, "cell cell"]:
    """For modes that are not orthogonal, so that every pair of them shares some noise."""
    values = spectrum.eigenvalues()
    spectra = len(values)
    pairs = jnp.concatenate(jnp.broadcast_arrays(values[:, :, None], values[:, None, :]))

    def cross(both: Array) -> Array:
        # Two modes under one source are one system of twice the size.
        halves = (both[:spectra], both[spectra:])
        a, b, c = (
            [jnp.moveaxis(build(half), -1, 0) for half in halves]
            for build in (
                system.matrices,
                lambda half: at_modes(system.b, half),
                lambda half: at_modes(system.c, half),
            )
        )
        driven = jnp.concatenate(b, axis=1)
        q, _ = lyapunov(jax.vmap(jax.scipy.linalg.block_diag)(*a), driven @ adjoint(driven))
        return (c[0] @ q[:, : system.states, system.states :] @ adjoint(c[1]))[:, 0, 0]

    between_modes = in_chunks(cross, pairs, general.chunk_size(system) // 4) * (
        inverse @ adjoint(inverse)
    )
    return (modes @ between_modes @ adjoint(modes)).real
