"""Levenberg-Marquardt steps for a batch of starts in the unit cube, with stability as a constraint.

An unstable start first moves to stability. A stable one takes no step that would lose it. One that
stalls short of the targets is restarted elsewhere.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.fitting.objective import Evaluation
from jaxfilter.numerics.linalg import reduce_axis, solve

T = TypeVar("T")

# A start is as good as exact within this share of the tolerance, once its step is this short.
POLISH = 0.05
_SHORT_STEP = 5e-4
_LONGEST_STEP = 0.3  # of any parameter's range, so that one step cannot leap across the cube
_FIRST_DAMPING = 1e-3  # Marquardt's usual start, as a share of the mean curvature
# A search ends after this many trials without a better result; sooner if it meets the targets.
_PATIENCE = 1000
_LEAST_STEPS = 40
_STEPS_WHEN_MET = 10


class Iterates(NamedTuple):
    """The present point of each start, and how good it is."""

    unit: Float[Array, "start free"]
    at: Evaluation
    shortfall: Float[Array, " start"]  # 0 if the margin is kept; inf with no usable state
    loss: Float[Array, " start"]  # inf unless it is kept
    worst: Float[Array, " start"]  # the largest error, in tolerances


class RetiredIterates(NamedTuple):
    """The best point at which each start has stalled short of the targets."""

    unit: Float[Array, "start free"]
    values: Float[Array, "start free"]
    loss: Float[Array, " start"]


class LMState(NamedTuple):
    """The state of the whole multi-start search between two steps."""

    starts: Iterates
    move: Float[Array, "start free"]  # the next step
    exact: Bool[Array, " start"]
    damping: Float[Array, " start"]
    slow: Int[Array, " start"]  # steps in a row that gained little
    resting: Bool[Array, " start"]
    again: Bool[Array, " start"]  # whether it begins anew at the next step
    retired: RetiredIterates
    best: Float[Array, " 2"]  # the leader's shortfall and loss
    evaluations: Int[Array, ""]
    waited: Int[Array, ""]
    lost_a_state: Bool[Array, ""]
    done: Bool[Array, ""]


def initial_state(first: jax.ShapeDtypeStruct, at: Evaluation) -> LMState:
    """Return the state before any evaluation, on the host. Only the arguments' shapes are read."""
    unit, at = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), (first, at))
    far: Any = np.full(len(unit), np.inf, unit.dtype)
    none: Any = np.zeros(len(unit), np.int32)
    return LMState(
        starts=Iterates(unit, at, far, far, far),
        move=unit,
        exact=none != 0,
        damping=unit[:, 0],
        slow=none,
        resting=none != 0,
        again=none == 0,
        retired=RetiredIterates(unit, unit, far),
        best=far[[0, 0]],
        evaluations=none[0],
        waited=none[0],
        lost_a_state=none[0] != 0,
        done=none[0] != 0,
    )


