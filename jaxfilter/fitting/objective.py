"""The objective of a fit: its loss and the largest growth rate, with their derivatives."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfilter.cell.inputs import FrozenInput, Input
from jaxfilter.cell.model import Definition
from jaxfilter.filtering.linear_tissue import TissueModel
from jaxfilter.fitting.base_target import BaseTarget, score
from jaxfilter.fitting.box import ParameterBox
from jaxfilter.fitting.response import SmoothResponse
from jaxfilter.numerics.linalg import matmul, reduce_axis
from jaxfilter.runtime.tracing import compiled
from jaxfilter.runtime.xla import computed_once
from jaxfilter.solvers.spectra import Spectrum
from jaxfilter.solvers.spectrum_samples import SpectrumSamples
from jaxfilter.steady.root import Root
from jaxfilter.steady.search import RootSearch
from jaxfilter.validation.limits import working_entries

_VALUES_AT_ONCE = 2**22  # cells times starts times parameters, for targets that see every cell


class Evaluation(NamedTuple):
    """The objective at a batch of points, one in each row.

    J is the Jacobian of the weighted residuals r by the coordinates of the unit cube.
    """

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
class FitSpec:
    """The static part of a fit, which compilation depends on."""

    search: RootSearch | None  # None if the free parameters cannot move the steady state
    tissue_model: TissueModel  # with the tissue only if a target sees every cell
    names: tuple[str, ...]
    readout: str | None
    input: str | FrozenInput | None
    with_jacobian: bool = True  # without them, `evaluate` can be differentiated in reverse

    @property
    def source(self) -> Input | None:
        return dict(self.input) if isinstance(self.input, tuple) else self.input


class FitData(NamedTuple):
    """The numbers of a fit, which can change without compiling again."""

    definition: Definition
    targets: tuple[BaseTarget, ...]
    box: ParameterBox
    margin: float
    root: Root | None  # if there is no search
    patience: float = math.inf  # steps without a better result, if fewer than usual will do


class SpectralData(NamedTuple):
    """The tissue's eigenvalues, which stay on the device."""

    spectrum: Spectrum
    sampled_spectrum: SpectrumSamples | None


@compiled("problem")
def evaluate(
    problem: FitSpec, tables: SpectralData, numbers: FitData, unit: Float[Array, "start free"]
) -> Evaluation:
    """Find the steady states at these points of the unit cube, and evaluate the objective there."""
    model, (values, slopes) = numbers.definition, numbers.box.values(unit)
    count = len(values)
    if problem.search is not None:
        columns = dict(zip(problem.names, jax.lax.stop_gradient(values).T, strict=True))
        sets = model.with_columns(columns)
        x, outcome = problem.search.run(sets.values, sets.start_columns(count))
        roots = Root(x.T, outcome)
    else:
        assert numbers.root is not None
        x, outcome = numbers.root
        roots = Root(jnp.tile(x, (count, 1)), jnp.full(count, outcome, jnp.int32))
    batch = count
    if (cells := problem.tissue_model.geometry) is not None:
        batch = max(working_entries(_VALUES_AT_ONCE) // (cells.size * len(problem.names)), 1)
    one = functools.partial(_at_start, problem, tables, numbers)
    rows = (values, slopes, roots)
    return jax.vmap(one)(rows) if batch >= count else jax.lax.map(one, rows, batch_size=batch)


def _at_start(problem: FitSpec, tables: SpectralData, numbers: FitData, row: tuple) -> Evaluation:
    """Evaluate the objective at one point: its parameters, their scaling, and its steady state."""
    model, targets = numbers.definition, numbers.targets
    values, slopes, root = row

    def outputs(values: Array) -> tuple[tuple[Array, Array], tuple]:
        moved = model.with_params(dict(zip(problem.names, values, strict=True)))
        linear = problem.tissue_model.linearize(moved, root, tables.spectrum)
        response = SmoothResponse(linear, tables.sampled_spectrum, problem.readout, problem.source)
        scores = [score(target, response) for target in targets]
        residuals = jnp.concatenate(
            [target.weight**0.5 * s.residuals for target, s in zip(targets, scores, strict=True)]
        )
        both = (residuals, response.growth_rate())
        errors, achieved = jnp.stack([s.error for s in scores]), tuple(s.achieved for s in scores)
        return both, (both, linear.stable, errors, achieved)

    if not problem.with_jacobian:
        (residuals, growth), *rest = outputs(values)[1]
        none = jnp.zeros(0, values.dtype)
        return Evaluation(values, (residuals**2).sum(), none, jnp.diag(none), growth, none, *rest)
    (jacobian, push), aside = jax.jacfwd(outputs, has_aux=True)(values)
    (residuals, growth), stable, errors, achieved = aside
    residuals, jacobian = computed_once(residuals), computed_once(jacobian * slopes[None])
    return Evaluation(
        values=values,
        loss=reduce_axis(jnp.add, residuals**2),
        gradient=reduce_axis(jnp.add, residuals[:, None] * jacobian),
        curvature=_gram_matrix(jacobian),
        growth=growth,
        growth_gradient=computed_once(push * slopes),
        stable=stable,
        errors=errors,
        achieved=achieved,
    )


def _gram_matrix(jacobian: Float[Array, "residual free"]) -> Float[Array, "free free"]:
    """Return J' J. For a few residuals, a batched matrix product costs more than its arithmetic."""
    return matmul(jacobian.T, jacobian) if len(jacobian) <= 8 else jacobian.T @ jacobian
