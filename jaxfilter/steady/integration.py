"""Where the uniform cell goes from a start: a stiff integration that watches for the end.

The method is L-stable, so near rest its steps grow into Newton's.
"""

import enum
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.numerics.linalg import fold, inverse
from jaxfilter.steady.rosenbrock import GAMMA, rodas_step
from jaxfilter.steady.well_mixed import (
    Flags,
    Matrix,
    StateFlags,
    Tangent,
    UniformCell,
    Vector,
    chosen,
    diagonal,
    every,
    finite_or,
    times,
)

ALL_STEPS = 2**14
_FIRST_WINDOW = 128  # steps; each window is as long as all before it
_SAME_ORBIT = 0.02  # of a state's range, by which its extremes may differ between two windows
# Shares of a state's peak. Its error is judged against its own size down to the second, since a
# start may be in other units than the cell. The first serves where a rate jumps.
_FLOOR, _DEEP_FLOOR = 1e-6, 1e-32
LOST = 1e3 * _DEEP_FLOOR
BALANCED = 32  # roundings, within which a rate counts as zero
_INSTANT = 1e-9  # of the time so far
_FROZEN = 1e-17
_MOST_REJECTIONS = 40
_GROWTH = (0.1, 8.0)  # of the step, at least and at most


class Fate(enum.IntEnum):
    MOVING = 0  # the steps that were allowed did not tell
    RESTS = 1
    CIRCLES = 2
    RUNS_AWAY = 3
    STALLS = 4  # the equations cannot be followed further, as at a pole


class Orbit(NamedTuple):
    """The range and the mean over time of each state, during a window of steps."""

    low: Vector
    high: Vector
    mean: Vector
    time: Float[Array, "*batch"]

    @staticmethod
    def at(x: Vector) -> "Orbit":
        return Orbit(x, x, x, jnp.zeros_like(x[0]))

    def extended(self, x: Vector, step: Float[Array, "*batch"]) -> "Orbit":
        mean = self.mean + (x - self.mean) * (step / (self.time + step))
        return Orbit(jnp.minimum(self.low, x), jnp.maximum(self.high, x), mean, self.time + step)


class Course(NamedTuple):
    x: Vector
    fate: Int[Array, "*batch"]
    peak: Vector  # the largest size that each state has had
    fading: StateFlags  # whether it shrank in the last step
    orbit: Orbit
    earlier: Orbit
    step: Float[Array, "*batch"]  # 0 until one is chosen
    tipped: Flags
    rejections: Int[Array, "*batch"]  # in a row
    time: Float[Array, "*batch"]

    @property
    def vanished(self) -> StateFlags:
        """The states that are on their way to zero, or lost in rounding."""
        least = jnp.where(self.fading, _FLOOR, 16 * jnp.finfo(self.x.dtype).eps)
        return jnp.abs(self.x) <= least * self.peak


class _Step(NamedTuple):
    x: Vector
    error: Float[Array, "*batch"]  # in tolerances
    at_rest: Flags  # before the step


def follow(
    cell: UniformCell,
    x: Vector,
    wanted: Flags,
    steps: int | Array = ALL_STEPS,
    tolerance: float = 1e-6,
) -> Course:
    """Integrate from `x` until the fate is known, for at most `steps` steps."""
    tolerance = max(tolerance, 1000 * cell.eps)
    depth = _DEEP_FLOOR if tolerance <= _FLOOR else _FLOOR

    def advance(loop: tuple[Array, Course]) -> tuple[Array, Course]:
        count, course = loop
        tangent = cell.tangent(course.x)
        # A slope may be infinite at a zero that the cell is leaving. Error control makes up for it.
        tangent = tangent._replace(jacobian=finite_or(tangent.jacobian, 0))
        step = jnp.where(course.step == 0, _first_step(course, tangent), course.step)
        floor = _floor(course, tangent, step, depth)
        taken = _rosenbrock(cell, course, tangent, step, tolerance, floor)
        moved = _moved(cell, course, taken, step)
        moved = _watched(cell, _tipped(cell, moved, x, tolerance), count + 1, tolerance)
        return count + 1, chosen(course.fate == int(Fate.MOVING), moved, course)

    def unfinished(loop: tuple[Array, Course]) -> Bool[Array, ""]:
        return (loop[0] < steps) & (loop[1].fate == int(Fate.MOVING)).any()

    smallest = fold(jnp.minimum, jnp.where(x != 0, jnp.abs(x), 1))
    fate = jnp.where(wanted, jnp.int32(Fate.MOVING), jnp.int32(Fate.STALLS))
    peak, orbit = jnp.where(x != 0, jnp.abs(x), 1e-3 * smallest), Orbit.at(x)
    first = Course(
        x,
        fate,
        peak,
        jnp.zeros(x.shape, bool),
        orbit,
        orbit,
        orbit.time,
        ~wanted,
        jnp.zeros_like(fate),
        orbit.time,
    )
    return jax.lax.while_loop(unfinished, advance, (jnp.int32(0), first))[1]


