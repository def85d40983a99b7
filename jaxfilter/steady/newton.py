"""Newton's method for the steady state of the well-mixed cell: undamped, and with a line search.

The undamped iteration is tried first. It needs no merit function, and took 0.6 of the damped one's
time on three-node gene networks. The damped one converges from more starts.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.numerics.linalg import reduce_axis, solve, tree_where
from jaxfilter.steady.batched import Flags, StateFlags, Vector, all_states, finite_or
from jaxfilter.steady.well_mixed import RatesAndJacobian, WellMixedCell

UNDAMPED_STEPS = 24  # a start that needs more is left to the damped iteration
_DAMPED_STEPS = 60  # trials of the line search count too
_DIGITS = 0.6  # of the dtype's, in a step that counts as small; taking it doubles them
_BACKTRACK_FACTOR = 0.3  # by which the line search shortens a step
# of a Newton step. Below it, the merit function has a minimum that is no root.
_MIN_STEP_LENGTH = 1e-7
_MAX_BLOCKED = 5  # steps in a row that zero cuts short; the root then lies beyond it


class NewtonResult(NamedTuple):
    """Where Newton's method ended, and whether that is a root."""

    root: Vector
    found: Flags
    invadable: Flags  # a species has died out there, but would regrow


def _newton_step(constrained: RatesAndJacobian) -> Vector:
    return solve(constrained.jacobian, -constrained.rates[:, None])[:, 0]


def _kept_positive(trial: Vector, base: Vector, positive: StateFlags) -> Vector:
    """Keep `positive` states from crossing zero.

    Reflecting a small overshoot keeps the convergence to a root at zero quadratic.
    """
    return jnp.where(positive & (trial < 0), jnp.minimum(0.1 * base, -trial), trial)


def _invadable(cell: WellMixedCell, x: Vector, local: RatesAndJacobian) -> StateFlags:
    """Flag the species that have died out at `x`, but would regrow from any small amount."""
    return (jnp.abs(x) <= cell.eps * cell.scale) & (local.diagonal > 0) & (cell.start > 0)


class _UndampedState(NamedTuple):
    taken: Int[Array, ""]
    x: Vector
    found: Flags


def undamped(
    cell: WellMixedCell,
    guess: Vector,
    positive: Flags,
    steps: int | Array,
    bounded: Callable[[Vector, Vector], Vector],
) -> tuple[Vector, Flags]:
    """Take full Newton steps from `guess`. Returns the last point, and whether it is a root.

    Where `positive`, no state becomes negative. `bounded(x, trial)` may limit a step too.
    """

    def advance(state: _UndampedState) -> _UndampedState:
        x, local = state.x, cell.linearize(state.x)
        step = _newton_step(cell.constrained(x, local))
        # The second term lets a root at zero converge, which has no relative error.
        small = jnp.abs(step) <= cell.eps**_DIGITS * jnp.abs(x) + cell.eps**2 * cell.scale
        doubtful = jnp.isinf(local.diagonal) | jnp.isinf(step) | _invadable(cell, x, local)
        moved = jnp.where(state.found, x, bounded(x, _kept_positive(x + step, x, positive)))
        return _UndampedState(state.taken + 1, moved, state.found | all_states(small & ~doubtful))

    first = _UndampedState(jnp.int32(0), guess, jnp.zeros_like(positive))
    last = jax.lax.while_loop(lambda s: (s.taken < steps) & ~s.found.all(), advance, first)
    return last.x, last.found


class _LineSearch(NamedTuple):
    """A backtracking search along one Newton step, for a lower weighted norm of the rates.

    The weights stay fixed while the step is shortened.
    """

    base: Vector
    step: Vector
    weights: Vector
    merit: Float[Array, "*batch"]
    length: Float[Array, "*batch"]


class _DampedState(NamedTuple):
    taken: Int[Array, ""]
    trial: Vector
    line: _LineSearch
    first_size: Float[Array, "*batch"]  # of the rates at the guess
    blocked: Int[Array, "*batch"]
    ended: Flags
    attempt: NewtonResult


