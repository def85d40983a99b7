"""Which steady state: the one that the flow leads to, or the one nearest by Newton's method."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.cell.cell import Params
from jaxfilter.cell.model import Definition, Packed
from jaxfilter.cell.totals import Totals
from jaxfilter.errors import resolve
from jaxfilter.kernels.system import SPARSE_STATES
from jaxfilter.simd.kernel import Kernel, kernel_for
from jaxfilter.steady import coarse, flow, newton
from jaxfilter.steady.flow import Course, Fate
from jaxfilter.steady.root import Outcome, Root, examined
from jaxfilter.steady.uniform import Flags, UniformCell, Vector, chosen, every
from jaxfilter.steady.uniqueness import uniqueness
from jaxfilter.tracing import compiled
from jaxfilter.xla import Work, is_plain

_GUESSES = 16
_STRICT_GUESSES = 10  # the others take any root
_SURVEY_STEPS, _SURVEY_TOLERANCE = 100, 1e-2


class Rule(enum.StrEnum):
    FLOW = "flow"
    NEAREST = "nearest"


def as_rule(steady: str) -> Rule:
    return Rule(resolve(steady, [rule.value for rule in Rule], "rule for the steady state"))


class Effort(enum.IntEnum):
    """The methods, cheapest first."""

    PLAIN_NEWTON = 0
    DAMPED_NEWTON = 1
    COARSE_FLOW = 2
    FULL = 3


class Search(NamedTuple):
    """The part of a search that compilation depends on.

    It tries the methods from `least` to `effort`. With less than full effort the outcome may be
    pending. What is decided is the same.
    """

    totals: Totals
    rule: Rule
    effort: Effort = Effort.FULL
    least: Effort = Effort.PLAIN_NEWTON

    @property
    def may_use_newton(self) -> bool:
        return self.rule == Rule.NEAREST or uniqueness(self.totals) is not None

    def _uses(self, effort: Effort) -> bool:
        if not self.least <= effort <= self.effort:
            return False
        if effort == Effort.COARSE_FLOW:
            return coarse.applies(self.totals)
        return effort == Effort.FULL or self.may_use_newton

    def stages(self) -> list["Search"]:
        """One method each, for a caller that can look at the outcomes, and so compile less."""
        return [self._replace(effort=e, least=e) for e in Effort if self._uses(e)]

    def run(
        self,
        p: Params,
        start: Vector,
        steps: int | Array = flow.ALL_STEPS,
        guess: Vector | None = None,
    ) -> Root:
        """A `guess` is used only where there is one root, and so cannot change which is found."""
        cell = UniformCell(self.totals, p, start)
        root = Root(cell.start, jnp.full(start.shape[1:], int(Outcome.PENDING), jnp.int32))
        has_newton = self._uses(Effort.PLAIN_NEWTON) or self._uses(Effort.DAMPED_NEWTON)
        if has_newton:
            root = self._by_newton(cell, root, steps, cell.start if guess is None else guess)
        # After Newton's method the flow is too seldom needed to be worth compiling twice.
        if self._uses(Effort.COARSE_FLOW) and not has_newton:
            x, found = coarse.find(cell, root.pending, jnp.minimum(steps, coarse.ALL_STEPS))
            root = root.taking(found & _no_sink_has_stopped(cell, x), x)
        if self._uses(Effort.FULL):
            root = self._by_flow(cell, root, steps)
        return examined(cell, root)

    def _by_newton(self, cell: UniformCell, root: Root, steps: int | Array, guess: Vector) -> Root:
        proof = uniqueness(self.totals)
        unique = jnp.zeros_like(root.pending) if proof is None else proof.holds(cell.p, cell.start)
        allowed = (unique | (self.rule == Rule.NEAREST)) & (steps > 0)
        positive, x, found = every(cell.start >= 0), cell.start, jnp.zeros_like(allowed)
        if proof is not None and not proof.nonnegative:  # the only root may be negative
            positive &= ~unique

        def is_sought(x: Vector, is_from_start: Flags | bool = True) -> Flags | bool:
            """Beyond the proof's bounds there may be roots that the flow cannot reach."""
            is_nearest = is_from_start & (self.rule == Rule.NEAREST)
            return proof is None or is_nearest | proof.within_bounds(cell.p, x)

        def bounded(x: Vector, trial: Vector) -> Vector:
            if proof is None or self.rule == Rule.NEAREST:
                return trial
            return proof.kept_within_bounds(cell.p, x, trial)

        if self._uses(Effort.PLAIN_NEWTON):
            guess = jnp.where(unique & ~cell.mask(cell.totals.aside), guess, cell.start)
            x, found = newton.plain(
                cell, guess, positive, jnp.minimum(steps, newton.PLAIN_STEPS), bounded
            )
            found &= is_sought(x)
        if self._uses(Effort.DAMPED_NEWTON):
            hunt = _Hunt(jnp.int32(0), x, found)
            x, found = _damped_root(cell, hunt, allowed, unique, positive, is_sought)
        if self.rule == Rule.FLOW:
            found &= _no_sink_has_stopped(cell, x)
        return root.taking(found & allowed, x)

    def _by_flow(self, cell: UniformCell, root: Root, steps: int | Array) -> Root:
        course = flow.follow(cell, cell.start, root.pending, steps)
        ended = root.pending & (course.fate != int(Fate.MOVING))
        x, found = _root_of(cell, course, ended)
        unreached = (course.fate == int(Fate.RUNS_AWAY)) & (self.rule == Rule.FLOW)
        root = root.taking(found & unreached, x, Outcome.UNREACHED).taking(found, x)
        return root.taking(ended, course.x, Outcome.NONE)


