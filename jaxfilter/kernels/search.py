"""The few modes that decide a scalar result, so that the rest need no visit.

A polynomial is monotone between its turning points. So a test that holds at the modes on both
sides of each turning point, and at the two ends of the spectrum, holds at every mode.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxfilter.kernels import general, growth, modal, reduced
from jaxfilter.kernels.bands import HALF_POWER, longest_among_largest
from jaxfilter.kernels.levels import Flagged, Levels, Screen, Visited
from jaxfilter.kernels.lyapunov import lyapunov
from jaxfilter.kernels.minors import determinant
from jaxfilter.kernels.polynomials import Polynomial, derivative, real_roots
from jaxfilter.kernels.system import System
from jaxfilter.xla import computed_once

Samples = tuple[Float[Array, " level"], Float[Array, " level"]]  # eigenvalues, wavenumbers squared

_MARCHES = 8
_FEW_LEVELS = 2**12
_MOST_TURNS = 100
_SEARCHED_RANK = 4  # with more signals, the gain's turning points cost more than visiting modes


def _reach(levels: Levels) -> Array:
    return jnp.maximum(jnp.abs(levels.low), jnp.abs(levels.high))


def block_size(system: System) -> int:
    """For a visit to every level: smaller where each costs more."""
    return 128 if system.reducible else 16


def for_lanes(levels: Levels, states: int) -> Levels:
    """For a SIMD kernel. A cell whose search is in closed form has one kernel for every size."""
    few = states > 3 and int(levels.size) <= _FEW_LEVELS
    return dataclasses.replace(levels, one_by_one=True, few=few)


def _hurwitz_degree(system: System) -> int:
    order = len(system.a) - 1
    return sum(min(k * order, system.rank) for k in range(1, system.states))


def _can_search_stability(system: System) -> bool:
    # Beyond these sizes, rounding in the Hurwitz determinant could hide a turning point.
    states, degree = (6, 15) if system.a.dtype == jnp.float64 else (4, 6)
    return system.reducible and system.states <= states and _hurwitz_degree(system) <= degree


def _roots(polynomials: list[Polynomial], unit: reduced.Units, levels: Levels) -> list[Array]:
    low, high = levels.low / unit.eigenvalue, levels.high / unit.eigenvalue
    return [root * unit.eigenvalue for p in polynomials for root in real_roots(p, low, high)]


class _Unstable(NamedTuple):
    """What a look for unstable modes has found."""

    exists: Bool[Array, ""]
    eigenvalue: Float[Array, ""]  # of one of them
    k2: Float[Array, ""]
    between: tuple[Int[Array, ""], Int[Array, ""]]  # the places of all


Test = Callable[[Float[Array, " level"]], Bool[Array, " level"]]


def _turning_points(
    system: System, table: reduced.Table, unit: reduced.Units, levels: Levels
) -> list[Array]:
    """Beside which one mode is unstable, if any is.

    A root crosses the axis only where the determinant or the last Hurwitz minor is zero.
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
    return _roots([derivative(p) for p in boundaries], unit, levels) + _end_of_waves(system, levels)


def _end_of_waves(system: System, levels: Levels) -> list[Array]:
    """Where totals are held the uniform mode stands apart, so the one next to it is an end too."""
    return [levels.high] * bool(system.held)


