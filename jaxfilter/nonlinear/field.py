"""The equations of every cell at once, and the inverse of their linearization."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxfilter.cell.cell import Cell, Params
from jaxfilter.cell.linearize import perturbed
from jaxfilter.errors import JaxfilterError
from jaxfilter.filtering.filter import Filter, checked_fields
from jaxfilter.kernels.linalg import inverse
from jaxfilter.kernels.system import System, Wiring
from jaxfilter.tissue.base import Basis, Operator
from jaxfilter.tissue.binding import Binding, Spectrum
from jaxfilter.tracing import as_real

Fields = Float[Array, "state *cell"]


class Medium(NamedTuple):
    """A tissue's arrays. Without modes, `basis` is None and `spectrum` holds one typical cell."""

    operators: tuple[Operator, ...]
    spectrum: Spectrum
    basis: Basis | None

    def solver(self, system: System) -> Callable[[Fields], Fields]:
        """A^-1, mode by mode. Without modes it is only the inverse of each cell's own block."""
        inverses = inverse(system.matrices(self.spectrum.eigenvalues()))
        if (basis := self.basis) is None:
            return lambda fields: jnp.tensordot(inverses, fields, 1)
        prepared = basis.prepare(inverses)
        return lambda fields: basis.mix(prepared, fields)


def medium_of(binding: Binding) -> Medium:
    if binding.has_modes:
        return Medium(binding.operators, binding.spectrum, binding.basis)
    own = tuple((as_real(carrier._matrix().diagonal().mean()),) for carrier in binding.carriers)
    return Medium(binding.operators, binding.spectrum._replace(parts=own), None)


def deviations(
    filt: Filter, inputs: Mapping[str, ArrayLike] | None, *, scan: bool = True
) -> tuple[tuple[str, ...], tuple[Array, ...]]:
    """The inputs' names, and how far their fields are from the model's own values."""
    if inputs is None or (isinstance(inputs, Mapping) and not inputs):
        return (), ()
    names, fields = checked_fields(filt.model, filt.tissue, inputs, scan=scan)
    if any(field.shape != filt.tissue.shape for field in fields):
        raise JaxfilterError(
            "The nonlinear tissue takes one field for each input, with no batch axes."
        )
    params = filt.model.params
    return names, tuple(
        field - as_real(params.get(name, 0.0)) for name, field in zip(names, fields, strict=True)
    )


class Equations(NamedTuple):
    """`uniform` is the state in which cells beyond a fixed edge are held."""

    cell: Cell
    wiring: Wiring
    operators: tuple[Operator, ...]
    p: Params
    uniform: Float[Array, " state"]

    def _each_cell(
        self, function: Callable, x: Fields, names: Sequence[str], amounts: Sequence[Array]
    ) -> Fields:
        """`function(x, v, p, added)` in every cell, with its list of results stacked."""
        cell, shape = self.cell, x.shape[1:]
        states, inputs = [field.ravel() for field in x], [amount.ravel() for amount in amounts]

        def send(x: list, inputs: list) -> list:
            named, _, params = cell.named(x, (), perturbed(cell, self.p, names, inputs)[0])
            sent = cell.g(named, params)
            return [jnp.asarray(sent[name], self.uniform.dtype) for name, _ in cell.signals]

        arriving = []
        held = cell.sent(self.uniform, self.p)
        for w, base, row_sum, slope, carrier in zip(
            jax.vmap(send)(states, inputs), held, *self.wiring, strict=True
        ):
            spread = slope * self.operators[carrier]((w - base).reshape(shape)).ravel()
            arriving.append(row_sum * w + spread if row_sum else spread)
        results = jax.vmap(
            lambda x, v, inputs: function(x, v, *perturbed(cell, self.p, names, inputs))
        )
        return jnp.stack(results(states, arriving, inputs)).reshape(-1, *shape)

    def rates(self, x: Fields, names: Sequence[str], amounts: Sequence[Array]) -> Fields:
        """dx/dt when the inputs `names` are `amounts` above their uniform values."""

        def rates(x: list, v: list, p: Params, added: list) -> list:
            found = self.cell.f(*self.cell.named(x, v, p))
            return [
                jnp.asarray(found[name] + term, x[0].dtype)
                for name, term in zip(self.cell.states, added, strict=True)
            ]

        return self._each_cell(rates, x, names, amounts)

    def read(
        self, readouts: Sequence[str], x: Fields, names: Sequence[str], amounts: Sequence[Array]
    ) -> Fields:
        return self._each_cell(
            lambda x, v, p, _: [self.cell.read(r, x, v, p) for r in readouts], x, names, amounts
        )


def spread_over(vector: Array, like: Fields) -> Array:
    return vector.reshape(-1, *[1] * (like.ndim - 1))