def _no_sink_has_stopped(cell: UniformCell, x: Vector) -> Flags:
    """Only the whole flow knows how much a sink took in before it stopped."""
    return every(~cell.mask(cell.totals.aside) | (jnp.abs(cell.rates(x)) > cell.eps))


class _Region(NamedTuple):
    """Where the root that belongs to a course should lie, and the best guess at it."""

    centre: Vector
    low: Vector
    high: Vector


def _region(cell: UniformCell, course: Course) -> _Region:
    # A state that has all but vanished is tried at exactly zero, where a degenerate root shows.
    x, nothing = course.x, 32 * cell.eps * course.peak
    slack = jnp.where(course.vanished, 2, 1e-2) * jnp.abs(x) + nothing
    rest = _Region(jnp.where(course.vanished, 0, x), x - slack, x + slack)
    low, high, mean, _ = course.orbit
    below = jnp.where(low >= 0, jnp.maximum(2 * low - high, 0), 2 * low - high)
    orbit = _Region(mean, below, 2 * high - low + nothing)
    far = jnp.full_like(x, jnp.inf)
    anywhere = _Region(cell.start, jnp.where(every(cell.start >= 0), 0, -far), far)
    elsewhere = chosen(course.fate == int(Fate.CIRCLES), orbit, anywhere)
    return chosen(course.fate == int(Fate.RESTS), rest, elsewhere)


class _Hunt(NamedTuple):
    guess: Int[Array, ""]
    x: Vector
    found: Flags


def _damped_root(
    cell: UniformCell,
    first: _Hunt,
    wanted: Flags,
    unique: Flags,
    positive: Flags,
    is_sought: Callable[[Vector, Flags], Flags | bool],
) -> tuple[Vector, Flags]:
    """From the start. Where there is only one root, it does not matter which guess finds it."""
    multiples = _multiples(cell)

    def sought(hunt: _Hunt) -> Flags:
        return wanted & ~hunt.found & (unique | (hunt.guess == 0)) & (hunt.guess < _STRICT_GUESSES)

    def advance(hunt: _Hunt) -> _Hunt:
        kept = (hunt.guess == 0) | cell.mask(cell.totals.aside)
        guess = jnp.where(kept, cell.start, cell.scale * multiples[hunt.guess])
        attempt = newton.damped(cell, guess, positive, sought(hunt))
        good = attempt.found & ~attempt.invadable & ~_is_flat(cell, attempt.root)
        good &= is_sought(attempt.root, hunt.guess == 0)
        return _Hunt(hunt.guess + 1, jnp.where(good, attempt.root, hunt.x), hunt.found | good)

    return jax.lax.while_loop(lambda hunt: sought(hunt).any(), advance, first)[1:]