def _unstable_by_visits(
    system: System,
    screen: Screen,
    is_wanted: Test,
    levels: Levels,
    between: tuple[Array, Array],
) -> _Unstable:
    """The mode given is where a peak is likeliest: at an end, or amid the first unstable run."""
    none = jnp.int32(jnp.iinfo(jnp.int32).max)

    def visit(seen: tuple[Array, ...], some: Flagged) -> tuple[Array, ...]:
        (first, past_run, last), places = seen, some.places
        unstable = some.flags & is_wanted(some.values)
        first = jnp.minimum(first, jnp.where(unstable, places, none).min())
        past_run = jnp.minimum(
            past_run, jnp.where(~unstable & (places > first), places, none).min()
        )
        was_spared = (last >= 0) & (last + 1 < places[0])
        past_run = jnp.where(was_spared, jnp.minimum(past_run, last + 1), past_run)
        return first, past_run, jnp.maximum(last, jnp.where(unstable, places, -1).max())

    unseen: tuple[Array, ...] = none, none, jnp.int32(-1)
    block = block_size(system)
    first, past_run, last = levels.fold_flagged(screen, visit, unseen, block, between)
    place = first + ((jnp.minimum(past_run - 1, last) - first) >> 1)
    if system.held:
        place = jnp.where(last == levels.size - 2, last, place)
    mode = levels.at(jnp.where(first == 0, first, place).clip(0, levels.size - 1))
    return _Unstable(last >= 0, mode.values, mode.k2, (first, last))


def _unstable_mode(
    system: System, levels: Levels, between: tuple[Array, Array], skipped: Sequence[Array] = ()
) -> _Unstable:
    """By Routh's test, among the modes at the places `between`, but for the eigenvalues `skipped`."""
    unit = reduced.units(system, _reach(levels))
    table = jax.tree.map(computed_once, reduced.characteristic(system, unit))

    def is_unstable(values: Array) -> Array:
        return ~reduced.stable(table, unit, values)

    def is_wanted(values: Array) -> Array:
        flags = (values != value for value in skipped)
        return functools.reduce(jnp.logical_and, flags, jnp.ones(values.shape, bool))

    def searched() -> _Unstable:
        values, k2 = levels.around(_turning_points(system, table, unit, levels))
        index = (unstable := is_unstable(values) & is_wanted(values)).argmax()
        return _Unstable(unstable.any(), values[index], k2[index], between)

    def visited() -> _Unstable:
        screen = Screen(is_unstable, functools.partial(reduced.stable_between, table, unit))
        return _unstable_by_visits(system, screen, is_wanted, levels, between)

    if _can_search_stability(system) and _hurwitz_degree(system) <= 3:
        return searched()
    if levels.few or not _can_search_stability(system):
        return visited()
    # These turning points take bisection, which costs as much as a visit to many modes.
    return (
        searched() if levels.is_sum else jax.lax.cond(levels.size <= _FEW_LEVELS, visited, searched)
    )


def _all_places(levels: Levels) -> tuple[Array, Array]:
    return jnp.int32(0), jnp.int32(levels.size - 1)


def _stable_by_marching(system: System, levels: Levels) -> Bool[Array, ""]:
    """Walk down the spectrum in several places at once, skipping the modes that are proven stable.

    If A Q + Q A' = -I, then A - d K is stable for as long as -I - d (K Q + Q K') stays negative.
    """
    eps, k = jnp.finfo(system.a.dtype).eps, system.a[1]
    identity = jnp.broadcast_to(jnp.eye(system.states), (_MARCHES, *k.shape))
    cuts = levels.high + (levels.low - levels.high) * jnp.linspace(0, 1, _MARCHES + 1)[1:-1] ** 2
    ends = jnp.append(cuts, levels.low)

    def step(loop: tuple[Array, Array]) -> tuple[Array, Array]:
        walking = loop[0] >= ends
        here = jnp.where(walking, loop[0], levels.high)
        q, decays = lyapunov(jnp.moveaxis(system.matrices(here[None]), -1, 0), identity)
        change = -(k @ q + q @ k.T)
        # Gershgorin's bound on its largest eigenvalue.
        worst = jnp.where(identity > 0, change, jnp.abs(change)).sum(axis=2).max(axis=1)
        proven = jnp.where(worst > 0, 0.8 / worst, jnp.inf)
        proven = jnp.where((here == 0) & (system.held > 0), 0, proven)
        beyond = levels.below(here - jnp.maximum(proven, 4 * eps * jnp.abs(here)))
        return jnp.where(walking, beyond, -jnp.inf), decays.all()

    start = (jnp.append(levels.high, levels.below(cuts)), jnp.array(True))
    return jax.lax.while_loop(lambda loop: loop[1] & (loop[0] >= ends).any(), step, start)[1]


