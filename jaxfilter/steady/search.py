"""Which steady state: the one that the flow leads to, or the one nearest by Newton's method."""

import enum
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfilter.cell.cell import Params
from jaxfilter.cell.model import Definition, Packed
from jaxfilter.cell.totals import Totals
from jaxfilter.errors import match_name
from jaxfilter.modes.state_space import SPARSE_STATES
from jaxfilter.runtime.precision import call_in_float64
from jaxfilter.runtime.tracing import compiled
from jaxfilter.runtime.xla import Work, is_eager
from jaxfilter.simd.kernel import Kernel, kernel_for
from jaxfilter.steady import coarse_integration, integration, newton
from jaxfilter.steady.integration import Fate
from jaxfilter.steady.multistart import Hunt, damped_root, root_of
from jaxfilter.steady.root import Outcome, Root, examined
from jaxfilter.steady.uniqueness import uniqueness
from jaxfilter.steady.well_mixed import Flags, UniformCell, Vector, chosen, every


class Rule(enum.StrEnum):
    FLOW = "flow"
    NEAREST = "nearest"


def as_rule(steady: str) -> Rule:
    return Rule(match_name(steady, [rule.value for rule in Rule], "rule for the steady state"))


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
            return coarse_integration.applies(self.totals)
        return effort == Effort.FULL or self.may_use_newton

    def stages(self) -> list["Search"]:
        """One method each, for a caller that can look at the outcomes, and so compile less."""
        return [self._replace(effort=e, least=e) for e in Effort if self._uses(e)]

    def run(
        self,
        p: Params,
        start: Vector,
        steps: int | Array = integration.ALL_STEPS,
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
            x, found = coarse_integration.find(
                cell, root.pending, jnp.minimum(steps, coarse_integration.ALL_STEPS)
            )
            root = root.taking(found & _no_sink_has_stopped(cell, x), x)
        if self.least < Effort.FULL:
            root = examined(cell, self._unless_stuck(cell, root), is_last=False)
        if self._uses(Effort.FULL):
            root = chosen(root.pending, examined(cell, self._by_flow(cell, root, steps)), root)
        return root

    def _unless_stuck(self, cell: UniformCell, root: Root) -> Root:
        """A species does not die out if its births and deaths differ only by rounding."""
        gone = root.found & (cell.start != 0) & (jnp.abs(root.x) <= cell.eps * cell.scale)

        def is_stuck() -> Flags:
            rounding = integration.BALANCED * cell.rounding(cell.start)
            return ~every(~gone | (jnp.abs(cell.rates(cell.start)) > rounding))

        stuck = jax.lax.cond(gone.any(), is_stuck, lambda: jnp.zeros_like(root.found))
        return root._replace(outcome=jnp.where(stuck, int(Outcome.PENDING), root.outcome))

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
            return proof.kept_within_bounds(cell, x, trial)

        if self._uses(Effort.PLAIN_NEWTON):
            guess = jnp.where(unique & ~cell.mask(cell.totals.aside), guess, cell.start)
            x, found = newton.plain(
                cell, guess, positive, jnp.minimum(steps, newton.PLAIN_STEPS), bounded
            )
            found &= is_sought(x)
        if self._uses(Effort.DAMPED_NEWTON):
            hunt = Hunt(jnp.int32(0), x, found)
            x, found = damped_root(cell, hunt, allowed, unique, positive, is_sought)
        if self.rule == Rule.FLOW:
            found &= _no_sink_has_stopped(cell, x)
        return root.taking(found & allowed, x)

    def _by_flow(self, cell: UniformCell, root: Root, steps: int | Array) -> Root:
        course = integration.follow(cell, cell.start, root.pending, steps)
        ended = root.pending & (course.fate != int(Fate.MOVING))
        x, found = root_of(cell, course, ended)
        # A cell that runs away reaches no root, and a nonnegative cycle circles no negative one.
        is_beyond = every(course.orbit.low >= 0) & ~every(x >= -(cell.eps**0.5) * course.peak)
        is_beyond &= course.fate == int(Fate.CIRCLES)
        unreached = ((course.fate == int(Fate.RUNS_AWAY)) | is_beyond) & (self.rule == Rule.FLOW)
        root = root.taking(found & unreached, x, Outcome.UNREACHED).taking(found, x)
        return root.taking(ended, course.x, Outcome.NONE)


def _no_sink_has_stopped(cell: UniformCell, x: Vector) -> Flags:
    """Only the whole flow knows how much a sink took in before it stopped."""
    return every(~cell.mask(cell.totals.aside) | (jnp.abs(cell.rates(x)) > cell.eps))


def find_root(search: Search, definition: Definition) -> Root:
    """Always in float64. Under a transformation, the root comes in the flag's precision."""
    return call_in_float64(functools.partial(_find_root, search), definition)


def _find_root(search: Search, definition: Definition) -> Root:
    """A plain call can look at each stage's outcome, and so seldom compiles the last."""
    p, start = definition.numbers()
    if not is_eager():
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
    """A large cell's would take a minute to compile, and weights that are fitted need LAPACK."""
    cell = totals.cell
    is_fitted = totals.shaped_by and totals.monomials is None
    return len(cell.states) <= SPARSE_STATES and not (cell.is_vectorized or is_fitted)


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
