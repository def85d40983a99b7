"""The equations of every cell at once."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxfilter.cell.cell import Params
from jaxfilter.cell.linearize import Structure, perturbed
from jaxfilter.errors import JaxfilterError
from jaxfilter.filtering.linear import LinearTissue
from jaxfilter.filtering.pattern import input_fields
from jaxfilter.solvers.base import Fields, Preconditioner, Solver
from jaxfilter.tissue.geometry import Operator

Amounts = dict[str, Array]  # how far each input's field is above its uniform value
Each = Sequence[Array] | Fields  # a field for each state


class Medium(NamedTuple):
    """A tissue's arrays."""

    operators: tuple[Operator, ...]
    preconditioner: Preconditioner

    @staticmethod
    def of(solver: Solver) -> "Medium":
        return Medium(solver.operators, solver.preconditioner)


def amounts_of(
    linear: LinearTissue, inputs: Mapping[str, ArrayLike] | None, *, scan: bool = True
) -> Amounts:
    if inputs is None or (isinstance(inputs, Mapping) and not inputs):
        return {}
    geometry = linear.setting.geometry
    assert geometry is not None
    given = input_fields(linear.definition, geometry, inputs, scan=scan)
    if any(field.shape != geometry.shape for field in given.fields):
        raise JaxfilterError(
            "The nonlinear tissue takes one field for each input, with no batch axes."
        )
    return {name: field - uniform for name, field, uniform in zip(*given, strict=True)}


class Equations(NamedTuple):
    """`uniform` is the state in which cells beyond a fixed edge are held."""

    structure: Structure
    operators: tuple[Operator, ...]
    p: Params
    uniform: Float[Array, " state"]

    def rates(self, x: Each, amounts: Amounts) -> list[Array]:
        cell = self.structure.totals.cell

        def rates(x: list, v: list, amounts: Amounts) -> list:
            p, added = perturbed(cell, self.p, amounts)
            found = cell.f(*cell.named(x, v, p))
            return [found[name] + term for name, term in zip(cell.states, added, strict=True)]

        return _in_each_cell(rates, list(x), self._arriving(x, amounts), amounts)

    def read(self, readouts: Sequence[str], x: Each, amounts: Amounts) -> list[Array]:
        cell = self.structure.totals.cell

        def read(x: list, v: list, amounts: Amounts) -> list:
            return [cell.read(name, x, v, perturbed(cell, self.p, amounts)[0]) for name in readouts]

        return _in_each_cell(read, list(x), self._arriving(x, amounts), amounts)

    def _arriving(self, x: Each, amounts: Amounts) -> list[Array]:
        cell = self.structure.totals.cell

        def send(x: list, _: list, amounts: Amounts) -> list:
            states, _v, params = cell.named(x, (), perturbed(cell, self.p, amounts)[0])
            sent = cell.g(states, params)
            return [sent[name] for name, _ in cell.signals]

        arriving, sent = [], _in_each_cell(send, list(x), [], amounts)
        for w, held, row_sum, slope, carrier in zip(
            sent, cell.sent(self.uniform, self.p), *self.structure.wiring, strict=True
        ):
            spread = slope * self.operators[carrier](w - held)
            arriving.append(row_sum * w + spread if row_sum else spread)
        return arriving


def _in_each_cell(
    function: Callable, x: list[Array], v: list[Array], amounts: Amounts
) -> list[Array]:
    def each(*arguments: list | Amounts) -> list[Array]:
        return [jnp.asarray(result, x[0].dtype) for result in function(*arguments)]

    mapped: Callable = each
    for _ in range(x[0].ndim):
        mapped = jax.vmap(mapped)
    return mapped(x, v, amounts)


def spread_over(vector: Array, like: Fields) -> Array:
    return vector.reshape(-1, *[1] * (like.ndim - 1))
