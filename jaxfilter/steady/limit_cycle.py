"""Detect from a few periods that an oscillation has reached its limit cycle, or is dying down."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter.numerics.linalg import tree_where
from jaxfilter.numerics.rosenbrock import rodas_bulge
from jaxfilter.steady.batched import Flags, Vector, all_states
from jaxfilter.steady.integration import OrbitRange

_SAME = 3e-3  # of a state's range, by which its extremes may move in a period and count as fixed
_PERIODS_TO_DOUBLE = 8  # a waveform may have several peaks, so windows grow until they span one


class CycleWindows(NamedTuple):
    """The orbit's range in the present and the previous window of time.

    A window ends once some state has reversed direction often enough: at first twice, which is a
    period.
    """

    orbit: OrbitRange  # in the present window
    earlier: OrbitRange
    heading: Vector  # each state's last move
    turns: Vector  # of each state, in the present window
    ended: Float[Array, "*batch"]  # windows so far
    met_saddle: Flags  # in the present window, the Jacobian had a saddle's determinant
    met_root: Flags  # in it, Newton's step pointed into the earlier window

    @staticmethod
    def at(x: Vector) -> "CycleWindows":
        zero = jnp.zeros_like(x)
        orbit, no = OrbitRange.at(x), zero[0] > 0
        return CycleWindows(orbit, orbit, zero, zero, zero[0], no, no)


def update_windows(
    windows: CycleWindows,
    x: Vector,
    new: Vector,
    stages: Array,
    step: Array,
    noise: Vector,
    root: Vector,
    is_saddle: Flags,
) -> tuple[CycleWindows, Flags]:
    """Add the step from `x` to `new`. Returns the windows, and whether the orbit is trapped.

    It is trapped if a window has ended that repeats the one before, or that lies inside it. One
    that lies inside must hold a root, or the cell is only ringing as it drifts. It must also show
    no sign of a saddle, which could send the cell to either of two states. Moves within the `noise`
    are ignored.
    """
    move, bend = new - x, rodas_bulge(stages)
    # Steps are too long for their ends to find the extremes. A parabola does.
    share = jnp.clip(0.5 + 0.5 * move / jnp.where(bend == 0, 1, bend), 0, 1)
    extreme = x + share * (move + (1 - share) * bend)
    low, high, mean, time = windows.orbit.extended(new, step)
    orbit = OrbitRange(jnp.minimum(low, extreme), jnp.maximum(high, extreme), mean, time)

    moves = jnp.abs(move) > noise
    turns = windows.turns + jnp.where(moves & ((move > 0) == (windows.heading < 0)), 1, 0)
    heading = jnp.where(moves, move, windows.heading)
    ends = ~all_states(turns < 2 + 2 * jnp.floor(windows.ended / _PERIODS_TO_DOUBLE))
    slack = _SAME * (orbit.high - orbit.low) + noise
    outward = jnp.maximum(orbit.high - windows.earlier.high, windows.earlier.low - orbit.low)
    inward = jnp.maximum(windows.earlier.high - orbit.high, orbit.low - windows.earlier.low)
    shrinks = ends & (windows.ended > 1) & all_states(outward <= slack)
    met_saddle = windows.met_saddle | is_saddle
    met_root = windows.met_root | all_states(
        (root >= windows.earlier.low - noise) & (root <= windows.earlier.high + noise)
    )
    restarted = jnp.zeros_like(turns), windows.ended + 1, is_saddle, jnp.zeros_like(met_root)
    following = CycleWindows(OrbitRange.at(new), orbit, heading, *restarted)
    going_on = CycleWindows(
        orbit, windows.earlier, heading, turns, windows.ended, met_saddle, met_root
    )
    is_trapped = shrinks & (all_states(inward <= slack) | met_root & ~met_saddle)
    return tree_where(ends, following, going_on), is_trapped
