"""Roots of a small system from a poor start: damped Newton, then pseudo-time stepping.

Arrays carry any batch axes last, so that a batch of cells runs as vector instructions. All
attempts share one loop, with one Jacobian and one linear solve, to keep compilation short.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.kernels.linalg import fold, identity_like, solve

Vector = Float[Array, "state *batch"]
Matrix = Float[Array, "state state *batch"]

# Each attempt: pseudo-time or Newton, whether states stay positive, the start's multiple, steps.
_ATTEMPTS = np.array(
    [
        (0, 1, 1, 50),
        (1, 1, 1, 240),
        (0, 1, 10, 40),
        (0, 1, 0.1, 40),
        (0, 1, 1e3, 60),
        (0, 1, 1e-3, 40),
        (0, 0, 1, 80),
        (1, 0, 1, 240),
        (0, 0, -1, 60),
        (0, 0, -30, 60),
    ]
)
QUICK_STEPS = 24
ALL_STEPS = int(_ATTEMPTS[:, 3].sum()) + len(_ATTEMPTS)


class _Search(NamedTuple):
    trial: Vector  # the point to evaluate next
    base: Vector  # the last point accepted, and the step from it
    step: Vector
    weights: Vector  # of the residuals, fixed while a step is being shortened
    merit: Float[Array, "*batch"]
    length: Float[Array, "*batch"]  # Newton: share of the step. Pseudo-time: the time step.
    attempt: Int[Array, "*batch"]
    age: Int[Array, "*batch"]
    blocked: Int[Array, "*batch"]  # steps in a row that zero has cut short, each tenfold
    root: Vector
    found: Bool[Array, "*batch"]


Equations = Callable[[Vector], tuple[Vector, Matrix]]  # the rates and their Jacobian
Flags = Bool[Array, "*batch"]


def _scales(start: Vector) -> tuple[float, float, Vector, Flags]:
    """The precision; the tolerance on a Newton step; each state's size; whether signs matter."""
    eps = float(jnp.finfo(start.dtype).eps)
    typical = jnp.abs(start).max(axis=0)
    scale = jnp.where(start != 0, jnp.abs(start), jnp.where(typical > 0, typical, 1))
    # The last step is still taken, so the error is about the square of the tolerance.
    return eps, eps**0.6, scale, (start >= 0).all(axis=0)


def _kept_positive(trial: Vector, base: Vector, positive: Flags) -> Vector:
    """Reflecting a small overshoot keeps the convergence to a zero root quadratic."""
    return jnp.where(positive & (trial < 0), jnp.minimum(0.1 * base, -trial), trial)


def quick_root(
    system: Equations, start: Vector, max_steps: int | Array = QUICK_STEPS
) -> tuple[Vector, Flags]:
    """Plain Newton steps, which settle most cells at a small part of the full search's cost."""
    eps, tolerance, scale, positive = _scales(start)

    def advance(loop: tuple) -> tuple:
        count, x, found = loop
        rates, jacobian = system(x)
        step = solve(jacobian, -rates[:, None])[:, 0]
        diagonal = jnp.stack([jacobian[i, i] for i in range(len(x))])
        small = jnp.abs(step) <= tolerance * jnp.abs(x) + eps**2 * scale
        doubtful = jnp.isinf(diagonal) | _invadable(x, diagonal, start, eps * scale)
        moved = jnp.where(found, x, _kept_positive(x + step, x, positive))
        return count + 1, moved, found | fold(jnp.logical_and, small & ~doubtful)

    loop = (0, start, jnp.zeros_like(positive))
    return jax.lax.while_loop(lambda s: (s[0] < max_steps) & ~s[2].all(), advance, loop)[1:]


def _invadable(x: Vector, diagonal: Vector, start: Vector, nothing: Vector) -> Array:
    """A species that has died out but would regrow. Such a root is the last resort."""
    return (jnp.abs(x) <= nothing) & (diagonal > 0) & (start > 0)


