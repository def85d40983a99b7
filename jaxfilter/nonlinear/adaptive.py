"""Adaptive time stepping of a tissue: the step-size controller that every method shares.

A method is a function that makes one `TrialStep` with an embedded error estimate. The loop here
accepts or rejects that step, and chooses the next by the usual integral controller.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.nonlinear.ode import AdvanceResult, StepInterval, TissueODE, max_norms
from jaxfilter.numerics.linalg import tree_where
from jaxfilter.runtime.xla import computed_once
from jaxfilter.solvers.base import Fields

# The usual controller settings: aim a little under the tolerance, and shrink by five at most.
_SAFETY, _MIN_FACTOR = 0.9, 0.2
_ERROR_ORDER = 3  # every method here has a local error estimate of this order

# Each state is a field of its own, so that a stage is one fused pass over its stencil.
FieldList = list[Array]
RatesAt = Callable[[FieldList, Array | float], FieldList]  # of the fields, at a fraction of a step


class StepperState(NamedTuple):
    """The last accepted point, and the step to try next."""

    x: FieldList
    rates: FieldList  # at x, for a method that reuses its last stage as the next one's first
    sizes: Float[Array, "2 state"]  # of x, from `TissueODE.sizes`; errors are relative to them
    time: Float[Array, ""]  # since the interval's start
    step: Float[Array, ""]
    tried: Int[Array, ""]


class TrialStep(NamedTuple):
    """The end of a step that is not accepted yet."""

    x: FieldList
    rates: FieldList
    errors: FieldList  # per unit of time


def integrate(
    ode: TissueODE,
    method: Callable[[RatesAt, StepperState, Array, StepInterval], TrialStep],
    x: Fields,
    interval: StepInterval,
    max_steps: int,
    max_factor: float = 5.0,
) -> AdvanceResult:
    """Step from `x` to the end of `interval`, or until `max_steps` have been tried."""

    def attempt(state: StepperState) -> StepperState:
        left = interval.length - state.time
        step = jnp.minimum(state.step, left)

        def rates_at(x: FieldList, fraction: Array | float) -> FieldList:
            time = interval.start + (state.time + fraction * step)
            return list(map(computed_once, ode.rates(x, time)))

        x, rates, errors = method(rates_at, state, step, interval)
        sizes = ode.sizes(x)
        allowed = ode.allowed_error(jnp.maximum(sizes, state.sizes), interval)
        ratios = [jnp.abs(error) * step / most for error, most in zip(errors, allowed, strict=True)]
        ratio = functools.reduce(jnp.maximum, ratios)
        # The shortest step is accepted whatever its error, so that a jump in a rate is crossed.
        is_forced = step <= interval.shortest_step
        ratio = jnp.where(is_forced, jnp.minimum(ratio, _SAFETY**_ERROR_ORDER), ratio)
        is_finite = jnp.isfinite(functools.reduce(jnp.add, errors))
        error = max_norms([jnp.where(is_finite, ratio, jnp.inf)])[0]
        factor = jnp.clip(_SAFETY * error ** (-1 / _ERROR_ORDER), _MIN_FACTOR, max_factor)
        following = jnp.minimum(step * factor, interval.longest_step)
        # A step that the interval's end cut short says nothing against a longer one.
        following = jnp.where((error <= 1) & (step < state.step), state.step, following)
        new = (x, rates, sizes, jnp.where(step < left, state.time + step, interval.length))
        return StepperState(*tree_where(error <= 1, new, state[:4]), following, state.tried + 1)

    def unfinished(state: StepperState) -> Bool[Array, ""]:
        return (state.time < interval.length) & (state.tried < max_steps)

    step, zero = jnp.minimum(interval.first_step, interval.longest_step), jnp.zeros((), x.dtype)
    rates = ode.rates([*x], interval.start)
    first = StepperState([*x], rates, ode.sizes(x), zero, step, jnp.int32(0))
    last = jax.lax.while_loop(unfinished, attempt, first)
    return AdvanceResult(jnp.stack(last.x), last.time, last.step, last.tried, last.time > 0)
