"""`invert`: the prepattern that gives a wanted readout."""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfilter.cell.inputs import input_name
from jaxfilter.checks import as_field, positive
from jaxfilter.errors import JaxfilterError, resolve
from jaxfilter.filtering.filter import Filter, refusals_of
from jaxfilter.tracing import as_real, compiled, is_traced

if TYPE_CHECKING:
    import optax


class Inversion(NamedTuple):
    """The result of `invert`.

    Attributes:
        prepattern: the input's value in each cell.
        pattern: what the filter, or the nonlinear tissue, makes of it.
        unreachable: the wanted readout less that pattern.
        unreachable_share: its norm, as a share of the wanted departure from the steady state.
    """

    prepattern: Float[Array, "*cell"]
    pattern: Float[Array, "*cell"]
    unreachable: Float[Array, "*cell"]
    unreachable_share: Float[Array, ""]

    def __repr__(self) -> str:
        if is_traced(self.unreachable_share) or np.ndim(self.unreachable_share):
            return f"Inversion(unreachable_share={self.unreachable_share})"
        return (
            f"a prepattern from {np.min(self.prepattern):.4g} to {np.max(self.prepattern):.4g}, "
            f"which misses {float(self.unreachable_share):.2%} of the wanted pattern"
        )


def invert(
    filt: Filter,
    readout: str,
    input: str,
    wanted: ArrayLike,
    *,
    regularization: float = 1e-3,
    nonlinear: bool = False,
    bounds: tuple[float, float] | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    steps: int = 200,
    progress: bool | None = None,
) -> Inversion:
    """The input field that comes closest to giving `wanted`, in actual values.

    Args:
        regularization: each mode is multiplied by conj(g) / (|g|^2 + (regularization * peak
            gain)^2), so modes whose gain g is below that share of the peak are given up rather
            than driven hard. The nonlinear search puts the same price on the input.
        nonlinear: fit what the full tissue makes of the input, by gradients through `solve`.
            The remaining arguments are for that.
        bounds: (low, high) for the input in every cell. Either may be infinite.
        optimizer: any of optax's; L-BFGS by default.
        steps: the most steps to take.
        progress: whether to show a bar; by default, only on a terminal.
    """
    if not nonlinear and (bounds is not None or optimizer is not None):
        raise JaxfilterError("bounds= and optimizer= are for a search. Add nonlinear=True.")
    refusals = refusals_of(filt)
    name = input_name(refusals.linear.definition.cell, input)
    share = positive(regularization, "The regularization")
    gains, field = (
        filt.gain(readout, name),
        as_field(filt.tissue.shape, wanted, "The wanted pattern"),
    )
    cause = f"{name} has no effect on {readout}, so no prepattern can shape it"
    gains = refusals.refuse(gains, ~gains.astype(bool).any(), cause)
    readout = resolve(readout, filt.model.readouts, "readout")
    base, uniform = filt.steady_state[readout], filt.model.params.get(name, 0.0)
    scaled = refusals.linear.setting.solver.scaled
    deviation = scaled(_inverse_gains(gains, share), field - base)
    if nonlinear:
        from jaxfilter.fitting.prepattern import Wish, search

        wish = Wish(field, base, as_real(uniform), share * jnp.abs(gains).max())
        path, limits = (readout, name), (bounds, optimizer, steps, progress)
        prepattern, pattern = search(refusals.linear, path, wish, uniform + deviation, *limits)
    else:
        prepattern, pattern = uniform + deviation, base + scaled(gains, deviation)
    return Inversion(prepattern, pattern, field - pattern, _share(field - pattern, field - base))


@compiled()
def _inverse_gains(gains: Array, share: float) -> Array:
    power = jnp.abs(gains) ** 2
    return gains.conj() / (power + share**2 * power.max())


@compiled()
def _share(part: Array, whole: Array) -> Array:
    size = jnp.sqrt((whole**2).sum())
    return jnp.sqrt((part**2).sum()) / jnp.where(size > 0, size, 1)
