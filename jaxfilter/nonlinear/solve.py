"""`solve`: the steady state of the full nonlinear tissue."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxfilter.cell.cell import Params
from jaxfilter.cell.linearize import coordinates, linearize
from jaxfilter.cell.model import Model
from jaxfilter.cell.totals import Totals
from jaxfilter.checks import positive
from jaxfilter.errors import JaxfilterError, SteadyStateError
from jaxfilter.filtering import whole
from jaxfilter.filtering.analysis import analyze
from jaxfilter.filtering.filter import Filter
from jaxfilter.filtering.status import Status, as_status
from jaxfilter.kernels.system import Wiring, is_uniform
from jaxfilter.nonlinear.field import Equations, Fields, Medium, deviations, medium_of, spread_over
from jaxfilter.nonlinear.newton_krylov import follow, krylov_solve, relax
from jaxfilter.steady.root import working_state
from jaxfilter.tissue.base import Tissue
from jaxfilter.tracing import as_real, compiled, gate, is_plain, known, real_dtype, with_own_rules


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
    def status(self) -> Any:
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
        raise JaxfilterError('Give the fields by the name of their input, as in {"u": field}.')
    filt = analyze(model, tissue, throw=throw, steady=steady)
    return solve_about(filt, *deviations(filt, inputs, scan=throw), tolerance)


def solve_about(
    filt: Filter,
    names: tuple[str, ...],
    amounts: tuple[Array, ...],
    tolerance: float | None,
    may_jump: bool = True,
) -> Solution:
    default = 1e-11 if real_dtype() == np.float64 else 2e-5
    allowed = as_real(default if tolerance is None else positive(tolerance, "The tolerance"))
    binding, status = filt._binding, filt._guarded(filt._status, needs_stability=True)
    p = filt.model._numbers()[0]

    def attempt(thorough: bool) -> Solution:
        medium = medium_of(binding)
        return _solve(
            filt._totals,
            binding.wiring,
            names,
            thorough,
            medium,
            p,
            filt._values,
            status,
            amounts,
            allowed,
        )

    # A plain call compiles the relaxation only once it is needed.
    solution = attempt(may_jump and not is_plain())
    if may_jump and is_plain() and solution.status == Status.NOT_CONVERGED:
        solution = attempt(True)

    def error() -> Exception:
        fed = " Does the input change a conserved total?" if filt._totals.replaced else ""
        return SteadyStateError(
            "The nonlinear tissue did not reach a steady state (largest rate left: "
            f"{known(solution.residual):.3g}; "
            f"followed to {known(solution.amplitude):.1%} of the input's amplitude).{fed} "
            "Use a weaker input, or `simulate` to see where the tissue goes."
        )

    return filt._refuse(
        solution, ~solution.converged, "The nonlinear tissue did not reach a steady state", error
    )


@compiled("totals", "wiring", "names", "thorough")
def _solve(
    totals: Totals,
    wiring: Wiring,
    names: tuple[str, ...],
    thorough: bool,
    medium: Medium,
    p: Params,
    values: Array,
    status: Array,
    amounts: tuple[Array, ...],
    tolerance: Array,
) -> Solution:
    cell, usable = totals.cell, status == int(Status.OK)
    live = (tuple(p), working_state(totals, values), amounts)
    fixed = jax.lax.stop_gradient(live)
    system = linearize(totals, wiring, fixed[1], fixed[0]).system
    if medium.basis is None:
        whole.refuse_totals(system.held)
    inverse, kept, free = medium.solver(system), system.states, len(totals.free)
    zero = jnp.zeros((kept, *amounts[0].shape), values.dtype)

    # The unknown z is the deviation in the filter's coordinates, so conserved totals stay put.
    def states(z: Fields, given: tuple) -> Fields:
        moved = (
            jnp.tensordot(coordinates(totals, given[0])[1][:, :kept], z, 1)
            if totals.replaced or totals.aside
            else z
        )
        return spread_over(given[1], z) + moved

    def rates(z: Fields, amplitude: Array | float, given: tuple) -> Fields:
        equations = Equations(cell, wiring, medium.operators, given[0], given[1])
        return equations.rates(states(z, given), names, [amplitude * amount for amount in given[2]])

    def uniform_part(z: Fields) -> Fields:
        assert medium.basis is not None
        return medium.basis.scale(
            is_uniform(medium.spectrum.eigenvalues()).astype(z.dtype), z[free:]
        )

    def balance(z: Fields, amplitude: Array | float, given: tuple) -> Fields:
        value = rates(z, amplitude, given)
        if totals.replaced or totals.aside:
            value = jnp.tensordot(coordinates(totals, given[0])[0][:kept], value, 1)
        if system.held:  # the pull with which the filter holds a total over the tissue
            pull = system.matrices(jnp.zeros(wiring.spectra))[-1, -1]
            value = value.at[free:].add(pull * uniform_part(z))
        return value

    def correction(z: Fields, amplitude: Array | float, given: tuple) -> Fields:
        return inverse(balance(z, amplitude, given))

    def stepping(rate: Array) -> Callable[[Fields, Fields], Fields]:
        damped = medium.solver(
            dataclasses.replace(system, a=system.a.at[0].add(-rate * jnp.eye(kept)))
        )
        return lambda z, before: (
            damped(balance(z * size, 1.0, fixed) - rate * size * (z - before)) / size
        )

    prediction = -jax.jvp(lambda t: correction(zero, t, fixed), (zero.sum(),), (zero.sum() + 1,))[1]
    uniform = jnp.abs(coordinates(totals, fixed[0])[0][:kept]) @ jnp.abs(fixed[1])
    size = uniform + jnp.abs(prediction).reshape(kept, -1).max(axis=1)
    size = spread_over(
        jnp.where(size > 1e-12 * size.max(), size, jnp.where(size.max() > 0, size.max(), 1)), zero
    )

    def is_positive(z: Fields) -> Array:
        return (states(z * size, fixed) > 0).reshape(len(cell.states), -1).all(axis=1)

    path = follow(
        lambda z, t: correction(z * size, t, fixed) / size,
        is_positive,
        prediction / size,
        tolerance,
        usable,
    )
    z, converged = path.z, usable & (path.amplitude >= 1)
    if thorough:
        z, relaxed = relax(
            lambda z: correction(z * size, 1.0, fixed) / size,
            stepping,
            z,
            jnp.abs(system.a).max(),
            tolerance,
            usable & ~converged,
        )
        converged |= relaxed
    left = rates(z * size, 1.0, fixed).at[np.array(totals.aside, int)].set(0)
    if totals.replaced:  # an input that feeds a total leaves it drifting
        drift = jnp.tensordot(coordinates(totals, fixed[0])[0][free:], left, 1)
        converged &= jnp.abs(drift).max() <= 1e3 * tolerance * jnp.abs(system.a).max() * size.max()

    live = gate(converged, live)
    root = with_own_rules(lambda z: correction(z * size, 1.0, live) / size)
    z = jax.lax.custom_root(root, z, lambda _, z: z, krylov_solve)
    x = states(z * size, live)
    fields = Equations(cell, wiring, medium.operators, live[0], live[1]).read(
        cell.readouts, x, names, live[2]
    )
    status = jnp.where(usable & ~converged, int(Status.NOT_CONVERGED), status)
    state = dict(zip(cell.readouts, jnp.where(converged, fields, jnp.nan), strict=True))
    state = {name: field for name, field in state.items() if not totals.aside_behind(name)}
    return Solution(state, jnp.abs(left).max(), path.amplitude, status)
