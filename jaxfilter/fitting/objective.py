"""The targets' loss and the growth rate, with their derivatives, at a batch of starts."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfilter.cell.inputs import Input
from jaxfilter.cell.model import Model
from jaxfilter.filtering.analysis import at_root
from jaxfilter.fitting.box import Box
from jaxfilter.fitting.response import Response
from jaxfilter.fitting.targets import Goal
from jaxfilter.kernels.linalg import fold, product
from jaxfilter.limits import working_entries
from jaxfilter.steady.root import Root
from jaxfilter.steady.search import Search
from jaxfilter.tissue.base import Tissue
from jaxfilter.tracing import compiled, computed_once

_VALUES_AT_ONCE = 2**22  # cells times starts times parameters, for targets that see every cell


class Evaluation(NamedTuple):
    """One row for each start. J is the Jacobian of the weighted residuals r in the unit cube."""

    values: Float[Array, "start free"]
    loss: Float[Array, " start"]  # r . r
    gradient: Float[Array, "start free"]  # J' r
    curvature: Float[Array, "start free free"]  # J' J
    growth: Float[Array, " start"]  # NaN without a steady state
    growth_gradient: Float[Array, "start free"]
    stable: Bool[Array, " start"]
    errors: Float[Array, "start target"]
    achieved: tuple[dict[str, Array], ...]


@dataclasses.dataclass(frozen=True)
class Problem:
    """The part of a fit that compilation depends on."""

    search: Search | None  # None if the free parameters cannot move the steady state
    tissue: Tissue
    names: tuple[str, ...]
    readout: str | None
    input: str | tuple[tuple[str, float], ...] | None
    sees_every_cell: bool

    @property
    def source(self) -> Input | None:
        return dict(self.input) if isinstance(self.input, tuple) else self.input


class Numbers(NamedTuple):
    """The part of a fit that can change without compiling again."""

    model: Model
    goals: tuple[Goal, ...]
    box: Box
    margin: float
    root: Root | None  # if there is no search


@compiled("problem")
def evaluate(problem: Problem, numbers: Numbers, unit: Float[Array, "start free"]) -> Evaluation:
    model, goals, (values, slopes) = numbers.model, numbers.goals, numbers.box.values(unit)
    start, count = jnp.stack(model._start), len(values)
    if problem.search is not None:
        columns = dict(zip(problem.names, values.T, strict=True))
        p = [columns.get(name, value) for name, value in model.params.items()]
        x, outcome = problem.search.run(p, jnp.broadcast_to(start[:, None], (len(start), count)))
        roots = Root(x.T, outcome)
    else:
        assert numbers.root is not None
        x, outcome = numbers.root
        roots = Root(jnp.tile(x, (count, 1)), jnp.full(count, outcome, jnp.int32))
    batch = (
        max(working_entries(_VALUES_AT_ONCE) // (problem.tissue.size * len(problem.names)), 1)
        if problem.sees_every_cell
        else count
    )
    one = functools.partial(_at_start, problem, model, goals)
    rows = (values, slopes, roots)
    return jax.vmap(one)(rows) if batch >= count else jax.lax.map(one, rows, batch_size=batch)


def _at_start(problem: Problem, model: Model, goals: tuple[Goal, ...], row: tuple) -> Evaluation:
    values, slopes, root = row

    def outputs(values: Array) -> tuple[tuple[Array, Array], Any]:
        moved = model.with_params(dict(zip(problem.names, values, strict=True)))
        filt = at_root(moved, problem.tissue, root, throw=False)
        response = Response(filt, problem.readout, problem.source)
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

    (jacobian, push), aside = jax.jacfwd(outputs, has_aux=True)(values)
    (residuals, growth), stable, errors, achieved = aside
    residuals, jacobian = computed_once(residuals), computed_once(jacobian * slopes[None])
    return Evaluation(
        values=values,
        loss=fold(jnp.add, residuals**2),
        gradient=fold(jnp.add, residuals[:, None] * jacobian),
        curvature=_squared(jacobian),
        growth=growth,
        growth_gradient=computed_once(push * slopes),
        stable=stable,
        errors=errors,
        achieved=achieved,
    )


def _squared(jacobian: Float[Array, "residual free"]) -> Float[Array, "free free"]:
    """J' J. For a few residuals, a batch of matrix products costs more than their arithmetic."""
    return product(jacobian.T, jacobian) if len(jacobian) <= 8 else jacobian.T @ jacobian
