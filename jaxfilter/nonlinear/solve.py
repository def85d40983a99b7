"""`solve`: the steady state of the full nonlinear tissue."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxfilter.cell.linearize import Structure
from jaxfilter.cell.model import Model, Packed
from jaxfilter.checks import as_tolerance
from jaxfilter.errors import JaxfilterError, SteadyStateError
from jaxfilter.filtering.analysis import analyze
from jaxfilter.filtering.filter import refusals_of
from jaxfilter.filtering.linear import LinearTissue, SteadyState
from jaxfilter.filtering.pattern import NEEDS_NAMES
from jaxfilter.filtering.status import Status, as_status
from jaxfilter.nonlinear.balance import Balance, Given
from jaxfilter.nonlinear.field import Amounts, Medium, amounts_of
from jaxfilter.nonlinear.newton_krylov import follow, relax, tangent_solve
from jaxfilter.solvers.base import Fields
from jaxfilter.steady.root import working_state
from jaxfilter.tissue.tissue import Tissue
from jaxfilter.tracing import compiled, gate, known, with_own_rules
from jaxfilter.xla import is_plain

_UNREACHED = "The nonlinear tissue did not reach a steady state"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Solution:
    """The result of `solve`.

    Attributes:
        state: a field for each state and readout; NaN unless it converged. States that the
            filter sets aside, and their readouts, are left out.
        residual: the largest |dx/dt| left in any cell.
        amplitude: the share of the input's deviation up to which the homogeneous state's branch
            was followed. Below 1, the branch ended there, and `state` is where the tissue fell.
    """

    state: dict[str, Float[Array, "*cell"]]
    residual: Float[Array, ""]
    amplitude: Float[Array, ""]
    _status: Int[Array, ""]

    @property
    def status(self) -> Status | Array:
        """A `Status`; while traced, or for a batch, its integer."""
        return as_status(self._status)

    @property
    def converged(self) -> Bool[Array, ""]:
        return self._status == int(Status.OK)

    def __repr__(self) -> str:
        return f"Solution({self.status!s}, residual {self.residual}; {', '.join(self.state)})"


def solve(
    model: Model,
    tissue: Tissue,
    inputs: Mapping[str, ArrayLike],
    *,
    tolerance: float | None = None,
    throw: bool = True,
    steady: str = "flow",
) -> Solution:
    """The nonlinear steady state that the homogeneous one becomes under these input fields.

    Newton-Krylov starts from the filter's prediction, with the per-mode inverse as its
    preconditioner, and raises the input's amplitude in strides if it must. Where that branch
    ends, it steps in pseudo-time. It is differentiable.

    Args:
        model, tissue: as for `analyze`. The homogeneous state must be stable.
        inputs: actual values for each cell, by the input's name, as for `Filter.apply`.
        tolerance: on the estimated error, relative to each state's size: 1e-11 by default,
            2e-5 in float32.
        throw: if False, failure gives NaN and a `status` instead of an error.
        steady: as for `analyze`.
    """
    if not (isinstance(inputs, Mapping) and inputs):
        raise JaxfilterError(NEEDS_NAMES)
    refusals = refusals_of(analyze(model, tissue, throw=throw, steady=steady))
    linear = refusals.unless_stable(refusals.linear)
    solution = solve_about(linear, amounts_of(linear, inputs, scan=throw), tolerance)
    return refusals.refuse(
        solution, ~solution.converged, _UNREACHED, lambda: _error(linear, solution)
    )


def _error(linear: LinearTissue, solution: Solution) -> Exception:
    fed = " Does the input change a conserved total?" * bool(
        linear.setting.structure.totals.replaced
    )
    return SteadyStateError(
        f"{_UNREACHED} (largest rate left: {known(solution.residual):.3g}; followed to "
        f"{known(solution.amplitude):.1%} of the input's amplitude).{fed} Use a weaker input, or "
        "`simulate` to see where the tissue goes."
    )


class _Task(NamedTuple):
    medium: Medium
    p: Packed
    about: SteadyState
    amounts: Amounts
    tolerance: Float[Array, ""]


def solve_about(
    linear: LinearTissue, amounts: Amounts, tolerance: float | None = None, may_jump: bool = True
) -> Solution:
    """Unless it `may_jump`, it fails where the homogeneous state's branch ends."""
    structure, medium = linear.setting.structure, Medium.of(linear.setting.solver)
    allowed = as_tolerance(tolerance, 1e-11, 2e-5)
    task = _Task(medium, linear.definition.numbers()[0], linear.state, amounts, allowed)
    # A plain call compiles the relaxation only once it is needed.
    solution = _solve(structure, may_jump and not is_plain(), task)
    if may_jump and is_plain() and solution.status == Status.NOT_CONVERGED:
        solution = _solve(structure, True, task)
    return solution


@compiled("structure", "may_jump")
def _solve(structure: Structure, may_jump: bool, task: _Task) -> Solution:
    usable, tolerance = task.about.status == int(Status.OK), task.tolerance
    given = Given(tuple(task.p), working_state(structure.totals, task.about.values), task.amounts)
    balance = Balance(structure, task.medium, given)

    path = follow(balance, tolerance, usable)
    z, converged = path.z, usable & (path.amplitude >= 1)
    if may_jump:
        z, relaxed = relax(balance, z, tolerance, usable & ~converged)
        converged |= relaxed
    residual, totals_hold = balance.remainder(z, tolerance)
    converged &= totals_hold

    fields = _readouts(structure, balance, z, gate(converged, given))
    state = {name: jnp.where(converged, field, jnp.nan) for name, field in fields.items()}
    status = jnp.where(usable & ~converged, int(Status.NOT_CONVERGED), task.about.status)
    return Solution(state, residual, path.amplitude, status)


def _readouts(structure: Structure, balance: Balance, z: Fields, given: Given) -> dict[str, Array]:
    """At the root `z`, with derivatives by the implicit function theorem."""
    residual = with_own_rules(lambda z: balance.correction(z, 1.0, given))
    x = balance.states(jax.lax.custom_root(residual, z, lambda _, z: z, tangent_solve), given)
    names = [
        name for name in structure.totals.cell.readouts if not structure.totals.aside_behind(name)
    ]
    return dict(zip(names, balance.equations(given).read(names, x, given.amounts), strict=True))
