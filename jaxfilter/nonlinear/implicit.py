"""Linearly implicit steps, for a tissue that is stiff."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfilter.nonlinear.newton_krylov import krylov_solve
from jaxfilter.nonlinear.ode import (
    AdvanceResult,
    SimulationData,
    SimulationSpec,
    StepInterval,
    TissueODE,
    max_norms,
)
from jaxfilter.nonlinear.tissue_equations import per_state
from jaxfilter.runtime.tracing import Scalar, compiled
from jaxfilter.solvers.base import Fields

STEPS_A_CALL = 64
_KRYLOV_DIGITS, _KRYLOV_STEPS = 0.45, 200

Linear = Callable[[Fields], Fields]


class LinearlyImplicitODE(TissueODE):
    """Times count from `start`, where float32 is finest."""

    def __init__(self, spec: SimulationSpec, data: SimulationData, start: Scalar) -> None:
        super().__init__(spec, data)
        self.start = start

    def stacked_rates(self, x: Fields, time: Scalar) -> Fields:
        return jnp.stack(self.rates(x, self.start + time))

    def preconditioner(self, factor: Array, x: Fields) -> Linear:
        """Near the homogeneous state, it is (I - factor J)^-1 exactly."""
        system = self.data.system
        shifted = dataclasses.replace(system, a=(-factor * system.a).at[0].add(jnp.eye(len(x))))
        uniform = self.data.arrays.preconditioner.inverse(shifted)
        if self.data.holds:
            return lambda v: jnp.stack(self.equations.zero_where_held(uniform(v)))
        return uniform

    def inverse(self, factor: Array, x: Fields, time: Array) -> Linear:
        """(I - factor J)^-1, to the same share of each state's own size."""
        near = self.preconditioner(factor, x)
        jacobian = jax.linearize(lambda x: self.stacked_rates(x, time), x)[1]

        def solved(right: Fields) -> Fields:
            own = max_norms([*x]) + max_norms([*right])
            is_present = per_state(own > 0, x)  # rounding must not seed an absent species
            guess = jnp.where(is_present, near(right), 0)
            size = jnp.where(is_present, per_state(own, x), 1)

            def operator(z: Fields) -> Fields:
                v = z * size
                return jnp.where(is_present, near(v - factor * jacobian(v)) / size, z)

            return size * krylov_solve(operator, guess / size, _KRYLOV_DIGITS, _KRYLOV_STEPS)

        return solved


@compiled("spec")
def advance(
    spec: SimulationSpec, data: SimulationData, x: Fields, span: StepInterval
) -> AdvanceResult:
    import diffrax

    from jaxfilter.nonlinear.steppers import AdaptiveSteps, Helpers, Rosenbrock

    ode = LinearlyImplicitODE(spec, data, span.start)

    def allowed_error(before: Fields, after: Fields) -> Array:
        sizes = jnp.maximum(ode.sizes(before), ode.sizes(after))
        return per_state(ode.allowed_error(sizes, span), before)

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, x, _: ode.stacked_rates(x, t)),
        Rosenbrock(),
        t0=jnp.zeros_like(span.length),
        t1=span.length,
        dt0=None,
        y0=x,
        args=Helpers(ode.inverse, allowed_error, span.first_step, span.shortest_step),
        stepsize_controller=AdaptiveSteps(
            0.0, 1.0, norm=lambda e: jnp.abs(e).max(), dtmax=span.longest_step
        ),
        max_steps=STEPS_A_CALL,
        throw=False,
        adjoint=diffrax.ForwardMode(),
    )
    assert solution.ys is not None and solution.ts is not None
    x, taken = solution.ys[0], solution.stats["num_accepted_steps"]
    reached = jnp.where(solution.result == diffrax.RESULTS.successful, span.length, solution.ts[0])
    step = jnp.where(taken > 0, reached / jnp.maximum(taken, 1).astype(x.dtype), span.first_step)
    ok = jnp.isfinite(x).all() & (reached > 0)
    return AdvanceResult(x, reached, step, solution.stats["num_steps"], ok)
