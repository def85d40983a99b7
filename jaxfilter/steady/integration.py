"""Integrate the well-mixed ODE until it reaches a steady state or a limit cycle, or diverges.

This decides which of several steady states a start leads to. The method, RODAS, is L-stable, so
near a steady state its steps grow into Newton's.
"""

import enum
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.numerics.linalg import inverse, reduce_axis, tree_where
from jaxfilter.numerics.rosenbrock import RODAS
from jaxfilter.steady import batched
from jaxfilter.steady.batched import Flags, Matrix, StateFlags, Vector
from jaxfilter.steady.well_mixed import RatesAndJacobian, WellMixedCell

MAX_STEPS = 2**14  # an orbit that is still bounded and moving by then counts as a limit cycle
_FIRST_WINDOW = 128  # steps; each window is as long as all before it
_SAME_ORBIT = 0.02  # of a state's range, by which its extremes may differ between two windows
# Shares of a state's peak. Its error is judged against its own size down to the second, since a
# start may be in other units than the cell. The first serves where a rate jumps.
_FLOOR, _DEEP_FLOOR = 1e-6, 1e-32
# of its peak: a state this small is too near its error floor to be trusted
UNRESOLVED = 1e3 * _DEEP_FLOOR
ZERO_RATE_ULPS = 32  # a rate within this many roundings of its terms counts as zero
_INSTANT = 1e-9  # of the time so far: a step this short means that a rate jumps
_FROZEN = 1e-17  # of the fastest rate: a slower change is below float64's resolution
_MAX_REJECTIONS = 40  # in a row; by then the step has shrunk by up to 40 decades
_STEP_FACTORS = (0.1, 8.0)  # the least and the most by which a step may change


class Attractor(enum.IntEnum):
    """What a trajectory tends to."""

    UNDECIDED = 0  # the steps that were allowed did not tell
    FIXED_POINT = 1
    LIMIT_CYCLE = 2
    DIVERGED = 3
    STALLED = 4  # the equations cannot be followed further, as at a pole


class OrbitRange(NamedTuple):
    """The range and the time average of each state, during a window of steps."""

    low: Vector
    high: Vector
    mean: Vector
    time: Float[Array, "*batch"]

    @staticmethod
    def at(x: Vector) -> "OrbitRange":
        return OrbitRange(x, x, x, jnp.zeros_like(x[0]))

    def extended(self, x: Vector, step: Float[Array, "*batch"]) -> "OrbitRange":
        mean = self.mean + (x - self.mean) * (step / (self.time + step))
        low, high = jnp.minimum(self.low, x), jnp.maximum(self.high, x)
        return OrbitRange(low, high, mean, self.time + step)


class IntegrationState(NamedTuple):
    """The state of the integration, with what is needed to recognise its end."""

    x: Vector
    attractor: Int[Array, "*batch"]
    peak: Vector  # the largest size that each state has had
    fading: StateFlags  # whether it shrank in the last step
    orbit: OrbitRange
    earlier: OrbitRange
    step: Float[Array, "*batch"]  # 0 until one is chosen
    is_perturbed: Flags
    rejections: Int[Array, "*batch"]  # in a row
    time: Float[Array, "*batch"]

    @property
    def vanished(self) -> StateFlags:
        """The states that are on their way to zero, or lost in rounding."""
        least = jnp.where(self.fading, _FLOOR, 16 * jnp.finfo(self.x.dtype).eps)
        return jnp.abs(self.x) <= least * self.peak


class _RodasTrial(NamedTuple):
    """The end of a step that is not accepted yet."""

    x: Vector
    error: Float[Array, "*batch"]  # in tolerances
    at_rest: Flags  # before the step