def _first_step(course: Course, tangent: Tangent) -> Float[Array, "*batch"]:
    speeds = jnp.abs(tangent.rates) / course.peak + jnp.abs(tangent.diagonal)
    return finite_or(1e-3 / fold(jnp.maximum, speeds), 1)


def _floor(course: Course, tangent: Tangent, step: Array, depth: float) -> Vector:
    """None for a species that is multiplying: however rare it is, it will matter."""
    growth = tangent.diagonal * course.x
    multiplies = (tangent.diagonal > 0) & (jnp.abs(tangent.rates - growth) < 0.1 * jnp.abs(growth))
    is_held_up = (step < _INSTANT * course.time) | (course.rejections > 8)
    is_absent = (course.x == 0) & (tangent.rates == 0)
    return jnp.where(multiplies, 0, jnp.where(is_held_up | is_absent, _FLOOR, depth) * course.peak)


def _step_inverse(cell: UniformCell, tangent: Tangent, rate: Array, size: Vector) -> Matrix:
    """(rate I - J)^-1, with totals as constraints. Rows are scaled, so pivots suit any units."""
    shifted = cell.shifted(tangent, rate)
    rows = finite_or(1 / times(jnp.abs(shifted), size), 1)
    return inverse(shifted * rows[:, None]) * rows[None]


def _rosenbrock(
    cell: UniformCell,
    course: Course,
    tangent: Tangent,
    step: Array,
    tolerance: float,
    floor: Vector,
) -> _Step:
    x, replaced, rate = course.x, cell.mask(cell.totals.replaced), 1 / (GAMMA * step)
    inverted = _step_inverse(cell, tangent, rate, jnp.abs(x) + floor)
    in_sums = cell.rounding(x)
    rounding = cell.eps * (tangent.spread(jnp.abs(x)) + jnp.abs(tangent.rates))
    noise = 8 * times(jnp.abs(inverted), jnp.where(replaced, 0, jnp.maximum(rounding, in_sums)))

    def corrected(y: Vector) -> Vector:
        """An overshoot of zero within the tolerance is undone, or it might leave the domain."""
        overshot = (x >= 0) & (y < 0) & (-y <= tolerance * floor + noise)
        return jnp.where(overshot, jnp.minimum(-y, 0.1 * x), y)

    new, stages = rodas_step(cell, x, step, lambda v: times(inverted, v), corrected)
    allowed = tolerance * (jnp.maximum(jnp.abs(x), jnp.abs(new)) + floor) + jnp.finfo(x.dtype).tiny
    # Beside a saddle little moves, and a long step would damp the very mode that leads away.
    care = jnp.clip(0.05 * fold(jnp.maximum, jnp.abs(new - x) / allowed), 1e-3, 1)
    errors = jnp.abs(stages[-1]) / (care * allowed + noise + jnp.finfo(x.dtype).tiny)
    # A rate that switches on cannot be located more finely than the time is.
    switches_on = (step < 0.1 * _INSTANT * course.time) & (
        jnp.abs(step * tangent.rates) < 1e-3 * jnp.abs(new - x)
    )
    errors = jnp.where(switches_on, 0, errors)
    error = jnp.where(every(jnp.isfinite(errors + new)), fold(jnp.maximum, errors), jnp.inf)
    unresolved = jnp.abs(diagonal(inverted)) * rate
    # For the test of rest, what is within the rounding of its terms is no rate.
    rates = jnp.where(jnp.abs(tangent.rates) <= BALANCED * in_sums, 0, tangent.rates)
    rests = _at_rest(cell, tangent._replace(rates=rates), x, floor, stages[0], unresolved)
    return _Step(new, error, rests)


def _at_rest(
    cell: UniformCell, tangent: Tangent, x: Vector, floor: Vector, move: Vector, unresolved: Vector
) -> Flags:
    """Whether the rates are mere rounding; or the step outlasts every mode, yet moves nothing."""
    size, ignored = jnp.abs(x) + floor, cell.mask((*cell.totals.replaced, *cell.totals.aside))
    balanced = jnp.abs(tangent.rates) <= 4 * cell.eps * tangent.spread(size)
    still = (unresolved < 1e-2) & (jnp.abs(move) <= cell.eps**0.6 * size)
    # A pool so vast that it drains 17 decades slower than the cell reacts counts as constant.
    fastest = fold(jnp.maximum, jnp.abs(tangent.diagonal))
    undrained = jnp.abs(x - cell.start) < _FLOOR * jnp.abs(x)
    balanced |= undrained & (jnp.abs(tangent.rates) <= _FROZEN * fastest * size)
    return every(ignored | balanced) | every(ignored | still)