def damped(cell: WellMixedCell, guess: Vector, positive: StateFlags, wanted: Flags) -> NewtonResult:
    """Run Newton's method with a backtracking line search. `positive` states stay so.

    Only the members of a batch that are `wanted` are solved.
    """

    def advance(state: _DampedState) -> _DampedState:
        x, local = state.trial, cell.linearize(state.trial)
        constrained = cell.constrained(x, local)
        step = _newton_step(constrained)
        size = finite_or(jnp.abs(constrained.rates) + constrained.abs_product(cell.scale), 1)
        first_size = jnp.where(state.taken == 0, reduce_axis(jnp.maximum, size), state.first_size)
        root, converged = _convergence(cell, x, local, constrained, step, first_size)
        converged &= all_states(~positive | (root >= -cell.eps * cell.scale))
        found = NewtonResult(root, converged, ~all_states(~_invadable(cell, root, local)))

        line = _backtrack(cell, state.line, x, constrained, step)
        trial = line.base + line.step
        blocked = jnp.where(all_states(~positive | (trial >= -line.base)), 0, state.blocked + 1)
        stuck = ~all_states(jnp.isfinite(trial)) | (line.length < _MIN_STEP_LENGTH)
        return _DampedState(
            taken=state.taken + 1,
            trial=_kept_positive(trial, line.base, positive),
            line=line,
            first_size=first_size,
            blocked=blocked,
            ended=state.ended | converged | stuck | (blocked > _MAX_BLOCKED),
            attempt=tree_where(state.ended, state.attempt, found),
        )

    def unfinished(state: _DampedState) -> Bool[Array, ""]:
        return (state.taken < _DAMPED_STEPS) & ~state.ended.all()

    one, no = jnp.ones_like(guess[0]), jnp.zeros_like(wanted)
    line = _LineSearch(guess, guess * jnp.nan, jnp.zeros_like(guess), one, one)
    zero = jnp.zeros(wanted.shape, jnp.int32)
    first = _DampedState(jnp.int32(0), guess, line, one, zero, ~wanted, NewtonResult(guess, no, no))
    return jax.lax.while_loop(unfinished, advance, first).attempt


def _backtrack(
    cell: WellMixedCell, line: _LineSearch, x: Vector, constrained: RatesAndJacobian, step: Vector
) -> _LineSearch:
    """Begin a new line search from `x` if it meets Armijo's condition, or shorten the old one."""
    size = jnp.abs(x) + 1e-2 * cell.scale  # so that a state at zero still has a weight
    abs_product = constrained.abs_product(size) + jnp.abs(constrained.rates)
    weights = finite_or(1 / abs_product, 1)

    def merit(weights: Vector) -> Array:
        return reduce_axis(jnp.add, (constrained.rates * weights) ** 2)

    fell = merit(line.weights) < line.merit * (1 - 1e-4 * line.length)
    return tree_where(
        fell & all_states(jnp.isfinite(abs_product)),
        _LineSearch(x, step, weights, merit(weights), jnp.ones_like(line.length)),
        line._replace(step=_BACKTRACK_FACTOR * line.step, length=_BACKTRACK_FACTOR * line.length),
    )


def _convergence(
    cell: WellMixedCell,
    x: Vector,
    local: RatesAndJacobian,
    constrained: RatesAndJacobian,
    step: Vector,
    first: Array,
) -> tuple[Vector, Flags]:
    """Return the root and whether `x` is one, or is a small step from one.

    `first` is the size of the rates at the guess.
    """
    tolerance, rates = cell.eps**_DIGITS, jnp.abs(constrained.rates)
    # Only once the rates have dropped may a vanishing state be judged against the start.
    dropped = all_states(rates <= tolerance**0.5 * first)
    size = jnp.abs(x) + jnp.where(dropped & (x != 0), cell.eps**0.42 * cell.scale, 0)
    step = jnp.where((x == 0) & (local.rates == 0), 0, step)  # rounding must not wake a zero
    size = jnp.where(jnp.abs(step) <= 0.01 * jnp.abs(x), jnp.abs(x), size)
    abs_product = constrained.abs_product(size)
    small = all_states((jnp.abs(step) <= tolerance * size) & jnp.isfinite(abs_product + rates))
    # Where the Jacobian is singular or infinite, there is no step to judge by.
    # Nor is there one that could put back what an integration has lost of a total.
    lost = cell.mask(cell.totals.replaced) & ~all_states(jnp.abs(step) < jnp.abs(x) + cell.scale)
    allowed = jnp.where(lost, 1e-5, 64 * cell.eps) * finite_or(abs_product, 0)
    exact = dropped & all_states(rates <= allowed)
    # 0 * inf in a slope, as in 1/(1 + K/x), is no reason to give up a state just beside it.
    slopes = reduce_axis(jnp.add, jnp.abs(constrained.jacobian), 1)
    exact &= all_states(jnp.isfinite(slopes)) | jnp.isinf(constrained.jacobian).any(axis=(0, 1))
    return jnp.where(small, x + step, x), small | exact
