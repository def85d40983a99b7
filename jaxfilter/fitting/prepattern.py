"""`invert(nonlinear=True)`: a bounded input field, by gradients through `solve`."""

import contextlib
import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jaxfilter.checks import whole_number
from jaxfilter.errors import JaxfilterError, SteadyStateError
from jaxfilter.filtering.linear import LinearTissue
from jaxfilter.fitting import gradient
from jaxfilter.nonlinear.solve import solve_about
from jaxfilter.progress import progress_bar
from jaxfilter.tracing import as_real, compiled
from jaxfilter.xla import is_plain

_SHARES = (1.0, 0.5, 0.1, 0.0)  # of the linear answer, to start from


class Wish(NamedTuple):
    pattern: Float[Array, "*cell"]
    base: Float[Array, ""]  # the readout at the steady state
    uniform: Float[Array, ""]  # and the input
    price: Float[Array, ""]  # of a change in the input, in the readout's units


@dataclasses.dataclass(frozen=True)
class _Misfit:
    readout: str
    input: str

    def __call__(self, data: tuple[LinearTissue, Wish], field: Array) -> tuple[Array, Array]:
        return _measured(self, *data, field)[0], jnp.array(False)


@compiled("misfit")
def _measured(
    misfit: _Misfit, linear: LinearTissue, wish: Wish, field: Array
) -> tuple[Array, Array]:
    """The loss and the pattern. Both are NaN where the homogeneous state's branch has ended."""
    amount = field - wish.uniform
    pattern = solve_about(linear, {misfit.input: amount}, may_jump=False).state[misfit.readout]
    size = ((wish.pattern - wish.base) ** 2).sum()
    cost = ((pattern - wish.pattern) ** 2 + (wish.price * amount) ** 2).sum()
    return cost / jnp.where(size > 0, size, 1), pattern


def search(
    linear: LinearTissue,
    path: tuple[str, str],
    wish: Wish,
    linear_answer: Array,
    bounds: tuple[float, float] | None,
    optimizer: optax.GradientTransformation | None,
    steps: int,
    progress: bool | None,
) -> tuple[Array, Array]:
    """The prepattern, and its pattern. `path` is the readout and the input."""
    geometry = linear.setting.geometry
    if not is_plain() or geometry is None or wish.pattern.shape != geometry.shape:
        raise JaxfilterError(
            "A nonlinear inversion takes one wanted pattern, with no batch axes, outside jit, "
            "vmap and grad."
        )
    (low, high), misfit = _checked(bounds), _Misfit(*path)
    steps = whole_number(steps, "The number of steps")
    method = gradient.Descent(misfit, gradient.checked_optimizer(optimizer))
    data: tuple[LinearTissue, Wish] = jax.tree.map(jnp.asarray, (linear, wish))
    uniform = float(wish.uniform)
    change = np.asarray(linear_answer) - uniform
    guesses = [as_real(np.clip(uniform + share * change, low, high)) for share in _SHARES]
    losses = np.array([_measured(misfit, *data, guess)[0] for guess in guesses])
    if not np.isfinite(losses).any():
        raise SteadyStateError(
            f"The tissue reached no steady state with {misfit.input} between {low:g} and {high:g}. "
            f"Choose bounds that include its uniform value, {uniform:g}."
        )
    # A step of one in the angles should be of about the size of the whole answer.
    scale = float(np.linalg.norm(change) if bounds is None else np.abs(change).max()) or 1.0
    first, limits = guesses[np.nanargmin(losses)], gradient.Range(low, high, scale)
    with progress_bar("invert", "steps", steps, progress) as report:
        best = gradient.minimize(method, data, limits, first, steps, report).values
    return jnp.asarray(best), _measured(misfit, *data, as_real(best))[1]


def _checked(bounds: tuple[float, float] | None) -> tuple[float, float]:
    with contextlib.suppress(TypeError, ValueError):
        low, high = (-math.inf, math.inf) if bounds is None else map(float, bounds)
        if low < high:
            return low, high
    raise JaxfilterError(f"The bounds must be (low, high), with low below high, not {bounds!r}.")
