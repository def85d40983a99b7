"""Damped Newton from several guesses: the start, the end of a trajectory, or scattered points."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.cell.cell import Params
from jaxfilter.cell.conservation import ConservationLaws
from jaxfilter.numerics.linalg import tree_where
from jaxfilter.steady import integration, newton
from jaxfilter.steady.batched import Flags, StateFlags, Vector, all_states
from jaxfilter.steady.integration import Attractor, IntegrationState
from jaxfilter.steady.root import Root, RootOutcome, classify_root
from jaxfilter.steady.well_mixed import WellMixedCell

_GUESSES = 16  # tried at most, one after another
_STRICT_GUESSES = 10  # the first must give a root in the expected box; later ones may give any root
# of the integration before a scattered guess, which need only get nearer to a root
_ROUGH_STEPS, _ROUGH_TOLERANCE = 100, 1e-2


class _SearchBox(NamedTuple):
    """The box in which a trajectory's steady state should lie, and the best guess at it."""

    centre: Vector
    low: Vector
    high: Vector


def _going_extinct(cell: WellMixedCell, state: IntegrationState, size: Vector) -> StateFlags:
    """Flag the states that are small, and that nothing would bring back from zero."""
    small = state._replace(x=size).vanished
    x = jnp.where(small, 0, state.x)
    is_fed = jnp.abs(cell.rates(x)) > integration.ZERO_RATE_ULPS * cell.rounding(x)
    has_settled = (state.attractor == int(Attractor.FIXED_POINT)) & ~state.fading
    return small & ~is_fed & ~(has_settled & (jnp.abs(size) > integration.UNRESOLVED * state.peak))


def _search_box(cell: WellMixedCell, state: IntegrationState, vanished: StateFlags) -> _SearchBox:
    """Return a box around the trajectory's end or its limit cycle, or else the whole orthant."""
    # A state that has all but vanished is tried at exactly zero, where a degenerate root shows.
    x, nothing = state.x, 32 * cell.eps * cell.scale
    slack = jnp.where(vanished, 2, 1e-2) * jnp.abs(x) + nothing
    rest = _SearchBox(jnp.where(vanished, 0, x), x - slack, x + slack)
    low, high, mean, _ = state.orbit
    below = jnp.where(low >= 0, jnp.maximum(2 * low - high, 0), 2 * low - high)
    orbit = _SearchBox(mean, below, 2 * high - low + nothing)
    far = jnp.full_like(x, jnp.inf)
    anywhere = _SearchBox(cell.start, jnp.where(all_states(cell.start >= 0), 0, -far), far)
    elsewhere = tree_where(state.attractor == int(Attractor.LIMIT_CYCLE), orbit, anywhere)
    return tree_where(state.attractor == int(Attractor.FIXED_POINT), rest, elsewhere)


class MultistartState(NamedTuple):
    """The number of guesses tried, and the root so far."""

    guess: Int[Array, ""]
    x: Vector
    found: Flags


def damped_root(
    cell: WellMixedCell,
    first: MultistartState,
    wanted: Flags,
    unique: Flags,
    positive: Flags,
    is_sought: Callable[[Vector, Flags], Flags | bool],
) -> tuple[Vector, Flags]:
    """Run damped Newton from the start and, where the root is `unique`, from further guesses.

    A root is accepted only if `is_sought(root, is_from_start)`.
    """
    multiples = _guess_factors(cell)

    def sought(attempts: MultistartState) -> Flags:
        may_try = (unique | (attempts.guess == 0)) & (attempts.guess < _STRICT_GUESSES)
        return wanted & ~attempts.found & may_try

    def advance(attempts: MultistartState) -> MultistartState:
        kept = (attempts.guess == 0) | cell.mask(cell.totals.aside)
        guess = jnp.where(kept, cell.start, cell.scale * multiples[attempts.guess])
        attempt = newton.damped(cell, guess, positive, sought(attempts))
        good = attempt.found & ~attempt.invadable & ~_rates_underflow(cell, attempt.root)
        good &= is_sought(attempt.root, attempts.guess == 0)
        return MultistartState(
            attempts.guess + 1, jnp.where(good, attempt.root, attempts.x), attempts.found | good
        )

    return jax.lax.while_loop(lambda attempts: sought(attempts).any(), advance, first)[1:]


def _guess_factors(cell: WellMixedCell) -> Float[Array, "guess state *one"]:
    factors = _scatter(len(cell.start), _GUESSES, 0, np.arange(_GUESSES) > _STRICT_GUESSES)
    return jnp.asarray(factors.T.reshape(_GUESSES, *cell.mask(()).shape), cell.start.dtype)


