"""The mode of a real spectrum that grows fastest."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxfilter.modes import dispersion
from jaxfilter.modes.peak_gain import block_size
from jaxfilter.modes.sorted_eigenvalues import Levels
from jaxfilter.modes.stability import UnstableMode, all_indices, unstable_mode
from jaxfilter.modes.state_space import StateSpace

_MAX_ITERATIONS = 100


class _Fastest(NamedTuple):
    rate: Float[Array, ""]
    root: Complex[Array, ""]
    eigenvalue: Float[Array, ""]
    k2: Float[Array, ""]


def _faster(system: StateSpace, best: _Fastest, values: Array, k2: Array) -> _Fastest:
    """The fastest of `best` and these modes. Among equals, it is the longest wave."""
    roots = dispersion.rightmost_roots(system, values[None])
    index = jnp.where(roots.real == roots.real.max(), k2, jnp.inf).argmin()
    found = _Fastest(roots[index].real, roots[index], values[index], k2[index])
    better = (found.rate > best.rate) | ((found.rate == best.rate) & (found.k2 < best.k2))
    return jax.tree.map(functools.partial(jnp.where, better), found, best)


class _LevelSetState(NamedTuple):
    turns: Int[Array, ""]
    best: _Fastest
    slack: Float[Array, ""]  # by which a mode must beat the best
    rival: UnstableMode


def _by_level_sets(system: StateSpace, levels: Levels, first: _Fastest) -> _Fastest:
    """Shifted by the best rate so far, the system is unstable just where a mode does better.

    So solve one mode, look for a better one, and repeat: Boyd and Balakrishnan's method for the
    H-infinity norm. The matrix is shifted before it is expanded, which resolves crowded roots.
    """
    eps = jnp.finfo(system.a.dtype).eps
    least_slack = eps**2 * jnp.abs(jnp.diagonal(system.a[0])).max() + jnp.finfo(eps.dtype).tiny
    # The shift does not reach the uniform mode of held totals, which is solved first.
    skipped = [jnp.zeros_like(levels.high)] * bool(system.conserved)

    def improve(state: _LevelSetState) -> _LevelSetState:
        rival = state.rival
        best = _faster(system, state.best, rival.eigenvalue[None], rival.k2[None])
        slack = jnp.maximum(8 * eps * jnp.abs(best.rate), least_slack)
        # A rival that is no better was only rounding, which the slack must come to exceed.
        slack = jnp.where(best.rate > state.best.rate + state.slack, slack, 8 * state.slack)
        shifted = system.shifted(best.rate + slack)
        rival = unstable_mode(shifted, levels, rival.between, [best.eigenvalue, *skipped])
        return _LevelSetState(state.turns + 1, best, slack, rival)

    def unfinished(state: _LevelSetState) -> Bool[Array, ""]:
        is_valid = (state.turns == 0) | jnp.isfinite(state.best.rate)
        return state.rival.exists & is_valid & (state.turns < _MAX_ITERATIONS)

    longest = levels.at(all_indices(levels)[1])
    rival = UnstableMode(jnp.array(True), longest.values, longest.k2, all_indices(levels))
    state = _LevelSetState(jnp.int32(0), first, least_slack, rival)
    return jax.lax.while_loop(unfinished, improve, state).best


def fastest_mode(system: StateSpace, levels: Levels) -> tuple[Complex[Array, ""], Array, Array]:
    """The rightmost root over all modes, with its mode's eigenvalue and squared wavenumber."""
    fixed, zero = jax.lax.stop_gradient(system), jnp.zeros((), system.a.dtype)
    best = _Fastest(zero - jnp.inf, (zero + jnp.nan) * 1j, levels.high, zero)
    if system.is_rational:
        best = _by_level_sets(fixed, levels, best)
    else:
        best = levels.fold(lambda b, some: _faster(fixed, b, *some[:2]), best, block_size(system))
    root = dispersion.with_derivative(system, best.eigenvalue[None, None], best.root[None])[0]
    return root, best.eigenvalue, best.k2
