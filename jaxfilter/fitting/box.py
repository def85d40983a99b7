"""The bounds of a fit's free parameters, as a map from the unit cube."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfilter.cell.model import Model
from jaxfilter.errors import JaxfilterError, match_name, short_repr
from jaxfilter.validation.arguments import as_bounds


class ParameterBox(NamedTuple):
    """Maps the unit cube onto the bounds: logarithmically for a positive range, else linearly.

    `origin` and `widths` are in the logarithm where that is used.
    """

    low: Float[np.ndarray, " free"]
    high: Float[np.ndarray, " free"]
    origin: Float[np.ndarray, " free"]
    widths: Float[np.ndarray, " free"]

    def values(self, unit: Float[Array, "start free"]) -> tuple[Array, Array]:
        """Return the parameters at points of the cube, and their derivatives by those points."""
        warped, is_log = self.origin + unit * self.widths, self.low > 0
        values = jnp.where(is_log, jnp.exp(warped), warped).clip(self.low, self.high)
        return values, jnp.where(is_log, values, 1) * self.widths

    def unit(self, values: Float[np.ndarray, " free"]) -> Float[np.ndarray, " free"]:
        """Return the point of the cube that is nearest to these parameters."""
        return (_warped(self.inside(values), self.low) - self.origin) / self.widths

    def inside(self, values: Float[ArrayLike, " free"]) -> Float[np.ndarray, " free"]:
        return np.minimum(np.maximum(values, self.low), self.high)


def _warped(values: np.ndarray, low: np.ndarray) -> np.ndarray:
    return np.log(values, out=values.copy(), where=low > 0)


def as_box(
    model: Model, free: Mapping[str, tuple[float, float]]
) -> tuple[tuple[str, ...], ParameterBox]:
    """Check the `free=` argument of `fit`. Returns the parameters' names and their box."""
    if not isinstance(free, Mapping) or not free:
        raise JaxfilterError(
            'Name the parameters to fit, with their bounds: free={"d_b": (0.1, 50.0)}, '
            f"not {short_repr(free)}."
        )
    names = tuple(match_name(name, model.params, "parameter") for name in free)
    present = model.params
    bounds = [
        as_bounds(pair, name, f"; its present value is {present[name]:g}")
        for name, pair in zip(names, free.values(), strict=True)
    ]
    low, high = np.array(bounds).T
    origin = _warped(low, low)
    return names, ParameterBox(low, high, origin, _warped(high, low) - origin)
