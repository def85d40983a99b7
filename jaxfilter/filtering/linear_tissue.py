"""From parameters to a linearized tissue: `TissueModel.linearize`, and its result `LinearTissue`.

Nothing here raises an error for a bad result. Where one would mean nothing it is NaN, has no
derivative, and has a `Status` that says why. `guards.py` turns those into errors.
"""

import contextlib
import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.cell.conservation import ConservationLaws, find_conservation_laws
from jaxfilter.cell.fluxes import warn_of_nested_derivatives
from jaxfilter.cell.initial_conditions import parameters_read
from jaxfilter.cell.inputs import Sources
from jaxfilter.cell.linearize import Linearization, Structure, linearize
from jaxfilter.cell.model import Definition, Packed
from jaxfilter.errors import warn
from jaxfilter.filtering.status import Status, is_linearized
from jaxfilter.runtime.precision import (
    call_in_float64,
    float64_scope,
    is_float32,
    is_safe_in_float32,
)
from jaxfilter.runtime.tracing import as_real, compiled, mask_gradient, with_standard_numerics
from jaxfilter.runtime.xla import Work, is_eager
from jaxfilter.solvers.base import Solver
from jaxfilter.solvers.choice import bind, spectrum_for_batches
from jaxfilter.solvers.spectra import ListedSpectrum, RealSpectrum, Spectrum, SpectrumScales
from jaxfilter.steady.root import Root, RootOutcome, steady_values, working_state
from jaxfilter.steady.search import RootSearch, as_rule, find_root
from jaxfilter.steady.well_mixed import WellMixedCell
from jaxfilter.tissue.geometry import Geometry

NO_SOURCES = Sources((), ())
_FLOAT32_MARGIN = 2.0**-11  # of each decay rate; nearer to instability, float32 has under 4 digits
_FLOAT32_STIFFNESS = 1e4  # a ratio of entries of A beyond which the small ones keep under 3 digits


