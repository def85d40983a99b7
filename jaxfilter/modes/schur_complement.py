"""The Schur complement of a large cell, onto the equations that receive signals.

The other equations are the same in every mode, so Gaussian elimination can take them first, and
only once. The smaller system that is left has the same DC gain in every mode.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxfilter.modes.state_space import StateSpace


def schur_complement(system: StateSpace) -> StateSpace:
    """Return a system with the same DC gains and fewer states. Its dynamics are not the same."""
    if not system.receiving or len(system.receiving) == system.states:
        return system
    rows = np.array(system.receiving)
    others = np.setdiff1d(np.arange(system.states), rows)
    # Held totals stay among the unknowns, and last.
    free = system.states - system.conserved
    pivots = jax.lax.linalg.lu(jax.lax.stop_gradient(system.a[0, others, :free].T))[2]
    order = jnp.concatenate([pivots, jnp.arange(free, system.states, dtype=pivots.dtype)])
    whole = jnp.block([[system.a[..., order], system.b], [system.c[..., order], system.d]])

    count, size = len(others), len(rows)
    constant = whole[0, others]
    varying = whole[:, np.r_[rows, system.states : whole.shape[1]]]
    eliminated = jnp.linalg.solve(constant[:, :count], constant[:, count:])
    left = varying[..., count:] - varying[..., :count] @ eliminated
    above, below = left[:, :size], left[:, size:]
    a, b, c, d = above[..., :size], above[..., size:], below[..., :size], below[..., size:]
    return StateSpace(a, b, c, d, system.rank, system.conserved, nested=system.nested)
