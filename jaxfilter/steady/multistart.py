"""Damped Newton from one guess after another: the start, the end of a flow, or scattered ones."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.cell.cell import Params
from jaxfilter.cell.totals import Totals
from jaxfilter.steady import integration, newton
from jaxfilter.steady.integration import Course, Fate
from jaxfilter.steady.root import Outcome, Root, examined
from jaxfilter.steady.well_mixed import Flags, StateFlags, UniformCell, Vector, chosen, every

_GUESSES = 16
_STRICT_GUESSES = 10  # the others take any root
_SURVEY_STEPS, _SURVEY_TOLERANCE = 100, 1e-2


class _Region(NamedTuple):
    """Where the root that belongs to a course should lie, and the best guess at it."""

    centre: Vector
    low: Vector
    high: Vector


def _dying(cell: UniformCell, course: Course, size: Vector) -> StateFlags:
    """The states that are small, and that nothing would bring back from zero."""
    small = course._replace(x=size).vanished
    x = jnp.where(small, 0, course.x)
    is_fed = jnp.abs(cell.rates(x)) > integration.BALANCED * cell.rounding(x)
    has_settled = (course.fate == int(Fate.RESTS)) & ~course.fading
    return small & ~is_fed & ~(has_settled & (jnp.abs(size) > integration.LOST * course.peak))


def _region(cell: UniformCell, course: Course, vanished: StateFlags) -> _Region:
    # A state that has all but vanished is tried at exactly zero, where a degenerate root shows.
    x, nothing = course.x, 32 * cell.eps * cell.scale
    slack = jnp.where(vanished, 2, 1e-2) * jnp.abs(x) + nothing
    rest = _Region(jnp.where(vanished, 0, x), x - slack, x + slack)
    low, high, mean, _ = course.orbit
    below = jnp.where(low >= 0, jnp.maximum(2 * low - high, 0), 2 * low - high)
    orbit = _Region(mean, below, 2 * high - low + nothing)
    far = jnp.full_like(x, jnp.inf)
    anywhere = _Region(cell.start, jnp.where(every(cell.start >= 0), 0, -far), far)
    elsewhere = chosen(course.fate == int(Fate.CIRCLES), orbit, anywhere)
    return chosen(course.fate == int(Fate.RESTS), rest, elsewhere)


class Hunt(NamedTuple):
    guess: Int[Array, ""]
    x: Vector
    found: Flags


def damped_root(
    cell: UniformCell,
    first: Hunt,
    wanted: Flags,
    unique: Flags,
    positive: Flags,
    is_sought: Callable[[Vector, Flags], Flags | bool],
) -> tuple[Vector, Flags]:
    """From the start. Where there is only one root, it does not matter which guess finds it."""
    multiples = _multiples(cell)

    def sought(hunt: Hunt) -> Flags:
        return wanted & ~hunt.found & (unique | (hunt.guess == 0)) & (hunt.guess < _STRICT_GUESSES)

    def advance(hunt: Hunt) -> Hunt:
        kept = (hunt.guess == 0) | cell.mask(cell.totals.aside)
        guess = jnp.where(kept, cell.start, cell.scale * multiples[hunt.guess])
        attempt = newton.damped(cell, guess, positive, sought(hunt))
        good = attempt.found & ~attempt.invadable & ~_is_flat(cell, attempt.root)
        good &= is_sought(attempt.root, hunt.guess == 0)
        return Hunt(hunt.guess + 1, jnp.where(good, attempt.root, hunt.x), hunt.found | good)

    return jax.lax.while_loop(lambda hunt: sought(hunt).any(), advance, first)[1:]


def _multiples(cell: UniformCell) -> Float[Array, "guess state *one"]:
    factors = _scatter(len(cell.start), _GUESSES, 0, np.arange(_GUESSES) > _STRICT_GUESSES)
    return jnp.asarray(factors.T.reshape(_GUESSES, *cell.mask(()).shape), cell.start.dtype)


def root_of(cell: UniformCell, course: Course, wanted: Flags) -> tuple[Vector, Flags]:
    """The polished state of rest; or one that the orbit circles; or failing that, any."""
    rests = course.fate == int(Fate.RESTS)
    circles, (low, high, _, _) = course.fate == int(Fate.CIRCLES), course.orbit
    lasting = jnp.where(circles, jnp.maximum(jnp.abs(low), jnp.abs(high)), course.x)
    is_lasting = (rests | circles) & ~_dying(cell, course, lasting)
    cell = cell.at_scale(jnp.where(is_lasting, lasting, jnp.where(rests | circles, course.peak, 0)))
    region = _region(cell, course, ~is_lasting & course.vanished)
    # A species may be dying out on a cycle, though it would regrow at the root inside it.
    lives = (low < 0) | (high > jnp.maximum(cell.eps**0.5 * course.peak, course.earlier.high / 2))
    dies_out = circles & ~every(lives | (cell.start == 0))
    multiples = _multiples(cell)
    shares = jnp.asarray(np.random.default_rng(0).random(multiples.shape), course.x.dtype)

    def advance(hunt: Hunt) -> Hunt:
        index, strict = hunt.guess, hunt.guess < _STRICT_GUESSES
        on_orbit = low + (high - low) * shares[index]
        guess = jnp.where(circles & strict, on_orbit, cell.scale * multiples[index])
        guess = jnp.where(index % _STRICT_GUESSES == 0, region.centre, guess)
        is_last_place = rests & (index > 0) | circles & (index == _STRICT_GUESSES + 1)
        guess = jnp.where(is_last_place, course.x, guess)
        guess = jnp.where(cell.mask(cell.totals.aside), region.centre, guess)
        attempt = newton.damped(cell, guess, strict & (region.low >= 0), wanted & ~hunt.found)
        slack = cell.eps * cell.scale
        inside = every((attempt.root >= region.low - slack) & (attempt.root <= region.high + slack))
        vanished = ~every((guess != 0) | (course.x == 0))
        repels = attempt.invadable & (vanished | ~rests) & ~dies_out
        good = attempt.found & (~strict | (inside & ~repels))
        good &= rests | ~_is_flat(cell, attempt.root)
        # If zero repels, what seemed to vanish is only small, and is polished where it is.
        kept = rests & ~(attempt.invadable & (index == 0))
        return Hunt(index + 1, jnp.where(good, attempt.root, hunt.x), hunt.found | good | kept)

    def unfinished(hunt: Hunt) -> Bool[Array, ""]:
        return (hunt.guess < _GUESSES) & (wanted & ~hunt.found).any()

    hunt = jax.lax.while_loop(
        unfinished, advance, Hunt(jnp.int32(0), course.x, jnp.zeros_like(wanted))
    )
    return hunt.x, hunt.found & wanted


def _is_flat(cell: UniformCell, x: Vector) -> Flags:
    """Far out, rates may underflow to zero, as exp(-x) does. That is no root."""
    return every(cell.rates(x * 1.01 + 1e-3 * cell.scale) == 0)


def _scatter(
    states: int, count: int, seed: int, signed: Bool[np.ndarray, " guess"]
) -> Float[np.ndarray, "state guess"]:
    """Factors within three decades of 1. The `signed` guesses have either sign."""
    rng = np.random.default_rng(seed)
    factors = 10 ** (rng.uniform(-1, 1, (states, count)) * rng.uniform(0.3, 3, count))
    return factors * np.where(signed, rng.choice([-1, 1], (states, count)), 1)


def survey(totals: Totals, p: Params, start: Float[Array, " state"], count: int, seed: int) -> Root:
    """A root from each of `count` scattered guesses, which are along the last axis.

    Half of them follow the flow roughly first, which favours the stable states.
    """
    cell = UniformCell(totals, p, jnp.broadcast_to(start[:, None], (len(start), count)))
    index = np.arange(count)
    guesses = cell.scale * _scatter(len(start), count, seed, index % 2 == 1).astype(start.dtype)
    guesses = jnp.where((index == 0) | cell.mask(totals.aside), cell.start, guesses)
    guesses = _within_totals(cell, guesses)
    course = integration.follow(
        cell, guesses, jnp.asarray(index % 4 > 1), _SURVEY_STEPS, _SURVEY_TOLERANCE
    )
    x = jnp.where(course.vanished, 0, course.x)
    attempt = newton.damped(cell, x, every(x >= 0), jnp.ones(count, bool))
    found = attempt.found & ~_is_flat(cell, attempt.root)
    outcome = jnp.where(found, jnp.int32(Outcome.FOUND), jnp.int32(Outcome.NONE))
    return examined(cell, Root(attempt.root, outcome))


def _within_totals(cell: UniformCell, x: Vector) -> Vector:
    """`x`, with the members of each total scaled in turn until the totals are the start's."""
    if (weights := cell.weights) is None:
        return x

    def scaled(turn: Array, x: Vector) -> Vector:
        row = weights[turn % len(weights)]
        ratio = (row * cell.start).sum(axis=0) / (row * x).sum(axis=0)
        moved = x * ratio ** (row / jnp.abs(row).max(axis=0))
        return jnp.where(every(jnp.isfinite(moved)), moved, x)

    return jax.lax.fori_loop(0, 20 * len(weights), scaled, x)
