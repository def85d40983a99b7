"""`LinearTissue`: a tissue about its steady state, as the package passes it around.

Nothing here refuses a result. Where one would mean nothing it is NaN, and has no derivative.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.cell.inputs import Sources
from jaxfilter.cell.linearize import Linearization, Structure, linearize
from jaxfilter.cell.model import Definition, Packed
from jaxfilter.cell.totals import find_totals
from jaxfilter.filtering.status import Status, is_linearized
from jaxfilter.solvers.base import Solver
from jaxfilter.solvers.choice import bind, spectrum_for_batches
from jaxfilter.solvers.spectra import Listed, Scales, Searched, Spectrum
from jaxfilter.steady.root import Outcome, Root, steady_values, working_state
from jaxfilter.tissue.geometry import Geometry
from jaxfilter.tracing import as_real, compiled, gate
from jaxfilter.xla import Work

NO_SOURCES = Sources((), ())


class Setting(NamedTuple):
    """A cell in a tissue. Compiled code that needs no mode's own result leaves the tissue out,
    and is given its spectrum, so that it serves every size.
    """

    structure: Structure
    geometry: Geometry | None

    @staticmethod
    def of(definition: Definition, geometry: Geometry) -> "Setting":
        wiring = bind(geometry, definition.cell.signals).wiring
        return Setting(Structure(find_totals(definition.cell, wiring.row_sums), wiring), geometry)

    @property
    def solver(self) -> Solver:
        assert self.geometry is not None
        return bind(self.geometry, self.structure.totals.cell.signals)

    @property
    def spectrum(self) -> Spectrum:
        return self.solver.spectrum

    def spectrum_for_batches(self, with_wavelengths: bool) -> Spectrum:
        return spectrum_for_batches(self.solver, with_wavelengths)

    def about(
        self, definition: Definition, root: Root, spectrum: Spectrum | None = None
    ) -> "LinearTissue":
        """The tissue about this root. `spectrum` replaces the solver's own."""
        state = _assessed(self.structure, root, *definition.numbers(), spectrum or self.spectrum)
        return LinearTissue(definition, state, spectrum, self)

    def with_fastest(self, definition: Definition, root: Root, spectrum: Searched) -> Searched:
        """For one who wants the fastest mode anyway. It spares `about` a visit to every mode."""
        x = working_state(self.structure.totals, root.x)
        system = linearize(self.structure, x, definition.values).system
        return spectrum._replace(known=spectrum.fastest(system))

    def about_cell(self, definition: Definition, root: Root) -> "LinearTissue":
        """With the status of the uniform mode alone, where the other modes do not matter."""
        none = as_real(np.zeros((self.structure.wiring.spectra, 1)))
        scales = Scales._make((as_real(1.0), np.True_, as_real(1.0), as_real(0.0)))
        return self.about(definition, root, Listed(scales, none, none[0]))


class SteadyState(NamedTuple):
    values: Float[Array, " readout"]  # the states, then the further readouts
    status: Int[Array, ""]


class _Ends(NamedTuple):
    """The part of a linearization that compilation depends on."""

    readouts: tuple[str, ...]
    inputs: tuple[str, ...]
    needs_stability: bool


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class LinearTissue:
    definition: Definition
    state: SteadyState
    given_spectrum: Spectrum | None
    setting: Setting = dataclasses.field(metadata={"static": True})

    @property
    def spectrum(self) -> Spectrum:
        return self.given_spectrum or self.setting.spectrum

    @property
    def stable(self) -> Bool[Array, ""]:
        return self.state.status == int(Status.OK)

    def path(
        self,
        readouts: Sequence[str] = (),
        inputs: Sources = NO_SOURCES,
        *,
        needs_stability: bool = True,
    ) -> Linearization:
        """The linear system from `inputs` to `readouts`."""
        ends = _Ends(tuple(readouts), inputs.names, needs_stability)
        p = self.definition.numbers()[0]
        return _linearized(self.setting.structure, ends, self.state, p, inputs.weights)


@compiled("structure", work=lambda *given: given[-1].work().with_rows(len(given[-2])))
def _assessed(
    structure: Structure, root: Root, p: Packed, start: Packed, spectrum: Spectrum
) -> SteadyState:
    totals = structure.totals
    x, fixed = jax.lax.stop_gradient((working_state(totals, root.x), totals.cell.prepared(p)))
    system = linearize(structure, x, fixed).system.less_damped()
    stable, decided = spectrum.stability(system)
    # A fixed edge holds the uniform mode, which is the one that a degenerate state leaves free.
    degenerate = (root.outcome == int(Outcome.DEGENERATE)) & (spectrum.scales.has_uniform | ~stable)
    # An unstable root is a finding, but a stable one that the cell never reaches would mislead.
    misleading = (root.outcome == int(Outcome.UNREACHED)) & stable
    root = root._replace(outcome=jnp.where(misleading, int(Outcome.NONE), root.outcome))
    flaws = {  # the last one that applies is the status
        Status.UNSTABLE: ~stable,
        Status.UNDECIDED: ~decided,
        Status.DEGENERATE: degenerate,
        Status.NOT_DIFFERENTIABLE: ~jnp.isfinite(system.a).all(),
        Status.NO_STEADY_STATE: ~root.found,
    }
    status = jnp.int32(Status.OK)
    for flaw, applies in flaws.items():
        status = jnp.where(applies, int(flaw), status)
    return SteadyState(steady_values(totals, root, p, jnp.asarray(start)), status)


@compiled("structure", "ends", work=Work.LIGHT)
def _linearized(
    structure: Structure, ends: _Ends, state: SteadyState, p: Packed, weights: tuple
) -> Linearization:
    ok = state.status == int(Status.OK) if ends.needs_stability else is_linearized(state.status)
    x, p, weights = gate(ok, (working_state(structure.totals, state.values), p, weights))
    inputs = Sources(ends.inputs, weights) if ends.inputs else None
    path = linearize(structure, x, p, ends.readouts, inputs)
    system = path.system
    return path._replace(ok=ok & jnp.isfinite(system.b.sum() + system.c.sum() + system.d.sum()))
