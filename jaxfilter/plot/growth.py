"""Beyond the growth rates: which modes oscillate, and the shape of those that grow."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxfilter.filtering.filter import Filter, refusals_of
from jaxfilter.modes.state_space import System
from jaxfilter.runtime.tracing import compiled
from jaxfilter.runtime.xla import Work
from jaxfilter.solvers.spectra import Modes
from jaxfilter.tissue.tissue import Tissue

_OPERATIONS = 2e7  # the budget, in cubes of the number of states
_LEAST_TURN = 0.01  # of an eigenvalue's size; rounding splits a double root by less
E_FOLDINGS = 5.0  # of the fastest mode, in `growing_pattern`


@compiled(work=Work.LIGHT)
def _matrices(system: System, modes: Modes, chosen: ArrayLike) -> Array:
    values = modes.eigenvalues()
    return system.matrices(values.reshape(len(values), -1)[:, chosen])


def oscillates(filt: Filter, chosen: np.ndarray) -> np.ndarray:
    """Whether each chosen mode's leading eigenvalue is complex.

    Of very many modes some are tested, and the rest follow the nearest in `chosen`.
    """
    if not len(chosen):
        return np.zeros(0, bool)
    refusals = refusals_of(filt)
    with refusals.linear.precision():
        system = refusals.path(needs_stability=False).system
        count = int(np.clip(_OPERATIONS / system.states**3, 16, 1024))  # fixed, to compile once
        tested = np.rint(np.linspace(0, len(chosen) - 1, count)).astype(np.int32)
        modes = refusals.linear.setting.solver.modes
        matrices = np.asarray(_matrices(system, modes, chosen[tested].astype(np.int32)))
    roots = np.linalg.eigvals(np.nan_to_num(np.moveaxis(matrices, -1, 0), posinf=0, neginf=0))
    leading = roots[np.arange(count), roots.real.argmax(axis=1)]
    turns = np.abs(leading.imag) > _LEAST_TURN * np.abs(leading)
    return turns[np.rint(np.linspace(0, count - 1, len(chosen))).astype(int)]


def modal_tissue(filt: Filter) -> Tissue:
    """The tissue whose modes are the filter's. It differs for contact on an irregular graph."""
    return Tissue(refusals_of(filt).linear.setting.solver.modal)


def growing_pattern(filt: Filter, disturbance: Array) -> Array:
    """The part of a disturbance that grows, a while later, scaled to a largest size of 1."""
    tissue, rates = modal_tissue(filt), filt.growth_rate()
    factors = jnp.where(rates > 0, jnp.exp(E_FOLDINGS * (rates / rates.max() - 1)), 0)
    field = tissue.from_modes(tissue.to_modes(disturbance) * factors).real
    return field / jnp.abs(field).max()
