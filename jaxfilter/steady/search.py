"""The search for the homogeneous steady state, which every job of the package uses.

Where the steady state is provably unique, Newton's method finds it. Otherwise the well-mixed ODE is
integrated from the start, first coarsely and then accurately.
"""

import enum
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfilter.cell.cell import Params
from jaxfilter.cell.conservation import ConservationLaws
from jaxfilter.cell.model import Definition, Packed
from jaxfilter.errors import match_name
from jaxfilter.modes.state_space import SPARSE_STATES
from jaxfilter.numerics.linalg import tree_where
from jaxfilter.runtime.precision import call_in_float64
from jaxfilter.runtime.tracing import compiled
from jaxfilter.runtime.xla import Work, is_eager
from jaxfilter.simd.kernel import Kernel, kernel_for
from jaxfilter.steady import coarse_integration, integration, newton
from jaxfilter.steady.batched import Flags, Vector, all_states
from jaxfilter.steady.integration import Attractor
from jaxfilter.steady.multistart import MultistartState, damped_root, refine_endpoint
from jaxfilter.steady.root import Root, RootOutcome, classify_root
from jaxfilter.steady.uniqueness import uniqueness_proof
from jaxfilter.steady.well_mixed import WellMixedCell


class SelectionRule(enum.StrEnum):
    """Which of several steady states is meant: the `steady=` argument of public calls."""

    FLOW = "flow"
    NEAREST = "nearest"


def as_rule(steady: str) -> SelectionRule:
    return SelectionRule(
        match_name(steady, [rule.value for rule in SelectionRule], "rule for the steady state")
    )


class SearchMethod(enum.IntEnum):
    """The methods, cheapest first."""

    UNDAMPED_NEWTON = 0
    DAMPED_NEWTON = 1
    COARSE_FLOW = 2
    FULL = 3


class RootSearch(NamedTuple):
    """A search for the steady state. It is hashable, and a static argument of compiled functions.

    It tries the methods from `least` to `effort`. If `effort` is less than FULL, the outcome may be
    pending. Any method that does decide gives the same root.
    """

    totals: ConservationLaws
    rule: SelectionRule
    effort: SearchMethod = SearchMethod.FULL
    least: SearchMethod = SearchMethod.UNDAMPED_NEWTON

    @property
    def may_use_newton(self) -> bool:
        return self.rule == SelectionRule.NEAREST or uniqueness_proof(self.totals) is not None

    def _uses(self, effort: SearchMethod) -> bool:
        if not self.least <= effort <= self.effort:
            return False
        if effort == SearchMethod.COARSE_FLOW:
            return coarse_integration.applies(self.totals)
        return effort == SearchMethod.FULL or self.may_use_newton

    def stages(self) -> list["RootSearch"]:
        """Split the search by method, so that a caller can compile only those that it needs."""
        return [self._replace(effort=e, least=e) for e in SearchMethod if self._uses(e)]

    def run(
        self,
        p: Params,
        start: Vector,
        steps: int | Array = integration.MAX_STEPS,
        guess: Vector | None = None,
    ) -> Root:
        """Search from `start`, for one parameter set or a batch along the last axis.

        A `guess` is used only where the root is unique, and so cannot change which one is found.
        """
        cell = WellMixedCell(self.totals, p, start)
        root = Root(cell.start, jnp.full(start.shape[1:], int(RootOutcome.PENDING), jnp.int32))
        has_newton = any(
            map(self._uses, (SearchMethod.UNDAMPED_NEWTON, SearchMethod.DAMPED_NEWTON))
        )
        if has_newton:
            root = self._by_newton(cell, root, steps, cell.start if guess is None else guess)
        # After Newton's method the flow is too seldom needed to be worth compiling twice.
        if self._uses(SearchMethod.COARSE_FLOW) and not has_newton:
            x, found = coarse_integration.find_steady_state(
                cell, root.pending, jnp.minimum(steps, coarse_integration.MAX_STEPS)
            )
            root = root.taking(found & _sinks_still_filling(cell, x), x)
        if self.least < SearchMethod.FULL:
            root = classify_root(cell, self._unless_stuck(cell, root), is_last=False)
        if self._uses(SearchMethod.FULL):
            found_by_flow = classify_root(cell, self._by_flow(cell, root, steps))
            root = tree_where(root.pending, found_by_flow, root)
        return root

    def _unless_stuck(self, cell: WellMixedCell, root: Root) -> Root:
        """Reopen a root where a species died out, if its births and deaths cancel to rounding."""
        gone = root.found & (cell.start != 0) & (jnp.abs(root.x) <= cell.eps * cell.scale)

        def is_stuck() -> Flags:
            rounding = integration.ZERO_RATE_ULPS * cell.rounding(cell.start)
            return ~all_states(~gone | (jnp.abs(cell.rates(cell.start)) > rounding))

        stuck = jax.lax.cond(gone.any(), is_stuck, lambda: jnp.zeros_like(root.found))
        return root._replace(outcome=jnp.where(stuck, int(RootOutcome.PENDING), root.outcome))

    def _by_newton(
        self, cell: WellMixedCell, root: Root, steps: int | Array, guess: Vector
    ) -> Root:
        """Try Newton's method, where its root is provably the only one or the nearest was asked
        for.
        """
        proof = uniqueness_proof(self.totals)
        unique = jnp.zeros_like(root.pending) if proof is None else proof.holds(cell.p, cell.start)
        allowed = (unique | (self.rule == SelectionRule.NEAREST)) & (steps > 0)
        positive, x, found = all_states(cell.start >= 0), cell.start, jnp.zeros_like(allowed)
        if proof is not None and not proof.nonnegative:  # the only root may be negative
            positive &= ~unique

        def is_sought(x: Vector, is_from_start: Flags | bool = True) -> Flags | bool:
            """Beyond the proof's bounds there may be roots that the flow cannot reach."""
            is_nearest = is_from_start & (self.rule == SelectionRule.NEAREST)
            return proof is None or is_nearest | proof.within_bounds(cell.p, x)

        def bounded(x: Vector, trial: Vector) -> Vector:
            if proof is None or self.rule == SelectionRule.NEAREST:
                return trial
            return proof.kept_within_bounds(cell, x, trial)

        if self._uses(SearchMethod.UNDAMPED_NEWTON):
            guess = jnp.where(unique & ~cell.mask(cell.totals.aside), guess, cell.start)
            x, found = newton.undamped(
                cell, guess, positive, jnp.minimum(steps, newton.UNDAMPED_STEPS), bounded
            )
            found &= is_sought(x)
        if self._uses(SearchMethod.DAMPED_NEWTON):
            attempts = MultistartState(jnp.int32(0), x, found)
            x, found = damped_root(cell, attempts, allowed, unique, positive, is_sought)
        if self.rule == SelectionRule.FLOW:
            found &= _sinks_still_filling(cell, x)
        return root.taking(found & allowed, x)

    def _by_flow(self, cell: WellMixedCell, root: Root, steps: int | Array) -> Root:
        """Integrate accurately from the start, and refine the trajectory's end into a root."""
        state = integration.integrate(cell, cell.start, root.pending, steps)
        ended = root.pending & (state.attractor != int(Attractor.UNDECIDED))
        x, found = refine_endpoint(cell, state, ended)
        # A cell that runs away reaches no root, and a nonnegative cycle circles no negative one.
        is_negative = ~all_states(x >= -(cell.eps**0.5) * state.peak)
        is_beyond = all_states(state.orbit.low >= 0) & is_negative
        is_beyond &= state.attractor == int(Attractor.LIMIT_CYCLE)
        unreached = ((state.attractor == int(Attractor.DIVERGED)) | is_beyond) & (
            self.rule == SelectionRule.FLOW
        )
        root = root.taking(found & unreached, x, RootOutcome.UNREACHED).taking(found, x)
        return root.taking(ended, state.x, RootOutcome.NONE)