def refine_endpoint(
    cell: WellMixedCell, state: IntegrationState, wanted: Flags
) -> tuple[Vector, Flags]:
    """Refine the end of a trajectory into a steady state, by damped Newton.

    For a limit cycle, return the unstable fixed point inside it. Failing those, return any root.
    The second result says whether one was found.
    """
    rests = state.attractor == int(Attractor.FIXED_POINT)
    circles, (low, high, _, _) = state.attractor == int(Attractor.LIMIT_CYCLE), state.orbit
    lasting = jnp.where(circles, jnp.maximum(jnp.abs(low), jnp.abs(high)), state.x)
    is_lasting = (rests | circles) & ~_going_extinct(cell, state, lasting)
    cell = cell.at_scale(jnp.where(is_lasting, lasting, jnp.where(rests | circles, state.peak, 0)))
    region = _search_box(cell, state, ~is_lasting & state.vanished)
    # A species may be dying out on a cycle, though it would regrow at the root inside it.
    lives = (low < 0) | (high > jnp.maximum(cell.eps**0.5 * state.peak, state.earlier.high / 2))
    dies_out = circles & ~all_states(lives | (cell.start == 0))
    multiples = _guess_factors(cell)
    shares = jnp.asarray(np.random.default_rng(0).random(multiples.shape), state.x.dtype)

    def advance(attempts: MultistartState) -> MultistartState:
        index, strict = attempts.guess, attempts.guess < _STRICT_GUESSES
        on_orbit = low + (high - low) * shares[index]
        guess = jnp.where(circles & strict, on_orbit, cell.scale * multiples[index])
        guess = jnp.where(index % _STRICT_GUESSES == 0, region.centre, guess)
        is_last_place = rests & (index > 0) | circles & (index == _STRICT_GUESSES + 1)
        guess = jnp.where(is_last_place, state.x, guess)
        guess = jnp.where(cell.mask(cell.totals.aside), region.centre, guess)
        attempt = newton.damped(cell, guess, strict & (region.low >= 0), wanted & ~attempts.found)
        slack = cell.eps * cell.scale
        root = attempt.root
        inside = all_states((root >= region.low - slack) & (root <= region.high + slack))
        vanished = ~all_states((guess != 0) | (state.x == 0))
        repels = attempt.invadable & (vanished | ~rests) & ~dies_out
        good = attempt.found & (~strict | (inside & ~repels))
        good &= rests | ~_rates_underflow(cell, attempt.root)
        # If zero repels, what seemed to vanish is only small, and is polished where it is.
        kept = rests & ~(attempt.invadable & (index == 0))
        return MultistartState(
            index + 1, jnp.where(good, attempt.root, attempts.x), attempts.found | good | kept
        )

    def unfinished(attempts: MultistartState) -> Bool[Array, ""]:
        return (attempts.guess < _GUESSES) & (wanted & ~attempts.found).any()

    attempts = jax.lax.while_loop(
        unfinished, advance, MultistartState(jnp.int32(0), state.x, jnp.zeros_like(wanted))
    )
    return attempts.x, attempts.found & wanted


def _rates_underflow(cell: WellMixedCell, x: Vector) -> Flags:
    """Return whether all rates are zero near `x` too, as exp(-x) is far out. That is no root."""
    return all_states(cell.rates(x * 1.01 + 1e-3 * cell.scale) == 0)


def _scatter(
    states: int, count: int, seed: int, signed: Bool[np.ndarray, " guess"]
) -> Float[np.ndarray, "state guess"]:
    """Return random factors within three decades of 1. The `signed` guesses have either sign."""
    rng = np.random.default_rng(seed)
    factors = 10 ** (rng.uniform(-1, 1, (states, count)) * rng.uniform(0.3, 3, count))
    return factors * np.where(signed, rng.choice([-1, 1], (states, count)), 1)


def multistart_roots(
    totals: ConservationLaws, p: Params, start: Float[Array, " state"], count: int, seed: int
) -> Root:
    """Return a root from each of `count` scattered guesses, along the last axis.

    Half of the guesses are first integrated roughly, which favours the stable states.
    """
    cell = WellMixedCell(totals, p, jnp.broadcast_to(start[:, None], (len(start), count)))
    index = np.arange(count)
    guesses = cell.scale * _scatter(len(start), count, seed, index % 2 == 1).astype(start.dtype)
    guesses = jnp.where((index == 0) | cell.mask(totals.aside), cell.start, guesses)
    guesses = _match_totals(cell, guesses)
    is_integrated = jnp.asarray(index % 4 > 1)
    state = integration.integrate(cell, guesses, is_integrated, _ROUGH_STEPS, _ROUGH_TOLERANCE)
    x = jnp.where(state.vanished, 0, state.x)
    attempt = newton.damped(cell, x, all_states(x >= 0), jnp.ones(count, bool))
    found = attempt.found & ~_rates_underflow(cell, attempt.root)
    outcome = jnp.where(found, jnp.int32(RootOutcome.FOUND), jnp.int32(RootOutcome.NONE))
    return classify_root(cell, Root(attempt.root, outcome))


def _match_totals(cell: WellMixedCell, x: Vector) -> Vector:
    """Scale the members of each conserved total in turn, until the totals are those of the start.

    This is iterative proportional fitting. It need only come near, since Newton's method follows.
    """
    if (weights := cell.weights) is None:
        return x

    def scaled(turn: Array, x: Vector) -> Vector:
        row = weights[turn % len(weights)]
        ratio = (row * cell.start).sum(axis=0) / (row * x).sum(axis=0)
        moved = x * ratio ** (row / jnp.abs(row).max(axis=0))
        return jnp.where(all_states(jnp.isfinite(moved)), moved, x)

    return jax.lax.fori_loop(0, 20 * len(weights), scaled, x)
