"""A cheap first integration of the well-mixed ODE, which stops as soon as the attractor is clear.

It stands beside `integration.py` for speed: it takes a tenth as many steps, and cheaper ones. It
carries an estimate of its global error, and leaves the cell to the accurate integration if that
error could decide the attractor, as beside the boundary of a basin.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.cell.conservation import ConservationLaws
from jaxfilter.modes.state_space import SPARSE_STATES, has_cheap_polynomial
from jaxfilter.numerics.linalg import reduce_axis, tree_where, unpivoted_lu
from jaxfilter.numerics.polynomials import is_stable
from jaxfilter.numerics.rosenbrock import RODAS
from jaxfilter.runtime.tracing import real_dtype
from jaxfilter.steady import limit_cycle, newton, rate_features
from jaxfilter.steady.batched import (
    Flags,
    StateFlags,
    Vector,
    all_states,
    finite_or,
    matvec,
    weighted_square,
)
from jaxfilter.steady.global_error import GlobalError, propagate_error
from jaxfilter.steady.limit_cycle import CycleWindows
from jaxfilter.steady.well_mixed import RatesAndJacobian, WellMixedCell, jacobian_sparsity

MAX_STEPS = 2**11  # a cell that needs more is left to the accurate integration
_TOLERANCE = 1e-3  # of the state, in a step
_PER_MOVE = 3e-3  # and of the step's move, so that small features are resolved as well as large
_LEAST_ERROR = 0.03 * _PER_MOVE  # of a step's move: a floor under the local error estimate
_NEAR = 0.03  # of each state, from the root that Newton's step points to
_LINEAR = 0.2  # the share of nonlinear terms that is allowed, three times as far from the root
_VANISHED = 1e-4  # of a state's peak, below which it may be on its way to zero
_FLOOR = 1e-9  # of a state's peak, below which its error is not judged against its own size
_SEED = 1e-7  # of the smallest start: that floor for a state that starts at zero
_STEPS_BEFORE_CYCLE_TEST = 32  # most cells are at rest by then
_GUESSES, _LEAST_GUESSES = 10, 3  # at the root inside an oscillation
# rates are probed at amounts that fall by this ratio, down to this share
_PROBE_RATIO, _DEEPEST_PROBE = 25, 1e-22
_STEP_FACTORS = (0.2, 6.0)  # the least and the most by which a step may change


class _StopReason(enum.IntEnum):
    """Why the coarse integration has stopped."""

    NOT_YET = 0
    NEAR_ROOT = 1
    OSCILLATES = 2  # on a limit cycle, or ever less
    UNSURE = 3


class _CoarseState(NamedTuple):
    """The state of the coarse integration between two steps."""

    x: Vector
    root: Vector  # that Newton's step from there points to
    step: Float[Array, "*batch"]
    best_step: Float[Array, "*batch"]  # that the last one could have had
    move: Float[Array, "*batch"]  # the squared size of the last step's, relative to the states
    peak: Vector  # the largest size that each state has had
    is_signed: StateFlags  # whether it has been negative
    error: GlobalError
    windows: CycleWindows
    end: Int[Array, "*batch"]


def applies(totals: ConservationLaws) -> bool:
    """Return whether this method can be used on a cell.

    It tests stability on the characteristic polynomial, which must be cheap, and its long steps
    must not be able to pass over a feature of the rates.
    """
    if (
        not totals.free
        or len(totals.kept) > SPARSE_STATES
        or rate_features.has_narrow_features(totals.cell)
    ):
        return False
    return has_cheap_polynomial(jacobian_sparsity(totals), real_dtype())


def find_steady_state(
    cell: WellMixedCell, wanted: Flags, steps: int | Array = MAX_STEPS
) -> tuple[Vector, Flags]:
    """Return the steady state that the cell reaches or orbits, and whether that is certain."""
    start = cell.start
    smallest = reduce_axis(jnp.minimum, jnp.where(start != 0, jnp.abs(start), 1))
    seed = jnp.where(start == 0, _SEED * smallest, 0)

    def advance(loop: tuple[Array, _CoarseState]) -> tuple[Array, _CoarseState]:
        count, now = loop
        following = _step(cell, now, seed, count >= _STEPS_BEFORE_CYCLE_TEST)
        if start.ndim > 1:  # a batch goes on until its last cell has ended
            following = tree_where(now.end == int(_StopReason.NOT_YET), following, now)
        return count + 1, following

    def unfinished(loop: tuple[Array, _CoarseState]) -> Bool[Array, ""]:
        return (loop[0] < steps) & (loop[1].end == int(_StopReason.NOT_YET)).any()

    local = cell.linearize(start)
    speeds = jnp.abs(local.rates) / (jnp.abs(start) + 1e4 * seed) + jnp.abs(local.diagonal)
    step = finite_or(0.2 / reduce_axis(jnp.maximum, speeds), 1)
    end = jnp.where(wanted, jnp.int32(_StopReason.NOT_YET), jnp.int32(_StopReason.UNSURE))
    zero = jnp.zeros_like(start)
    error = GlobalError.none(start)
    peak, windows = jnp.abs(start), CycleWindows.at(start)
    first = _CoarseState(start, start, step, step, zero[0], peak, start < 0, error, windows, end)
    last = jax.lax.while_loop(unfinished, advance, (jnp.int32(0), first))[1]
    x, found = _refine(cell, last)
    found &= ~rate_features.crosses_a_pole(cell, x)
    # A state that never rose far above its floor was not resolved.
    return x, found & all_states((last.peak == 0) | (last.peak > 10 * seed))


def _step(cell: WellMixedCell, now: _CoarseState, seed: Vector, is_watched: Array) -> _CoarseState:
    """Try one RODAS step, update the global error, and test whether the attractor is known."""
    x, step, local = now.x, now.step, cell.linearize(now.x)
    rate, judged = 1 / (RODAS.gamma * step), ~cell.mask(cell.totals.aside)
    solve = unpivoted_lu(cell.shifted(local, rate)).solve
    floor = jnp.where(jnp.abs(x) < now.peak, _FLOOR * now.peak, seed)

    def corrected(y: Vector) -> Vector:
        """A power of a state that overshoots zero has no value."""
        return jnp.where((y < 0) & (y >= -floor) & ~now.is_signed, 0, y)

    new, stages = cell.rodas_step(x, step, solve, corrected)
    size = jnp.maximum(jnp.abs(x), jnp.abs(new)) + floor
    size = jnp.where(now.is_signed, jnp.maximum(size, 0.3 * now.peak), size)
    weights, move = jnp.where(judged, 1 / size, 0), new - x
    moved = weighted_square(move, weights)
    # No step can have less error than the rounding of its stages.
    allowed = jnp.minimum(_TOLERANCE**2, _PER_MOVE**2 * moved) + (64 * cell.eps) ** 2
    excess = weighted_square(stages[-1], weights) / allowed
    factor = 0.9 * jax.lax.rsqrt(jnp.sqrt(jnp.sqrt(excess)))
    least, most = _STEP_FACTORS
    best = step * jnp.where(factor > least, jnp.minimum(factor, most), least)
    # Gustafsson's prediction: a step that has had to shrink will have to shrink again.
    following = best * jnp.clip(best / now.best_step, 0.5, 1)

    # The estimate can pass through zero by chance.
    local_error = jnp.abs(stages[-1]) + _LEAST_ERROR * jnp.abs(move)
    speeds_up = moved > weighted_square(step * local.rates, weights)
    error, is_sensitive = propagate_error(
        cell, now.error, lambda v: solve(rate * v), move, local_error, weights, speeds_up
    )
    root, captured, is_saddle = _test_capture(cell, now, local)

    def watched() -> tuple[CycleWindows, Flags]:
        noise = jnp.where(judged, 100 * cell.eps * size + floor, jnp.inf)
        return limit_cycle.update_windows(now.windows, x, new, stages, step, noise, root, is_saddle)

    unwatched = now.windows, jnp.zeros_like(is_saddle)
    windows, is_trapped = jax.lax.cond(is_watched, watched, lambda: unwatched)
    end = jnp.where(is_trapped, int(_StopReason.OSCILLATES), now.end)
    accepted = _CoarseState(
        x=new,
        root=root,
        step=following,
        best_step=best,
        move=moved,
        peak=jnp.maximum(now.peak, jnp.abs(new)),
        is_signed=now.is_signed | (new < -_TOLERANCE * now.peak),
        error=error,
        windows=windows,
        end=jnp.where(is_sensitive, int(_StopReason.UNSURE), end),
    )
    result = tree_where(excess <= 1, accepted, now._replace(step=best))
    is_lost = ~all_states(jnp.isfinite(local.rates + local.diagonal + following)) | (following == 0)
    end = jnp.where(is_lost, int(_StopReason.UNSURE), captured)
    stopped = result._replace(x=x, root=root, end=end)
    return tree_where(end == int(_StopReason.NOT_YET), result, stopped)


def _vanishing(x: Vector, root: Vector, peak: Vector) -> StateFlags:
    """Flag the states that are far below their peak, and that Newton's step sends to zero."""
    return (jnp.abs(x) <= _VANISHED * peak) & (jnp.abs(root) <= 1e-3 * jnp.abs(x))


