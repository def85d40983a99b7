"""Advance a simulation without noise from frame to frame, switching method with the stiffness.

There are three methods, each the cheapest in its range. Explicit Runge-Kutta steps cost least, but
stability keeps them short. Runge-Kutta-Chebyshev steps reach further and stay local. Rosenbrock
steps have no such limit, but each costs about 40 explicit ones. All share `adaptive.py`.
"""

import enum
import math

import jax
import numpy as np
from jaxtyping import Array

from jaxfilter.errors import JaxfilterError, join_names, warn
from jaxfilter.nonlinear import explicit, implicit, timescales
from jaxfilter.nonlinear.ode import AdvanceResult, SimulationData, SimulationSpec, StepInterval
from jaxfilter.nonlinear.positivity import PositivityMonitor
from jaxfilter.runtime.tracing import as_real

_IMPLICIT_COST = 40  # of one step, in explicit ones
_FEW_STEPS = 2_000  # explicit ones, which cost less than compiling another method
_VERY_MANY_STEPS = 100_000  # explicit ones, for which it begins with a stiff method at once
# of one frame, in explicit steps, after which the simulation counts as stalled
_MAX_COST = 200_000 * _IMPLICIT_COST
_STALLED_STEP = 1e-14  # of the frame: progress this small is lost in the rounding of the time
_SHORTEST_STEP = 1e-8  # of the fastest time scale. Such a step is accepted whatever its error.
_TICK = 2e-15  # of the time: the least step that moves the clock
_CHEAP_STAGES, _MAX_STAGES = 60, 400  # of a Chebyshev step
_RADIUS_MARGIN = 1.25  # power iteration falls short of the spectral radius


class StepMethod(enum.Enum):
    """Explicit Runge-Kutta, Runge-Kutta-Chebyshev, or Rosenbrock steps."""

    EXPLICIT = enum.auto()
    CHEBYSHEV = enum.auto()
    IMPLICIT = enum.auto()


