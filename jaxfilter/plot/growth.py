"""Properties of growing modes that plots need: which oscillate, and the pattern that they form."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxfilter.filtering.filter import Filter, guard_of
from jaxfilter.modes.dynamics import ModeDynamics
from jaxfilter.runtime.tracing import compiled
from jaxfilter.runtime.xla import Work
from jaxfilter.solvers.spectra import Modes
from jaxfilter.tissue.tissue import Tissue

_OPERATIONS = 2e7  # the budget for eigenvalue problems, each of which costs states³
# An eigenvalue counts as complex if its imaginary part exceeds this fraction of its modulus.
# Rounding splits a real double root by less.
_LEAST_IMAGINARY = 0.01
E_FOLDINGS = 5.0  # of the fastest mode, in `growing_pattern`


@compiled(work=Work.LIGHT)
def _matrices(system: ModeDynamics, modes: Modes, chosen: ArrayLike) -> Array:
    """Return the state matrix of each chosen spatial mode."""
    values = modes.eigenvalues()
    return -system.characteristic_matrix(values.reshape(len(values), -1)[:, chosen])


def oscillates(filt: Filter, chosen: np.ndarray) -> np.ndarray:
    """Return whether each chosen mode's leading eigenvalue is complex.

    If there are very many modes, a sample is tested, and the rest copy the nearest in `chosen`.
    """
    if not len(chosen):
        return np.zeros(0, bool)
    guard = guard_of(filt)
    with guard.linear.precision():
        system = guard.channel(needs_stability=False).system
        count = int(np.clip(_OPERATIONS / system.states**3, 16, 1024))  # fixed, to compile once
        tested = np.rint(np.linspace(0, len(chosen) - 1, count)).astype(np.int32)
        modes = guard.linear.solver.modes
        matrices = np.asarray(_matrices(system, modes, chosen[tested].astype(np.int32)))
    roots = np.linalg.eigvals(np.nan_to_num(np.moveaxis(matrices, -1, 0), posinf=0, neginf=0))
    leading = roots[np.arange(count), roots.real.argmax(axis=1)]
    is_complex = np.abs(leading.imag) > _LEAST_IMAGINARY * np.abs(leading)
    return is_complex[np.rint(np.linspace(0, count - 1, len(chosen))).astype(int)]


def modal_tissue(filt: Filter) -> Tissue:
    """Return the tissue whose spatial modes the filter uses.

    It differs from `filt.tissue` for contact signalling on an irregular graph.
    """
    return Tissue(guard_of(filt).linear.solver.modal)


def growing_pattern(filt: Filter, disturbance: Array) -> Array:
    """Return the unstable modes of a disturbance after linear growth, scaled to a maximum of 1.

    Each mode grows at its own rate, until the fastest has grown by exp(`E_FOLDINGS`).
    """
    tissue, rates = modal_tissue(filt), filt.growth_rate()
    factors = jnp.where(rates > 0, jnp.exp(E_FOLDINGS * (rates / rates.max() - 1)), 0)
    field = tissue.from_modes(tissue.to_modes(disturbance) * factors).real
    return field / jnp.abs(field).max()