def _test_capture(
    cell: WellMixedCell, now: _CoarseState, local: RatesAndJacobian
) -> tuple[Vector, Array, Flags]:
    """Test whether the cell is bound to end at the root that Newton's step points to.

    It is if the equations are nearly linear and stable around that root, out to well beyond the
    cell. The last step must be comparable to the distance left, so that no transient is still to
    come. Returns the root, the `_StopReason`, and whether the Jacobian has the determinant of a
    saddle.
    """
    x, constrained = now.x, cell.constrained(now.x, local)
    # A slight shift keeps a zero on the diagonal from being a pivot.
    shifted = RatesAndJacobian(x, -cell.shifted(local, cell.eps**0.5 / now.step))
    factors = unpivoted_lu(-cell.constrained(x, shifted).jacobian)
    root = x + (left := factors.solve(constrained.rates))
    vanishing = _vanishing(x, root, now.peak)
    size = jnp.where(vanishing, now.peak, jnp.abs(root))
    weights = jnp.where(size > 0, 1 / size, 0)
    distance = weighted_square(left, weights)
    is_near = (distance < _NEAR**2) & (distance <= 9 * now.move + cell.eps)
    is_near &= all_states((size > 0) | (left == 0))

    def examine() -> Array:
        # The least radius keeps the nonlinear terms that are probed above rounding.
        radius = 3 * jnp.sqrt(distance) + cell.eps**0.3
        offset = radius * jnp.abs(root) * cell.asymmetry * ~cell.mask(cell.totals.aside)
        misses = (factors.solve(cell.residual(root + move)) + move for move in (offset, -offset))
        nonlinearity = sum(weighted_square(miss, weights) for miss in misses)
        is_linear = nonlinearity < 2 * (_LINEAR * radius) ** 2
        # A weakly damped root may lie inside a small unstable cycle, so look around it too.
        around = jnp.stack([3 * left, -3 * left, offset, -offset])
        around = jnp.where(vanishing, 0, around)

        def probe(loop: tuple[Array, Flags]) -> tuple[Array, Flags]:
            there = cell.linearize(root + around[loop[0]])
            return loop[0] + 1, loop[1] & is_stable(cell.characteristic(there))

        first = jnp.int32(0), is_linear
        holds = jax.lax.while_loop(lambda s: (s[0] < len(around)) & s[1].any(), probe, first)[1]
        end = jnp.where(distance < cell.eps, int(_StopReason.UNSURE), not_yet)
        return jnp.where(holds, int(_StopReason.NEAR_ROOT), end)

    not_yet = jnp.full_like(now.end, int(_StopReason.NOT_YET))
    end = jnp.where(is_near, jax.lax.cond(is_near.any(), examine, lambda: not_yet), not_yet)
    return root, end, ~factors.has_positive_determinant