def _multiples(cell: UniformCell) -> Float[Array, "guess state *one"]:
    factors = _scatter(len(cell.start), _GUESSES, 0, np.arange(_GUESSES) > _STRICT_GUESSES)
    return jnp.asarray(factors.T.reshape(_GUESSES, *cell.mask(()).shape), cell.start.dtype)


def _root_of(cell: UniformCell, course: Course, wanted: Flags) -> tuple[Vector, Flags]:
    """The polished state of rest; or one that the orbit circles; or failing that, any."""
    region, rests = _region(cell, course), course.fate == int(Fate.RESTS)
    circles, (low, high, _, _) = course.fate == int(Fate.CIRCLES), course.orbit
    multiples = _multiples(cell)
    shares = jnp.asarray(np.random.default_rng(0).random(multiples.shape), course.x.dtype)

    def advance(hunt: _Hunt) -> _Hunt:
        index, strict = hunt.guess, hunt.guess < _STRICT_GUESSES
        on_orbit = low + (high - low) * shares[index]
        guess = jnp.where(circles & strict, on_orbit, cell.scale * multiples[index])
        guess = jnp.where(index % _STRICT_GUESSES == 0, region.centre, guess)
        guess = jnp.where(rests & (index > 0), course.x, guess)
        guess = jnp.where(cell.mask(cell.totals.aside), region.centre, guess)
        attempt = newton.damped(cell, guess, strict & (region.low >= 0), wanted & ~hunt.found)
        slack = cell.eps * cell.scale
        inside = every((attempt.root >= region.low - slack) & (attempt.root <= region.high + slack))
        vanished = ~every((guess != 0) | (course.x == 0))
        good = attempt.found & (~strict | (inside & ~(attempt.invadable & (vanished | ~rests))))
        good &= rests | ~_is_flat(cell, attempt.root)
        # If zero repels, what seemed to vanish is only small, and is polished where it is.
        kept = rests & ~(attempt.invadable & (index == 0))
        return _Hunt(index + 1, jnp.where(good, attempt.root, hunt.x), hunt.found | good | kept)

    def unfinished(hunt: _Hunt) -> Bool[Array, ""]:
        return (hunt.guess < _GUESSES) & (wanted & ~hunt.found).any()

    hunt = jax.lax.while_loop(
        unfinished, advance, _Hunt(jnp.int32(0), course.x, jnp.zeros_like(wanted))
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
    course = flow.follow(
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


def find_root(search: Search, definition: Definition) -> Root:
    """A plain call can look at each stage's outcome, and so seldom compiles the last."""
    p, start = definition.numbers()
    if not is_plain():
        # For one cell, the coarse flow saves far less than XLA would take to compile it.
        least = search.least if search.may_use_newton else Effort.FULL
        return _run(search._replace(least=least), p, start)
    for stage in search.stages():
        kernel = search_kernel(stage) if jax.default_backend() == "cpu" else None
        root = kernel((), (tuple(p), start, start)) if kernel else _run(stage, p, start)
        if np.asarray(root.outcome) != Outcome.PENDING:
            break
    return root


def suits_kernels(totals: Totals) -> bool:
    """A large cell's would take a minute to compile, and weights that vary need LAPACK."""
    cell = totals.cell
    return len(cell.states) <= SPARSE_STATES and not (cell.is_vectorized or totals.shaped_by)


def search_kernel(search: Search) -> Kernel | None:
    """For the CPU. A point is the parameters, one by one, the start, and a guess."""
    if not suits_kernels(search.totals):
        return None
    cell = search.totals.cell
    x = np.zeros(len(cell.states))
    return kernel_for(_at_point, (search,), (), ((0.0,) * len(cell.parameters), x, x))


def _at_point(search: Search, shared: tuple, point: tuple[Params, Vector, Vector]) -> Root:
    return search.run(*point[:2], guess=point[2])


@compiled("search", work=lambda search, p, start: Work.LIGHT.with_rows(len(start)))
def _run(search: Search, p: Packed, start: Packed) -> Root:
    return search.run(p, jnp.asarray(start))
