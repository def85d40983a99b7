"""`TissueEquations`: the nonlinear rates of every cell at once, with their coupling."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxfilter.cell.cell import Cell, Params
from jaxfilter.cell.linearize import Structure, perturbed
from jaxfilter.errors import JaxfilterError
from jaxfilter.filtering.linear_tissue import LinearTissue
from jaxfilter.filtering.steady_pattern import input_fields
from jaxfilter.nonlinear.held_cells import HeldState
from jaxfilter.solvers.base import Fields, Preconditioner, Solver
from jaxfilter.tissue.geometry import Operator

T = TypeVar("T")
InputDeviations = dict[str, Array]  # how far each input's field is above its uniform value
StateFields = Sequence[Array] | Fields  # a field for each state


class TissueArrays(NamedTuple):
    """A tissue's coupling operators and its preconditioner, as arguments of compiled functions."""

    operators: tuple[Operator, ...]
    preconditioner: Preconditioner

    @staticmethod
    def of(solver: Solver) -> "TissueArrays":
        return TissueArrays(solver.operators, solver.preconditioner)


def input_deviations(
    linear: LinearTissue, inputs: Mapping[str, ArrayLike] | None, *, scan: bool = True
) -> InputDeviations:
    """Check a user's input fields, and return each one's deviation from its uniform value."""
    if inputs is None or (isinstance(inputs, Mapping) and not inputs):
        return {}
    geometry = linear.tissue_model.geometry
    assert geometry is not None
    given = input_fields(linear.definition, geometry, inputs, scan=scan)
    linear.warn_of_inputs_to_the_start(given.names)
    if any(field.shape != geometry.shape for field in given.fields):
        raise JaxfilterError(
            "The nonlinear tissue takes one field for each input, with no batch axes."
        )
    return {name: field - uniform for name, field, uniform in zip(*given, strict=True)}


class TissueEquations(NamedTuple):
    """The right-hand side of a tissue at fixed parameters.

    `uniform` is the homogeneous state, in which the cells beyond a fixed boundary are held.
    """

    structure: Structure
    operators: tuple[Operator, ...]
    p: Params
    uniform: Float[Array, " state"]
    holds: Mapping[str, HeldState]

    @property
    def cell(self) -> Cell:
        return self.structure.totals.cell

    def pinned(self, x: StateFields) -> list[Array]:
        """Return the states with the held values in their cells."""
        return [
            jnp.where(*self.holds[name], field) if name in self.holds else field
            for name, field in zip(self.cell.states, x, strict=True)
        ]

    def zero_where_held(self, changes: StateFields) -> list[Array]:
        """Return changes of the states with none in the cells where a state is held."""
        return [
            jnp.where(self.holds[name].cells, 0, change) if name in self.holds else change
            for name, change in zip(self.cell.states, changes, strict=True)
        ]

    def rates(self, x: StateFields, deviations: InputDeviations) -> list[Array]:
        """Return dx/dt, as a field for each state."""

        def rates(x: list, v: list, p: list) -> list:
            found = self.cell.f(*self.cell.named(x, v, p))
            return [found[name] for name in self.cell.states]

        found = zip(self.cell.states, self.in_each_cell(rates, x, deviations), strict=True)
        forced = [rate + deviations[k] if k in deviations else rate for k, rate in found]
        return self.zero_where_held(forced)

    def local_rates(self, x: StateFields, deviations: InputDeviations) -> list[Array]:
        """Return the rates without transport, as if each cell had neighbours just like itself."""
        cell, row_sums = self.cell, self.structure.coupling.row_sums

        def rates(x: list, _: list, p: list) -> list:
            found = cell.f(*cell.named(x, cell.uniform_signals(x, p, row_sums), p))
            return [found[name] for name in cell.states]

        return self.zero_where_held(self._mapped(rates, self.pinned(x), [], deviations))

    def read(
        self, readouts: Sequence[str], x: StateFields, deviations: InputDeviations
    ) -> list[Array]:
        return self.in_each_cell(lambda *at: self.cell.read(readouts, *at), x, deviations)

    def in_each_cell(
        self, function: Callable[..., T], x: StateFields, deviations: InputDeviations
    ) -> T:
        """Evaluate `function` on each cell's states, arriving signals and parameters."""
        x = self.pinned(x)
        return self._mapped(function, x, self._arriving(x, deviations), deviations)

    def _mapped(
        self, function: Callable[..., T], x: list, v: list, deviations: InputDeviations
    ) -> T:
        """Map `function` over the cells, with each cell's inputs added to its parameters."""

        def each(x: list, v: list, deviations: InputDeviations) -> T:
            results = function(x, v, perturbed(self.cell, self.p, deviations)[0])
            return jax.tree.map(lambda result: jnp.asarray(result, x[0].dtype), results)

        mapped: Callable = each
        for _ in range(x[0].ndim):
            mapped = jax.vmap(mapped)
        return mapped(x, v, deviations)

    def _arriving(self, x: list[Array], deviations: InputDeviations) -> list[Array]:
        """Return the signals that each cell receives.

        Nested couplings take one round for each level.
        """
        cell, (row_sums, slopes, carriers) = self.cell, self.structure.coupling
        uniform_signals = cell.uniform_signals(self.uniform, self.p, row_sums)
        at_rest: list = cell.sent(self.uniform, uniform_signals, self.p)
        arriving = [jnp.zeros_like(x[0])] * len(cell.signals)
        for signals in cell.rounds:
            sent: list = self._mapped(cell.sent, x, arriving, deviations)
            for i in signals:
                (w, a), (w_rest, a_rest) = sent[i], at_rest[i]
                operator = self.operators[carriers[i]]
                spread = operator(w, w_rest)
                if a is not None:  # div(a grad w), from three Laplacians
                    across = operator(a * w, a_rest * w_rest) - w * operator(a, a_rest)
                    spread = (across + a * spread) / 2
                spread = slopes[i] * spread
                arriving[i] = row_sums[i] * w + spread if row_sums[i] else spread
        return arriving


def per_state(vector: Array, like: Fields) -> Array:
    """Reshape a value for each state so that it broadcasts against fields."""
    return vector.reshape(-1, *[1] * (like.ndim - 1))
