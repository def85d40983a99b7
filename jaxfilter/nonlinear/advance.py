"""The compiled core of `simulate`: the tissue's states a span of time later."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import lineax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxfilter.cell.linearize import Structure
from jaxfilter.cell.model import Packed
from jaxfilter.kernels.system import System
from jaxfilter.nonlinear.field import Amounts, Equations, Medium, spread_over
from jaxfilter.nonlinear.newton_krylov import krylov_solve
from jaxfilter.nonlinear.steppers import Helpers, Midpoint, Rosenbrock
from jaxfilter.solvers.base import Fields
from jaxfilter.tracing import compiled

_STEPS_IN_A_FRAME = 200_000
_SHORTEST_STEP = 1e-14  # of the span
_KRYLOV_DIGITS, _KRYLOV_STEPS = 0.45, 200


class Plan(NamedTuple):
    """The part of a simulation that compilation depends on."""

    structure: Structure
    noisy: tuple[str, ...]
    readouts: tuple[str, ...]


class Conditions(NamedTuple):
    """What stays the same from frame to frame."""

    medium: Medium
    p: Packed
    uniform: Float[Array, " state"]
    system: System
    amounts: Amounts
    noise_weights: Float[Array, "name source"]
    tolerance: Float[Array, ""]


class Span(NamedTuple):
    length: Float[Array, ""]
    first_step: Float[Array, ""]
    key: PRNGKeyArray
    frame: Int[Array, ""]


class Advanced(NamedTuple):
    x: Fields
    readouts: Fields
    steps: Int[Array, ""]
    ok: Bool[Array, ""]


class _Dynamics:
    def __init__(self, plan: Plan, conditions: Conditions) -> None:
        self._plan, self._conditions = plan, conditions
        medium, p, uniform, *_ = conditions
        self.equations = Equations(plan.structure, medium.operators, tuple(p), uniform)

    def rates(self, x: Fields) -> Fields:
        return jnp.stack(self.equations.rates(x, self._conditions.amounts))

    def inverse(self, factor: Array, x: Fields) -> Callable[[Fields], Fields]:
        """(I - factor J)^-1. Near the homogeneous state, the preconditioner is exact."""
        system = self._conditions.system
        shifted = dataclasses.replace(system, a=(-factor * system.a).at[0].add(jnp.eye(len(x))))
        near = self._conditions.medium.preconditioner.inverse(shifted)
        jacobian = jax.linearize(self.rates, x)[1]
        return lambda right: krylov_solve(
            lambda v: near(v - factor * jacobian(v)), near(right), _KRYLOV_DIGITS, _KRYLOV_STEPS
        )

    def allowed_error(self, before: Fields, after: Fields) -> Array:
        """Relative to the deviation, or a long step would damp a perturbation that should grow."""
        uniform, info = self._conditions.uniform, jnp.finfo(before.dtype)
        base = spread_over(uniform, before)
        moved = jnp.maximum(jnp.abs(before - base), jnp.abs(after - base))
        moved = moved.reshape(len(before), -1).max(axis=1)
        rounding = 100 * info.eps * (jnp.abs(uniform) + moved.max())
        return spread_over(self._conditions.tolerance * moved + rounding + info.tiny, before)

    def noise(self, x: Fields, key: PRNGKeyArray) -> diffrax.AbstractTerm:
        weights = self._conditions.noise_weights
        shape = jax.ShapeDtypeStruct((weights.shape[1], *x.shape[1:]), x.dtype)

        def kicked(x: Fields, kicks: Array) -> Fields:
            amounts = dict(self._conditions.amounts)
            for name, kick in zip(self._plan.noisy, jnp.tensordot(weights, kicks, 1), strict=True):
                amounts[name] = amounts.get(name, 0) + kick
            return jnp.stack(self.equations.rates(x, amounts))

        def response(time: Array, x: Fields, _: Helpers) -> lineax.FunctionLinearOperator:
            slope = jax.linearize(lambda kicks: kicked(x, kicks), jnp.zeros(shape.shape, x.dtype))[
                1
            ]
            return lineax.FunctionLinearOperator(slope, shape)

        return diffrax.ControlTerm(response, diffrax.UnsafeBrownianPath(shape, key))  # type: ignore[arg-type]


@compiled("plan")
def advance(plan: Plan, conditions: Conditions, x: Fields, span: Span) -> Advanced:
    dynamics = _Dynamics(plan, conditions)
    drift: diffrax.AbstractTerm = diffrax.ODETerm(lambda t, x, _: dynamics.rates(x))
    options: dict = {
        "t0": jnp.zeros_like(span.length),
        "t1": span.length,
        "dt0": span.first_step,
        "y0": x,
        "args": Helpers(dynamics.inverse, dynamics.allowed_error),
        "throw": False,
        "adjoint": diffrax.ForwardMode(),
    }
    if plan.noisy:
        terms: diffrax.AbstractTerm = diffrax.MultiTerm(
            drift, dynamics.noise(x, jax.random.fold_in(span.key, span.frame))
        )
        solution = diffrax.diffeqsolve(terms, Midpoint(), max_steps=None, **options)
    else:
        shortest = span.length * _SHORTEST_STEP
        control = diffrax.PIDController(
            0.0, 1.0, norm=lambda e: jnp.abs(e).max(), dtmin=shortest, force_dtmin=False
        )
        solution = diffrax.diffeqsolve(
            drift, Rosenbrock(), stepsize_controller=control, max_steps=_STEPS_IN_A_FRAME, **options
        )
    assert solution.ys is not None
    x = solution.ys[0]
    readouts = jnp.stack(dynamics.equations.read(plan.readouts, x, conditions.amounts))
    ok = (solution.result == diffrax.RESULTS.successful) & jnp.isfinite(x).all()
    return Advanced(x, readouts, solution.stats["num_accepted_steps"], ok)
