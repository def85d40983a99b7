"""Bounded minimization of many unknowns, by optax and reverse-mode gradients."""

import functools
import math
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jaxfilter.errors import JaxfilterError
from jaxfilter.runtime.tracing import Numeric, as_real, compiled, with_standard_numerics

Data = TypeVar("Data")

_INSET = 1e-4  # of the range: on a bound itself, the slope by the angle is zero
_PROGRESS = 1e-4  # the least share by which the loss must fall, to count
_PATIENCE = {True: 12, False: 100}  # steps without that, with a line search and without


class BoundTransform(NamedTuple):
    """Bounded values as functions of unbounded angles: sin^2 for two bounds, a square for one.

    Unlike a sigmoid, it reaches a bound at a finite angle.
    """

    low: Numeric | float
    high: Numeric | float
    scale: Numeric | float  # a usual size of change, if a bound is infinite

    def _frame(self) -> tuple[Array, Array, Array, Array]:
        has_low, has_high = jnp.isfinite(self.low), jnp.isfinite(self.high)
        origin = jnp.where(has_low, self.low, jnp.where(has_high, self.high, 0))
        width = jnp.where(has_high, -self.scale, self.scale)
        both = has_low & has_high
        return origin, jnp.where(both, self.high - self.low, width), both, has_low | has_high

    def values(self, angles: Array) -> Array:
        origin, width, both, either = self._frame()
        share = jnp.where(both, jnp.sin(angles) ** 2, jnp.where(either, angles**2, angles))
        values = origin + width * share
        # Rounding must not cross a bound, and clipping must not hide the slope.
        return values + jax.lax.stop_gradient(jnp.clip(values, self.low, self.high) - values)

    def angles(self, values: Numeric) -> Array:
        origin, width, both, either = self._frame()
        share = (values - origin) / jnp.where(width != 0, width, 1)
        root = jnp.sqrt(jnp.clip(share, _INSET, jnp.where(both, 1 - _INSET, jnp.inf)))
        return jnp.where(both, jnp.arcsin(root), jnp.where(either, root, share))


class DescentSpec(NamedTuple, Generic[Data]):
    """The static part of a minimization, which compilation depends on.

    `loss` is infinite or NaN where it has no meaning. Its second result says whether the values are
    good enough to stop at.
    """

    loss: Callable[[Data, Array], tuple[Array, Array]]
    optimizer: optax.GradientTransformationExtraArgs


class DescentResult(NamedTuple):
    """The best values that a minimization saw."""

    values: np.ndarray
    history: list[float]  # the least loss so far, at the start and after each step


@functools.lru_cache(maxsize=8)
def _as_optimizer(
    given: optax.GradientTransformation | None,
) -> optax.GradientTransformationExtraArgs:
    if isinstance(given, optax.MultiSteps):
        given = given.gradient_transformation()
    if given is not None and _is_lookahead(given):
        given = _on_fast_values(given)
    return optax.lbfgs() if given is None else optax.with_extra_args_support(given)


def _is_lookahead(given: optax.GradientTransformation) -> bool:
    try:
        state = jax.eval_shape(given.init, optax.LookaheadParams.init_synced(np.zeros(1)))
    except (TypeError, AttributeError, ValueError):
        return False
    return isinstance(state, optax.LookaheadState)


def _on_fast_values(lookahead: optax.GradientTransformation) -> optax.GradientTransformation:
    """Adapt optax's lookahead, which moves two sets of values, by keeping the slow set as state."""

    def init(values: optax.Params) -> optax.OptState:
        return lookahead.init(optax.LookaheadParams.init_synced(values)), values

    def update(gradient: optax.Updates, state: Any, values: Any = None) -> tuple:  # noqa: ANN401
        moves: Any
        moves, inner = lookahead.update(gradient, state[0], optax.LookaheadParams(values, state[1]))
        return moves.fast, (inner, state[1] + moves.slow)

    return optax.GradientTransformation(init, update)


def checked_optimizer(
    given: optax.GradientTransformation | None,
) -> optax.GradientTransformationExtraArgs:
    if given is not None and not isinstance(given, optax.GradientTransformation | optax.MultiSteps):
        raise JaxfilterError(
            f"The optimizer must be one of optax's, such as optax.adam(0.05), not {given!r}."
        )
    return _as_optimizer(given)


class _OptaxState(NamedTuple):
    """The present angles, and the optimizer's own state."""

    angles: Array
    memory: optax.OptState


class _StepReport(NamedTuple):
    """The loss at a step's start, and whether its gradient could be used."""

    values: Array
    loss: Float[Array, ""]
    is_enough: Array
    has_gradient: Array


def minimize(
    descent: DescentSpec[Data],
    data: Data,
    bounds: BoundTransform,
    first: Numeric,
    steps: int,
    report: Callable[[int], None],
) -> DescentResult:
    """Minimize from `first` for at most `steps` steps, and return the best values seen."""
    bounds = BoundTransform(*map(as_real, bounds))
    state = _initial_state(descent.optimizer, bounds, as_real(first))
    patience = _PATIENCE[optax.tree_utils.tree_get(state.memory, "value") is not None]
    best, angles, history, waited, mark = np.asarray(first), state.angles, [], 0, math.inf
    least = math.inf
    for _ in range(steps + 1):
        following, seen = _step(descent, data, bounds, state)
        if (loss := float(seen.loss)) < least:
            least, best, angles = loss, np.asarray(seen.values), state.angles
        waited, mark = (0, loss) if loss < mark * (1 - _PROGRESS) else (waited + 1, mark)
        history.append(least)
        if seen.is_enough or waited > patience or least == math.inf:
            break
        # From a place without a slope, go half way back to the best.
        state = (
            following if seen.has_gradient else state._replace(angles=(state.angles + angles) / 2)
        )
        report(1)
    return DescentResult(best, history)


@compiled("optimizer")
def _initial_state(
    optimizer: optax.GradientTransformation, bounds: BoundTransform, first: Array
) -> _OptaxState:
    angles = bounds.angles(first)
    # With strong types, as after a step, or the second step would compile again.
    memory = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), optimizer.init(angles))
    return _OptaxState(angles, memory)


@compiled("descent")
def _step(
    descent: DescentSpec[Data], data: Data, bounds: BoundTransform, state: _OptaxState
) -> tuple[_OptaxState, _StepReport]:
    """Evaluate the loss and its gradient, and take one step of the optimizer."""

    @jax.jit
    @with_standard_numerics
    def measure(angles: Array) -> tuple[Array, Array]:
        loss, is_enough = descent.loss(data, bounds.values(angles))
        return jnp.where(jnp.isnan(loss), jnp.inf, loss), is_enough

    (loss, is_enough), gradient = jax.value_and_grad(measure, has_aux=True)(state.angles)
    usable = jnp.isfinite(gradient).all() & jnp.isfinite(loss)
    gradient = jnp.where(usable, gradient, 0)
    move, memory = descent.optimizer.update(
        gradient,
        state.memory,
        state.angles,
        value=loss,
        grad=gradient,
        value_fn=lambda a: measure(a)[0],
    )
    memory = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), memory, state.memory)
    seen = _StepReport(bounds.values(state.angles), loss, is_enough, usable)
    return _OptaxState(state.angles + jnp.asarray(move), memory), seen
