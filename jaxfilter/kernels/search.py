"""The few modes that decide a scalar result, so that the rest need no visit.

A polynomial is monotone between its turning points. So a test that holds at the modes on both
sides of each turning point, and at the two ends of the spectrum, holds at every mode.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from jaxfilter.kernels import growth, modal, reduced
from jaxfilter.kernels.levels import Levels
from jaxfilter.kernels.lyapunov import lyapunov
from jaxfilter.kernels.minors import determinant
from jaxfilter.kernels.polynomials import Polynomial, derivative, real_roots
from jaxfilter.kernels.system import System

Samples = tuple[Float[Array, " level"], Float[Array, " level"]]  # eigenvalues, wavenumbers squared

_MARCHES = 8


def _reach(levels: Levels) -> Array:
    return jnp.maximum(jnp.abs(levels.low), jnp.abs(levels.high))


def _pays(levels: Levels, degree: int) -> bool:
    """Whether finding the roots of a polynomial costs less than visiting every level."""
    return levels.size > (24 if degree <= 2 else 30 * degree**2)


def _hurwitz_degree(system: System) -> int:
    return sum(min(k, system.rank) for k in range(1, system.states))


def _can_search_stability(system: System, levels: Levels) -> bool:
    # Beyond these sizes, rounding in the Hurwitz determinant could hide a turning point.
    most = 6 if system.a.dtype == jnp.float64 else 4
    degree = max(_hurwitz_degree(system), min(system.rank, system.states)) - 1
    return system.reducible and system.states <= most and _pays(levels, degree)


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


def all_stable(system: System, levels: Levels) -> Bool[Array, ""]:
    system = jax.lax.stop_gradient(system)
    if _can_search_stability(system, levels):
        return _stability_samples(system, levels)[1].all()
    if not system.reducible and levels.size > 8 * _MARCHES:
        return _stable_by_marching(system, levels)
    return modal.stable(system, levels.everything()[0][None], _reach(levels)).all()


def fastest(system: System, levels: Levels) -> tuple[Complex[Array, ""], Array, Array]:
    """The rightmost root over all modes, with its mode's eigenvalue and squared wavenumber."""
    fixed = jax.lax.stop_gradient(system)

    def best_of(samples: Samples) -> tuple[Array, Array, Array]:
        rates = growth.rightmost(fixed, samples[0][None]).real
        index = jnp.where(rates == rates.max(), samples[1], jnp.inf).argmin()
        return rates[index], samples[0][index], samples[1][index]

    if _can_search_stability(system, levels) and levels.size > 200:
        # Shifted by the best rate so far, the system is unstable just where a mode does better.
        def improve(loop: tuple) -> tuple:
            count, best, _ = loop
            shift = jnp.where(jnp.isfinite(best[0]), best[0], 0) * jnp.eye(system.states)
            moved = dataclasses.replace(fixed, a=fixed.a.at[0].add(-shift))
            found = best_of(_stability_samples(moved, levels)[0])
            better = found[0] > best[0]
            return (
                count + 1,
                jax.tree.map(lambda a, b: jnp.where(better, a, b), found, best),
                better,
            )

        worst = (jnp.full((), -jnp.inf, fixed.a.dtype), levels.high, levels.high * 0)
        loop = jax.lax.while_loop(lambda s: s[2] & (s[0] < 100), improve, (0, worst, True))
        _, eigenvalue, k2 = loop[1]
    else:
        _, eigenvalue, k2 = best_of(levels.everything())
    return growth.rightmost(system, eigenvalue[None, None])[0], eigenvalue, k2


def gain_samples(system: System, levels: Levels, with_zeros: bool) -> Samples:
    """Modes that include the peak gain. `with_zeros`, its size is monotone between them."""
    system = jax.lax.stop_gradient(system)
    if not (system.reducible and _pays(levels, 2 * min(system.rank, system.states + 1) - 2)):
        return levels.everything()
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