def find_root(
    system: Equations, start: Vector, max_steps: int | Array = ALL_STEPS
) -> tuple[Vector, Flags, Flags]:
    """A root, whether there is one, and whether the search ended within `max_steps`.

    If no start is negative, roots with no negative state are looked for first.
    """
    eps, tolerance, scale, nonnegative = _scales(start)
    quick, settled_quickly = quick_root(system, start, jnp.minimum(max_steps, QUICK_STEPS))
    first_rates, first_jacobian = system(start)
    first_size = _finite(jnp.abs(first_rates) + _spread(first_jacobian, scale), 1).max(axis=0)
    identity = identity_like(first_jacobian)

    def advance(s: _Search) -> _Search:
        in_time, positive, _, steps = _settings(s.attempt, start.dtype)
        in_time, positive = in_time > 0, (positive > 0) & nonnegative
        x = s.trial
        rates, jacobian = system(x)
        diagonal = (jacobian * identity).sum(axis=1)
        size = jnp.abs(x) + eps**0.42 * scale
        spread = _spread(jacobian, size)
        usable = jnp.isfinite(rates + spread).all(axis=0)
        merit = ((rates * s.weights) ** 2).sum(axis=0)
        fresh = s.age == 0
        accepted = usable & (fresh | in_time | (merit < s.merit * (1 - 1e-4 * s.length)))

        # At first, pseudo-time follows the flow: a longer step would run growth backwards.
        fastest = (spread + jnp.abs(rates)) / jnp.maximum(size, scale * 1e-2)
        dt = jnp.where(fresh, 0.1 / fastest.max(axis=0), s.length)
        growth = jnp.where(2 * s.age < steps, jnp.maximum(diagonal.max(axis=0), 0), 0)
        damping = jnp.where(in_time, jnp.maximum(1 / dt, 2 * growth), 0)
        step = solve(damping * identity - jacobian, rates[:, None])[:, 0]

        dropped = (jnp.abs(rates) <= tolerance**0.5 * first_size).all(axis=0)
        small = (jnp.abs(step) <= tolerance * jnp.where(dropped, size, jnp.abs(x))).all(axis=0)
        newton_like = (damping * jnp.abs(step) <= 1e-3 * jnp.abs(rates).max(axis=0)).all(axis=0)
        settled = usable & small & newton_like
        # A root where the Jacobian is singular has no Newton step to judge it by.
        exact = (jnp.abs(rates) <= 4 * eps * _finite(spread, 0)).all(axis=0) & dropped
        exact &= (spread != 0).any(axis=0) | (s.attempt == 0)
        root = jnp.where(settled, x + step, x)
        vanishing = jnp.abs(root) <= eps * scale
        converged = (settled | exact) & ~(positive & ((root < 0) & ~vanishing).any(axis=0))
        invadable = _invadable(root, diagonal, start, eps * scale).any(axis=0)
        active = s.attempt < len(_ATTEMPTS)
        keep = active & converged & ~(invadable & s.found)

        weights = 1 / _finite(_spread(jacobian, jnp.abs(x) + scale * 1e-2) + jnp.abs(rates), 1)
        weights = _finite(weights, 1)
        change = (jnp.abs(step) / (jnp.abs(x) + scale * 1e-2)).max(axis=0)
        next_dt = jnp.clip(0.5 / change, 0.25, 3) / damping
        share = jnp.where(accepted, jnp.where(in_time, jnp.minimum(1, 1 / change), 1), 0)
        base = jnp.where(accepted, x, s.base)
        step = jnp.where(accepted, share * step, 0.3 * s.step)
        length = jnp.where(accepted, jnp.where(in_time, next_dt, 1), 0.3 * s.length)
        trial = base + step
        blocked = jnp.where(positive & (trial < -base).any(axis=0), ~fresh * s.blocked + 1, 0)
        trial = _kept_positive(trial, base, positive)

        stuck = ~jnp.isfinite(trial).all(axis=0) | (~in_time & (length < 1e-7))
        stuck |= blocked > jnp.where(in_time, 16, 5)
        over = converged | stuck | (fresh & ~usable) | (s.age >= steps)
        attempt = jnp.where(over, s.attempt + 1, s.attempt)
        found = s.found | keep
        finished = (converged & ~invadable) | (found & (_settings(attempt, start.dtype)[1] == 0))
        attempt = jnp.where(finished | ~active, len(_ATTEMPTS), attempt)
        multiple = _settings(attempt, start.dtype)[2]
        restart = jnp.where((multiple == 1) | (start != 0), start, scale) * multiple
        return _Search(
            trial=jnp.where(over, restart, trial),
            base=base,
            step=step,
            weights=jnp.where(accepted, weights, s.weights),
            merit=jnp.where(accepted, ((rates * weights) ** 2).sum(axis=0), s.merit),
            length=length,
            attempt=attempt,
            age=jnp.where(over, 0, s.age + 1),
            blocked=blocked,
            root=jnp.where(keep, root, s.root),
            found=found,
        )

    one, zero = jnp.ones_like(start[0]), jnp.zeros(start.shape[1:], jnp.int32)
    attempt = jnp.where(settled_quickly, len(_ATTEMPTS), zero)
    root = jnp.where(settled_quickly, quick, start)
    search = _Search(
        start, start, start, scale, one, one, attempt, zero, zero, root, settled_quickly
    )
    _, search = jax.lax.while_loop(
        lambda loop: (loop[0] < max_steps) & (loop[1].attempt < len(_ATTEMPTS)).any(),
        lambda loop: (loop[0] + 1, advance(loop[1])),
        (0, search),
    )
    return search.root, search.found, search.attempt >= len(_ATTEMPTS)


def _settings(attempt: Array, dtype: np.dtype) -> list[Array]:
    return [jnp.asarray(column, dtype).at[attempt].get(mode="clip") for column in _ATTEMPTS.T]


def _spread(jacobian: Matrix, size: Vector) -> Vector:
    """How far each rate moves when the states move by `size`."""
    return (jnp.abs(jacobian) * size[None]).sum(axis=1)


def _finite(values: Array, otherwise: float) -> Array:
    return jnp.where(jnp.isfinite(values), values, otherwise)
