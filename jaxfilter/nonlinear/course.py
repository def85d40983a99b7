"""Taking a simulation from frame to frame, by the method that its stiffness calls for."""

import functools
import math

import jax
import numpy as np
from jaxtyping import Array

from jaxfilter.errors import JaxfilterError
from jaxfilter.nonlinear import explicit
from jaxfilter.nonlinear.dynamics import Conditions, Plan, Span
from jaxfilter.tracing import as_real

_IMPLICIT_COST = 40  # of one step, in explicit ones
_FEW_STEPS = 2_000  # explicit ones, which cost less than compiling the other method
_VERY_MANY_STEPS = 100_000
_MOST_COST = 200_000 * _IMPLICIT_COST  # of a frame
_SHORTEST_STEP = 1e-14  # of the frame
_STEPS_BETWEEN_CHOICES = {False: explicit.STEPS_A_CALL, True: 64}


class Course:
    """Without noise. Explicit steps give way to implicit ones once the tissue changes so slowly
    that only stability keeps them short, and come back if the implicit ones are short too.
    """

    def __init__(
        self, plan: Plan, conditions: Conditions, x: Array, step: float, end: float
    ) -> None:
        self._plan, self._conditions, self._step, self._end = plan, conditions, step, end
        self.x, self._now = x, 0.0
        self._stride = 0.0  # the mean implicit step, when the method was last chosen
        self._probe = as_real(np.random.default_rng(0).standard_normal(x.shape))
        self._take_stock()
        self.is_stiff = end > _VERY_MANY_STEPS * self._stable_step

    def _take_stock(self) -> None:
        rate = float(
            explicit.fastest_rate(
                self._plan, self._conditions, self.x, as_real(self._now), self._probe
            )
        )
        self._stable_step = explicit.STABLE_REACH / rate if 0 < rate < math.inf else math.inf
        self._then, self._before, self._tried = self._now, np.asarray(self.x), 0

    def _choose_method(self) -> None:
        before, step = self._before, (self._now - self._then) / self._tried
        self._take_stock()
        if self.is_stiff:
            # Steps that still grow are those of a fast beginning, which will pass.
            self.is_stiff = step > min(self._stable_step * _IMPLICIT_COST / 8, 1.5 * self._stride)
            self._stride = step
        elif self._end - self._now > _FEW_STEPS * step:
            # A third-order step may change the tissue by the cube root of the tolerance.
            allowed = float(self._conditions.tolerance) ** (1 / 3)
            change = _relative_change(before, self._before, np.asarray(self._conditions.uniform))
            self.is_stiff = change / explicit.STEPS_A_CALL * _IMPLICIT_COST < allowed

    def advance_to(self, time: float) -> None:
        began, left, cost = self._now, time - self._now, 0
        while left > 0:
            advance = explicit.advance
            if self.is_stiff:
                from jaxfilter.nonlinear.implicit import advance
            span = Span(*map(as_real, (self._now, left, self._step, self._stable_step)))
            self.x, *counts = advance(self._plan, self._conditions, self.x, span)
            reached, step, steps, ok = (np.asarray(count).item() for count in counts)
            left = 0 if reached >= span.length else left - reached
            self._now, self._step = time - left, step
            cost += steps * (_IMPLICIT_COST if self.is_stiff else 1)
            self._tried += steps
            stalled = step < _SHORTEST_STEP * (time - began) or cost > _MOST_COST
            if not ok or (left > 0 and stalled):
                remedy = "Check the model for unbounded growth, or ask for frames closer together"
                raise _failure(began, time, remedy)
            if self._tried >= _STEPS_BETWEEN_CHOICES[self.is_stiff]:
                self._choose_method()


def _relative_change(before: np.ndarray, after: np.ndarray, uniform: np.ndarray) -> float:
    """The largest of any state, as a share of its deviation."""
    before, after = (x.reshape(len(x), -1) - uniform[:, None] for x in (before, after))
    sizes = np.maximum(np.abs(before), np.abs(after)).max(axis=1)
    floor = np.finfo(sizes.dtype).eps ** 0.6 * np.abs(uniform) + np.finfo(sizes.dtype).tiny
    return (np.abs(after - before).max(axis=1) / (sizes + floor)).max()


class NoisyCourse:
    """In equal steps of at most `step`."""

    def __init__(
        self, plan: Plan, conditions: Conditions, x: Array, step: float, seed: int
    ) -> None:
        from jaxfilter.nonlinear.implicit import advance_with_noise

        self._advance = functools.partial(advance_with_noise, plan, conditions)
        self.x, self._step, self._key, self._now, self._frame = (
            x,
            step,
            jax.random.key(seed),
            0.0,
            0,
        )

    def advance_to(self, time: float) -> None:
        length = time - self._now
        step = length / max(math.ceil(length / self._step), 1) or self._step
        key = jax.random.fold_in(self._key, np.uint32(self._frame))
        self.x = self._advance(self.x, Span(*map(as_real, (self._now, length, step, step))), key)
        if not np.isfinite(self.x).all():
            raise _failure(self._now, time, "Use a smaller step or weaker noise")
        self._now, self._frame = time, self._frame + 1


def _failure(began: float, time: float, remedy: str) -> JaxfilterError:
    return JaxfilterError(
        f"The simulation blew up or stalled between times {began:g} and {time:g}. {remedy}."
    )