class DeterministicIntegrator:
    """Integrates a tissue without noise, and chooses the method as it goes. It runs on the host.

    Explicit steps give way to stiff ones once the tissue changes so slowly that only stability
    keeps them short, and come back if the stiff ones are short too.

    Stiff steps are implicit, with two exceptions in which they are Chebyshev's: while some cells
    are empty, since an implicit solve spreads its rounding to them, where it may grow; and if
    memory has no room for that solve.
    """

    def __init__(
        self, spec: SimulationSpec, data: SimulationData, x: Array, end: float, has_room: bool
    ) -> None:
        self._has_room, self._positivity = has_room, PositivityMonitor(spec, data, x)
        # A tolerance near the rounding could not be met.
        self._least_tolerance = max(1e-4 * float(data.tolerance), 200 * np.finfo(x.dtype).eps)
        self._spec, self._data, self._end = spec, data, end
        self.x, self._now = x, 0.0
        self._stride = 0.0  # the mean stiff step, when the method was last chosen
        self._probe = as_real(np.random.default_rng(0).standard_normal(x.shape))
        # A third-order step may change a state by the cube root of the tolerance.
        self._change = float(data.tolerance) ** (1 / 3)
        self._measure_stiffness()
        self._step = 0.1 * min(self._time_scale, end)
        self.method = StepMethod.EXPLICIT
        if end > _VERY_MANY_STEPS * self._stable_step:
            self.method = self._stiff_method(end / _FEW_STEPS)

    def _measure_stiffness(self) -> None:
        given = self._spec, self._data, self.x, as_real(self._now)
        self._stiffness = jax.device_get(timescales.stiffness(*given, self._probe))
        self._time_scale = self._stiffness.time_scale
        self._stable_step = explicit.STABLE_REACH * self._time_scale
        self._then, self._before, self._tried = self._now, np.asarray(self.x), 0
        self._invasion: timescales.Invasion | None = None

    @property
    def _invading(self) -> timescales.Invasion:
        """How fast the species that are rare in some cells could grow there.

        It is found on demand.
        """
        if self._invasion is None and self._stiffness.has_rare_cells:
            given = self._spec, self._data, self.x, as_real(self._now)
            self._invasion = timescales.invasion(*given)
        return self._invasion or timescales.Invasion()

    @property
    def _chebyshev_step(self) -> float:
        """The longest Chebyshev step. Its stages amplify rounding as the square of their number."""
        rounding = np.finfo(self._before.dtype).eps / float(self._data.tolerance)
        square = min(_MAX_STAGES**2, max(0.1 / rounding, 16))
        return explicit.CHEBYSHEV_REACH * square * self._time_scale / _RADIUS_MARGIN

    def _stiff_method(self, step: float) -> StepMethod:
        """Choose between Chebyshev and implicit steps, for steps of about this length."""
        if not self._has_room:
            return StepMethod.CHEBYSHEV
        if not self._stiffness.has_empty_cells:
            return StepMethod.IMPLICIT
        cheap = explicit.CHEBYSHEV_REACH * _CHEAP_STAGES**2 * self._time_scale
        is_costly = step > min(cheap, self._chebyshev_step / 2)
        is_far = self._end - self._now > _FEW_STEPS / 10 * min(step, cheap)
        if (
            self.method == StepMethod.IMPLICIT or (is_costly and is_far)
        ) and self._invading.possible <= 0:
            return StepMethod.IMPLICIT
        return StepMethod.CHEBYSHEV

    def _choose_method(self) -> None:
        """Choose the method again, from the steps taken since it was last chosen."""
        before, step = self._before, (self._now - self._then) / self._tried
        self._measure_stiffness()
        if self.method != StepMethod.EXPLICIT:
            worth = _IMPLICIT_COST / 8 if self.method == StepMethod.IMPLICIT else 1
            # Steps that still grow are those of a fast beginning, which will pass.
            is_stiff = step > min(self._stable_step * worth, 1.5 * self._stride)
            self._stride = step
        else:
            change = _relative_change(before, self._before, np.asarray(self._data.uniform))
            is_slow = change / explicit.STEPS_A_CALL * _IMPLICIT_COST < self._change
            is_stiff = is_slow and self._end - self._now > _FEW_STEPS * step
        self.method = self._stiff_method(step) if is_stiff else StepMethod.EXPLICIT

    def _run_method(self, left: float, frame: float) -> AdvanceResult:
        """Make one compiled call of the present method, towards a frame that is `left` ahead."""
        longest = {
            StepMethod.EXPLICIT: self._stable_step,
            StepMethod.CHEBYSHEV: self._chebyshev_step,
            StepMethod.IMPLICIT: math.inf,
        }[self.method]
        # The error of a few invaders is too small to notice beside a full cell's, yet it grows.
        if (growth := self._invading.actual) > 0:
            longest = min(longest, 3 * self._change / growth)
        shortest = max(_SHORTEST_STEP * min(self._time_scale, frame), _TICK * self._now)
        numbers = self._now, left, min(self._step, longest), longest, shortest
        stiffness = _RADIUS_MARGIN / self._time_scale, self._stiffness.sizes, self._stiffness.terms
        interval = StepInterval._make(map(as_real, (*numbers, *stiffness)))
        given = self._spec, self._data, self.x, interval
        if self.method == StepMethod.IMPLICIT:
            return implicit.advance(*given)
        return explicit.advance(*given, self.method == StepMethod.CHEBYSHEV)

    def _must_repeat(self, x: Array, time: float) -> bool:
        """Tighten the tolerance if steps have made a concentration negative; at its limit, warn."""
        wrong = self._positivity.violations(x, self._stiffness.terms, (self._now, time))
        if not wrong.any():
            return False
        if (tolerance := float(self._data.tolerance)) > 2 * self._least_tolerance:
            tighter = max(tolerance / 100, self._least_tolerance)
            self._data = self._data._replace(tolerance=as_real(tighter))
            return True
        names = join_names(np.array(self._spec.structure.totals.cell.states)[wrong])
        warn(
            f"By time {time:g} the steps have made {names} negative, which the equations cannot. "
            "Do not trust the result from there on. Give a smaller tolerance, or slow the fastest "
            "reaction."
        )
        self._positivity.is_signed |= wrong
        return False

    def advance_to(self, time: float, is_breakpoint: bool = False) -> None:
        """Integrate up to `time`, or raise an error if the solution blows up or stalls."""
        began, left, cost = self._now, time - self._now, 0
        while left > 0:
            x, *counts = self._run_method(left, time - began)
            reached, step, steps, ok = (np.asarray(count).item() for count in counts)
            if self._must_repeat(x, self._now + reached):
                continue
            self.x = x
            left = 0 if reached >= as_real(left) else left - reached
            self._now, self._step = time - left, step
            is_explicit = self.method == StepMethod.EXPLICIT
            cost += steps * (1 if is_explicit else _IMPLICIT_COST)
            self._tried += steps
            is_tiny = reached < _STALLED_STEP * min(time - began, 1e4 * (self._now - began))
            if not ok or (left > 0 and (is_tiny or cost > _MAX_COST)):
                remedy = "Check for unbounded growth or a very fast reaction, or take closer frames"
                raise failure(began, time, remedy)
            if self._tried >= (explicit.STEPS_A_CALL if is_explicit else implicit.STEPS_A_CALL):
                self._choose_method()


def _relative_change(before: np.ndarray, after: np.ndarray, uniform: np.ndarray) -> float:
    """Return the largest change of any state, as a share of its size or of its deviation."""
    before, after = (x.reshape(len(x), -1) for x in (before, after))
    size, deviation = (
        np.maximum(np.abs(before - base), np.abs(after - base)).max(axis=1)
        for base in (0, uniform[:, None])
    )
    # A deviation that is near the state's rounding would make any change seem large.
    floor = np.finfo(size.dtype).eps ** 0.6 * size + np.finfo(size.dtype).tiny ** 0.8
    return (np.abs(after - before).max(axis=1) / (np.minimum(size, deviation) + floor)).max()


def failure(began: float, time: float, remedy: str) -> JaxfilterError:
    return JaxfilterError(
        f"The simulation blew up or stalled between times {began:g} and {time:g}. {remedy}."
    )