def integrate(
    cell: WellMixedCell,
    x: Vector,
    wanted: Flags,
    steps: int | Array = MAX_STEPS,
    tolerance: float = 1e-6,
) -> IntegrationState:
    """Integrate from `x` until the attractor is known, for at most `steps` steps.

    Only the members of a batch that are `wanted` are integrated. `tolerance` is the relative error
    of a step. It is raised to a thousand roundings if it is less, since no step could meet it.
    """
    tolerance = max(tolerance, 1000 * cell.eps)
    depth = _DEEP_FLOOR if tolerance <= _FLOOR else _FLOOR

    def advance(loop: tuple[Array, IntegrationState]) -> tuple[Array, IntegrationState]:
        count, state = loop
        local = cell.linearize(state.x)
        # A slope may be infinite at a zero that the cell is leaving. Error control makes up for it.
        local = local._replace(jacobian=batched.finite_or(local.jacobian, 0))
        step = jnp.where(state.step == 0, _first_step(state, local), state.step)
        floor = _error_floor(state, local, step, depth)
        taken = _trial_step(cell, state, local, step, tolerance, floor)
        moved = _accept_or_reject(cell, state, taken, step)
        moved = _break_symmetry(cell, moved, x, tolerance)
        moved = _detect_limit_cycle(cell, moved, count + 1, tolerance)
        return count + 1, tree_where(state.attractor == int(Attractor.UNDECIDED), moved, state)

    def unfinished(loop: tuple[Array, IntegrationState]) -> Bool[Array, ""]:
        return (loop[0] < steps) & (loop[1].attractor == int(Attractor.UNDECIDED)).any()

    smallest = reduce_axis(jnp.minimum, jnp.where(x != 0, jnp.abs(x), 1))
    attractor = jnp.where(wanted, jnp.int32(Attractor.UNDECIDED), jnp.int32(Attractor.STALLED))
    # A state that starts at zero is given a peak well below the smallest of the others.
    peak, orbit = jnp.where(x != 0, jnp.abs(x), 1e-3 * smallest), OrbitRange.at(x)
    fading, zero, none = jnp.zeros(x.shape, bool), orbit.time, jnp.zeros_like(attractor)
    first = IntegrationState(x, attractor, peak, fading, orbit, orbit, zero, ~wanted, none, zero)
    return jax.lax.while_loop(unfinished, advance, (jnp.int32(0), first))[1]


def _first_step(state: IntegrationState, local: RatesAndJacobian) -> Float[Array, "*batch"]:
    """Return a step that is a thousandth of the fastest time scale."""
    speeds = jnp.abs(local.rates) / state.peak + jnp.abs(local.diagonal)
    return batched.finite_or(1e-3 / reduce_axis(jnp.maximum, speeds), 1)


def _error_floor(
    state: IntegrationState, local: RatesAndJacobian, step: Array, depth: float
) -> Vector:
    """Return the size below which a state's error is judged absolutely, not relatively.

    It is 0 for a species that is growing exponentially: however rare it is, it will matter.
    """
    growth = local.diagonal * state.x
    multiplies = (local.diagonal > 0) & (jnp.abs(local.rates - growth) < 0.1 * jnp.abs(growth))
    is_held_up = (step < _INSTANT * state.time) | (state.rejections > 8)
    is_absent = (state.x == 0) & (local.rates == 0)
    return jnp.where(multiplies, 0, jnp.where(is_held_up | is_absent, _FLOOR, depth) * state.peak)


def _step_inverse(
    cell: WellMixedCell, local: RatesAndJacobian, rate: Array, size: Vector
) -> Matrix:
    """Return (rate I - J)^-1, with conservation laws as constraints.

    Rows are scaled first, so that the pivots do not depend on the units.
    """
    shifted = cell.shifted(local, rate)
    rows = batched.finite_or(1 / batched.matvec(jnp.abs(shifted), size), 1)
    return inverse(shifted * rows[:, None]) * rows[None]


