"""`invert`: the prepattern that gives a wanted readout."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxfilter.cell.inputs import input_name
from jaxfilter.checks import positive
from jaxfilter.errors import JaxfilterError, resolve
from jaxfilter.filtering.filter import Filter
from jaxfilter.tissue.base import Basis, as_field
from jaxfilter.tracing import compiled


class Inversion(NamedTuple):
    """The result of `invert`.

    Attributes:
        prepattern: the input's value in each cell.
        pattern: what the filter makes of it.
        unreachable: the wanted readout less that pattern.
        unreachable_share: its norm, as a share of the wanted departure from the steady state.
    """

    prepattern: Float[Array, "*cell"]
    pattern: Float[Array, "*cell"]
    unreachable: Float[Array, "*cell"]
    unreachable_share: Float[Array, ""]


def invert(
    filt: Filter, readout: str, input: str, wanted: ArrayLike, *, regularization: float = 1e-3
) -> Inversion:
    """The input field that comes closest to giving `wanted`, in actual values.

    Each mode is multiplied by conj(g) / (|g|^2 + (regularization * peak gain)^2), so modes whose
    gain g is below that share of the peak are given up rather than driven hard.
    """
    if not isinstance(filt, Filter):
        raise JaxfilterError(
            f"Expected a filter, not {type(filt).__name__}. Get one from jf.analyze(model, tissue)."
        )
    name = input_name(filt.model._cell, input)
    share = positive(regularization, "The regularization")
    gains, field = filt.gain(readout, name), as_field(filt.tissue, wanted, "The wanted pattern")
    message = f"{name} has no effect on {readout}, so no prepattern can shape it"
    gains = filt._refuse(
        gains, ~gains.astype(bool).any(), message, lambda: JaxfilterError(message + ".")
    )
    base = filt.steady_state[resolve(readout, filt.model.readouts, "readout")]
    return _invert(gains, filt._binding.basis, field, base, filt.model.params.get(name, 0.0), share)


@compiled()
def _invert(
    gains: Array, basis: Basis, wanted: Array, base: Array, uniform: Array, share: float
) -> Inversion:
    power = jnp.abs(gains) ** 2
    deviation = basis.scale(gains.conj() / (power + share**2 * power.max()), wanted - base)
    pattern = base + basis.scale(gains, deviation)
    size = jnp.sqrt(((wanted - base) ** 2).sum())
    missed = jnp.sqrt(((wanted - pattern) ** 2).sum()) / jnp.where(size > 0, size, 1)
    return Inversion(uniform + deviation, pattern, wanted - pattern, missed)
