"""`solve`: the steady state of the full nonlinear tissue."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxfilter.cell.conservation import find_conservation_laws
from jaxfilter.cell.linearize import Structure
from jaxfilter.cell.model import Model, Packed, definition_of
from jaxfilter.errors import JaxfilterError, SteadyStateError, join_names
from jaxfilter.filtering.guards import ResultGuard
from jaxfilter.filtering.linear_tissue import LinearTissue, SteadyState, TissueModel
from jaxfilter.filtering.status import Status, as_status
from jaxfilter.filtering.steady_pattern import NEEDS_NAMES, as_inputs
from jaxfilter.nonlinear.held_cells import Held, HeldState, as_holds
from jaxfilter.nonlinear.memory_use import implicit_numbers
from jaxfilter.nonlinear.newton_krylov import continue_branch, pseudo_transient
from jaxfilter.nonlinear.residual import SteadyProblem, SteadyResidual
from jaxfilter.nonlinear.tissue_equations import InputDeviations, TissueArrays, input_deviations
from jaxfilter.numerics.krylov import tangent_solve
from jaxfilter.runtime.precision import float64_scope, to_default_precision, to_float64
from jaxfilter.runtime.tracing import (
    as_real,
    compiled,
    concrete_value,
    is_traced,
    mask_gradient,
    with_standard_numerics,
)
from jaxfilter.runtime.xla import is_eager
from jaxfilter.solvers.base import Fields
from jaxfilter.steady.root import working_state
from jaxfilter.tissue.tissue import Tissue, geometry_of
from jaxfilter.validation.arguments import as_flag, as_tolerance

_UNREACHED = "The nonlinear tissue did not reach a steady state"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Solution:
    """The steady state of a nonlinear tissue, as `solve` returns it.

    Attributes:
        state: a field in the tissue's shape for each state and readout, by name; NaN unless it
            converged. States that the filter sets aside, and their readouts, are left out.
        residual: the largest $|dx/dt|$ left in any cell, in the states' units per time.
        amplitude: the share of the input's deviation, from 0 to 1, up to which the homogeneous
            state's branch was followed. Below 1 the branch ended there, and `state` is where the
            tissue went from that point.

    Examples:
        >>> import jaxfilter as jf
        >>> import numpy as np
        >>> model = jf.load_model("source-diffusion-decay").with_params(D=1, decay=1)
        >>> solution = jf.solve(model, jf.ring(32), {"source": np.eye(32)[0]})
        >>> print(solution.converged, solution.stable, f"{solution.growth_rate:.2f}")
        True True -1.00
    """

    state: dict[str, Float[Array, "*cell"]]
    residual: Float[Array, ""]
    amplitude: Float[Array, ""]
    _status: Int[Array, ""]
    _point: tuple[SteadyProblem, Fields]
    _tissue_model: TissueModel = dataclasses.field(metadata={"static": True})

    @property
    def status(self) -> Status | Array:
        """The `Status` of the search. While it is traced, or for a batch, it is the integer."""
        return as_status(self._status)

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether a steady state was reached, as a boolean array of shape ()."""
        return self._status == int(Status.OK)

    @functools.cached_property
    def growth_rate(self) -> np.float64:
        """The growth rate of this state's fastest disturbance, in 1/time; NaN unless it converged.

        It is the largest real part of an eigenvalue of the whole tissue's Jacobian. It is computed
        when first asked for, without a matrix if the tissue is large. It raises `JaxfilterError`
        under a JAX transformation, or if it cannot be computed reliably.
        """
        from jaxfilter.nonlinear import pattern_stability

        if not is_eager() or np.ndim(self._status):
            raise JaxfilterError("Ask one solution for its stability, outside jit, vmap and grad.")
        if not self.converged:
            return np.float64(np.nan)
        with float64_scope():
            states = len(self._point[1])
            numbers = implicit_numbers(states) + 40 * states  # and Arnoldi's vectors
            self._tissue_model.solver.require_room(numbers, "Finding the growth rate")
            point = pattern_stability.OperatingPoint(*to_float64(self._point))
            return np.float64(
                pattern_stability.growth_rate(
                    self._tissue_model.structure, self._tissue_model.solver, point
                )
            )

    @property
    def stable(self) -> np.bool_:
        """Whether every small disturbance of this state decays."""
        return self.growth_rate < 0

    def __repr__(self) -> str:
        names = ", ".join(self.state)
        return f"Solution({self.status!s}, residual {_shown(self.residual)}; {names})"


