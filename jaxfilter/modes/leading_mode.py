"""The leading mode of a real spectrum: the maximum of the dispersion relation over its modes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxfilter.modes import dispersion
from jaxfilter.modes.dynamics import ModeDynamics
from jaxfilter.modes.peak_gain import block_size
from jaxfilter.modes.sorted_eigenvalues import SortedEigenvalues
from jaxfilter.modes.stability import UnstableMode, all_indices, unstable_mode
from jaxfilter.numerics.maximization import RunningMaximum

_MAX_ITERATIONS = 100  # a safeguard: each iteration raises the level or multiplies the slack by 8


def _update(system: ModeDynamics, best: RunningMaximum, values: Array, k2: Array) -> RunningMaximum:
    """Take these modes into the largest growth rate, whose data are its root and eigenvalue."""
    roots = system.rightmost_root(values[None])
    return best.update(roots.real, k2, (roots, values))


class _LevelSetState(NamedTuple):
    """The best mode so far, and a `rival` that may beat it."""

    iterations: Int[Array, ""]
    best: RunningMaximum
    slack: Float[Array, ""]  # by which a mode must beat the best
    rival: UnstableMode


def _by_level_sets(
    system: ModeDynamics, levels: SortedEigenvalues, first: RunningMaximum
) -> RunningMaximum:
    """Find the largest growth rate without solving every mode, by the level-set method.

    Shifted by the best rate so far, the system is unstable just where a mode does better. So solve
    one mode, look for a better one with the stability test, and repeat. This is Boyd and
    Balakrishnan's method for the H-infinity norm. The matrix is shifted before it is expanded,
    which resolves clustered roots.
    """
    eps = jnp.finfo(system.a.dtype).eps
    # A growth rate of exactly 0 has no relative slack, so there is an absolute one too.
    least_slack = eps**2 * system.decay_scale + jnp.finfo(eps.dtype).tiny
    # The shift does not reach the uniform mode of held totals, which is solved first.
    skipped = [jnp.zeros_like(levels.high)] * bool(system.conserved)

    def improve(state: _LevelSetState) -> _LevelSetState:
        rival = state.rival
        best = _update(system, state.best, rival.eigenvalue[None], rival.k2[None])
        slack = jnp.maximum(8 * eps * jnp.abs(best.value), least_slack)
        # A rival that is no better was only rounding, which the slack must come to exceed.
        slack = jnp.where(best.value > state.best.value + state.slack, slack, 8 * state.slack)
        shifted = system.shifted(best.value + slack)
        rival = unstable_mode(shifted, levels, rival.between, [best.data[1], *skipped])
        return _LevelSetState(state.iterations + 1, best, slack, rival)

    def unfinished(state: _LevelSetState) -> Bool[Array, ""]:
        is_valid = (state.iterations == 0) | jnp.isfinite(state.best.value)
        return state.rival.exists & is_valid & (state.iterations < _MAX_ITERATIONS)

    longest = levels.at(all_indices(levels)[1])
    rival = UnstableMode(jnp.array(True), longest.values, longest.k2, all_indices(levels))
    state = _LevelSetState(jnp.int32(0), first, least_slack, rival)
    return jax.lax.while_loop(unfinished, improve, state).best


def fastest_mode(
    system: ModeDynamics, levels: SortedEigenvalues
) -> tuple[Complex[Array, ""], Array, Array]:
    """Return the rightmost root over all modes, with its eigenvalue and squared wavenumber."""
    fixed, zero = jax.lax.stop_gradient(system), jnp.zeros((), system.a.dtype)
    best = RunningMaximum(zero - jnp.inf, zero, ((zero + jnp.nan) * 1j, levels.high))
    if system.is_rational:
        best = _by_level_sets(fixed, levels, best)
    else:
        best = levels.fold(lambda b, some: _update(fixed, b, *some[:2]), best, block_size(system))
    root, eigenvalue = best.data
    root = dispersion.with_derivative(system, eigenvalue[None, None], root[None])[0]
    return root, eigenvalue, best.k2
