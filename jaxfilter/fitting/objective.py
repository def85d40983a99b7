"""The targets' loss and the growth rate, with their derivatives, at a batch of starts."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfilter.cell import steady
from jaxfilter.cell.inputs import Input
from jaxfilter.cell.model import Model
from jaxfilter.cell.totals import Totals
from jaxfilter.errors import JaxfilterError, resolve
from jaxfilter.filtering.analysis import at_state, settled
from jaxfilter.fitting.response import Response, Span
from jaxfilter.fitting.targets import Goal
from jaxfilter.tissue.base import Tissue
from jaxfilter.tracing import compiled

_VALUES_AT_ONCE = 2**22  # cells times starts times parameters, for targets that see every cell


class Box:
    """The bounds as a unit cube. A positive range is spread evenly in its logarithm."""

    def __init__(self, names: tuple[str, ...], low: np.ndarray, high: np.ndarray) -> None:
        self.names, self._low, self._high, self._is_log = names, low, high, low > 0
        self._origin = self._warped(low)
        self.widths = self._warped(high) - self._origin

    def _warped(self, values: np.ndarray) -> np.ndarray:
        return np.log(values, out=values.copy(), where=self._is_log)

    def values(self, unit: np.ndarray) -> np.ndarray:
        values = self._origin + unit * self.widths
        return np.exp(values, out=values, where=self._is_log).clip(self._low, self._high)

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """Of the values, by the place in the cube."""
        return np.where(self._is_log, values, 1) * self.widths

    def unit(self, values: np.ndarray) -> np.ndarray:
        return (self._warped(values.clip(self._low, self._high)) - self._origin) / self.widths


def as_box(model: Model, free: Mapping[str, tuple[float, float]]) -> Box:
    if not isinstance(free, Mapping) or not free:
        raise JaxfilterError(
            'Name the parameters to fit, with their bounds: free={"d_b": (0.1, 50.0)}.'
        )
    names = tuple(resolve(name, model.params, "parameter") for name in free)
    for name, pair in zip(names, free.values(), strict=True):
        if np.shape(pair) != (2,) or not -np.inf < pair[0] < pair[1] < np.inf:
            raise JaxfilterError(
                f"The bounds {pair!r} of {name} are empty or not finite. Give (low, high) with "
                f"low < high; its present value is {model.params[name]:g}."
            )
    return Box(names, *np.array(list(free.values()), float).T)


class Evaluation(NamedTuple):
    """One row for each start. J is the Jacobian of the weighted residuals r in the unit cube."""

    loss: Float[np.ndarray, " start"]  # r . r
    gradient: Float[np.ndarray, "start free"]  # J' r
    curvature: Float[np.ndarray, "start free free"]  # J' J
    growth: Float[np.ndarray, " start"]  # NaN without a steady state
    growth_gradient: Float[np.ndarray, "start free"]
    stable: Bool[np.ndarray, " start"]
    errors: Float[np.ndarray, "start target"]
    achieved: tuple[dict[str, np.ndarray], ...]


@dataclasses.dataclass(frozen=True)
class Problem:
    """The part of a fit that compilation depends on."""

    totals: Totals
    tissue: Tissue
    names: tuple[str, ...]
    readout: str | None
    input: str | tuple[tuple[str, float], ...] | None
    moves_state: bool
    sees_every_cell: bool
    thorough: bool = False  # the steady-state search

    @property
    def source(self) -> Input | None:
        return dict(self.input) if isinstance(self.input, tuple) else self.input


Shapes = tuple[Any, tuple[tuple[int, ...], ...]]  # of the model and the goals, and of their leaves


@compiled("problem", "shapes")
def evaluate(
    problem: Problem,
    shapes: Shapes,
    constants: Float[Array, " number"],
    span: Span | None,
    values: Float[Array, "start free"],
    slopes: Float[Array, "start free"],
) -> Evaluation:
    pieces = jnp.split(constants, np.cumsum([math.prod(shape) for shape in shapes[1]])[:-1])
    model, goals = jax.tree.unflatten(shapes[0], map(jnp.reshape, pieces, shapes[1]))
    start, count = jnp.stack(model._start), len(values)
    if problem.moves_state:
        columns = dict(zip(problem.names, values.T, strict=True))
        p = [columns.get(name, value) for name, value in model.params.items()]
        guess = jnp.broadcast_to(start[:, None], (len(start), count))
        roots, found, _ = steady.search(problem.totals, p, guess, guess, problem.thorough)
        roots = roots.T
    else:
        root, once, _ = steady.search(problem.totals, model._values, start, start, problem.thorough)
        roots, found = jnp.broadcast_to(root, (count, len(root))), jnp.broadcast_to(once, count)
    batch = (
        max(_VALUES_AT_ONCE // (problem.tissue.size * len(problem.names)), 1)
        if problem.sees_every_cell
        else count
    )
    one = functools.partial(_at_start, problem, model, goals, span)
    rows = (values, slopes, roots, found)
    return jax.vmap(one)(rows) if batch >= count else jax.lax.map(one, rows, batch_size=batch)


def _at_start(
    problem: Problem, model: Model, goals: tuple[Goal, ...], span: Span | None, row: tuple
) -> Evaluation:
    values, slopes, root, found = row

    def outputs(values: Array) -> tuple[tuple[Array, Array], Any]:
        moved = model.with_params(dict(zip(problem.names, values, strict=True)))
        p = moved._values if problem.moves_state else model._values
        state = settled(problem.totals, root, found, p, jnp.stack(model._start))
        filt = at_state(moved, problem.tissue, state, found, throw=False)
        response = Response(filt, span, problem.readout, problem.source)
        scores = [goal._score(response) for goal in goals]
        residuals = jnp.concatenate(
            [goal.weight**0.5 * s.residuals for goal, s in zip(goals, scores, strict=True)]
        )
        both = (residuals, response.growth_rate())
        return both, (
            both,
            filt.stable,
            jnp.stack([s.error for s in scores]),
            tuple(s.achieved for s in scores),
        )

    (jacobian, push), ((residuals, growth), *rest) = jax.jacfwd(outputs, has_aux=True)(values)
    jacobian = jacobian * slopes[None]
    numbers = (
        residuals @ residuals,
        residuals @ jacobian,
        jacobian.T @ jacobian,
        growth,
        push * slopes,
    )
    return Evaluation(*numbers, *rest)  # type: ignore[arg-type]
