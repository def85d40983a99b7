"""Linearly implicit (Rosenbrock) steps for a stiff tissue, with matrix-free linear solves."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfilter.nonlinear.adaptive import RatesAt, StepperState, TrialStep, integrate
from jaxfilter.nonlinear.ode import (
    AdvanceResult,
    SimulationData,
    SimulationSpec,
    StepInterval,
    TissueODE,
    max_norms,
)
from jaxfilter.nonlinear.tissue_equations import per_state
from jaxfilter.numerics.krylov import krylov_solve
from jaxfilter.numerics.rosenbrock import ROS34PW2, combine, rosenbrock_step
from jaxfilter.runtime.tracing import Scalar, compiled
from jaxfilter.solvers.base import Fields

STEPS_A_CALL = 64  # after which the method is chosen again
# a W-method keeps its order with an inexact solve, so under half the digits will do
_KRYLOV_DIGITS, _KRYLOV_STEPS = 0.45, 200

Linear = Callable[[Fields], Fields]


class LinearlyImplicitODE(TissueODE):
    """A tissue's ODE with the linear solves of implicit steps.

    Times count from `start`, so that float32 resolves short steps late in a simulation.
    """

    def __init__(self, spec: SimulationSpec, data: SimulationData, start: Scalar) -> None:
        super().__init__(spec, data)
        self.start = start

    def stacked_rates(self, x: Fields, time: Scalar) -> Fields:
        return jnp.stack(self.rates(x, self.start + time))

    def preconditioner(self, factor: Array) -> Linear:
        """Return (I - factor J)^-1 for the Jacobian J at the homogeneous state."""
        shifted = self.data.system.time_scaled(-factor).shifted(-1.0)
        uniform = self.data.arrays.preconditioner.inverse(shifted)
        if self.data.holds:
            return lambda v: jnp.stack(self.equations.zero_where_held(uniform(v)))
        return uniform

    def inverse(self, factor: Array, x: Fields, time: Array) -> Linear:
        """Return (I - factor J)^-1 for the Jacobian J at `x`, equally precise in each state."""
        near = self.preconditioner(factor)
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
    spec: SimulationSpec, data: SimulationData, x: Fields, interval: StepInterval
) -> AdvanceResult:
    """Take adaptive steps of the Rosenbrock W-method ROS34PW2."""
    ode = LinearlyImplicitODE(spec, data, interval.start)

    def method(rates_at: RatesAt, state: StepperState, step: Array, _: StepInterval) -> TrialStep:
        x, factor = jnp.stack(state.x), ROS34PW2.gamma * step
        inverse = ode.inverse(factor, x, state.time)

        def solve_stage(y: Fields, fraction: Array, extra: Fields) -> Fields:
            return inverse(factor * (jnp.stack(rates_at([*y], fraction)) + extra))

        new, stages = rosenbrock_step(ROS34PW2, x, step, solve_stage)
        return TrialStep([*new], state.rates, [*combine(ROS34PW2.error, stages) / step])

    # No stability limit stands in the way, so a step may grow tenfold.
    return integrate(ode, method, x, interval, STEPS_A_CALL, max_factor=10.0)
