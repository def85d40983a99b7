"""Per-mode results, each on the reduced path where it applies and the general one otherwise."""

import dataclasses

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Inexact

from jaxfilter.modes import dense, rational
from jaxfilter.modes.schur_complement import schur_complement
from jaxfilter.modes.state_space import Eigenvalues, StateSpace


def _has_real_polynomials(system: StateSpace, eigenvalues: Eigenvalues) -> bool:
    return system.is_rational and not jnp.iscomplexobj(eigenvalues)


def gain(
    system: StateSpace, eigenvalues: Eigenvalues, radius: Array
) -> Inexact[Array, "source *mode"]:
    """The steady gain to the first readout. `radius` is the size of the largest eigenvalue."""
    if system.is_rational:
        return rational.gain(system, rational.scaling(system, radius), eigenvalues[0])
    return dense.gain(schur_complement(system), eigenvalues)[0]


def gain_curve(system: StateSpace, radius: Array) -> Partial:
    """The first source's gain as a function of one spectrum's eigenvalues, for many calls.

    It is a pytree, so `stop_gradient` holds it still.
    """
    if system.is_rational:
        return rational.gain_curve(system, rational.scaling(system, radius))
    return Partial(
        lambda system, values: dense.gain(system, values[None])[0, 0], schur_complement(system)
    )


def variance(system: StateSpace, eigenvalues: Eigenvalues, radius: Array) -> Float[Array, "*mode"]:
    """The first readout's variance under unit white noise: inf if unstable or fed directly."""
    if _has_real_polynomials(system, eigenvalues):
        result = rational.variance(system, rational.scaling(system, radius), eigenvalues[0])
    else:
        result = dense.covariance(system, eigenvalues)[0, 0].real
    is_constant = system.coupled is not None and not system.coupled.ends
    for direct in system.d[0, 0] if is_constant else system.at_modes(system.d[:, 0], eigenvalues):
        result = jnp.where(direct != 0, jnp.inf, result)
    return result


def stable(system: StateSpace, eigenvalues: Eigenvalues, radius: Array) -> Bool[Array, "*mode"]:
    system = jax.lax.stop_gradient(system)
    if _has_real_polynomials(system, eigenvalues):
        unit = rational.scaling(system, radius)
        return rational.is_hurwitz(rational.characteristic(system, unit), unit, eigenvalues[0])
    return dense.is_stable(system, eigenvalues)


def at_frequency(system: StateSpace, frequency: Float[Array, ""]) -> StateSpace:
    """The system whose steady gain is this one's gain at an angular frequency."""
    dtype = jnp.result_type(system.a.dtype, 1j)
    system = jax.tree.map(lambda parts: parts.astype(dtype), system)
    return system.shifted(1j * frequency)


def with_coloured_sources(system: StateSpace, time: Float[Array, ""]) -> StateSpace:
    """Each source u behind a low-pass filter, time * du/dt = -u + white noise."""
    count = system.b.shape[-1]
    own = jnp.zeros((len(system.a), count, count), system.a.dtype).at[0].set(jnp.eye(count) / time)
    # The new states come first, as held totals must stay last.
    return dataclasses.replace(
        system,
        a=jnp.block([[-own, jnp.zeros_like(system.b).swapaxes(1, 2)], [system.b, system.a]]),
        b=jnp.concatenate([own, jnp.zeros_like(system.b)], axis=1),
        c=jnp.concatenate([system.d, system.c], axis=2),
        d=jnp.zeros_like(system.d),
        receiving=(),
        coupled=None,
        sparsity=None,
    )
