"""What a simulation's steppers share: the rates, the error that is allowed, and their results."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.cell.linearize import Structure
from jaxfilter.cell.model import Packed
from jaxfilter.kernels.system import System
from jaxfilter.nonlinear.field import Amounts, Each, Equations, Medium
from jaxfilter.solvers.base import Fields
from jaxfilter.tracing import Scalar, compiled
from jaxfilter.xla import Work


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
    length: Scalar
    first_step: Scalar
    longest_step: Scalar


class Advanced(NamedTuple):
    """A stepper may stop short of the span's end, so that the method can be chosen again."""

    x: Fields
    reached: Float[Array, ""]  # from the span's beginning, where float32 is finest
    next_step: Float[Array, ""]
    tried: Int[Array, ""]  # steps
    ok: Bool[Array, ""]


class Dynamics:
    def __init__(self, plan: Plan, conditions: Conditions) -> None:
        self.plan, self.conditions = plan, conditions
        medium, p, uniform, *_ = conditions
        self.equations = Equations(plan.structure, medium.operators, tuple(p), uniform)

    def rates(self, x: Each) -> list[Array]:
        return self.equations.rates(x, self.conditions.amounts)

    def deviations(self, x: Each) -> Float[Array, " state"]:
        """How far each state is from the homogeneous one, at most."""
        return largest([field - self.conditions.uniform[i] for i, field in enumerate(x)])

    def allowed_error(self, deviations: Float[Array, " state"]) -> Float[Array, " state"]:
        """Relative to the deviation, or a long step would damp a perturbation that should grow."""
        info = jnp.finfo(deviations.dtype)
        rounding = 100 * info.eps * (jnp.abs(self.conditions.uniform) + deviations.max())
        return self.conditions.tolerance * deviations + rounding + info.tiny


def largest(fields: Sequence[Array]) -> Float[Array, " state"]:
    # Whole rows at a time, which XLA vectorizes.
    return jnp.stack([jnp.abs(field).max(axis=0).max() for field in fields])


@compiled("plan", work=lambda plan, conditions, x: Work.on(x.size))
def read(plan: Plan, conditions: Conditions, x: Fields) -> Float[Array, "readout *cell"]:
    equations = Dynamics(plan, conditions).equations
    return jnp.stack(equations.read(plan.readouts, x, conditions.amounts))
