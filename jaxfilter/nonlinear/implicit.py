"""Linearly implicit steps, for a tissue that is stiff or noisy."""

import dataclasses
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import lineax
from jaxtyping import Array, PRNGKeyArray

from jaxfilter.cell.molecules import molecules_of
from jaxfilter.nonlinear import langevin
from jaxfilter.nonlinear.dynamics import Advanced, Conditions, Dynamics, Plan, Span
from jaxfilter.nonlinear.field import spread_over
from jaxfilter.nonlinear.newton_krylov import krylov_solve
from jaxfilter.nonlinear.steppers import AdaptiveSteps, EqualSteps, Helpers, Midpoint, Rosenbrock
from jaxfilter.solvers.base import Fields
from jaxfilter.tracing import Scalar, compiled

STEPS_A_CALL = 64
_KRYLOV_DIGITS, _KRYLOV_STEPS = 0.45, 200


class _Implicit(Dynamics):
    """Times count from `start`, where float32 is finest."""

    def __init__(self, plan: Plan, conditions: Conditions, start: Scalar) -> None:
        super().__init__(plan, conditions)
        self._start = start

    def stacked_rates(self, x: Fields, time: Scalar) -> Fields:
        return jnp.stack(self.rates(x, self._start + time))

    def inverse(self, factor: Array, x: Fields, time: Array) -> Callable[[Fields], Fields]:
        """(I - factor J)^-1. Near the homogeneous state, the preconditioner is exact."""
        system = self.conditions.system
        shifted = dataclasses.replace(system, a=(-factor * system.a).at[0].add(jnp.eye(len(x))))
        uniform = self.conditions.medium.preconditioner.inverse(shifted)
        jacobian = jax.linearize(lambda x: self.stacked_rates(x, time), x)[1]

        def near(v: Fields) -> Fields:
            return (
                jnp.stack(self.equations.stilled(uniform(v)))
                if self.conditions.holds
                else uniform(v)
            )

        return lambda right: krylov_solve(
            lambda v: near(v - factor * jacobian(v)), near(right), _KRYLOV_DIGITS, _KRYLOV_STEPS
        )

    def error_scale(self, before: Fields, after: Fields) -> Array:
        deviations = jnp.maximum(self.deviations(before), self.deviations(after))
        return spread_over(self.allowed_error(deviations), before)

    def noise(self, x: Fields, key: PRNGKeyArray) -> diffrax.AbstractTerm:
        weights, volumes = self.conditions.noise_weights, self.conditions.volumes
        shapes: jax.ShapeDtypeStruct | tuple = jax.ShapeDtypeStruct(
            (weights.shape[1], *x.shape[1:]), x.dtype
        )
        if volumes is not None:
            shapes = shapes, volumes.kicks(molecules_of(self.equations.cell))

        def kicked(x: Fields, time: Array, kicks: Array) -> Fields:
            amounts = self.amounts(self._start + time)
            for name, kick in zip(self.plan.noisy, jnp.tensordot(weights, kicks, 1), strict=True):
                amounts[name] = amounts.get(name, 0) + kick
            return jnp.stack(self.equations.rates(x, amounts))

        def response(time: Array, x: Fields, _: Helpers) -> lineax.FunctionLinearOperator:
            def change(kicks: tuple) -> Fields:
                white: Any = kicks if volumes is None else kicks[0]
                total = jax.jvp(lambda k: kicked(x, time, k), (jnp.zeros_like(white),), (white,))[1]
                if volumes is None:
                    return total
                amounts = self.amounts(self._start + time)
                return total + langevin.kicked(self.equations, volumes, x, amounts, kicks[1])

            return lineax.FunctionLinearOperator(change, shapes)

        return diffrax.ControlTerm(response, diffrax.UnsafeBrownianPath(shapes, key))  # type: ignore[arg-type]

    def options(self, x: Fields, span: Span) -> dict:
        times = {"t0": jnp.zeros_like(span.length), "t1": span.length, "dt0": None}
        helpers = Helpers(self.inverse, self.error_scale, span.first_step)
        return times | {"y0": x, "args": helpers, "throw": False, "adjoint": diffrax.ForwardMode()}

    def drift(self) -> diffrax.AbstractTerm:
        return diffrax.ODETerm(lambda t, x, _: self.stacked_rates(x, t))


@compiled("plan")
def advance(plan: Plan, conditions: Conditions, x: Fields, span: Span) -> Advanced:
    dynamics = _Implicit(plan, conditions, span.start)
    solution = diffrax.diffeqsolve(
        dynamics.drift(),
        Rosenbrock(),
        stepsize_controller=AdaptiveSteps(0.0, 1.0, norm=lambda e: jnp.abs(e).max()),
        max_steps=STEPS_A_CALL,
        **dynamics.options(x, span),
    )
    assert solution.ys is not None and solution.ts is not None
    x, taken = solution.ys[0], solution.stats["num_accepted_steps"]
    reached = jnp.where(solution.result == diffrax.RESULTS.successful, span.length, solution.ts[0])
    step = jnp.where(taken > 0, reached / jnp.maximum(taken, 1).astype(x.dtype), span.first_step)
    ok = jnp.isfinite(x).all() & (reached > 0)
    return Advanced(x, reached, step, solution.stats["num_steps"], ok)


@compiled("plan")
def advance_with_noise(
    plan: Plan, conditions: Conditions, x: Fields, span: Span, key: PRNGKeyArray
) -> Fields:
    """In equal steps, to the span's end."""
    dynamics = _Implicit(plan, conditions, span.start)
    terms: diffrax.AbstractTerm = diffrax.MultiTerm(dynamics.drift(), dynamics.noise(x, key))
    solution = diffrax.diffeqsolve(
        terms,
        Midpoint(),
        stepsize_controller=EqualSteps(),
        max_steps=None,
        **dynamics.options(x, span),
    )
    assert solution.ys is not None
    return solution.ys[0]
