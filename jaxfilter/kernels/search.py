"""The few modes that decide a scalar result, so that the rest need no visit.

A polynomial is monotone between its turning points. So a test that holds at the modes on both
sides of each turning point, and at the two ends of the spectrum, holds at every mode.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from jaxfilter.kernels import general, growth, modal, reduced
from jaxfilter.kernels.bands import HALF_POWER, longest_among_largest
from jaxfilter.kernels.levels import Levels, Table
from jaxfilter.kernels.lyapunov import lyapunov
from jaxfilter.kernels.minors import determinant
from jaxfilter.kernels.polynomials import Polynomial, derivative, real_roots
from jaxfilter.kernels.system import System
from jaxfilter.xla import computed_once

Samples = tuple[Float[Array, " level"], Float[Array, " level"]]  # eigenvalues, wavenumbers squared

_MARCHES = 8
_FEW_LEVELS = 400
_SEARCHED_RANK = 4  # with more signals, the gain's turning points cost more than visiting modes


def _reach(levels: Levels) -> Array:
    return jnp.maximum(jnp.abs(levels.low), jnp.abs(levels.high))


def block_size(system: System) -> int:
    """For a visit to every level: smaller where each costs more."""
    return 128 if system.reducible else 16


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


def _stability_samples(system: System, levels: Levels) -> tuple[Samples, Bool[Array, " level"]]:
    """Modes among which one is unstable if any is, and which of them are stable.

    A root crosses the axis only where the determinant or the last Hurwitz minor is zero.
    """
    n, unit = system.states, reduced.units(system, _reach(levels))
    table = reduced.characteristic(system, unit)
    boundaries: list[Polynomial] = [table[0]]
    if n > 1:

        def entry(power: int, j: int) -> Array | None:
            return table[power][j] if 0 <= power <= n and j < len(table[power]) else None

        terms = {
            (0, j): [[entry(n - 1 - 2 * k + i, j) for k in range(n - 1)] for i in range(n - 1)]
            for j in range(len(table[0]))
        }
        hurwitz = determinant(terms, (0, _hurwitz_degree(system)))
        boundaries.append([hurwitz[powers] for powers in sorted(hurwitz)])
    samples = levels.around(_roots([derivative(p) for p in boundaries], unit, levels))
    return samples, reduced.stable(table, unit, samples[0])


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


def _stable_by_visits(system: System, levels: Levels) -> Bool[Array, ""]:
    if system.reducible:
        unit = reduced.units(system, _reach(levels))
        table = jax.tree.map(computed_once, reduced.characteristic(system, unit))
        test = functools.partial(reduced.stable, table, unit)
    else:
        test = functools.partial(lambda values: general.stable(system, values[None]))

    def visit(stable: Array, some: Table) -> Array:
        return stable & test(some.values).all()

    return levels.fold(visit, jnp.array(True), block_size(system))


def all_stable(system: System, levels: Levels) -> Bool[Array, ""]:
    system = jax.lax.stop_gradient(system)
    if not (system.reducible or system.nested):
        return _stable_by_marching(system, levels)
    if not _can_search_stability(system):
        return _stable_by_visits(system, levels)

    def searched() -> Bool[Array, ""]:
        return _stability_samples(system, levels)[1].all()

    if _hurwitz_degree(system) <= 3 or len(levels.outer.values) > 1:
        return searched()
    # These turning points take bisection, which costs as much as a visit to hundreds of modes.
    few = levels.inner.size <= _FEW_LEVELS
    return jax.lax.cond(few, lambda: _stable_by_visits(system, levels), searched)


class _Fastest(NamedTuple):
    rate: Float[Array, ""]
    root: Complex[Array, ""]
    eigenvalue: Float[Array, ""]
    k2: Float[Array, ""]


def _faster(system: System, best: _Fastest, samples: Samples) -> _Fastest:
    """The fastest of `best` and the samples. Among equals, it is the longest wave."""
    values, k2 = samples
    roots = growth.rightmost(system, values[None])
    index = jnp.where(roots.real == roots.real.max(), k2, jnp.inf).argmin()
    found = _Fastest(roots[index].real, roots[index], values[index], k2[index])
    better = (found.rate > best.rate) | ((found.rate == best.rate) & (found.k2 < best.k2))
    return jax.tree.map(functools.partial(jnp.where, better), found, best)


def fastest(system: System, levels: Levels) -> tuple[Complex[Array, ""], Array, Array]:
    """The rightmost root over all modes, with its mode's eigenvalue and squared wavenumber."""
    fixed, zero = jax.lax.stop_gradient(system), jnp.zeros((), system.a.dtype)
    best = _Fastest(zero - jnp.inf, (zero + jnp.nan) * 1j, levels.high, zero)
    if _can_search_stability(system):
        # Shifted by the best rate so far, the system is unstable just where a mode does better.
        def improve(loop: tuple) -> tuple:
            count, best, _ = loop
            shift = jnp.where(jnp.isfinite(best.rate), best.rate, 0) * jnp.eye(system.states)
            moved = dataclasses.replace(fixed, a=fixed.a.at[0].add(-shift))
            found = _faster(fixed, best, _stability_samples(moved, levels)[0])
            return count + 1, found, found.rate > best.rate

        best = jax.lax.while_loop(lambda s: s[2] & (s[0] < 100), improve, (0, best, True))[1]
    else:
        best = levels.fold(lambda b, some: _faster(fixed, b, some[:2]), best, block_size(system))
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

    def visit(marks: _Marks, some: Table) -> _Marks:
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
    (top,) = reduced.numerator(system, unit, 0, in_s=False)
    (bottom,) = reduced.characteristic(system, unit, in_s=False)
    # The numerator of the gain's derivative. Terms of equal powers cancel.
    slope: dict[int, Array] = {}
    for i, above in enumerate(top):
        for j, below in enumerate(bottom):
            if i != j:
                slope[i + j - 1] = slope.get(i + j - 1, 0) + (i - j) * above * below
    turning: list[Polynomial] = [[slope[k] for k in sorted(slope)], derivative(bottom)]
    return levels.around(_roots(turning + [top] * with_zeros, unit, levels))
