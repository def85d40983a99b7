"""Why a steady state is missing or cannot be used, in terms of the states involved."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.cell.cell import Params
from jaxfilter.cell.conservation import ConservationLaws
from jaxfilter.errors import join_names
from jaxfilter.runtime.tracing import compiled
from jaxfilter.steady import integration
from jaxfilter.steady.integration import Attractor, IntegrationState
from jaxfilter.steady.root import working_state
from jaxfilter.steady.well_mixed import WellMixedCell


@compiled("totals")
def _integrate(
    totals: ConservationLaws, p: Params, start: Params
) -> tuple[IntegrationState, Array]:
    cell = WellMixedCell(totals, p, jnp.asarray(start))
    state = integration.integrate(cell, cell.start, jnp.array(True))
    return state, cell.rates(state.x)


@compiled("totals")
def _jacobian(totals: ConservationLaws, p: Params, values: Array) -> Float[Array, "state state"]:
    x = working_state(totals, values)
    cell = WellMixedCell(totals, p, x)
    return cell.constrained(x, cell.linearize(x)).jacobian


def _names(totals: ConservationLaws, flags: np.ndarray) -> str:
    return join_names((totals.cell.states[i] for i in totals.kept if flags[i]), 8)


def why_no_state(totals: ConservationLaws, p: Params, start: Params) -> str:
    """Integrate the cell again, and say what went wrong and what to try."""
    state, rates = jax.device_get(_integrate(totals, p, start))
    if state.attractor == Attractor.DIVERGED:
        speeds = np.nan_to_num(np.abs(rates) / state.peak) * (np.abs(state.x) >= state.peak)
        speeds[list(totals.aside)] = 0
        return (
            f"From there, {_names(totals, speeds >= 1e-2 * speeds.max())} grew without bound. "
            "Check that whatever is produced is also removed, or give another [start]. For a root "
            "that this start does not lead to, use steady='nearest'."
        )
    if not np.isfinite(rates).all():
        return (
            f"There, the rate of {_names(totals, ~np.isfinite(rates))} is not finite, as with 0/0 "
            "or log(0). Give a [start] a little off zero."
        )
    return "Check that whatever is produced is also removed, or give a closer [start]."


def nondifferentiable_states(totals: ConservationLaws, p: Params, values: Array) -> str:
    """Name the states whose equations have no finite derivative."""
    bad = ~np.isfinite(np.sum(_jacobian(totals, p, values), axis=1))
    return _names(totals, bad if bad.any() else ~bad)


def degenerate_states(totals: ConservationLaws, p: Params, values: Array) -> str:
    """Name the states that move along the Jacobian's null space."""
    jacobian = np.nan_to_num(np.asarray(_jacobian(totals, p, values), float))
    rates, directions = np.linalg.eig(jacobian)
    sizes = np.abs(rates)
    # The directions of the smallest eigenvalue, and of any that are zero to rounding.
    loose = np.abs(directions[:, sizes <= max(2 * sizes.min(), 1e-12 * sizes.max())])
    return _names(totals, loose.max(axis=1) > 1e-3)