def all_stable(system: System, levels: Levels, rate: Array | None = None) -> Bool[Array, ""]:
    """The largest growth `rate`, if it is known, decides unless it is near zero."""
    system = jax.lax.stop_gradient(system)
    if rate is not None:
        noise = jnp.finfo(rate.dtype).eps ** 0.4 * jnp.abs(jnp.diagonal(system.a[0])).max()
        is_plain = (jnp.abs(rate) > noise) & (noise > 0)
        return jax.lax.cond(is_plain, lambda: rate < 0, lambda: all_stable(system, levels))
    if system.reducible:
        return ~_unstable_mode(system, levels, _all_places(levels)).exists
    if not system.nested:
        return _stable_by_marching(system, levels)

    def visit(stable: Array, some: Visited) -> Array:
        return stable & general.stable(system, some.values[None]).all()

    return levels.fold(visit, jnp.array(True), block_size(system))


class _Fastest(NamedTuple):
    rate: Float[Array, ""]
    root: Complex[Array, ""]
    eigenvalue: Float[Array, ""]
    k2: Float[Array, ""]


def _faster(system: System, best: _Fastest, values: Array, k2: Array) -> _Fastest:
    """The fastest of `best` and these modes. Among equals, it is the longest wave."""
    roots = growth.rightmost(system, values[None])
    index = jnp.where(roots.real == roots.real.max(), k2, jnp.inf).argmin()
    found = _Fastest(roots[index].real, roots[index], values[index], k2[index])
    better = (found.rate > best.rate) | ((found.rate == best.rate) & (found.k2 < best.k2))
    return jax.tree.map(functools.partial(jnp.where, better), found, best)


class _LevelSet(NamedTuple):
    turns: Int[Array, ""]
    best: _Fastest
    slack: Float[Array, ""]  # by which a mode must beat the best
    rival: _Unstable


def _by_level_sets(system: System, levels: Levels, first: _Fastest) -> _Fastest:
    """Shifted by the best rate so far, the system is unstable just where a mode does better.

    So solve one mode, look for a better one, and repeat: Boyd and Balakrishnan's method for the
    H-infinity norm. The matrix is shifted before it is expanded, which resolves crowded roots.
    """
    eps = jnp.finfo(system.a.dtype).eps
    least_slack = eps**2 * jnp.abs(jnp.diagonal(system.a[0])).max() + jnp.finfo(eps.dtype).tiny
    # The shift does not reach the uniform mode of held totals, which is solved first.
    skipped = [jnp.zeros_like(levels.high)] * bool(system.held)

    def improve(state: _LevelSet) -> _LevelSet:
        rival = state.rival
        best = _faster(system, state.best, rival.eigenvalue[None], rival.k2[None])
        slack = jnp.maximum(8 * eps * jnp.abs(best.rate), least_slack)
        # A rival that is no better was only rounding, which the slack must come to exceed.
        slack = jnp.where(best.rate > state.best.rate + state.slack, slack, 8 * state.slack)
        shifted = system.shifted(best.rate + slack)
        rival = _unstable_mode(shifted, levels, rival.between, [best.eigenvalue, *skipped])
        return _LevelSet(state.turns + 1, best, slack, rival)

    def unfinished(state: _LevelSet) -> Bool[Array, ""]:
        is_valid = (state.turns == 0) | jnp.isfinite(state.best.rate)
        return state.rival.exists & is_valid & (state.turns < _MOST_TURNS)

    longest = levels.at(_all_places(levels)[1])
    rival = _Unstable(jnp.array(True), longest.values, longest.k2, _all_places(levels))
    state = _LevelSet(jnp.int32(0), first, least_slack, rival)
    return jax.lax.while_loop(unfinished, improve, state).best