def _moved(cell: UniformCell, course: Course, taken: _Step, step: Array) -> Course:
    accepted = (taken.error <= 1) & ~taken.at_rest
    x = jnp.where(accepted, taken.x, course.x)
    most = jnp.where(course.rejections > 0, 1, _GROWTH[1])
    following = step * jnp.clip(0.9 * jax.lax.rsqrt(jnp.sqrt(taken.error)), _GROWTH[0], most)
    rejections = jnp.where(accepted, 0, course.rejections + 1)
    fate = jnp.where(rejections > _MOST_REJECTIONS, int(Fate.STALLS), course.fate)
    fate = jnp.where(_runs_away(cell, x, following), int(Fate.RUNS_AWAY), fate)
    return Course(
        x=x,
        fate=jnp.where(taken.at_rest, int(Fate.RESTS), fate),
        peak=jnp.maximum(course.peak, jnp.abs(x)),
        fading=jnp.where(accepted, jnp.abs(x) < 0.99 * jnp.abs(course.x), course.fading),
        orbit=chosen(accepted, course.orbit.extended(x, step), course.orbit),
        earlier=course.earlier,
        step=following,
        tipped=course.tipped,
        rejections=rejections,
        time=course.time + jnp.where(accepted, step, 0),
    )


def _tipped(cell: UniformCell, course: Course, start: Vector, tolerance: float) -> Course:
    """No cell balances on a knife's edge. Two equal rivals come to rest on their saddle, so a rest
    with two equal states is disturbed once, in favour of the later. Until then they are kept
    equal, or rounding would choose.
    """
    x, size = course.x, len(start)
    earlier = np.tri(size, k=-1, dtype=bool).reshape(size, *cell.mask(()).shape)
    gaps = jnp.abs(x[:, None] - x[None]) / jnp.abs(x[None])
    equal, twins = earlier & (gaps < tolerance), earlier & (gaps < cell.eps**0.8) & ~course.tipped
    twin = fold(jnp.maximum, jnp.where(twins, x[None], -jnp.inf), 1)
    x = jnp.where(twin > -jnp.inf, twin, x)
    favoured = fold(jnp.logical_or, equal, 1) & ~cell.mask(cell.totals.aside) & ~course.vanished
    travelled = ~every(jnp.abs(x - start) <= tolerance * jnp.abs(x))
    tips = (course.fate == int(Fate.RESTS)) & ~course.tipped & travelled & ~every(~favoured)
    return course._replace(
        x=jnp.where(tips & favoured, x * (1 + tolerance), x),
        fate=jnp.where(tips, int(Fate.MOVING), course.fate),
        step=jnp.where(tips, 0, course.step),
        tipped=course.tipped | tips,
    )


def _runs_away(cell: UniformCell, x: Vector, step: Array) -> Flags:
    """A state has grown past all reason, or is still drifting after an absurd time."""
    largest, longest = (1e30, 1e100) if x.dtype == jnp.float64 else (1e12, 1e30)
    bound = largest * jnp.maximum(fold(jnp.maximum, cell.scale), 1)
    return ~every(cell.mask(cell.totals.aside) | (jnp.abs(x) < bound)) | (step > longest)


def _largest(now: Orbit, before: Orbit, course: Course) -> Vector:
    """Each state's peak; but less, if all that still move have fallen far below theirs."""
    sizes = functools.reduce(jnp.maximum, map(jnp.abs, (*now[:2], *before[:2])))
    moves = now.high - now.low > _SAME_ORBIT * sizes
    return course.peak * fold(jnp.maximum, jnp.where(moves, sizes / course.peak, _FLOOR**4))


def _watched(cell: UniformCell, course: Course, count: Array, tolerance: float) -> Course:
    """At the end of a window, an orbit like the last window's is a cycle."""
    now, before = course.orbit, course.earlier
    ends = (count >= _FIRST_WINDOW) & (count & (count - 1) == 0) & (course.fate == int(Fate.MOVING))
    change = jnp.abs(now.low - before.low) + jnp.abs(now.high - before.high)
    slack = _SAME_ORBIT * (now.high - now.low) + tolerance * _FLOOR * _largest(now, before, course)
    repeats = every(cell.mask(cell.totals.aside) | (change <= slack)) | (count >= ALL_STEPS)
    circles = course._replace(fate=jnp.full_like(course.fate, int(Fate.CIRCLES)))
    watched = chosen(repeats, circles, course._replace(orbit=Orbit.at(course.x), earlier=now))
    return chosen(ends, watched, course)
