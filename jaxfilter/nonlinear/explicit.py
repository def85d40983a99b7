"""Explicit steps: Bogacki and Shampine's pair of orders 3 and 2, or for a stiff tissue, the
Runge-Kutta-Chebyshev method of order 2 (Sommeijer, Shampine and Verwer, 1997).

A step reaches only a few cells, so the rounding of one cell cannot seed a far, empty one. Each
state is a field of its own, so that a stage is one fused pass over its stencil.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.nonlinear.ode import (
    AdvanceResult,
    SimulationData,
    SimulationSpec,
    StepInterval,
    TissueODE,
    max_norms,
)
from jaxfilter.runtime.tracing import compiled
from jaxfilter.runtime.xla import Work, computed_once
from jaxfilter.solvers.base import Fields

STEPS_A_CALL = 256
STABLE_REACH = 2.3  # of step times rate; the method's limit is 2.51
_WEIGHTS = (2 / 9, 1 / 3, 4 / 9)
_ERROR_WEIGHTS = (-5 / 72, 1 / 12, 1 / 9, -1 / 8)
_SAFETY, _LEAST_CHANGE, _MOST_CHANGE = 0.9, 0.2, 5.0
CHEBYSHEV_REACH = 0.65  # of step times rate, over the square of the stages
_DAMPING = 2 / 13

Each = list[Array]
RatesAt = Callable[[Each, Array | float], Each]  # of the fields, at a share of the step


class _Walk(NamedTuple):
    x: Each
    rates: Each
    sizes: Float[Array, "2 state"]
    time: Float[Array, ""]
    step: Float[Array, ""]
    tried: Int[Array, ""]


class _Trial(NamedTuple):
    x: Each
    rates: Each  # at its end
    errors: Each  # per unit of time


def _combined(weights: tuple[float | Array, ...], *stages: Each) -> Each:
    return [
        functools.reduce(jnp.add, map(jnp.multiply, weights, fields))
        for fields in zip(*stages, strict=True)
    ]


def _bogacki_shampine(rates_at: RatesAt, walk: _Walk, step: Array, _: StepInterval) -> _Trial:
    def moved(weights: tuple[float, ...], *stages: Each) -> Each:
        slopes = _combined(weights, *stages)
        return [x + step * slope for x, slope in zip(walk.x, slopes, strict=True)]

    second = rates_at(moved((1 / 2,), walk.rates), 1 / 2)
    third = rates_at(moved((3 / 4,), second), 3 / 4)
    x = moved(_WEIGHTS, walk.rates, second, third)
    rates = rates_at(x, 1)
    return _Trial(x, rates, _combined(_ERROR_WEIGHTS, walk.rates, second, third, rates))


def _chebyshev(rates_at: RatesAt, walk: _Walk, step: Array, span: StepInterval) -> _Trial:
    """With as many stages as stability needs. They are kept as mean slopes since the start."""
    count = jnp.maximum(jnp.ceil(jnp.sqrt(1 + step * span.spectral_radius / CHEBYSHEV_REACH)), 2)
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

    def stage(loop: tuple[Array, Each, Each]) -> tuple[Array, Each, Each]:
        j, last, before = loop
        value, slope, _ = polynomial(j - 1)
        rates = rates_at(_combined((1, step), walk.x, last), w1 * b(j - 1) * slope)
        weight = 2 * w1 * b(j) / b(j - 1)
        weights = weight * w0 / w1, -b(j) / b(j - 2), weight, weight * (b(j - 1) * value - 1)
        return j + 1, _combined(weights, last, before, rates, walk.rates), last

    two = jnp.full_like(count, 2)
    first = two, _combined((w1 * b(two),), walk.rates), _combined((0,), walk.rates)
    slopes = jax.lax.while_loop(lambda loop: loop[0] <= count, stage, first)[1]
    x = _combined((1, step), walk.x, slopes)
    rates = rates_at(x, 1)
    # A second-order step's error is that of its result, so it is held to a tenth as much.
    return _Trial(x, rates, _combined((-8.0, 4.0, 4.0), slopes, walk.rates, rates))


def _attempt(
    ode: TissueODE, method: Callable[..., _Trial], span: StepInterval, walk: _Walk
) -> _Walk:
    left = span.length - walk.time
    step = jnp.minimum(walk.step, left)

    def rates_at(x: Each, share: Array | float) -> Each:
        return list(map(computed_once, ode.rates(x, span.start + (walk.time + share * step))))

    x, rates, errors = method(rates_at, walk, step, span)
    sizes = ode.sizes(x)
    allowed = ode.allowed_error(jnp.maximum(sizes, walk.sizes), span)
    shares = functools.reduce(
        jnp.maximum, [jnp.abs(e) * step / a for e, a in zip(errors, allowed, strict=True)]
    )
    finite = jnp.isfinite(functools.reduce(jnp.add, errors))
    shares = jnp.where(step <= span.shortest_step, jnp.minimum(shares, _SAFETY**3), shares)
    error = max_norms([jnp.where(finite, shares, jnp.inf)])[0]

    change = jnp.clip(_SAFETY * error ** (-1 / 3), _LEAST_CHANGE, _MOST_CHANGE)
    following = jnp.minimum(step * change, span.longest_step)
    # A step that the span's end cut short says nothing against a longer one.
    following = jnp.where((error <= 1) & (step < walk.step), walk.step, following)
    new = (x, rates, sizes, jnp.where(step < left, walk.time + step, span.length))
    kept = jax.tree.map(functools.partial(jnp.where, error <= 1), new, walk[:4])
    return _Walk._make((*kept, following, walk.tried + 1))


@compiled("spec", "is_stiff", work=lambda spec, data, x, *_: min(Work.on(x[0].size), Work.MODERATE))
def advance(
    spec: SimulationSpec, data: SimulationData, x: Fields, span: StepInterval, is_stiff: bool
) -> AdvanceResult:
    ode, fields = TissueODE(spec, data), list(x)
    step, zero = jnp.minimum(span.first_step, span.longest_step), jnp.zeros((), x.dtype)
    first = _Walk(fields, ode.rates(fields, span.start), ode.sizes(x), zero, step, jnp.int32(0))

    def unfinished(walk: _Walk) -> Bool[Array, ""]:
        return (walk.time < span.length) & (walk.tried < STEPS_A_CALL // (4 if is_stiff else 1))

    method = _chebyshev if is_stiff else _bogacki_shampine
    walk = jax.lax.while_loop(unfinished, functools.partial(_attempt, ode, method, span), first)
    return AdvanceResult(jnp.stack(walk.x), walk.time, walk.step, walk.tried, walk.time > 0)