def _decays_to_zero(
    cell: WellMixedCell, last: _CoarseState, root: Vector, fading: StateFlags
) -> Flags:
    """Return whether the rates stay linear in the `fading` states all the way down to zero.

    If not, a cell whose own scale is far below its start may come to rest on the way.
    """
    seen = jnp.where(fading, _VANISHED * last.peak * cell.asymmetry, 0)
    local = cell.linearize(root)
    slopes, sizes = matvec(local.jacobian, seen), local.abs_product(seen)

    def probe(loop: tuple[Array, Flags]) -> tuple[Array, Flags]:
        share, holds = loop
        miss = jnp.abs(cell.rates(root + share * seen) - share * slopes)
        return share / _PROBE_RATIO, holds & all_states(~fading | (miss <= 0.25 * share * sizes))

    least = max(_DEEPEST_PROBE, cell.eps**2)
    first = jnp.ones((), root.dtype), jnp.ones_like(fading[0])
    return jax.lax.while_loop(lambda loop: loop[0] > least, probe, first)[1]


class _RefineState(NamedTuple):
    """The guesses tried so far, and the root that they agree on."""

    guess: Int[Array, ""]
    root: Vector
    found: Flags
    is_ambiguous: Flags


def _refine(cell: WellMixedCell, last: _CoarseState) -> tuple[Vector, Flags]:
    """Refine the end of the trajectory into a steady state, by damped Newton.

    An oscillation is given a steady state only if several guesses find no second one inside it.
    """
    rests = last.end == int(_StopReason.NEAR_ROOT)
    oscillates = last.end == int(_StopReason.OSCILLATES)
    (low, high, mean, _), aside = last.windows.earlier, cell.mask(cell.totals.aside)
    near = _NEAR * jnp.maximum(jnp.abs(last.x), jnp.abs(last.root))
    below, above = (
        jnp.where(rests, last.root + sign * near, edge + sign * (high - low))
        + sign * 16 * cell.eps * last.peak
        for sign, edge in ((-1, low), (1, high))
    )
    shares = np.random.default_rng(0).random((_GUESSES, *cell.mask(()).shape))
    shares[1:3] = np.reshape([0.15, 0.85], (2,) + (1,) * low.ndim)

    def is_wanted(state: _RefineState) -> Flags:
        seeks = (~state.found | (state.guess < _LEAST_GUESSES)) & (state.guess < _GUESSES)
        return rests & (state.guess == 0) | oscillates & seeks

    def attempt(state: _RefineState) -> _RefineState:
        guess = low + (high - low) * jnp.asarray(shares, low.dtype)[state.guess]
        guess = jnp.where(state.guess == 0, jnp.where(rests, last.root, mean), guess)
        root, found, invadable = newton.damped(cell, guess, ~rests & (low >= 0), is_wanted(state))
        found &= all_states(aside | (root >= below) & (root <= above)) & (rests | ~invadable)
        # Two roots are one if they agree to a thousandth of the box that must hold them.
        differs = ~all_states(aside | (jnp.abs(root - state.root) <= 1e-3 * (above - below)))
        root = jnp.where(state.found, state.root, root)
        is_ambiguous = state.is_ambiguous | found & state.found & differs
        return _RefineState(state.guess + 1, root, state.found | found, is_ambiguous)

    first = _RefineState(jnp.int32(0), last.root, *[jnp.zeros_like(rests)] * 2)
    polish = jax.lax.while_loop(lambda state: is_wanted(state).any(), attempt, first)

    vanished = rests & _vanishing(last.x, last.root, last.peak)
    # A state within the rounding of its own peak is exactly zero.
    is_zero = (vanished | ~rests) & (jnp.abs(polish.root) <= 16 * cell.eps * last.peak)
    local = cell.linearize(root := jnp.where(is_zero, 0, polish.root))
    found = polish.found & ~polish.is_ambiguous
    found &= all_states(~is_zero | (local.rates == 0))
    # A state that ends near its floor was not resolved.
    found &= all_states(is_zero | aside | ~vanished & (jnp.abs(root) >= 10 * _FLOOR * last.peak))
    fading = found & is_zero & (last.peak > 0)
    found &= jax.lax.cond(
        fading.any(),
        lambda: _decays_to_zero(cell, last, root, fading),
        lambda: jnp.ones_like(found),
    )
    polynomial = cell.characteristic(local)
    # No cycle surrounds a lone saddle.
    return root, found & jnp.where(rests, is_stable(polynomial), polynomial[0] > 0)