class TissueModel(NamedTuple):
    """A kind of cell in a tissue: all that is fixed while the parameters vary.

    It is hashable, and a static argument of compiled functions. One that needs no result by mode
    leaves out the geometry and is given the spectrum, so that it serves every size of tissue.
    """

    structure: Structure
    geometry: Geometry | None

    @staticmethod
    def of(definition: Definition, geometry: Geometry) -> "TissueModel":
        """Route the cell's signals through the tissue, and find its conservation laws there."""
        coupling = bind(geometry, definition.cell.signals).coupling
        if geometry.layout.has_cells:
            warn_of_nested_derivatives(definition.cell)
        totals = find_conservation_laws(definition.cell, coupling.row_sums)
        return TissueModel(Structure(totals, coupling), geometry)

    @property
    def totals(self) -> ConservationLaws:
        return self.structure.totals

    def with_totals(self, totals: ConservationLaws) -> "TissueModel":
        return self._replace(structure=self.structure._replace(totals=totals))

    def with_geometry_if(self, is_needed: bool) -> "TissueModel":
        """Drop the geometry unless it is needed, so that one compiled function serves any size."""
        return self if is_needed else self._replace(geometry=None)

    def root_search(self, rule: str) -> RootSearch:
        """Return the steady-state search for the `steady=` argument of a public call."""
        return RootSearch(self.totals, as_rule(rule))

    @property
    def solver(self) -> Solver:
        assert self.geometry is not None
        return bind(self.geometry, self.totals.cell.signals)

    @property
    def spectrum(self) -> Spectrum:
        return self.solver.spectrum

    def spectrum_for_batches(self, with_wavelengths: bool) -> Spectrum:
        return spectrum_for_batches(self.solver, with_wavelengths)

    def linearize(
        self, definition: Definition, steady: Root | RootSearch, spectrum: Spectrum | None = None
    ) -> "LinearTissue":
        """Map parameters to the linearized tissue. Every job of the package goes through this.

        It is a pure JAX function of the numbers in `definition`, so it works under jit, vmap and
        grad. The steady state has its derivatives by the implicit function theorem.

        Args:
            definition: the model, with its parameters and start.
            steady: the search for the steady state, or its result. Batch jobs search beforehand,
                for all their parameter sets at once.
            spectrum: the eigenvalues on which stability is tested; by default the tissue's.
        """
        root = steady if isinstance(steady, Root) else find_root(steady, definition)
        given = self.structure, root, *definition.numbers(), spectrum or self.spectrum
        return LinearTissue(definition, _assess(*given, as_real(0.0))[0], spectrum, self)

    def linearize_checked(
        self, definition: Definition, steady: Root | RootSearch, *, cell_only: bool = False
    ) -> "LinearTissue":
        """`linearize`, and in float32 also judge whether that precision is enough.

        An eager call marks a stiff, marginal or badly scaled tissue as `needs_float64`. Under a
        transformation, a Jacobian that float32 cannot hold gives NOT_DIFFERENTIABLE. With
        `cell_only`, only the uniform mode is tested for stability.
        """
        root = steady if isinstance(steady, Root) else find_root(steady, definition)
        spectrum = self.uniform_mode() if cell_only else None
        if not is_float32():
            return self.linearize(definition, root, spectrum)
        if not is_eager():
            linear = self.linearize(definition, root, spectrum)
            holds = _jacobian_fits_float32(self.totals, definition, root)
            rough = ~holds & is_linearized(linear.state.status)
            status = jnp.where(rough, int(Status.NOT_DIFFERENTIABLE), linear.state.status)
            return dataclasses.replace(linear, state=linear.state._replace(status=status))
        with float64_scope():
            wide = self.uniform_mode() if cell_only else self.spectrum
            given = self.structure, root, *definition.numbers(), wide
            state, sizes = jax.device_get(_assess(*given, as_real(_FLOAT32_MARGIN)))
            is_marginal = False
            if state.status != Status.OK:
                state = jax.device_get(_assess(*given, as_real(0.0))[0])
                is_marginal = state.status == Status.OK
            numbers = state.values, definition.values, sizes, np.asarray(wide.scales.radius)
        is_stiff = sizes[0, 1] > _FLOAT32_STIFFNESS * sizes[0, 0]
        cell = definition.cell
        exponent = cell.largest_exponent(definition.params)
        fits = is_safe_in_float32(*numbers, cell.numbers() or (), exponent=exponent)
        needs_float64 = bool(is_marginal or is_stiff or not fits)
        return LinearTissue(definition, state, spectrum, self, needs_float64)

    def with_fastest(
        self, definition: Definition, root: Root, spectrum: RealSpectrum
    ) -> RealSpectrum:
        """Return `spectrum` with its leading mode found, whose rate then settles stability."""
        x = working_state(self.totals, root.x)
        system = linearize(self.structure, x, definition.values).system
        return spectrum._replace(known=spectrum.fastest(system))

    def uniform_mode(self) -> ListedSpectrum:
        """Return a spectrum that has the uniform mode alone."""
        none = as_real(np.zeros((self.structure.coupling.spectra, 1)))
        scales = SpectrumScales._make((as_real(1.0), np.True_, as_real(1.0), as_real(0.0)))
        return ListedSpectrum(scales, none, none[0])


class SteadyState(NamedTuple):
    """A homogeneous steady state, with the code of its `Status`."""

    values: Float[Array, " readout"]  # the states, then the further readouts
    status: Int[Array, ""]


class _ChannelSpec(NamedTuple):
    """The part of a linearization that compilation depends on."""

    readouts: tuple[str, ...]
    inputs: tuple[str, ...]
    needs_stability: bool


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class LinearTissue:
    """A tissue linearized about its homogeneous steady state. `Filter` is its public face.

    After an eager call in float32, `state` is still in float64, on the host.
    """

    definition: Definition
    state: SteadyState
    given_spectrum: Spectrum | None
    tissue_model: TissueModel = dataclasses.field(metadata={"static": True})
    needs_float64: bool | Array = False  # for its arrays of modes and cells too

    @property
    def spectrum(self) -> Spectrum:
        return self.given_spectrum or self.tissue_model.spectrum

    @property
    def solver(self) -> Solver:
        return self.tissue_model.solver

    @property
    def totals(self) -> ConservationLaws:
        return self.tissue_model.totals

    @property
    def stable(self) -> Bool[Array, ""]:
        return self.state.status == int(Status.OK)

    def channel(
        self,
        readouts: Sequence[str] = (),
        inputs: Sources = NO_SOURCES,
        *,
        needs_stability: bool = True,
    ) -> Linearization:
        """Return the state-space model from `inputs` to `readouts`.

        It is `ok` only if the tissue is stable or, without `needs_stability`, has a linearization.
        """
        spec = _ChannelSpec(tuple(readouts), inputs.names, needs_stability)
        with float64_scope(narrow := is_float32() and is_eager()):
            p = self.definition.numbers()[0]
            structure = self.tissue_model.structure
            return _linearize_channel(structure, spec, narrow, self.state, p, inputs.weights)

    def warn_of_inputs_to_the_start(self, inputs: Iterable[str]) -> None:
        """Warn if an input is a parameter that sets a conserved total, which it cannot change."""
        cell, formulas = self.definition.cell, self.definition.formulas
        if formulas and self.tissue_model.totals.replaced:
            starts = {cell.parameters[i] for i in parameters_read(cell, formulas)}
            for name in starts.intersection(inputs):
                warn(
                    f"{name} sets the start, and so a conserved total. As an input it acts only "
                    "through the rates, and leaves the total alone. To change the total, use "
                    "with_params or `sweep`; or give `simulate` an initial field."
                )

    def precision(self) -> contextlib.AbstractContextManager:
        """Return the scope in which to compute results.

        Pass them to `to_default_precision` after.
        """
        if is_float32() and self.needs_float64 is True and not is_eager():
            warn(
                "This filter is near instability, or has very large or small numbers, and under "
                "jit, vmap or grad float32 may lose its digits. Call jf.configure() for float64."
            )
        return float64_scope(is_eager() and self.needs_float64 is True)


