"""Explicit steps, for a tissue that is not stiff: Bogacki and Shampine's pair of orders 3 and 2.

Each state is a field of its own, so that a stage is one fused pass over its stencil.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.nonlinear.dynamics import Advanced, Conditions, Dynamics, Plan, Span, largest
from jaxfilter.solvers.base import Fields
from jaxfilter.tracing import compiled
from jaxfilter.xla import Work, computed_once

STEPS_A_CALL = 256
STABLE_REACH = 2.3  # of step times rate; the method's limit is 2.51
_WEIGHTS = (2 / 9, 1 / 3, 4 / 9)
_ERROR_WEIGHTS = (-5 / 72, 1 / 12, 1 / 9, -1 / 8)
_SAFETY, _LEAST_CHANGE, _MOST_CHANGE = 0.9, 0.2, 5.0
_POWER_STEPS = 20

Each = list[Array]


class _Walk(NamedTuple):
    x: Each
    rates: Each
    deviations: Float[Array, " state"]
    time: Float[Array, ""]
    step: Float[Array, ""]
    tried: Int[Array, ""]


def _combined(weights: tuple[float, ...], *stages: Each) -> Each:
    return [
        functools.reduce(jnp.add, map(jnp.multiply, weights, fields))
        for fields in zip(*stages, strict=True)
    ]


def _attempt(dynamics: Dynamics, span: Span, walk: _Walk) -> _Walk:
    left = span.length - walk.time
    step = jnp.minimum(walk.step, left)

    def moved(weights: tuple[float, ...], *stages: Each) -> Each:
        slopes = _combined(weights, *stages)
        return [x + step * slope for x, slope in zip(walk.x, slopes, strict=True)]

    def rates_at(x: Each, share: float) -> Each:
        return list(map(computed_once, dynamics.rates(x, span.start + (walk.time + share * step))))

    second = rates_at(moved((1 / 2,), walk.rates), 1 / 2)
    third = rates_at(moved((3 / 4,), second), 3 / 4)
    x = moved(_WEIGHTS, walk.rates, second, third)
    rates, deviations = rates_at(x, 1), dynamics.deviations(x)
    errors = _combined(_ERROR_WEIGHTS, walk.rates, second, third, rates)
    allowed = dynamics.allowed_error(jnp.maximum(deviations, walk.deviations))
    shares = functools.reduce(
        jnp.maximum, [jnp.abs(e) * (step / a) for e, a in zip(errors, allowed, strict=True)]
    )
    finite = jnp.isfinite(functools.reduce(jnp.add, errors))
    error = largest([jnp.where(finite, shares, jnp.inf)])[0]

    change = jnp.clip(_SAFETY * error ** (-1 / 3), _LEAST_CHANGE, _MOST_CHANGE)
    following = jnp.minimum(step * change, span.longest_step)
    # A step that the span's end cut short says nothing against a longer one.
    following = jnp.where((error <= 1) & (step < walk.step), walk.step, following)
    new = (x, rates, deviations, jnp.where(step < left, walk.time + step, span.length))
    kept = jax.tree.map(functools.partial(jnp.where, error <= 1), new, walk[:4])
    return _Walk._make((*kept, following, walk.tried + 1))


@compiled("plan", work=lambda plan, conditions, x, _: min(Work.on(x[0].size), Work.MODERATE))
def advance(plan: Plan, conditions: Conditions, x: Fields, span: Span) -> Advanced:
    dynamics, fields = Dynamics(plan, conditions), list(x)
    step, zero = jnp.minimum(span.first_step, span.longest_step), jnp.zeros((), x.dtype)
    first = _Walk(
        fields, dynamics.rates(fields, span.start), dynamics.deviations(x), zero, step, jnp.int32(0)
    )

    def unfinished(walk: _Walk) -> Bool[Array, ""]:
        return (walk.time < span.length) & (walk.tried < STEPS_A_CALL)

    walk = jax.lax.while_loop(unfinished, functools.partial(_attempt, dynamics, span), first)
    return Advanced(jnp.stack(walk.x), walk.time, walk.step, walk.tried, walk.time > 0)


@compiled("plan", work=lambda plan, conditions, x, *_: Work.on(x[0].size))
def fastest_rate(
    plan: Plan, conditions: Conditions, x: Fields, time: Array, probe: Fields
) -> Float[Array, ""]:
    """The Jacobian's spectral radius at `x`, roughly, by power iteration from `probe`."""
    slope = jax.linearize(lambda x: Dynamics(plan, conditions).rates(x, time), list(x))[1]

    def iterate(turn: Array, loop: tuple[Each, Array]) -> tuple[Each, Array]:
        image = slope(loop[0])
        size = jnp.sqrt(sum((field**2).sum() for field in image))
        # A mean over several turns, since a rotation stretches by turns and shrinks.
        logarithms = loop[1] + jnp.where(turn >= _POWER_STEPS // 2, jnp.log(size), 0)
        return [field / size for field in image], logarithms

    total = jax.lax.fori_loop(0, _POWER_STEPS, iterate, (list(probe), jnp.zeros((), x.dtype)))[1]
    return jnp.exp(total / (_POWER_STEPS // 2))