def advance(
    state: LMState,
    evaluate: Callable[[Array], Evaluation],
    first: Float[Array, "start free"],
    tolerances: Float[Array, " target"],
    margin: Array | float,
) -> LMState:
    """Take one step of every start. Restarts begin at `first`, shifted around the cube.

    The damping falls after a step that improved, and rises after one that did not. A start rests
    once four improvements in a row were slight, or its damping allows no real step.
    """
    old, again = state.starts, state.again
    shifted = (first + state.evaluations * _stride(first)) % 1
    elsewhere = jnp.where(state.evaluations == 0, first, shifted)
    trial = jnp.where(again[:, None], elsewhere, (old.unit + state.move).clip(0, 1))
    new = assess(trial, evaluate(trial), tolerances, margin)

    feasible = old.shortfall == 0
    better = jnp.where(feasible, new.loss < old.loss, new.shortfall < old.shortfall)
    gained = jnp.where(feasible, new.loss < old.loss * 0.999, new.shortfall < old.shortfall * 0.97)
    slow = jnp.where(again | gained, 0, state.slow + better)
    # The least damping keeps the normal equations regular where the Jacobian is rank-deficient.
    least = max(1e-9, 10 * float(jnp.finfo(trial.dtype).eps))
    lowered, raised = jnp.maximum(state.damping / 8, least), jnp.maximum(state.damping * 10, 0.03)
    damping = jnp.where(better, lowered, raised)
    damping = jnp.where(again | (~feasible & (new.shortfall == 0)), _FIRST_DAMPING, damping)
    now = _where(better | again, new, old)

    best = jnp.stack([now.shortfall.min(), now.loss.min()])
    leads = jnp.where(best[0] == 0, now.loss == best[1], now.shortfall == best[0])
    leads &= jnp.isfinite(now.shortfall)
    met, resting = now.worst <= 1, (slow >= 4) | (damping > 1e4) | jnp.isinf(now.shortfall)
    waited = jnp.where((best * 1.01 < state.best).any(), 0, state.waited + 1)
    content = (leads & met & resting).any() & (waited >= _STEPS_WHEN_MET)
    again = resting & ~met & ~leads
    move = jax.vmap(_constrained_step, (0, 0, None))(now, damping, margin)
    is_short = reduce_axis(jnp.maximum, jnp.abs(move), 1) < _SHORT_STEP
    exact = (now.worst <= POLISH) & (resting | is_short)
    # Others that meet the targets will be shown as optima, so they get a step to become so.
    finished = state.exact.any() | (exact.any() & (exact | resting | ~met).all())
    here = RetiredIterates(now.unit, now.at.values, now.loss)
    return LMState(
        starts=now,
        move=move,
        exact=exact,
        damping=damping,
        slow=slow,
        resting=resting,
        again=again,
        retired=_where(again & (now.loss < state.retired.loss), here, state.retired),
        best=best,
        evaluations=state.evaluations + 1,
        waited=waited,
        lost_a_state=state.lost_a_state | jnp.isnan(new.at.growth).any(),
        done=finished | content | (waited >= max(_PATIENCE // len(first), _LEAST_STEPS)),
    )


def _stride(first: Float[Array, "start free"]) -> Float[Array, " free"]:
    """Return a step whose multiples fill the cube evenly, from the generalized golden ratio."""
    size, ratio = first.shape[1], 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (size + 1))
    return jnp.asarray(ratio ** -np.arange(1, size + 1), first.dtype)


def _where(rows: Bool[Array, " start"], chosen: T, others: T) -> T:
    return jax.tree.map(
        lambda a, b: jnp.where(rows.reshape(-1, *[1] * (a.ndim - 1)), a, b), chosen, others
    )


def assess(unit: Array, at: Evaluation, tolerances: Array, margin: Array | float) -> Iterates:
    """Rank evaluated points: by how far they miss the stability margin, and then by their loss."""
    excess = jnp.where(jnp.isfinite(at.growth), at.growth + margin, jnp.inf)
    usable = jnp.isfinite(at.loss + jax.vmap(_trace)(at.curvature))
    kept = at.stable & (excess < 0)
    missed = jnp.maximum(excess, jnp.finfo(excess.dtype).tiny)
    shortfall = jnp.where(kept, jnp.where(usable, 0, jnp.inf), missed)
    worst = reduce_axis(jnp.maximum, at.errors / tolerances, 1)
    loss, worst = (jnp.where(kept & usable, value, jnp.inf) for value in (at.loss, worst))
    return Iterates(unit, at, shortfall, loss, worst)


def _trace(matrix: Float[Array, "free free"]) -> Float[Array, ""]:
    if not len(matrix):
        return jnp.zeros((), matrix.dtype)
    return reduce_axis(jnp.add, jnp.stack([matrix[i, i] for i in range(len(matrix))]))


def _shortened(step: Float[Array, " free"], longest: Array | float) -> Float[Array, " free"]:
    return step / jnp.maximum(reduce_axis(jnp.maximum, jnp.abs(step)) / longest, 1)


def _constrained_step(
    start: Iterates, damping: Float[Array, ""], margin: Array | float
) -> Float[Array, " free"]:
    """Return a damped Gauss-Newton step, projected onto the linearized stability constraint."""
    unit, at, feasible = start.unit, start.at, start.shortfall == 0
    gradient, curvature = (jnp.where(feasible, value, 0) for value in (at.gradient, at.curvature))
    push = jnp.where(jnp.isfinite(at.growth_gradient), at.growth_gradient, 0)
    # A stable start may use up most of its slack. An unstable one aims past the margin.
    slack = jnp.where(jnp.isfinite(start.shortfall), -margin - at.growth, 0)
    past = 1.5 * slack - 1e-3 * reduce_axis(jnp.maximum, jnp.abs(push))
    allowed = jnp.where(feasible, 0.8 * slack, past / (1 + damping))
    typical = _trace(curvature) / len(unit)
    typical = jnp.where(typical > 0, typical, 1)

    def attempt(_: int, loop: tuple[Array, Array]) -> tuple[Array, Array]:
        free = loop[1]
        held = jnp.where(free[:, None] & free[None], curvature / typical, 0)
        sides = jnp.where(free[:, None], jnp.stack([-gradient / typical, push], axis=1), 0)
        step, away = solve(held + damping * np.eye(len(unit), dtype=unit.dtype), sides).T
        step = _shortened(step, _LONGEST_STEP)
        reach = reduce_axis(jnp.add, push * away)
        over = jnp.maximum(reduce_axis(jnp.add, push * step) - allowed, 0)
        step = step - away * (over / jnp.where(reach > 0, reach, jnp.inf))
        return step, free & ~(((unit <= 0) & (step < 0)) | ((unit >= 1) & (step > 0)))

    # The second attempt holds still what the first would push past a bound.
    step, _ = jax.lax.fori_loop(0, 2, attempt, (unit, jnp.ones(len(unit), bool)))
    step = _shortened(step, _LONGEST_STEP / jnp.sqrt(1 + damping))
    return jnp.where(jnp.isfinite(step), step, 0)