@compiled("structure", work=lambda *given: given[-2].work().with_rows(len(given[-3])))
def _assess(
    structure: Structure, root: Root, p: Packed, start: Packed, spectrum: Spectrum, margin: Array
) -> tuple[SteadyState, Float[Array, "part 2"]]:
    """Test the steady state's stability and give it a status. Also returns A's `entry_range`.

    `margin` is the share by which each decay rate is weakened for the test.
    """
    totals = structure.totals
    x, fixed = jax.lax.stop_gradient((working_state(totals, root.x), totals.cell.prepared(p)))
    system = linearize(structure, x, fixed).system.less_damped(margin)
    stable, decided = spectrum.stability(system)
    # A fixed edge holds the uniform mode, which is the one that a degenerate state leaves free.
    degenerate = root.outcome == int(RootOutcome.DEGENERATE)
    degenerate &= spectrum.scales.has_uniform | ~stable
    # An unstable root is a finding, but a stable one that the cell never reaches would mislead.
    misleading = (root.outcome == int(RootOutcome.UNREACHED)) & stable
    root = root._replace(outcome=jnp.where(misleading, int(RootOutcome.NONE), root.outcome))
    flaws = {  # the last one that applies is the status
        Status.UNSTABLE: ~stable,
        Status.UNDECIDED: ~decided,
        Status.DEGENERATE: degenerate,
        Status.NOT_DIFFERENTIABLE: ~system.is_finite,
        Status.NO_STEADY_STATE: ~root.found,
    }
    status = jnp.int32(Status.OK)
    for flaw, applies in flaws.items():
        status = jnp.where(applies, int(flaw), status)
    values = steady_values(totals, root, p, jnp.asarray(start))
    return SteadyState(values, status), system.entry_range()


@with_standard_numerics
def _jacobian_fits_float32(
    totals: ConservationLaws, definition: Definition, root: Root
) -> Bool[Array, ""]:
    """Return whether the Jacobian in float32 is that in float64, so that nothing left the range.

    They must agree to 1%, which rounding alone does not upset, but overflow or underflow does.
    """

    def scaled_jacobian(definition: Definition, x: Array) -> Array:
        x = working_state(totals, jnp.asarray(x))
        return WellMixedCell(totals, definition.numbers()[0], x).linearize(x).jacobian * x[None]

    def agree(single: Array, *given: Any) -> Bool[Array, ""]:  # noqa: ANN401
        exact = scaled_jacobian(*given)
        return ~(jnp.abs(single - exact).sum(axis=1) > 0.01 * jnp.abs(exact).sum(axis=1)).any()

    return call_in_float64(agree, scaled_jacobian(definition, root.x), definition, root.x)


@compiled("structure", "spec", "narrow", work=Work.LIGHT)
def _linearize_channel(
    structure: Structure,
    spec: _ChannelSpec,
    narrow: bool,
    state: SteadyState,
    p: Packed,
    weights: tuple,
) -> Linearization:
    """Linearize from inputs to readouts in the state's precision; if `narrow`, then to float32."""
    ok = state.status == int(Status.OK) if spec.needs_stability else is_linearized(state.status)
    x = working_state(structure.totals, as_real(state.values))
    x, p, weights = mask_gradient(ok, (x, p, weights))
    inputs = Sources(spec.inputs, weights) if spec.inputs else None
    channel = linearize(structure, x, p, spec.readouts, inputs)
    system = jax.tree.map(lambda m: m.astype(np.float32) if narrow else m, channel.system)
    return channel._replace(system=system, ok=ok & system.has_finite_channel)
