"""Error messages that say, with the model's own names and numbers, why there is no result."""

import dataclasses

import jax
import numpy as np

from jaxfilter.cell.linearize import Linearization
from jaxfilter.errors import JaxfilterError, SteadyStateError, UnstableError, join_names
from jaxfilter.filtering import responses
from jaxfilter.filtering.linear_tissue import LinearTissue
from jaxfilter.filtering.status import Status
from jaxfilter.filtering.summaries import LeadingMode
from jaxfilter.runtime.precision import float64_scope, is_float32, to_float64
from jaxfilter.runtime.tracing import concrete_value
from jaxfilter.runtime.xla import is_eager
from jaxfilter.steady import diagnosis

CHANGES_TOTAL = "The input changes a conserved total"
BEYOND_FLOAT32 = "Or its numbers are beyond the range of float32: call jf.configure() for float64"


def conservation_error(linear: LinearTissue, channel: Linearization) -> Exception:
    """Return the error for an input that changes a conserved total."""
    totals = linear.totals
    sums = totals.describe(jax.tree.map(concrete_value, linear.definition.values))
    split = len(totals.over_tissue)
    if np.any(concrete_value(channel.feeds_cell_total)):
        return JaxfilterError(
            f"{CHANGES_TOTAL} (held in each cell: {join_names(sums[split:])}), which then drifts "
            "for ever, so there is no steady gain in any mode. Choose an input that "
            "leaves the totals alone, such as a rate constant."
        )
    return JaxfilterError(
        f"{CHANGES_TOTAL} (held over the tissue: {join_names(sums[:split])}), so there is no "
        "steady gain in the uniform mode. Choose another input; or get the other modes with "
        "analyze(..., throw=False); or apply a field whose mean is the input's uniform value."
    )


def status_error(linear: LinearTissue) -> Exception:
    """Return the error for a tissue whose status is not OK."""
    # On the host, so that an error can be explained in the middle of `grad`.
    linear = dataclasses.replace(jax.tree.map(concrete_value, linear), given_spectrum=None)
    was_single = is_float32() and not is_eager()
    with jax.core.eval_context(), float64_scope():
        error = _concrete_status_error(to_float64(linear))
    if was_single and linear.state.status == Status.NOT_DIFFERENTIABLE:
        return SteadyStateError(f"{error} {BEYOND_FLOAT32}.")
    return error


def _concrete_status_error(linear: LinearTissue) -> Exception:
    definition, totals, (values, status) = linear.definition, linear.totals, linear.state
    name, (p, start) = definition.labels.name, definition.numbers()

    def shown(numbers: jax.Array | tuple) -> str:
        return join_names(f"{k}={v:g}" for k, v in zip(totals.cell.states, numbers, strict=False))

    if status == Status.NO_STEADY_STATE:
        return SteadyStateError(
            f"No steady state of {name} was found, starting from {shown(start)}. "
            + diagnosis.why_no_state(totals, p, start)
        )
    if status == Status.NOT_DIFFERENTIABLE:
        return SteadyStateError(
            f"In {name}, the equation for {diagnosis.nondifferentiable_states(totals, p, values)} "
            f"has no finite slope at the steady state ({shown(values)}), as happens with sqrt(0). "
            "Add a small basal term, or start nearer another state."
        )
    if status == Status.DEGENERATE:
        return UnstableError(
            f"The steady state of {name} ({shown(values)}) is degenerate, so it has no finite "
            f"gain: nothing pulls {diagnosis.degenerate_states(totals, p, values)} back at a "
            "definite rate. It is a multiple root, or one of a continuum: is a decay rate zero? "
            "Add a linear decay or a basal source, or move the parameters a little."
        )
    if status == Status.UNDECIDED:
        return UnstableError(
            f"The stability of {name} on this tissue could not be decided: the rate of its "
            "fastest-growing pattern cannot be computed reliably, as happens when signals run "
            "mostly one way. Use a smaller tissue, or `simulate`."
        )
    return UnstableError(
        f"The homogeneous steady state of {name} is unstable, so the tissue is not a filter. "
        f"{describe_growth(linear)} Change the parameters until every mode decays; growth_rate() "
        "shows them all, and `onset` finds the threshold."
    )


def describe_growth(linear: LinearTissue) -> str:
    """Return a sentence about the fastest-growing mode."""
    mode = responses.leading_mode(linear.channel(needs_stability=False), linear.spectrum)
    return _described(jax.tree.map(float, mode)) + "."


def _described(mode: LeadingMode) -> str:
    """Describe a leading mode in words."""
    if np.isnan(mode.wavelength):
        where = "is not a wave of this tissue and"
    elif np.isinf(mode.wavelength):
        where = "is the uniform one (wavelength inf) and"
    else:
        where = f"has wavelength {mode.wavelength:.4g} and"
    text = f"The fastest-growing mode {where} grows at rate {mode.growth_rate:.4g}"
    if mode.frequency > 0:
        text += f", oscillating with period {2 * np.pi / mode.frequency:.4g}"
    if mode.growth_rate < 1e-12:
        text += ", which cannot be told from zero (is a decay or diffusion rate zero?)"
    return text
