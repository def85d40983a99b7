"""`Root`: a steady state that a search has found, its verification, and its implicit derivative."""

import enum
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfilter.cell.cell import Params, substituted
from jaxfilter.cell.conservation import ConservationLaws
from jaxfilter.numerics.linalg import inverse, reduce_axis
from jaxfilter.runtime.tracing import mask_gradient, with_standard_numerics
from jaxfilter.steady.batched import Flags, Matrix, Vector, all_states, matvec
from jaxfilter.steady.integration import ZERO_RATE_ULPS
from jaxfilter.steady.well_mixed import RatesAndJacobian, WellMixedCell

State = Float[Array, " state"]

_NUDGE = 2e-5  # of each state. Rounding leaves a triple root uncertain by a third of that.


class RootOutcome(enum.IntEnum):
    """How a search for the steady state has ended."""

    FOUND = 0
    DEGENERATE = 1  # a multiple root, or one of a continuum
    UNREACHED = 2  # a root, but from its start the cell runs away
    NONE = 3
    PENDING = 4  # a longer search may tell


class Root(NamedTuple):
    """A steady state `x` with its `RootOutcome`.

    In `x`, a state that is set aside and accumulates for ever is infinite.
    """

    x: Vector
    outcome: Int[Array, "*batch"]

    @property
    def found(self) -> Flags:
        return self.outcome < int(RootOutcome.NONE)

    @property
    def pending(self) -> Flags:
        return self.outcome == int(RootOutcome.PENDING)

    def taking(self, flags: Flags, x: Vector, outcome: RootOutcome = RootOutcome.FOUND) -> "Root":
        """Record `x` and `outcome` where `flags` are set and the search is still pending."""
        new = flags & self.pending
        return Root(jnp.where(new, x, self.x), jnp.where(new, int(outcome), self.outcome))


def classify_root(cell: WellMixedCell, root: Root, is_last: bool = True) -> Root:
    """Verify a root by its residual and its Jacobian, and mark it if it is degenerate.

    A doubtful root is left pending for a later method, unless this one `is_last`. The tolerances
    keep about half of the digits: far above rounding, and far below any real imbalance.
    """
    x, outcome = root
    shares = np.cos(2.4 * np.arange(len(x))).reshape(-1, *[1] * (x.ndim - 1))
    # The nudge differs by state, so that no symmetry cancels it, and is above float32's noise.
    nudge = max(_NUDGE, 3 * cell.eps**0.5) * (shares + np.sign(shares)) / 2
    both = jax.vmap(cell.linearize)(jnp.stack([x, x * (1 + nudge).astype(x.dtype)]))
    here, beside = (RatesAndJacobian(both.rates[i], both.jacobian[i]) for i in range(2))
    nearby = cell.constrained(x, beside).jacobian
    degenerate = _is_degenerate(cell, x, cell.constrained(x, here), nearby)
    degenerate &= outcome == int(RootOutcome.FOUND)
    outcome = jnp.where(degenerate, int(RootOutcome.DEGENERATE), outcome)
    rounding = cell.eps**0.5 * here.abs_product(jnp.abs(x))
    if cell.weights is not None:
        # Sampling can miss a term that switches on only far away, and take its state for a total.
        leak = jnp.abs(matvec(cell.weights, here.rates)) > matvec(jnp.abs(cell.weights), rounding)
        # Or it can get a weight wrong, which shows in the slopes.
        terms = cell.weights[:, :, None] * here.jacobian[None] * x[None, None]
        net, gross = (reduce_axis(jnp.add, t, 1) for t in (terms, jnp.abs(terms)))
        net, gross = (reduce_axis(jnp.add, t, 1) for t in (jnp.abs(net), gross))
        leak |= net > cell.eps**0.3 * gross
        outcome = jnp.where(root.found & ~all_states(~leak), int(RootOutcome.NONE), outcome)
    # The backward error of each equation by itself, which no choice of units can change.
    allowed = cell.eps**0.4 * here.abs_product(jnp.abs(x))
    allowed += ZERO_RATE_ULPS * cell.rounding(x) if is_last else 0
    others = cell.mask((*cell.totals.replaced, *cell.totals.aside))
    is_root = all_states(others | ~(jnp.abs(here.rates) > allowed))
    # Newton's method leaves a trace of a species that is absent.
    traces = jnp.where(jnp.abs(x) <= cell.eps**0.6 * cell.scale, x, 0)
    left = here.rates - matvec(here.jacobian, traces)
    is_beside = ~is_root & all_states(others | (jnp.abs(left) <= allowed))
    x = jnp.where(is_beside & (outcome == int(RootOutcome.FOUND)), x - traces, x)
    # Only the flow can vouch for a degenerate state, which it nears too slowly for this test.
    doubtful = (
        (outcome <= int(RootOutcome.FOUND if is_last else RootOutcome.DEGENERATE))
        & ~is_root
        & ~is_beside
    )
    rejected = RootOutcome.NONE if is_last else RootOutcome.PENDING
    outcome = jnp.where(doubtful, int(rejected), outcome)
    if cell.totals.aside:
        drifts = cell.mask(cell.totals.aside) & (jnp.abs(here.rates) > rounding)
        x = jnp.where(drifts, jnp.sign(here.rates) * jnp.inf, x)
    return Root(x, outcome)