def _sinks_still_filling(cell: WellMixedCell, x: Vector) -> Flags:
    """Return whether every state that is set aside is still accumulating at `x`.

    The final value of one that has stopped depends on the whole trajectory.
    """
    return all_states(~cell.mask(cell.totals.aside) | (jnp.abs(cell.rates(x)) > cell.eps))


def find_root(search: RootSearch, definition: Definition) -> Root:
    """Find one model's steady state, in float64.

    Under a trace it comes in the default precision.
    """
    return call_in_float64(functools.partial(_find_root, search), definition)


def _find_root(search: RootSearch, definition: Definition) -> Root:
    """Run the stages in turn. An eager call sees each outcome, and so seldom compiles the last."""
    p, start = definition.numbers()
    if not is_eager():
        # For one cell, the coarse flow saves far less than XLA would take to compile it.
        least = search.least if search.may_use_newton else SearchMethod.FULL
        return _run(search._replace(least=least), p, start)
    for stage in search.stages():
        kernel = search_kernel(stage) if jax.default_backend() == "cpu" else None
        root = kernel((), (tuple(p), start, start)) if kernel else _run(stage, p, start)
        if np.asarray(root.outcome) != RootOutcome.PENDING:
            break
    return root


def suits_kernels(totals: ConservationLaws) -> bool:
    """Return whether a SIMD kernel is worth making for this cell.

    A large cell's would take a minute to compile, and conservation laws that are fitted need
    LAPACK.
    """
    cell = totals.cell
    is_fitted = totals.shaped_by and totals.monomials is None
    return len(cell.states) <= SPARSE_STATES and not (cell.is_vectorized or is_fitted)


def search_kernel(search: RootSearch) -> Kernel | None:
    """Compile the search for the CPU's vector lanes, or return None if it cannot be.

    A point of the kernel is the parameters, one by one, the start, and a guess.
    """
    if not suits_kernels(search.totals):
        return None
    cell = search.totals.cell
    x = np.zeros(len(cell.states))
    return kernel_for(_at_point, (search,), (), ((0.0,) * len(cell.parameters), x, x))


def _at_point(search: RootSearch, shared: tuple, point: tuple[Params, Vector, Vector]) -> Root:
    return search.run(*point[:2], guess=point[2])


@compiled("search", work=lambda search, p, start: Work.LIGHT.with_rows(len(start)))
def _run(search: RootSearch, p: Packed, start: Packed) -> Root:
    return search.run(p, jnp.asarray(start))
