"""Explicit Runge-Kutta steps for a tissue.

They are Bogacki and Shampine's embedded pair of orders 3 and 2 or, for a stiff tissue, the
Runge-Kutta-Chebyshev method of order 2 (Sommeijer, Shampine and Verwer, 1997). A step reaches only
a few cells, so the rounding of one cell cannot seed a far, empty one.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfilter.nonlinear.adaptive import FieldList, RatesAt, StepperState, TrialStep, integrate
from jaxfilter.nonlinear.ode import (
    AdvanceResult,
    SimulationData,
    SimulationSpec,
    StepInterval,
    TissueODE,
)
from jaxfilter.runtime.tracing import compiled
from jaxfilter.runtime.xla import Work
from jaxfilter.solvers.base import Fields

STEPS_A_CALL = 256  # after which the method is chosen again
STABLE_REACH = 2.3  # of step times rate; the method's limit is 2.51
_WEIGHTS = (2 / 9, 1 / 3, 4 / 9)  # the last row of Bogacki and Shampine's Butcher tableau
_ERROR_WEIGHTS = (-5 / 72, 1 / 12, 1 / 9, -1 / 8)
CHEBYSHEV_REACH = 0.65  # of step times rate, over the square of the stages
# the method's standard value, which keeps its stability region off the real axis's edge
_DAMPING = 2 / 13


def _combined(weights: tuple[float | Array, ...], *stages: FieldList) -> FieldList:
    """Return the weighted sum of the stages, field by field."""
    return [
        functools.reduce(jnp.add, map(jnp.multiply, weights, fields))
        for fields in zip(*stages, strict=True)
    ]


def _bogacki_shampine(
    rates_at: RatesAt, state: StepperState, step: Array, _: StepInterval
) -> TrialStep:
    """Take one third-order step. Its last stage is the next step's first."""

    def moved(weights: tuple[float, ...], *stages: FieldList) -> FieldList:
        slopes = _combined(weights, *stages)
        return [x + step * slope for x, slope in zip(state.x, slopes, strict=True)]

    second = rates_at(moved((1 / 2,), state.rates), 1 / 2)
    third = rates_at(moved((3 / 4,), second), 3 / 4)
    x = moved(_WEIGHTS, state.rates, second, third)
    rates = rates_at(x, 1)
    return TrialStep(x, rates, _combined(_ERROR_WEIGHTS, state.rates, second, third, rates))


def _chebyshev(
    rates_at: RatesAt, state: StepperState, step: Array, interval: StepInterval
) -> TrialStep:
    """Take one Runge-Kutta-Chebyshev step, with as many stages as stability needs.

    The stages are kept as mean slopes since the step's start.
    """
    stiffness = step * interval.spectral_radius
    count = jnp.maximum(jnp.ceil(jnp.sqrt(1 + stiffness / CHEBYSHEV_REACH)), 2)
    angle = 2 * jnp.arcsinh(jnp.sqrt(_DAMPING / 2) / count)  # its cosh is 1 + damping / count^2
    w0, sine = jnp.cosh(angle), jnp.sinh(angle)

    def polynomial(j: Array) -> tuple[Array, Array, Array]:
        """T_j at w0, and its first two derivatives."""
        value, slope = jnp.cosh(j * angle), j * jnp.sinh(j * angle) / sine
        return value, slope, (j**2 * value - w0 * slope) / sine**2

    def b(j: Array) -> Array:
        _, slope, bend = polynomial(jnp.maximum(j, 2))
        return bend / slope**2

    w1 = jnp.divide(*polynomial(count)[1:])

    def stage(loop: tuple[Array, FieldList, FieldList]) -> tuple[Array, FieldList, FieldList]:
        j, last, before = loop
        value, slope, _ = polynomial(j - 1)
        rates = rates_at(_combined((1, step), state.x, last), w1 * b(j - 1) * slope)
        weight = 2 * w1 * b(j) / b(j - 1)
        weights = weight * w0 / w1, -b(j) / b(j - 2), weight, weight * (b(j - 1) * value - 1)
        return j + 1, _combined(weights, last, before, rates, state.rates), last

    two = jnp.full_like(count, 2)
    first = two, _combined((w1 * b(two),), state.rates), _combined((0,), state.rates)
    slopes = jax.lax.while_loop(lambda loop: loop[0] <= count, stage, first)[1]
    x = _combined((1, step), state.x, slopes)
    rates = rates_at(x, 1)
    # A second-order step's error is that of its result, so it is held to a tenth as much.
    return TrialStep(x, rates, _combined((-8.0, 4.0, 4.0), slopes, state.rates, rates))


@compiled("spec", "is_stiff", work=lambda spec, data, x, *_: min(Work.on(x[0].size), Work.MODERATE))
def advance(
    spec: SimulationSpec, data: SimulationData, x: Fields, interval: StepInterval, is_stiff: bool
) -> AdvanceResult:
    """Take Runge-Kutta-Chebyshev steps if `is_stiff`, and otherwise Bogacki and Shampine's."""
    method = _chebyshev if is_stiff else _bogacki_shampine
    steps = STEPS_A_CALL // 4 if is_stiff else STEPS_A_CALL
    return integrate(TissueODE(spec, data), method, x, interval, steps)
