"""What a filter is made of, and the errors that stand between it and a meaningless result."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.cell.inputs import Sources
from jaxfilter.cell.linearize import Linearization
from jaxfilter.cell.model import Model
from jaxfilter.cell.totals import Totals, find_totals
from jaxfilter.errors import JaxfilterError, SteadyStateError, UnstableError, listing, resolve
from jaxfilter.filtering import responses, whole
from jaxfilter.filtering.passband import LeadingMode
from jaxfilter.filtering.status import Status
from jaxfilter.steady import diagnosis
from jaxfilter.tissue.base import Tissue
from jaxfilter.tissue.binding import Binding, Spectrum, bind
from jaxfilter.tracing import as_real, known

T = TypeVar("T")

CHANGES_TOTAL = "The input changes a conserved total"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Guarded:
    model: Model
    _values: Float[Array, " readout"]
    _status: Int[Array, ""]
    _own_spectrum: Spectrum | None  # lets a sweep pass large tables as arguments
    _tissue: Tissue = dataclasses.field(metadata={"static": True})
    _throw: bool = dataclasses.field(metadata={"static": True})

    @property
    def _binding(self) -> Binding:
        return bind(self._tissue, self.model._cell.signals)

    @property
    def _totals(self) -> Totals:
        return find_totals(self.model._cell, self._binding.wiring.row_sums)

    @property
    def _spectrum(self) -> Spectrum:
        return self._own_spectrum or self._binding.spectrum

    def _linearized(
        self,
        readouts: Sequence[str] = (),
        inputs: Sources | None = None,
        *,
        needs_stability: bool = True,
    ) -> tuple[Linearization, Bool[Array, ""]]:
        """The system from `inputs` to `readouts`, and whether its results mean anything."""
        if np.ndim(self._status):
            raise JaxfilterError("This is a batch of filters. Call its methods inside jax.vmap.")
        names = tuple(resolve(name, self.model.readouts, "readout") for name in readouts)
        for name in names:
            if behind := [self.model.states[i] for i in self._totals.aside_behind(name)]:
                raise JaxfilterError(
                    f"There is no steady response of {name}: no rate reads {listing(behind)}, so "
                    "it only piles up, and was set aside. Choose another readout, or give it a "
                    "decay term."
                )
        linear, ok = responses.linearized(
            self._totals,
            self._binding.wiring,
            names,
            inputs.names if inputs else (),
            needs_stability,
            self._values,
            self.model._numbers()[0],
            inputs.weights if inputs else (),
            self._guarded(self._status, needs_stability=needs_stability),
        )
        if inputs and self._throw:
            cause = (
                f"At the steady state, {listing(names)} has no finite slope by "
                f"{listing(inputs.names)}"
            )
            remedy = (
                f"{cause}, as happens with sqrt(0). Move the parameter or state a little off zero."
            )
            flag = known(ok)
            ok = self._refuse(
                ok, ~(ok if flag is None else flag), cause, lambda: SteadyStateError(remedy)
            )
        return linear, ok

    def _each_mode(
        self, core: Callable[..., Array], linear: Linearization, ok: Array, *more: Any
    ) -> Array:
        """A per-mode result. For a large cell, modes with equal eigenvalues share the work."""
        costly = linear.system.states > 4 and self._own_spectrum is None
        if costly and (distinct := self._binding.distinct) is not None:
            return responses.spread(core(linear, ok, distinct[0], *more), distinct[1])
        return core(linear, ok, self._spectrum, *more)

    def _refuse(self, result: T, bad: Any, summary: str, error: Callable[[], Exception]) -> T:
        """Raise `error()` if `bad`. Traced code can raise only a fixed `summary`, as it runs."""
        if not self._throw:
            return result
        flag = known(bad)
        if flag is None:
            import equinox

            return equinox.error_if(
                result,
                bad,
                f"{summary}. For the details, make this call outside jit and vmap; "
                "for NaN and a status instead, use analyze(..., throw=False).",
            )
        if flag.any():
            raise error()
        return result

    def _guarded(self, result: T, *, needs_stability: bool) -> T:
        if not self._throw:
            return result
        status: Any = known(self._status)
        status = self._status if status is None else status
        if needs_stability:
            summary = "The homogeneous steady state is unstable, so the tissue is not a filter"
            return self._refuse(result, status != int(Status.OK), summary, self._error)
        lost = (status == int(Status.NO_STEADY_STATE)) | (status == int(Status.NOT_DIFFERENTIABLE))
        return self._refuse(result, lost, "No differentiable steady state was found", self._error)

    def _with_steady_gain(self, result: T, linear: Linearization) -> T:
        if not self._totals.replaced:
            return result
        bad = ~responses.has_gain(linear, self._spectrum)
        return self._refuse(result, bad, CHANGES_TOTAL, lambda: self._total_error(linear))

    def _total_error(self, linear: Linearization) -> Exception:
        totals = self._totals
        sums = totals.describe(self._plain().model._values)
        split = len(totals.over_tissue)
        if np.any(known(linear.feeds_cell_total)):
            return JaxfilterError(
                f"{CHANGES_TOTAL} (held in each cell: {listing(sums[split:])}), which then drifts "
                "for ever, so there is no steady gain in any mode. Choose an input that "
                "leaves the totals alone, such as a rate constant."
            )
        return JaxfilterError(
            f"{CHANGES_TOTAL} (held over the tissue: {listing(sums[:split])}), so there is no "
            "steady gain in the uniform mode. Choose another input; or get the other modes with "
            "analyze(..., throw=False); or apply a field whose mean is the input's uniform value."
        )

    def _plain(self) -> "Guarded":
        """This filter on the host, so that an error can be explained in the middle of `grad`."""
        return dataclasses.replace(jax.tree.map(known, self), _throw=False)

    def _leading_mode(self) -> LeadingMode:
        linear, ok = self._linearized(needs_stability=False)
        spectrum, binding = self._spectrum, self._binding
        if spectrum.levels is None and spectrum.parts is None:
            root = whole.rightmost(binding, linear.system.a, linear.system.held)
            return LeadingMode(root.real, abs(root.imag), root.real * np.nan)
        k2 = binding.squared_wavenumbers if spectrum.levels is None else None
        return responses.leading_mode(linear, ok, spectrum, k2, as_real(self._tissue.spacing))

    def _error(self) -> Exception:
        plain, name = self._plain(), self.model.name
        with jax.core.eval_context():
            return plain._explained(name)

    def _explained(self, name: str) -> Exception:
        plain, totals, (p, start) = self, self._totals, self.model._numbers()
        if plain._status == Status.NO_STEADY_STATE:
            begun = listing(f"{k}={float(v):g}" for k, v in plain.model.start.items())
            return SteadyStateError(
                f"No steady state of {name} was found, starting from {begun}. "
                + diagnosis.why_no_state(totals, p, start)
            )
        state = listing(
            f"{k}={v:g}" for k, v in zip(self.model.states, plain._values, strict=False)
        )
        if plain._status == Status.NOT_DIFFERENTIABLE:
            return SteadyStateError(
                f"In {name}, the equation for {diagnosis.without_slope(totals, p, self._values)} "
                f"has no finite slope at the steady state ({state}), as happens with sqrt(0). Add "
                "a small basal term, or start nearer another state."
            )
        if plain._status == Status.DEGENERATE:
            return UnstableError(
                f"The steady state of {name} ({state}) is degenerate, so it has no finite gain: "
                f"nothing pulls {diagnosis.degenerate_states(totals, p, self._values)} back at a "
                "definite rate. It is a multiple root, or one of a continuum: is a decay rate "
                "zero? Add a linear decay or a basal source, or move the parameters a little."
            )
        if plain._status == Status.UNDECIDED:
            return UnstableError(
                f"The stability of {name} on this tissue could not be decided: the rate of its "
                "fastest-growing pattern cannot be computed reliably, as happens when signals run "
                "mostly one way. Use a smaller tissue, or `simulate`."
            )
        mode = jax.tree.map(float, plain._leading_mode())
        return UnstableError(
            f"The homogeneous steady state of {name} is unstable, so the tissue is not a filter. "
            f"{describe(mode)}. Change the parameters until every mode decays; "
            "growth_rate() shows them all."
        )


def describe(mode: LeadingMode) -> str:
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
