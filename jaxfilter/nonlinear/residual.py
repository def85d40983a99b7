"""The equations whose root is a nonlinear tissue's steady state, scaled and preconditioned."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfilter.cell.linearize import Structure, conservation_basis, linearize
from jaxfilter.nonlinear import tissue_equations
from jaxfilter.nonlinear.held_cells import HeldState
from jaxfilter.nonlinear.tissue_equations import InputDeviations, TissueArrays, TissueEquations
from jaxfilter.solvers.base import Fields
from jaxfilter.solvers.operators import TissueOperators

_DRIFT = 1e3  # tolerances by which a total may seem to move; more means that an input feeds it


class SteadyProblem(NamedTuple):
    """The numbers that the steady state depends on: parameters, inputs and held cells."""

    p: tuple[Array, ...]
    uniform: Float[Array, " state"]
    deviations: InputDeviations
    holds: dict[str, HeldState]
    leak: Float[Array, ""] | None = None  # if holds break a total: a small eigenvalue's size


class SteadyResidual:
    """The residual of a tissue's steady state, in coordinates that suit Newton's method.

    The unknown z is the deviation from the homogeneous state, as a share of each state's size, in
    the basis in which conserved totals are states. The preconditioner is the inverse of the
    tissue's linearization about the homogeneous state.

    Methods that take a `SteadyProblem` have derivatives by it. All else is under `stop_gradient`.
    """

    def __init__(self, structure: Structure, arrays: TissueArrays, given: SteadyProblem) -> None:
        self._structure, self._arrays, self._totals = structure, arrays, structure.totals
        self.fixed = jax.lax.stop_gradient(given)
        self._system = linearize(structure, self.fixed.uniform, self.fixed.p).system
        self._kept, self._free = self._system.states, len(self._totals.free)
        if self.fixed.leak is not None:  # or the uniform mode would have no inverse
            coupling_rate = self._system.fastest_rate(coupling_only=True)
            self._system = self._system.shifted(self.fixed.leak * coupling_rate)
        self._inverse = arrays.preconditioner.inverse(self._system)
        self._is_rotated = bool(self._totals.replaced or self._totals.aside)
        self.fastest_rate = self._system.fastest_rate()
        prediction = self._linear_prediction()
        self._size = self._sizes(prediction)
        self.prediction = prediction / self._size

    def _linear_prediction(self) -> Fields:
        """Return the linear filter's steady response to the inputs, which is the first guess."""
        field, *_ = *self.fixed.deviations.values(), *(v for _, v in self.fixed.holds.values())
        zero, none = jnp.zeros((self._kept, *field.shape), field.dtype), jnp.zeros((), field.dtype)
        inputs = self.fixed._replace(holds={})
        push = jax.jvp(lambda share: self._net(zero, share, inputs), (none,), (none + 1,))[1]
        return self.unless_held(-self._inverse(push), zero)

    def _row(self, state: str) -> int:
        return self._totals.free.index(self._totals.cell.states.index(state))

    def unless_held(self, z: Fields, otherwise: Fields) -> Fields:
        """Return `z`, with the values of `otherwise` in the cells where a state is held."""
        for name, (cells, _) in self.fixed.holds.items():
            row = self._row(name)
            z = z.at[row].set(jnp.where(cells, otherwise[row], z[row]))
        return z

    def _sizes(self, prediction: Fields) -> Array:
        """Return a typical size of each unknown, from its steady value, response and holds."""
        forward = conservation_basis(self._totals, self.fixed.p)[0][: self._kept]
        size = jnp.abs(forward) @ jnp.abs(self.fixed.uniform)
        is_empty = size == 0
        size += jnp.abs(prediction).reshape(self._kept, -1).max(axis=1)
        for name, (cells, values) in self.fixed.holds.items():
            is_empty = is_empty.at[self._row(name)].set(False)
            size = size.at[self._row(name)].max(jnp.where(cells, jnp.abs(values), 0).max())

        def reach_further(loop: tuple[Array, Array]) -> tuple[Array, Array]:
            """A state that is zero to first order has the size that the others drive it to."""
            moved = jnp.broadcast_to(
                tissue_equations.per_state(loop[0], prediction), prediction.shape
            )
            driven = jnp.abs(self._inverse(self._net(moved, 1.0, self.fixed)))
            driven = driven.reshape(self._kept, -1).max(axis=1)
            is_new = (loop[0] < lost * driven) & jnp.isfinite(driven) & is_empty
            return jnp.where(is_new, driven, loop[0]), jnp.where(is_new.any(), loop[1] - 1, 0)

        # A size this far below the driven one is only rounding, and is replaced.
        lost = 100 * jnp.finfo(size.dtype).eps
        size = jax.lax.while_loop(
            lambda loop: loop[1] > 0, reach_further, (size, is_empty.sum(dtype=jnp.int32))
        )[0]
        largest = jnp.where(size.max() > 0, size.max(), 1)
        return tissue_equations.per_state(jnp.where(size > 0, size, largest), prediction)

    def equations(self, given: SteadyProblem, share: Array | float = 1.0) -> TissueEquations:
        """Return the tissue's equations, with held values at this share of their deviation."""
        rest = dict(zip(self._totals.cell.states, given.uniform, strict=True))
        moved = {k: share * hold.values + (1 - share) * rest[k] for k, hold in given.holds.items()}
        holds = {k: HeldState(hold.cells, moved[k]) for k, hold in given.holds.items()}
        operators = self._arrays.operators
        return TissueEquations(self._structure, operators, given.p, given.uniform, holds)

    def _moved(self, deviation: Fields, given: SteadyProblem) -> Fields:
        """Convert a deviation in the basis of the totals to actual values of the model's states."""
        if self._is_rotated:
            back = conservation_basis(self._totals, given.p)[1][:, : self._kept]
            deviation = jnp.tensordot(back, deviation, 1)
        return tissue_equations.per_state(given.uniform, deviation) + deviation

    def _rates(self, deviation: Fields, share: Array | float, given: SteadyProblem) -> Fields:
        deviations = {name: share * amount for name, amount in given.deviations.items()}
        x = self._moved(deviation, given)
        return jnp.stack(self.equations(given, share).rates(x, deviations))

    def _net(self, deviation: Fields, share: Array | float, given: SteadyProblem) -> Fields:
        """Return the rates in the basis of the totals, at this share of the inputs."""
        rates = self._rates(deviation, share, given)
        if self._is_rotated:
            forward = conservation_basis(self._totals, given.p)[0][: self._kept]
            rates = jnp.tensordot(forward, rates, 1)
        if self._system.conserved:  # the pull with which the filter holds a total over the tissue
            pull = -self._system.characteristic_matrix(jnp.zeros(self._system.spectra))[-1, -1]
            conserved = self._arrays.preconditioner.uniform_part(deviation[self._free :])
            rates = rates.at[self._free :].add(pull * conserved)
        return rates

    def states(self, z: Fields, given: SteadyProblem) -> Fields:
        """Return the actual values of the states at z."""
        return self._moved(z * self._size, given)

    def positive_states(self, z: Fields) -> Bool[Array, " state"]:
        return (self.states(z, self.fixed) > 0).reshape(len(self.fixed.uniform), -1).all(axis=1)

    def correction(
        self, z: Fields, share: Array | float = 1.0, given: SteadyProblem | None = None
    ) -> Fields:
        """Return the preconditioned residual, an estimate of z's error, at a share of the inputs.

        In a held cell z stands for nothing, and stays at zero.
        """
        net = self._net(z * self._size, share, given or self.fixed)
        return self.unless_held(self._inverse(net) / self._size, z)

    def linearize(
        self, z: Fields, inputs: Sequence[str] = (), readouts: Sequence[str] = ()
    ) -> TissueOperators:
        """Return the tissue's operators A, B, C and D about z. Rates in held cells are zero.

        Their state is in the coordinates of z. Inputs and readouts are in their own units.
        """

        def rates(z: Fields, given: SteadyProblem = self.fixed) -> Fields:
            return self._net(z * self._size, 1.0, given) / self._size

        def read(z: Fields, given: SteadyProblem = self.fixed) -> Array:
            x = self.states(z, given)
            return jnp.stack(self.equations(given).read(readouts, x, given.deviations))

        def by_input(function: Callable, u: Array) -> Array:
            def forced(u: Array) -> Array:
                base = self.fixed.deviations
                moved = {name: base.get(name, 0) + f for name, f in zip(inputs, u, strict=True)}
                return function(z, self.fixed._replace(deviations=base | moved))

            return jax.jvp(forced, (jnp.zeros_like(u),), (u,))[1]

        return TissueOperators(
            a=jax.linearize(rates, z)[1],
            b=lambda u: by_input(rates, u),
            c=lambda x: jax.jvp(read, (z,), (x,))[1],
            d=lambda u: by_input(read, u),
        )

    def stepping(self, rate: Array) -> Callable[[Fields, Fields], Fields]:
        """Return the preconditioned residual of an implicit Euler step of length 1 / rate."""
        damped, size = self._arrays.preconditioner.inverse(self._system.shifted(rate)), self._size
        return lambda z, before: self.unless_held(
            damped(self._net(z * size, 1.0, self.fixed) - rate * size * (z - before)) / size, z
        )

    def remainder(self, z: Fields, tolerance: Array) -> tuple[Array, Bool[Array, ""]]:
        """Return the largest rate left at z, and whether the conserved totals are at rest."""
        rates = self._rates(z * self._size, 1.0, self.fixed)
        rates, hold = rates.at[np.array(self._totals.aside, int)].set(0), jnp.array(True)
        if self._totals.replaced:
            weights = self._totals.weights(self.fixed.p)
            drift, sizes = (
                jnp.abs(each).reshape(len(each), -1).max(axis=1)
                for each in (jnp.tensordot(weights, rates, 1), self.states(z, self.fixed))
            )
            hold = (drift <= _DRIFT * tolerance * self.fastest_rate * (abs(weights) @ sizes)).all()
        return jnp.abs(rates).max(), hold