def _trial_step(
    cell: WellMixedCell,
    state: IntegrationState,
    local: RatesAndJacobian,
    step: Array,
    tolerance: float,
    floor: Vector,
) -> _RodasTrial:
    """Take one RODAS step, estimate its error, and test whether the cell was at rest before it."""
    x, replaced, rate = state.x, cell.mask(cell.totals.replaced), 1 / (RODAS.gamma * step)
    inverted = _step_inverse(cell, local, rate, jnp.abs(x) + floor)
    in_sums = cell.rounding(x)
    rounding = cell.eps * (local.abs_product(jnp.abs(x)) + jnp.abs(local.rates))
    noise = 8 * batched.matvec(
        jnp.abs(inverted), jnp.where(replaced, 0, jnp.maximum(rounding, in_sums))
    )

    def corrected(y: Vector) -> Vector:
        """An overshoot of zero within the tolerance is undone, or it might leave the domain."""
        overshot = (x >= 0) & (y < 0) & (-y <= tolerance * floor + noise)
        return jnp.where(overshot, jnp.minimum(-y, 0.1 * x), y)

    new, stages = cell.rodas_step(x, step, lambda v: batched.matvec(inverted, v), corrected)
    allowed = tolerance * (jnp.maximum(jnp.abs(x), jnp.abs(new)) + floor) + jnp.finfo(x.dtype).tiny
    # Beside a saddle little moves, and a long step would damp the very mode that leads away.
    strictness = jnp.clip(0.05 * reduce_axis(jnp.maximum, jnp.abs(new - x) / allowed), 1e-3, 1)
    errors = jnp.abs(stages[-1]) / (strictness * allowed + noise + jnp.finfo(x.dtype).tiny)
    # A rate that switches on cannot be located more finely than the time is.
    is_sudden = jnp.abs(step * local.rates) < 1e-3 * jnp.abs(new - x)
    switches_on = (step < 0.1 * _INSTANT * state.time) & is_sudden
    errors = jnp.where(switches_on, 0, errors)
    is_finite = batched.all_states(jnp.isfinite(errors + new))
    error = jnp.where(is_finite, reduce_axis(jnp.maximum, errors), jnp.inf)
    unresolved = jnp.abs(batched.diagonal(inverted)) * rate
    # For the test of rest, what is within the rounding of its terms is no rate.
    rates = jnp.where(jnp.abs(local.rates) <= ZERO_RATE_ULPS * in_sums, 0, local.rates)
    rests = _is_steady(cell, local._replace(rates=rates), x, floor, stages[0], unresolved)
    return _RodasTrial(new, error, rests)


def _is_steady(
    cell: WellMixedCell,
    local: RatesAndJacobian,
    x: Vector,
    floor: Vector,
    move: Vector,
    unresolved: Vector,
) -> Flags:
    """Return whether the cell is at a steady state.

    It is if its rates are only rounding, or if a step that outlasts every time scale moves nothing.
    """
    size, ignored = jnp.abs(x) + floor, cell.mask((*cell.totals.replaced, *cell.totals.aside))
    # The first test needs the last digit. The second asks of Newton's step what `newton.py` does.
    balanced = jnp.abs(local.rates) <= 4 * cell.eps * local.abs_product(size)
    still = (unresolved < 1e-2) & (jnp.abs(move) <= cell.eps**0.6 * size)
    # A pool so vast that it drains 17 decades slower than the cell reacts counts as constant.
    fastest = reduce_axis(jnp.maximum, jnp.abs(local.diagonal))
    undrained = jnp.abs(x - cell.start) < _FLOOR * jnp.abs(x)
    balanced |= undrained & (jnp.abs(local.rates) <= _FROZEN * fastest * size)
    return batched.all_states(ignored | balanced) | batched.all_states(ignored | still)


def _accept_or_reject(
    cell: WellMixedCell, state: IntegrationState, taken: _RodasTrial, step: Array
) -> IntegrationState:
    """Accept the trial step if its error is within tolerance, and choose the next step's length."""
    accepted = (taken.error <= 1) & ~taken.at_rest
    x = jnp.where(accepted, taken.x, state.x)
    most = jnp.where(state.rejections > 0, 1, _STEP_FACTORS[1])
    following = step * jnp.clip(0.9 * jax.lax.rsqrt(jnp.sqrt(taken.error)), _STEP_FACTORS[0], most)
    rejections = jnp.where(accepted, 0, state.rejections + 1)
    attractor = jnp.where(rejections > _MAX_REJECTIONS, int(Attractor.STALLED), state.attractor)
    attractor = jnp.where(_has_diverged(cell, x, following), int(Attractor.DIVERGED), attractor)
    return IntegrationState(
        x=x,
        attractor=jnp.where(taken.at_rest, int(Attractor.FIXED_POINT), attractor),
        peak=jnp.maximum(state.peak, jnp.abs(x)),
        fading=jnp.where(accepted, jnp.abs(x) < 0.99 * jnp.abs(state.x), state.fading),
        orbit=tree_where(accepted, state.orbit.extended(x, step), state.orbit),
        earlier=state.earlier,
        step=following,
        is_perturbed=state.is_perturbed,
        rejections=rejections,
        time=state.time + jnp.where(accepted, step, 0),
    )


