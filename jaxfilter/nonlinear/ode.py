"""A tissue as one large ODE: its rates, the error allowed in a step, and the steppers' records."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.cell.linearize import Structure
from jaxfilter.cell.model import Packed
from jaxfilter.modes.dynamics import ModeDynamics
from jaxfilter.nonlinear.held_cells import HeldState
from jaxfilter.nonlinear.schedule import InputSchedule
from jaxfilter.nonlinear.tissue_equations import (
    InputDeviations,
    StateFields,
    TissueArrays,
    TissueEquations,
)
from jaxfilter.runtime.tracing import Scalar, compiled
from jaxfilter.runtime.xla import Work
from jaxfilter.solvers.base import Fields

if TYPE_CHECKING:
    from jaxfilter.nonlinear.langevin import Compartments


class SimulationSpec(NamedTuple):
    """The static part of a simulation, which compilation depends on."""

    structure: Structure
    noisy: tuple[str, ...]
    readouts: tuple[str, ...]
    schedule: InputSchedule | None


class SimulationData(NamedTuple):
    """The arrays of a simulation that stay the same from frame to frame."""

    arrays: TissueArrays
    p: Packed
    uniform: Float[Array, " state"]
    system: ModeDynamics
    deviations: InputDeviations
    holds: dict[str, HeldState]
    noise_weights: Float[Array, "name source"]
    compartments: "Compartments | None"  # with molecular noise
    tolerance: Float[Array, ""]


class StepInterval(NamedTuple):
    """A stretch of time to integrate in one compiled call, with the limits on its steps."""

    start: Scalar
    length: Scalar
    first_step: Scalar
    longest_step: Scalar
    shortest_step: Scalar  # taken whatever its error, which may be that of a state leaving zero
    spectral_radius: Scalar
    sizes: Float[Array, " state"]  # of the states, when `terms` was measured
    terms: Float[Array, " state"]  # what the terms of each rate add to it in the fastest time scale


class AdvanceResult(NamedTuple):
    """Where a compiled call has got to. It may stop early, so that the method is chosen again."""

    x: Fields
    reached: Float[Array, ""]  # from the span's beginning, where float32 is finest
    next_step: Float[Array, ""]
    tried: Int[Array, ""]  # steps
    ok: Bool[Array, ""]


class TissueODE:
    """The right-hand side of a simulation, with inputs that may depend on the time."""

    def __init__(self, spec: SimulationSpec, data: SimulationData) -> None:
        self.spec, self.data = spec, data
        arrays, p, uniform, *_ = data
        given = arrays.operators, tuple(p), uniform, data.holds
        self.equations = TissueEquations(spec.structure, *given)

    def deviations(self, time: Scalar) -> InputDeviations:
        """Return each input's deviation from its uniform value at this time."""
        schedule = self.spec.schedule
        return self.data.deviations | (schedule.deviations(jnp.asarray(time)) if schedule else {})

    def rates(self, x: StateFields, time: Scalar) -> list[Array]:
        return self.equations.rates(x, self.deviations(time))

    def sizes(self, x: StateFields) -> Float[Array, "2 state"]:
        """Return each state's largest distance from zero, and from its homogeneous value."""
        ends = jnp.stack([_extremes(field) for field in x], axis=1)
        return jnp.stack([jnp.abs(ends - base).max(axis=0) for base in (0, self.data.uniform)])

    def allowed_error(
        self, sizes: Float[Array, "2 state"], interval: StepInterval
    ) -> Float[Array, " state"]:
        """Return the local error allowed in each state, which is never less than its rounding.

        It is relative to the state's own size. Where its deviation from the homogeneous state is
        smaller, it is relative to that, or a long step would damp a perturbation that should grow.
        """
        info, (size, _) = jnp.finfo(sizes.dtype), sizes
        terms = interval.terms * jnp.where(size < interval.sizes, size / interval.sizes, 1)
        rounding = 100 * info.eps * jnp.maximum(size, terms) + info.tiny / info.eps
        return self.data.tolerance * sizes.min(axis=0) + rounding


def _extremes(field: Array) -> Float[Array, " 2"]:
    return jnp.stack([field.min(axis=0).min(), field.max(axis=0).max()])


def max_norms(fields: Sequence[Array]) -> Float[Array, " state"]:
    """Return the largest absolute value of each field."""
    # Whole rows at a time, which XLA vectorizes.
    return jnp.stack([jnp.abs(field).max(axis=0).max() for field in fields])


@compiled("spec", work=lambda spec, data, x, _: Work.on(x.size))
def read(
    spec: SimulationSpec, data: SimulationData, x: Fields, time: Array
) -> Float[Array, "readout *cell"]:
    """Evaluate the readouts in every cell, for one frame."""
    ode = TissueODE(spec, data)
    return jnp.stack(ode.equations.read(spec.readouts, x, ode.deviations(time)))