def _shown(value: Array) -> str:
    return str(value) if is_traced(value) or np.ndim(value) else f"{value:.2g}"


def solve(
    model: Model,
    tissue: Tissue,
    inputs: Mapping[str, ArrayLike],
    *,
    held: Held | None = None,
    tolerance: float | None = None,
    throw: bool = True,
    steady: str = "flow",
) -> Solution:
    """Find the steady state of the full nonlinear tissue under input fields.

    It solves $f(x, u) = 0$ in every cell, on the branch that begins at the homogeneous state. A
    Newton-Krylov method starts from the filter's prediction, with the filter as its preconditioner,
    and raises the input's amplitude by continuation if it must. Where the branch ends, it steps in
    pseudo-time. The result is differentiable. It may be unstable: see `Solution.stable`.

    Args:
        model: the cell. Its homogeneous steady state must be stable.
        tissue: how the cells are joined.
        inputs: a field of actual values in the tissue's shape, by the name of each input.
        held: for some states, (cells, value): in those cells the state is clamped at that value or
            field. The cells are a mask, indices or ids.
        tolerance: on the estimated error, relative to each state's size: 1e-11 by default, 2e-5 in
            float32.
        throw: if False, failure gives NaN and a `status` instead of an error.
        steady: which homogeneous steady state, "flow" or "nearest", as for `analyze`.

    Returns:
        A `Solution`, whose `state` has a field for each state and readout.

    Raises:
        UnstableError: if the homogeneous state is unstable.
        SteadyStateError: if there is no homogeneous state, or the tissue reaches no steady state.
        JaxfilterError: if a name is unknown, or a field has the wrong shape or is not finite.

    Examples:
        >>> import jaxfilter as jf
        >>> import numpy as np
        >>> model = jf.load_model("source-diffusion-decay").with_params(D=1, decay=1)
        >>> solution = jf.solve(model, jf.ring(32), {"source": np.eye(32)[0]})
        >>> print(" ".join(f"{value:.3f}" for value in solution.state["c"][:3]))
        0.447 0.171 0.065
    """
    definition, throw = definition_of(model), as_flag(throw, "throw")
    tissue_model = TissueModel.of(definition, geometry := geometry_of(tissue))
    with float64_scope(is_eager()):
        holds = as_holds(definition.cell, geometry, held)
    inputs = as_inputs(inputs)
    if not (holds or inputs):
        raise JaxfilterError(f"{NEEDS_NAMES} Or hold a state in some cells, with held=.")
    search = tissue_model.root_search(steady)
    cell_only = _leak(tissue_model, _with_held_states(tissue_model, holds)) is not None
    linear = tissue_model.linearize_checked(definition, search, cell_only=cell_only)
    guard = ResultGuard(linear, throw)
    linear = guard.require_stable(guard.require_steady_state(guard.linear))
    with linear.precision():
        deviations = input_deviations(linear, inputs, scan=throw)
        solution = solve_about(linear, deviations, tolerance, holds=holds)
    residual, amplitude = to_default_precision((solution.residual, solution.amplitude), check=False)
    solution = dataclasses.replace(
        solution, state=to_default_precision(solution.state), residual=residual, amplitude=amplitude
    )
    error = functools.partial(_error, linear, solution)
    return guard.raise_if(solution, ~solution.converged, _UNREACHED, error)


def _error(linear: LinearTissue, solution: Solution) -> Exception:
    fed = " Does the input change a conserved total?" * bool(linear.totals.replaced)
    return SteadyStateError(
        f"{_UNREACHED} (largest rate left: {concrete_value(solution.residual):.3g}; followed to "
        f"{concrete_value(solution.amplitude):.1%} of the input's amplitude).{fed} Use a weaker "
        "input, or `simulate` to see where the tissue goes."
    )


def _with_held_states(tissue_model: TissueModel, holds: Mapping[str, HeldState]) -> TissueModel:
    """Return the tissue with only those conservation laws that the held cells do not break."""
    if not holds:
        return tissue_model
    before = tissue_model.totals
    pinned = tuple(sorted(map(before.cell.states.index, holds)))
    after = find_conservation_laws(before.cell, before.row_sums, pinned)
    if len(after.in_cell) < len(before.in_cell):
        raise JaxfilterError(
            f"Holding {join_names(holds)} changes a total that each cell conserves, so the steady "
            "state depends on the way there. Use `simulate`."
        )
    return tissue_model.with_totals(after)