def _break_symmetry(
    cell: WellMixedCell, state: IntegrationState, start: Vector, tolerance: float
) -> IntegrationState:
    """Push a symmetric trajectory off its steady state, once, in case that is a saddle.

    Two equal rivals, as in a toggle switch, come to rest on the saddle between their attractors,
    which no real cell does. So a steady state with two equal states is perturbed in favour of the
    later one. Until then they are kept exactly equal, or rounding would choose the winner.
    """
    x, size = state.x, len(start)
    earlier = np.tri(size, k=-1, dtype=bool).reshape(size, *cell.mask(()).shape)
    gaps = jnp.abs(x[:, None] - x[None]) / jnp.abs(x[None])
    # Twins differ only by rounding. States that are equal differ by less than a step's error.
    equal = earlier & (gaps < tolerance)
    twins = earlier & (gaps < cell.eps**0.8) & ~state.is_perturbed
    twin = reduce_axis(jnp.maximum, jnp.where(twins, x[None], -jnp.inf), 1)
    x = jnp.where(twin > -jnp.inf, twin, x)
    favoured = reduce_axis(jnp.logical_or, equal, 1) & ~state.vanished
    favoured &= ~cell.mask(cell.totals.aside)
    travelled = ~batched.all_states(jnp.abs(x - start) <= tolerance * jnp.abs(x))
    is_at_rest = state.attractor == int(Attractor.FIXED_POINT)
    perturbs = is_at_rest & ~state.is_perturbed & travelled & ~batched.all_states(~favoured)
    return state._replace(
        x=jnp.where(perturbs & favoured, x * (1 + tolerance), x),
        attractor=jnp.where(perturbs, int(Attractor.UNDECIDED), state.attractor),
        step=jnp.where(perturbs, 0, state.step),
        is_perturbed=state.is_perturbed | perturbs,
    )


def _has_diverged(cell: WellMixedCell, x: Vector, step: Array) -> Flags:
    """Return whether a state has grown without bound, or is still drifting after any finite time.

    The limits are far beyond any model's scales, yet leave room below the dtype's overflow.
    """
    largest, longest = (1e30, 1e100) if x.dtype == jnp.float64 else (1e12, 1e30)
    bound = largest * jnp.maximum(reduce_axis(jnp.maximum, cell.scale), 1)
    return ~batched.all_states(cell.mask(cell.totals.aside) | (jnp.abs(x) < bound)) | (
        step > longest
    )


def _amplitude_scale(now: OrbitRange, before: OrbitRange, state: IntegrationState) -> Vector:
    """Return each state's peak, scaled down if all states that still move are far below theirs."""
    sizes = functools.reduce(jnp.maximum, map(jnp.abs, (*now[:2], *before[:2])))
    moves = now.high - now.low > _SAME_ORBIT * sizes
    return state.peak * reduce_axis(jnp.maximum, jnp.where(moves, sizes / state.peak, _FLOOR**4))


def _detect_limit_cycle(
    cell: WellMixedCell, state: IntegrationState, count: Array, tolerance: float
) -> IntegrationState:
    """At the end of a window, declare a limit cycle if the orbit repeats the last one's range."""
    now, before = state.orbit, state.earlier
    ends = (
        (count >= _FIRST_WINDOW)
        & (count & (count - 1) == 0)
        & (state.attractor == int(Attractor.UNDECIDED))
    )
    change = jnp.abs(now.low - before.low) + jnp.abs(now.high - before.high)
    floor = tolerance * _FLOOR * _amplitude_scale(now, before, state)
    slack = _SAME_ORBIT * (now.high - now.low) + floor
    repeats = batched.all_states(cell.mask(cell.totals.aside) | (change <= slack)) | (
        count >= MAX_STEPS
    )
    circles = state._replace(attractor=jnp.full_like(state.attractor, int(Attractor.LIMIT_CYCLE)))
    restarted = state._replace(orbit=OrbitRange.at(state.x), earlier=now)
    watched = tree_where(repeats, circles, restarted)
    return tree_where(ends, watched, state)
