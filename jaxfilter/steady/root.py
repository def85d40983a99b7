"""A root that a search has found: whether it can be trusted, and its derivative."""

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
from jaxfilter.steady.integration import ZERO_RATE_ULPS
from jaxfilter.steady.well_mixed import (
    Flags,
    Matrix,
    RatesAndJacobian,
    Vector,
    WellMixedCell,
    all_states,
    matvec,
)

State = Float[Array, " state"]

_NUDGE = 2e-5  # of each state. Rounding leaves a triple root uncertain by a third of that.


class RootOutcome(enum.IntEnum):
    FOUND = 0
    DEGENERATE = 1  # a multiple root, or one of a continuum
    UNREACHED = 2  # a root, but from its start the cell runs away
    NONE = 3
    PENDING = 4  # a longer search may tell


class Root(NamedTuple):
    """In `x`, a state that is set aside and never stops is infinite."""

    x: Vector
    outcome: Int[Array, "*batch"]

    @property
    def found(self) -> Flags:
        return self.outcome < int(RootOutcome.NONE)

    @property
    def pending(self) -> Flags:
        return self.outcome == int(RootOutcome.PENDING)

    def taking(self, flags: Flags, x: Vector, outcome: RootOutcome = RootOutcome.FOUND) -> "Root":
        """With this result where `flags` are set, unless there is one already."""
        new = flags & self.pending
        return Root(jnp.where(new, x, self.x), jnp.where(new, int(outcome), self.outcome))


def classify_root(cell: WellMixedCell, root: Root, is_last: bool = True) -> Root:
    """`root`, with what its Jacobian reveals. A doubtful one is left pending, unless `is_last`."""
    x, outcome = root
    shares = np.cos(2.4 * np.arange(len(x))).reshape(-1, *[1] * (x.ndim - 1))
    nudge = max(_NUDGE, 3 * cell.eps**0.5) * (shares + np.sign(shares)) / 2
    both = jax.vmap(cell.linearize)(jnp.stack([x, x * (1 + nudge).astype(x.dtype)]))
    here, beside = (RatesAndJacobian(both.rates[i], both.jacobian[i]) for i in range(2))
    degenerate = _is_degenerate(
        cell, x, cell.constrained(x, here), cell.constrained(x, beside).jacobian
    )
    outcome = jnp.where(
        degenerate & (outcome == int(RootOutcome.FOUND)), int(RootOutcome.DEGENERATE), outcome
    )
    rounding = cell.eps**0.5 * here.abs_product(jnp.abs(x))
    if cell.weights is not None:
        # Sampling can miss a term that switches on only far away, and take its state for a total.
        leak = jnp.abs(matvec(cell.weights, here.rates)) > matvec(jnp.abs(cell.weights), rounding)
        # Or it can get a weight wrong, which shows in the slopes.
        terms = cell.weights[:, :, None] * here.jacobian[None] * x[None, None]
        net, gross = (reduce_axis(jnp.add, t, 1) for t in (terms, jnp.abs(terms)))
        leak |= reduce_axis(jnp.add, jnp.abs(net), 1) > cell.eps**0.3 * reduce_axis(
            jnp.add, gross, 1
        )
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
    outcome = jnp.where(
        doubtful, int(RootOutcome.NONE if is_last else RootOutcome.PENDING), outcome
    )
    if cell.totals.aside:
        drifts = cell.mask(cell.totals.aside) & (jnp.abs(here.rates) > rounding)
        x = jnp.where(drifts, jnp.sign(here.rates) * jnp.inf, x)
    return Root(x, outcome)


def _is_degenerate(
    cell: WellMixedCell, x: Vector, constrained: RatesAndJacobian, beside: Matrix
) -> Flags:
    """None of these tests depends on the units of the states."""
    inverted = inverse(constrained.jacobian)

    def total(matrix: Matrix) -> Array:
        return reduce_axis(jnp.add, reduce_axis(jnp.add, matrix))

    transposed = inverted.swapaxes(0, 1)
    singular_by_rounding = ~(total(jnp.abs(transposed * constrained.jacobian)) * cell.eps < 0.1)
    determinant_moves = jnp.abs(total(transposed * (beside - constrained.jacobian))) > 0.5
    distance = jnp.abs(matvec(inverted, constrained.rates)) / (jnp.abs(x) + cell.scale)
    creeps = ~all_states(distance < cell.eps**0.25)
    return singular_by_rounding | determinant_moves | creeps


def working_state(totals: ConservationLaws, values: Float[Array, " readout"]) -> State:
    """The states among `values`, with 1 for those set aside, which may be infinite."""
    x = values[: len(totals.cell.states)]
    return x.at[np.array(totals.aside)].set(1) if totals.aside else x


def steady_values(
    totals: ConservationLaws, root: Root, p: Params, start: State
) -> Float[Array, " readout"]:
    """The states, then the further readouts, as functions of the parameters. NaN if not found."""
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
    """As `WellMixedCell.constrained`, but with derivatives."""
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
    """`root`, with the derivative that keeps its balance at zero."""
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