def fastest(system: System, levels: Levels) -> tuple[Complex[Array, ""], Array, Array]:
    """The rightmost root over all modes, with its mode's eigenvalue and squared wavenumber."""
    fixed, zero = jax.lax.stop_gradient(system), jnp.zeros((), system.a.dtype)
    best = _Fastest(zero - jnp.inf, (zero + jnp.nan) * 1j, levels.high, zero)
    if system.reducible:
        best = _by_level_sets(fixed, levels, best)
    else:
        best = levels.fold(lambda b, some: _faster(fixed, b, *some[:2]), best, block_size(system))
    root = growth.with_derivative(system, best.eigenvalue[None, None], best.root[None])[0]
    return root, best.eigenvalue, best.k2


class _Marks(NamedTuple):
    """What a visit to every mode keeps."""

    size: Float[Array, ""]  # of the largest gain
    peak: Float[Array, ""]  # its eigenvalue
    k2: Float[Array, ""]
    ends: Float[Array, "2 2"]  # among modes that pass, and others: -lowest and highest eigenvalue


def _visited_samples(system: System, levels: Levels, with_edges: bool) -> Samples:
    """The peak's mode; and from a second visit, the outermost that pass and that do not."""
    gain, eps = modal.gain_curve(system, _reach(levels)), jnp.finfo(system.a.dtype).eps

    def visit(marks: _Marks, some: Visited) -> _Marks:
        sizes = jnp.abs(gain(some.values))
        i = longest_among_largest(sizes, some.k2)
        level = jnp.abs(sizes[i] - marks.size) <= 8 * eps * sizes[i]
        better = jnp.where(level, some.k2[i] < marks.k2, sizes[i] > marks.size)
        found = (sizes[i], some.values[i], some.k2[i])
        size, peak, k2 = (jnp.where(better, *pair) for pair in zip(found, marks[:3], strict=True))
        passes = sizes >= size * HALF_POWER
        both = jnp.stack([-some.values, some.values])
        ends = jnp.where(jnp.stack([passes, ~passes])[:, None], both, -jnp.inf).max(axis=-1)
        return _Marks(size, peak, k2, jnp.maximum(ends, marks.ends))

    def visit_all(_: int, marks: _Marks) -> _Marks:
        return levels.fold(visit, marks._replace(ends=none), 4 * block_size(system))

    none = jnp.full((2, 2), -jnp.inf, system.a.dtype)
    first = _Marks(none[0, 0], levels.high, -none[0, 0], none)
    marks = jax.lax.fori_loop(0, 1 + with_edges, visit_all, first)
    points = marks.peak[None]
    if with_edges:
        ends = (marks.ends * jnp.array([-1, 1])).ravel()
        points = jnp.append(points, jnp.where(jnp.isfinite(ends), ends, marks.peak))
    nudge = 16 * eps * jnp.abs(points) + jnp.finfo(points.dtype).tiny ** 0.5
    return levels.around([*(points - nudge), *(points + nudge)])


def gain_samples(system: System, levels: Levels, with_zeros: bool) -> Samples:
    """Modes that include the peak gain and, `with_zeros`, those beside the passband's edges."""
    system = jax.lax.stop_gradient(system)
    if not system.reducible or system.rank > _SEARCHED_RANK:
        return _visited_samples(system, levels, with_zeros)
    unit = reduced.units(system, _reach(levels))
    top = reduced.numerator(system, unit, 0, in_s=False)[0].powers
    bottom = reduced.characteristic(system, unit, in_s=False)[0].powers
    # The numerator of the gain's derivative. Terms of equal powers cancel.
    slope: dict[int, Array] = {}
    for i, above in enumerate(top):
        for j, below in enumerate(bottom):
            if i != j:
                slope[i + j - 1] = slope.get(i + j - 1, 0) + (i - j) * above * below
    turning: list[Polynomial] = [[slope[k] for k in sorted(slope)], derivative(bottom)]
    points = _roots(turning + [top] * with_zeros, unit, levels)
    return levels.around(points + _end_of_waves(system, levels))
