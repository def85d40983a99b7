"""The steady pattern that input fields make: their checks, and the compiled response."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from jaxfilter.cell.inputs import sources
from jaxfilter.cell.linearize import Linearization
from jaxfilter.cell.model import Definition
from jaxfilter.errors import JaxfilterError, join_names, short_repr
from jaxfilter.runtime.tracing import as_real, compiled, mask_gradient
from jaxfilter.runtime.xla import Work
from jaxfilter.solvers.base import PatternSolver
from jaxfilter.tissue.geometry import Geometry
from jaxfilter.validation.arguments import as_field

NEEDS_NAMES = 'Give the fields by the name of their input, as in {"u": field}.'


class InputFields(NamedTuple):
    """Checked input fields, by the names of their inputs."""

    names: tuple[str, ...]
    fields: tuple[Array, ...]
    uniform: tuple[Array, ...]  # the value of each input at the steady state


def as_inputs(inputs: Mapping | None) -> Mapping:
    if not isinstance(inputs, Mapping | None):
        raise JaxfilterError(f"{NEEDS_NAMES} The inputs were {short_repr(inputs)}.")
    return inputs or {}


def input_fields(
    definition: Definition, geometry: Geometry, inputs: Mapping[str, ArrayLike], *, scan: bool
) -> InputFields:
    """The fields as floats on a tissue that has cells. `scan` refuses NaN and inf too."""
    if not (inputs := as_inputs(inputs)):
        raise JaxfilterError(f"No input was given. {NEEDS_NAMES}")
    if not geometry.layout.has_cells:
        raise JaxfilterError(geometry.why_no_cells())
    names, params = sources(definition.cell, list(inputs)).names, definition.params
    on_cells = zip(names, map(geometry.layout.on_cells, inputs.values()), strict=True)
    fields = tuple(
        as_field(geometry.shape, f, f"The field for {k}", scan=scan) for k, f in on_cells
    )
    try:
        np.broadcast_shapes(*(field.shape for field in fields))
    except ValueError:
        shapes = join_names(field.shape for field in fields)
        raise JaxfilterError(f"The fields' batch axes do not match: {shapes}.") from None
    return InputFields(names, fields, tuple(as_real(params.get(name, 0.0)) for name in names))


class PatternResult(NamedTuple):
    """The readout in each cell, and flags for what may be wrong with it."""

    values: Array
    not_finite: Bool[Array, ""]
    changes_total: Bool[Array, ""]
    not_converged: Bool[Array, ""]


@compiled(work=lambda channel, inputs, *_: Work.on(max(field.size for field in inputs[0])))
def steady_pattern(
    channel: Linearization,
    inputs: tuple[tuple[Array, ...], ...],
    base: tuple[Array, int],
    method: PatternSolver,
    tolerance: Array,
) -> PatternResult:
    """Return the readout's steady state plus its response to the inputs' deviations.

    `inputs` holds the fields and their uniform values. `base` holds the steady state and the
    readout's index in it.
    """
    deviations = list(map(jnp.subtract, *mask_gradient(channel.ok, inputs)))
    fed = channel.feeds_cell_total.any()
    if channel.system.conserved:
        # Such an input is fine as long as its mean is zero, to well within its size.
        for feeds, deviation in zip(channel.feeds_tissue_total, deviations, strict=True):
            net = jnp.abs(method.uniform_part(deviation)).max()
            fed |= feeds & (net > jnp.finfo(net.dtype).eps ** 0.6 * jnp.abs(deviation).max())
    response, finite, converged = method.filtered(channel.system, deviations, tolerance)
    values = response + jnp.where(channel.ok & ~fed & converged, base[0][base[1]], jnp.nan)
    return PatternResult(values, ~finite, fed, ~converged)
