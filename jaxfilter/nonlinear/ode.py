"""What a simulation's steppers share: the rates, the error that is allowed, and their results."""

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
    """The part of a simulation that compilation depends on."""

    structure: Structure
    noisy: tuple[str, ...]
    readouts: tuple[str, ...]
    schedule: InputSchedule | None


class SimulationData(NamedTuple):
    """What stays the same from frame to frame."""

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
    start: Scalar
    length: Scalar
    first_step: Scalar
    longest_step: Scalar
    shortest_step: Scalar  # taken whatever its error, which may be that of a state leaving zero
    spectral_radius: Scalar
    sizes: Float[Array, " state"]  # when the next was found
    terms: Float[Array, " state"]  # what the terms of each rate add to it in the fastest time scale


class AdvanceResult(NamedTuple):
    """A stepper may stop short of the span's end, so that the method can be chosen again."""

    x: Fields
    reached: Float[Array, ""]  # from the span's beginning, where float32 is finest
    next_step: Float[Array, ""]
    tried: Int[Array, ""]  # steps
    ok: Bool[Array, ""]


class TissueODE:
    def __init__(self, spec: SimulationSpec, data: SimulationData) -> None:
        self.spec, self.data = spec, data
        arrays, p, uniform, *_ = data
        self.equations = TissueEquations(
            spec.structure, arrays.operators, tuple(p), uniform, data.holds
        )

    def deviations(self, time: Scalar) -> InputDeviations:
        schedule = self.spec.schedule
        return self.data.deviations | (schedule.deviations(jnp.asarray(time)) if schedule else {})

    def rates(self, x: StateFields, time: Scalar) -> list[Array]:
        return self.equations.rates(x, self.deviations(time))

    def sizes(self, x: StateFields) -> Float[Array, "2 state"]:
        """How far each state is from zero, and from the homogeneous one, at most."""
        ends = jnp.stack([_extremes(field) for field in x], axis=1)
        return jnp.stack([jnp.abs(ends - base).max(axis=0) for base in (0, self.data.uniform)])

    def allowed_error(
        self, sizes: Float[Array, "2 state"], span: StepInterval
    ) -> Float[Array, " state"]:
        """Relative to the state's own size. Where its deviation is smaller, relative to that, or
        a long step would damp a perturbation that should grow.
        """
        info, (size, _) = jnp.finfo(sizes.dtype), sizes
        terms = span.terms * jnp.where(size < span.sizes, size / span.sizes, 1)
        rounding = 100 * info.eps * jnp.maximum(size, terms) + info.tiny / info.eps
        return self.data.tolerance * sizes.min(axis=0) + rounding


def _extremes(field: Array) -> Float[Array, " 2"]:
    return jnp.stack([field.min(axis=0).min(), field.max(axis=0).max()])


def max_norms(fields: Sequence[Array]) -> Float[Array, " state"]:
    # Whole rows at a time, which XLA vectorizes.
    return jnp.stack([jnp.abs(field).max(axis=0).max() for field in fields])


@compiled("spec", work=lambda spec, data, x, _: Work.on(x.size))
def read(
    spec: SimulationSpec, data: SimulationData, x: Fields, time: Array
) -> Float[Array, "readout *cell"]:
    ode = TissueODE(spec, data)
    return jnp.stack(ode.equations.read(spec.readouts, x, ode.deviations(time)))
