"""Newton's method for the uniform cell: plain, which is cheap, and damped, which is robust."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.numerics.linalg import fold, solve
from jaxfilter.steady.well_mixed import (
    Flags,
    StateFlags,
    Tangent,
    UniformCell,
    Vector,
    chosen,
    every,
    finite_or,
)

PLAIN_STEPS = 24
_DAMPED_STEPS = 60
_DIGITS = 0.6  # of the dtype's, in a step that counts as small; taking it doubles them
_SHORTENING = 0.3
_SHORTEST_SHARE = 1e-7
_MOST_BLOCKED = 5  # steps in a row that zero cuts short; the root then lies beyond it


class Attempt(NamedTuple):
    root: Vector
    found: Flags
    invadable: Flags  # a species has died out there, but would regrow


def _step(balance: Tangent) -> Vector:
    return solve(balance.jacobian, -balance.rates[:, None])[:, 0]


def _kept_positive(trial: Vector, base: Vector, positive: StateFlags) -> Vector:
    """Reflecting a small overshoot keeps the convergence to a zero root quadratic."""
    return jnp.where(positive & (trial < 0), jnp.minimum(0.1 * base, -trial), trial)


def _invadable(cell: UniformCell, x: Vector, tangent: Tangent) -> StateFlags:
    return (jnp.abs(x) <= cell.eps * cell.scale) & (tangent.diagonal > 0) & (cell.start > 0)


class _Plain(NamedTuple):
    taken: Int[Array, ""]
    x: Vector
    found: Flags


def plain(
    cell: UniformCell,
    guess: Vector,
    positive: Flags,
    steps: int | Array,
    bounded: Callable[[Vector, Vector], Vector],
) -> tuple[Vector, Flags]:
    """Full steps. Where `positive`, no state becomes negative; `bounded` may limit a step too."""

    def advance(state: _Plain) -> _Plain:
        x, tangent = state.x, cell.tangent(state.x)
        step = _step(cell.balance(x, tangent))
        small = jnp.abs(step) <= cell.eps**_DIGITS * jnp.abs(x) + cell.eps**2 * cell.scale
        doubtful = jnp.isinf(tangent.diagonal) | jnp.isinf(step) | _invadable(cell, x, tangent)
        moved = jnp.where(state.found, x, bounded(x, _kept_positive(x + step, x, positive)))
        return _Plain(state.taken + 1, moved, state.found | every(small & ~doubtful))

    first = _Plain(jnp.int32(0), guess, jnp.zeros_like(positive))
    last = jax.lax.while_loop(lambda s: (s.taken < steps) & ~s.found.all(), advance, first)
    return last.x, last.found


class _Line(NamedTuple):
    """The search along one Newton step. The weights stay fixed while it is shortened."""

    base: Vector
    step: Vector
    weights: Vector
    merit: Float[Array, "*batch"]
    share: Float[Array, "*batch"]


class _Damped(NamedTuple):
    taken: Int[Array, ""]
    trial: Vector
    line: _Line
    first_size: Float[Array, "*batch"]  # of the rates at the guess
    blocked: Int[Array, "*batch"]
    ended: Flags
    attempt: Attempt


def damped(cell: UniformCell, guess: Vector, positive: StateFlags, wanted: Flags) -> Attempt:
    """Steps from `guess` that are shortened until the rates fall. `positive` states stay so."""

    def advance(state: _Damped) -> _Damped:
        x, tangent = state.trial, cell.tangent(state.trial)
        balance = cell.balance(x, tangent)
        step = _step(balance)
        size = finite_or(jnp.abs(balance.rates) + balance.spread(cell.scale), 1)
        first_size = jnp.where(state.taken == 0, fold(jnp.maximum, size), state.first_size)
        root, converged = _convergence(cell, x, tangent, balance, step, first_size)
        converged &= every(~positive | (root >= -cell.eps * cell.scale))
        found = Attempt(root, converged, ~every(~_invadable(cell, root, tangent)))

        line = _searched(cell, state.line, x, balance, step)
        trial = line.base + line.step
        blocked = jnp.where(every(~positive | (trial >= -line.base)), 0, state.blocked + 1)
        stuck = ~every(jnp.isfinite(trial)) | (line.share < _SHORTEST_SHARE)
        return _Damped(
            taken=state.taken + 1,
            trial=_kept_positive(trial, line.base, positive),
            line=line,
            first_size=first_size,
            blocked=blocked,
            ended=state.ended | converged | stuck | (blocked > _MOST_BLOCKED),
            attempt=chosen(state.ended, state.attempt, found),
        )

    def unfinished(state: _Damped) -> Bool[Array, ""]:
        return (state.taken < _DAMPED_STEPS) & ~state.ended.all()

    one, no = jnp.ones_like(guess[0]), jnp.zeros_like(wanted)
    line = _Line(guess, guess * jnp.nan, jnp.zeros_like(guess), one, one)
    zero = jnp.zeros(wanted.shape, jnp.int32)
    first = _Damped(jnp.int32(0), guess, line, one, zero, ~wanted, Attempt(guess, no, no))
    return jax.lax.while_loop(unfinished, advance, first).attempt


def _searched(cell: UniformCell, line: _Line, x: Vector, balance: Tangent, step: Vector) -> _Line:
    """A new line from `x` if the rates are smaller there, and otherwise the old one, shortened."""
    spread = balance.spread(jnp.abs(x) + 1e-2 * cell.scale) + jnp.abs(balance.rates)
    weights = finite_or(1 / spread, 1)

    def merit(weights: Vector) -> Array:
        return fold(jnp.add, (balance.rates * weights) ** 2)

    fell = merit(line.weights) < line.merit * (1 - 1e-4 * line.share)
    return chosen(
        fell & every(jnp.isfinite(spread)),
        _Line(x, step, weights, merit(weights), jnp.ones_like(line.share)),
        line._replace(step=_SHORTENING * line.step, share=_SHORTENING * line.share),
    )


def _convergence(
    cell: UniformCell, x: Vector, tangent: Tangent, balance: Tangent, step: Vector, first: Array
) -> tuple[Vector, Flags]:
    """The root, if `x` is one or is a small step from one."""
    tolerance, rates = cell.eps**_DIGITS, jnp.abs(balance.rates)
    # Only once the rates have dropped may a vanishing state be judged against the start.
    dropped = every(rates <= tolerance**0.5 * first)
    size = jnp.abs(x) + jnp.where(dropped & (x != 0), cell.eps**0.42 * cell.scale, 0)
    step = jnp.where((x == 0) & (tangent.rates == 0), 0, step)  # rounding must not wake a zero
    size = jnp.where(jnp.abs(step) <= 0.01 * jnp.abs(x), jnp.abs(x), size)
    spread = balance.spread(size)
    small = every((jnp.abs(step) <= tolerance * size) & jnp.isfinite(spread + rates))
    # Where the Jacobian is singular or infinite, there is no step to judge by.
    # Nor is there one that could put back what an integration has lost of a total.
    lost = cell.mask(cell.totals.replaced) & ~every(jnp.abs(step) < jnp.abs(x) + cell.scale)
    exact = dropped & every(rates <= jnp.where(lost, 1e-5, 64 * cell.eps) * finite_or(spread, 0))
    # 0 * inf in a slope, as in 1/(1 + K/x), is no reason to give up a state just beside it.
    slopes = fold(jnp.add, jnp.abs(balance.jacobian), 1)
    exact &= every(jnp.isfinite(slopes)) | jnp.isinf(balance.jacobian).any(axis=(0, 1))
    return jnp.where(small, x + step, x), small | exact
