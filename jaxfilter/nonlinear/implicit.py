"""Linearly implicit steps, for a tissue that is stiff or noisy."""

import dataclasses
from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
import lineax
from jaxtyping import Array, PRNGKeyArray

from jaxfilter.nonlinear.dynamics import Advanced, Conditions, Dynamics, Plan, Span
from jaxfilter.nonlinear.field import spread_over
from jaxfilter.nonlinear.newton_krylov import krylov_solve
from jaxfilter.nonlinear.steppers import Helpers, Midpoint, Rosenbrock
from jaxfilter.solvers.base import Fields
from jaxfilter.tracing import compiled

STEPS_A_CALL = 64
_KRYLOV_DIGITS, _KRYLOV_STEPS = 0.45, 200


class _Implicit(Dynamics):
    def stacked_rates(self, x: Fields) -> Fields:
        return jnp.stack(self.rates(x))

    def inverse(self, factor: Array, x: Fields) -> Callable[[Fields], Fields]:
        """(I - factor J)^-1. Near the homogeneous state, the preconditioner is exact."""
        system = self.conditions.system
        shifted = dataclasses.replace(system, a=(-factor * system.a).at[0].add(jnp.eye(len(x))))
        near = self.conditions.medium.preconditioner.inverse(shifted)
        jacobian = jax.linearize(self.stacked_rates, x)[1]
        return lambda right: krylov_solve(
            lambda v: near(v - factor * jacobian(v)), near(right), _KRYLOV_DIGITS, _KRYLOV_STEPS
        )

    def error_scale(self, before: Fields, after: Fields) -> Array:
        deviations = jnp.maximum(self.deviations(before), self.deviations(after))
        return spread_over(self.allowed_error(deviations), before)

    def noise(self, x: Fields, key: PRNGKeyArray) -> diffrax.AbstractTerm:
        weights = self.conditions.noise_weights
        shape = jax.ShapeDtypeStruct((weights.shape[1], *x.shape[1:]), x.dtype)

        def kicked(x: Fields, kicks: Array) -> Fields:
            amounts = dict(self.conditions.amounts)
            for name, kick in zip(self.plan.noisy, jnp.tensordot(weights, kicks, 1), strict=True):
                amounts[name] = amounts.get(name, 0) + kick
            return jnp.stack(self.equations.rates(x, amounts))

        def response(time: Array, x: Fields, _: Helpers) -> lineax.FunctionLinearOperator:
            slope = jax.linearize(lambda kicks: kicked(x, kicks), jnp.zeros(shape.shape, x.dtype))[
                1
            ]
            return lineax.FunctionLinearOperator(slope, shape)

        return diffrax.ControlTerm(response, diffrax.UnsafeBrownianPath(shape, key))  # type: ignore[arg-type]

    def options(self, x: Fields, span: Span) -> dict:
        times = {"t0": jnp.zeros_like(span.length), "t1": span.length, "dt0": span.first_step}
        helpers = Helpers(self.inverse, self.error_scale)
        return times | {"y0": x, "args": helpers, "throw": False, "adjoint": diffrax.ForwardMode()}

    def drift(self) -> diffrax.AbstractTerm:
        return diffrax.ODETerm(lambda t, x, _: self.stacked_rates(x))


@compiled("plan")
def advance(plan: Plan, conditions: Conditions, x: Fields, span: Span) -> Advanced:
    dynamics = _Implicit(plan, conditions)
    solution = diffrax.diffeqsolve(
        dynamics.drift(),
        Rosenbrock(),
        stepsize_controller=diffrax.PIDController(0.0, 1.0, norm=lambda e: jnp.abs(e).max()),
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
    dynamics = _Implicit(plan, conditions)
    terms: diffrax.AbstractTerm = diffrax.MultiTerm(dynamics.drift(), dynamics.noise(x, key))
    solution = diffrax.diffeqsolve(terms, Midpoint(), max_steps=None, **dynamics.options(x, span))
    assert solution.ys is not None
    return solution.ys[0]
