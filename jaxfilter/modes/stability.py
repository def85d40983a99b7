"""Whether every mode of a real spectrum is stable, testing as few modes as will tell.

The test of one mode is the Routh-Hurwitz criterion. This file chooses the modes to test: those
beside the turning points of the Hurwitz determinant, or else all that a cheap proof does not clear.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.modes import peak_gain, rational
from jaxfilter.modes.dynamics import ModeDynamics
from jaxfilter.modes.peak_gain import FEW_LEVELS
from jaxfilter.modes.sorted_eigenvalues import (
    EigenvalueBlock,
    FlaggedBlock,
    IntervalTest,
    SortedEigenvalues,
)
from jaxfilter.numerics.determinants import determinant
from jaxfilter.numerics.lyapunov import lyapunov
from jaxfilter.numerics.polynomials import Polynomial, derivative
from jaxfilter.runtime.xla import computed_once

_SEGMENTS = 8  # of the spectrum that are walked at once, which fills a batch of Lyapunov solves


def _hurwitz_degree(system: ModeDynamics) -> int:
    """Return the degree of the last Hurwitz determinant in the eigenvalue."""
    order = len(system.a) - 1
    return sum(min(k * order, system.rank) for k in range(1, system.states))


def _can_search_stability(system: ModeDynamics) -> bool:
    # Beyond these sizes, rounding in the Hurwitz determinant could hide a turning point.
    states, degree = (6, 15) if system.a.dtype == jnp.float64 else (4, 6)
    return system.is_rational and system.states <= states and _hurwitz_degree(system) <= degree


class UnstableMode(NamedTuple):
    """The result of a search for unstable modes."""

    exists: Bool[Array, ""]
    eigenvalue: Float[Array, ""]  # of one of them
    k2: Float[Array, ""]
    between: tuple[Int[Array, ""], Int[Array, ""]]  # the places of all


Test = Callable[[Float[Array, " level"]], Bool[Array, " level"]]


def _turning_points(
    system: ModeDynamics,
    table: rational.Expansion,
    unit: rational.Scaling,
    levels: SortedEigenvalues,
) -> list[Array]:
    """Return eigenvalues such that, if any mode is unstable, a mode beside one of them is.

    A root crosses the imaginary axis only where the determinant or the last Hurwitz minor is zero,
    so the candidates are the turning points of those two polynomials.
    """
    n, rows = system.states, [coefficient.powers for coefficient in table]
    boundaries: list[Polynomial] = [rows[0]]
    if n > 1:

        def entry(power: int, j: int) -> Array | None:
            return rows[power][j] if 0 <= power <= n and j < len(rows[power]) else None

        terms = {
            (0, j): [[entry(n - 1 - 2 * k + i, j) for k in range(n - 1)] for i in range(n - 1)]
            for j in range(len(rows[0]))
        }
        hurwitz = determinant(terms, (0, _hurwitz_degree(system)))
        boundaries.append([hurwitz[powers] for powers in sorted(hurwitz)])
    return peak_gain.roots_in_spectrum(
        [derivative(p) for p in boundaries], unit, levels
    ) + peak_gain.conserved_endpoint(system, levels)


def _unstable_by_scan(
    system: ModeDynamics,
    screen: IntervalTest,
    is_wanted: Test,
    levels: SortedEigenvalues,
    between: tuple[Array, Array],
) -> UnstableMode:
    """Test every mode `between` two indices.

    The unstable mode that is returned lies where the growth rate is likeliest to peak: at an end of
    the spectrum, or amid the first run of unstable modes.
    """
    none = jnp.int32(jnp.iinfo(jnp.int32).max)

    def visit(seen: tuple[Array, ...], some: FlaggedBlock) -> tuple[Array, ...]:
        (first, past_run, last), places = seen, some.places
        unstable = some.flags & is_wanted(some.values)
        first = jnp.minimum(first, jnp.where(unstable, places, none).min())
        is_past = ~unstable & (places > first)
        past_run = jnp.minimum(past_run, jnp.where(is_past, places, none).min())
        was_spared = (last >= 0) & (last + 1 < places[0])
        past_run = jnp.where(was_spared, jnp.minimum(past_run, last + 1), past_run)
        return first, past_run, jnp.maximum(last, jnp.where(unstable, places, -1).max())

    unseen: tuple[Array, ...] = none, none, jnp.int32(-1)
    block = peak_gain.block_size(system)
    first, past_run, last = levels.fold_flagged(screen, visit, unseen, block, between)
    place = first + ((jnp.minimum(past_run - 1, last) - first) >> 1)
    if system.conserved:
        place = jnp.where(last == levels.size - 2, last, place)
    mode = levels.at(jnp.where(first == 0, first, place).clip(0, levels.size - 1))
    return UnstableMode(last >= 0, mode.values, mode.k2, (first, last))


def unstable_mode(
    system: ModeDynamics,
    levels: SortedEigenvalues,
    between: tuple[Array, Array],
    skipped: Sequence[Array] = (),
) -> UnstableMode:
    """Find an unstable mode `between` two indices, leaving out the eigenvalues `skipped`."""
    unit = rational.scaling(system, peak_gain.spectral_radius(levels))
    table = jax.tree.map(computed_once, rational.characteristic(system, unit))

    def is_unstable(values: Array) -> Array:
        return ~rational.is_hurwitz(table, unit, values)

    def is_wanted(values: Array) -> Array:
        flags = (values != value for value in skipped)
        return functools.reduce(jnp.logical_and, flags, jnp.ones(values.shape, bool))

    def searched() -> UnstableMode:
        values, k2 = levels.around(_turning_points(system, table, unit, levels))
        index = (unstable := is_unstable(values) & is_wanted(values)).argmax()
        return UnstableMode(unstable.any(), values[index], k2[index], between)

    def visited() -> UnstableMode:
        clears = functools.partial(rational.is_hurwitz_between, table, unit)
        screen = IntervalTest(is_unstable, clears)
        return _unstable_by_scan(system, screen, is_wanted, levels, between)

    if _can_search_stability(system) and _hurwitz_degree(system) <= 3:
        return searched()
    if levels.few or not _can_search_stability(system):
        return visited()
    # These turning points take bisection, which costs as much as a visit to many modes.
    if levels.is_sum:
        return searched()
    return jax.lax.cond(levels.size <= FEW_LEVELS, visited, searched)


def all_indices(levels: SortedEigenvalues) -> tuple[Array, Array]:
    return jnp.int32(0), jnp.int32(levels.size - 1)


def _stable_by_lyapunov(system: ModeDynamics, levels: SortedEigenvalues) -> Bool[Array, ""]:
    """Test a large cell, using each mode's Lyapunov function to prove its neighbours stable too.

    If A Q + Q A' = -I, then A - d K is stable for as long as -I - d (K Q + Q K') stays negative.
    The walk down the spectrum so skips most modes, each of which would cost a dense solve.
    """
    eps, k = jnp.finfo(system.a.dtype).eps, system.a[1]
    identity = jnp.broadcast_to(jnp.eye(system.states), (_SEGMENTS, *k.shape))
    cuts = levels.high + (levels.low - levels.high) * jnp.linspace(0, 1, _SEGMENTS + 1)[1:-1] ** 2
    ends = jnp.append(cuts, levels.low)

    def step(loop: tuple[Array, Array]) -> tuple[Array, Array]:
        walking = loop[0] >= ends
        here = jnp.where(walking, loop[0], levels.high)
        q, decays = lyapunov(jnp.moveaxis(system.matrices(here[None]), -1, 0), identity)
        change = -(k @ q + q @ k.T)
        # Gershgorin's bound on its largest eigenvalue.
        worst = jnp.where(identity > 0, change, jnp.abs(change)).sum(axis=2).max(axis=1)
        proven = jnp.where(worst > 0, 0.8 / worst, jnp.inf)  # a margin for rounding in Q
        proven = jnp.where((here == 0) & (system.conserved > 0), 0, proven)
        # Always move by a few roundings, so that the walk cannot stall.
        beyond = levels.below(here - jnp.maximum(proven, 4 * eps * jnp.abs(here)))
        return jnp.where(walking, beyond, -jnp.inf), decays.all()

    start = (jnp.append(levels.high, levels.below(cuts)), jnp.array(True))
    return jax.lax.while_loop(lambda loop: loop[1] & (loop[0] >= ends).any(), step, start)[1]


def all_stable(
    system: ModeDynamics, levels: SortedEigenvalues, rate: Array | None = None
) -> Bool[Array, ""]:
    """Return whether every mode decays.

    If the largest growth `rate` is known already, its sign decides, unless it is within its own
    error of zero.
    """
    system = jax.lax.stop_gradient(system)
    if rate is not None:
        noise = jnp.finfo(rate.dtype).eps ** 0.4 * system.decay_scale
        is_clear = (jnp.abs(rate) > noise) & (noise > 0)
        return jax.lax.cond(is_clear, lambda: rate < 0, lambda: all_stable(system, levels))
    if system.is_rational:
        return ~unstable_mode(system, levels, all_indices(levels)).exists
    if not system.nested:
        return _stable_by_lyapunov(system, levels)

    def visit(stable: Array, some: EigenvalueBlock) -> Array:
        return stable & system.is_stable(some.values[None], peak_gain.spectral_radius(levels)).all()

    return levels.fold(visit, jnp.array(True), peak_gain.block_size(system))