def _leak(tissue_model: TissueModel, holding: TissueModel) -> Array | None:
    """If held cells break a conservation law, return about the longest wave's eigenvalue.

    The preconditioner lets the total decay at that rate, or its uniform mode would be singular.
    """
    if len(holding.totals.over_tissue) == len(tissue_model.totals.over_tissue):
        return None
    cells = tissue_model.solver.carriers[0]
    axes = len(cells.sites.shape) if cells.sites else 2
    return as_real(abs(cells.matrix().diagonal().mean()) / cells.size ** (2 / axes))


class _SolveData(NamedTuple):
    """The arrays of a call to `solve`, which can change without compiling again."""

    arrays: TissueArrays
    p: Packed
    about: SteadyState
    deviations: InputDeviations
    holds: dict[str, HeldState]
    leak: Float[Array, ""] | None
    tolerance: Float[Array, ""]


def solve_about(
    linear: LinearTissue,
    deviations: InputDeviations,
    tolerance: float | None = None,
    may_jump: bool = True,
    holds: dict[str, HeldState] | None = None,
) -> Solution:
    """Solve the nonlinear tissue, starting from its linearization. It raises no error on failure.

    Unless it `may_jump` to another branch, it fails where the homogeneous state's branch ends.
    """
    tissue_model = _with_held_states(linear.tissue_model, holds := holds or {})
    tissue_model.solver.require_room(implicit_numbers(len(linear.definition.start)), "Solving")
    # Each default is as tight as the residual's rounding reliably allows.
    task = _SolveData(
        arrays=TissueArrays.of(tissue_model.solver),
        p=linear.definition.numbers()[0],
        about=linear.state,
        deviations=deviations,
        holds=holds,
        leak=_leak(linear.tissue_model, tissue_model),
        tolerance=as_tolerance(tolerance, 1e-11, 2e-5),
    )
    # An eager call compiles the relaxation only once it is needed.
    solution = _solve(tissue_model, may_jump and not is_eager(), task)
    if may_jump and is_eager() and solution.status == Status.NOT_CONVERGED:
        solution = _solve(tissue_model, True, task)
    return solution


@compiled("tissue_model", "may_jump")
def _solve(tissue_model: TissueModel, may_jump: bool, task: _SolveData) -> Solution:
    """Continue from the homogeneous state, jump if its branch ends, and check the result."""
    structure, tolerance = tissue_model.structure, task.tolerance
    usable = task.about.status == int(Status.OK)
    uniform = working_state(structure.totals, task.about.values)
    uniform = jnp.where(jnp.isinf(uniform), 0, uniform)  # a state that only holds keep finite
    given = SteadyProblem(tuple(task.p), uniform, task.deviations, task.holds, task.leak)
    steady = SteadyResidual(structure, task.arrays, given)
    path = continue_branch(steady, tolerance, usable)
    z, converged = path.z, usable & (path.amplitude >= 1)
    if may_jump:
        z, relaxed = pseudo_transient(steady, z, tolerance, usable & ~converged)
        converged |= relaxed
    residual, totals_hold = steady.remainder(z, tolerance)
    converged &= totals_hold
    fields = _readouts(structure, steady, z, mask_gradient(converged, given))
    state = {name: jnp.where(converged, field, jnp.nan) for name, field in fields.items()}
    status = jnp.where(usable & ~converged, int(Status.NOT_CONVERGED), task.about.status)
    return Solution(state, residual, path.amplitude, status, (steady.fixed, z), tissue_model)


def _readouts(
    structure: Structure, steady: SteadyResidual, z: Fields, given: SteadyProblem
) -> dict[str, Array]:
    """Return the readouts at the root `z`, with derivatives by the implicit function theorem."""
    residual = with_standard_numerics(lambda z: steady.correction(z, 1.0, given))
    x = steady.states(jax.lax.custom_root(residual, z, lambda _, z: z, tangent_solve), given)
    names = [k for k in structure.totals.cell.readouts if not structure.totals.aside_behind(k)]
    return dict(zip(names, steady.equations(given).read(names, x, given.deviations), strict=True))