def _is_degenerate(
    cell: WellMixedCell, x: Vector, constrained: RatesAndJacobian, beside: Matrix
) -> Flags:
    """Return whether the Jacobian is singular at the root, by three tests that ignore units.

    It is if it is singular to rounding, if its determinant changes by half at the nearby point that
    `beside` is from, or if a Newton step from the root is still long.
    """
    inverted = inverse(constrained.jacobian)

    def total(matrix: Matrix) -> Array:
        return reduce_axis(jnp.add, reduce_axis(jnp.add, matrix))

    transposed = inverted.swapaxes(0, 1)
    singular_by_rounding = ~(total(jnp.abs(transposed * constrained.jacobian)) * cell.eps < 0.1)
    determinant_moves = jnp.abs(total(transposed * (beside - constrained.jacobian))) > 0.5
    distance = jnp.abs(matvec(inverted, constrained.rates)) / (jnp.abs(x) + cell.scale)
    # Newton's method converges only linearly to a multiple root, and so stops short of it.
    creeps = ~all_states(distance < cell.eps**0.25)
    return singular_by_rounding | determinant_moves | creeps


def working_state(totals: ConservationLaws, values: Float[Array, " readout"]) -> State:
    """Return the states among `values`, with 1 for those set aside, which may be infinite."""
    x = values[: len(totals.cell.states)]
    return x.at[np.array(totals.aside)].set(1) if totals.aside else x


def steady_values(
    totals: ConservationLaws, root: Root, p: Params, start: State
) -> Float[Array, " readout"]:
    """Return the states and then the further readouts at the root; NaN if none was found.

    They have derivatives by the parameters and the start, from the implicit function theorem.
    """
    cell, moving = totals.cell, totals.moving_parameters
    p, start = mask_gradient(root.found, (cell.prepared(p), start))
    movers = substituted(jax.lax.stop_gradient(p), p, moving)
    endless = jnp.isinf(root.x)
    x = _with_implicit_derivative(totals, jnp.where(endless, 1, root.x), movers, start)
    arriving = cell.uniform_signals(x, p, totals.row_sums)
    values = [jnp.where(endless, root.x, x)]
    further = cell.readouts[len(x) :]
    for name, value in zip(further, cell.read(further, x, arriving, p), strict=True):
        for state in totals.aside_behind(name):
            value = jnp.where(endless[state], jnp.nan, value)
        values.append(value[None])
    return jnp.where(root.found, jnp.concatenate(values), jnp.nan)


def _residual(totals: ConservationLaws, x: State, p: Params, start: State) -> State:
    """Return the equations of `WellMixedCell.constrained`, in a form that can be differentiated."""
    rates = totals.cell.uniform_rates(x, p, totals.row_sums)
    if totals.replaced:
        rates = rates.at[np.array(totals.replaced)].set(totals.weights(p) @ (start - x))
    if totals.aside:
        aside = np.array(totals.aside)
        rates = rates.at[aside].set(x[aside])
    return rates


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_implicit_derivative(
    totals: ConservationLaws, root: State, p: Params, start: State
) -> State:
    """Return `root`, with the derivative that keeps its residual at zero."""
    return root


@_with_implicit_derivative.defjvp
@with_standard_numerics
def _steady_state_jvp(
    totals: ConservationLaws, primals: tuple, tangents: tuple
) -> tuple[State, State]:
    root, p, start = primals
    x = _with_implicit_derivative(totals, root, p, start)
    _, pushed = jax.jvp(functools.partial(_residual, totals, x), (p, start), tangents[1:])
    response = inverse(jax.jacfwd(_residual, 1)(totals, x, p, start))
    return x, -jnp.where(jnp.isfinite(response).all(), response, 0) @ pushed
