"""The errors that a filter raises in place of a result that would mean nothing."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxfilter.cell.conservation import ConservationLaws
from jaxfilter.cell.inputs import Sources
from jaxfilter.cell.linearize import Linearization
from jaxfilter.cell.molecular_noise import molecular_noise_of
from jaxfilter.errors import JaxfilterError, SteadyStateError, join_names, match_name
from jaxfilter.filtering import explanations
from jaxfilter.filtering.explanations import CHANGES_TOTAL
from jaxfilter.filtering.linear_tissue import NO_SOURCES, LinearTissue
from jaxfilter.filtering.responses import feeds_a_total
from jaxfilter.filtering.status import Status
from jaxfilter.filtering.steady_pattern import InputFields, PatternResult
from jaxfilter.runtime.precision import is_float32
from jaxfilter.runtime.tracing import Numeric, concrete_value
from jaxfilter.validation.arguments import require_finite

T = TypeVar("T")


def _on_host(value: Array) -> Numeric:
    """Return the value as NumPy if it is concrete, since arithmetic on the device is compiled."""
    return value if (concrete := concrete_value(value)) is None else concrete


def raise_if(result: T, bad: ArrayLike, cause: str, error: str | Callable[[], Exception] = "") -> T:
    """Return `result`, or raise if `bad`: `error()`, or the cause with `error` as its remedy.

    Traced code can raise only the fixed `cause`, as it runs.
    """
    if (flag := concrete_value(bad)) is None:
        import equinox

        remedy = (
            "For the details, make this call outside jit and vmap; for NaN and a status instead"
        )
        return equinox.error_if(result, bad, f"{cause}. {remedy}, pass throw=False.")
    if flag.any():
        raise error() if callable(error) else JaxfilterError(f"{cause}. {error}".strip())
    return result


def checked_readout(totals: ConservationLaws, readout: str) -> str:
    """Return the readout that a user's name means. One without a steady state is an error."""
    name = match_name(readout, totals.cell.readouts, "readout")
    if behind := [totals.cell.states[i] for i in totals.aside_behind(name)]:
        raise JaxfilterError(
            f"There is no steady response of {name}: no rate reads {join_names(behind)}, so it "
            "only piles up, and was set aside. Choose another readout, or give it a decay term."
        )
    return name


class ResultGuard(NamedTuple):
    """Checks on the results of a linearized tissue.

    Each method returns its `result` unchanged, or raises an error that explains what is wrong.
    Under a trace the error comes when that result is used. Without `throw` they raise nothing.
    """

    linear: LinearTissue
    throw: bool

    def raise_if(
        self, result: T, bad: ArrayLike, cause: str, error: str | Callable[[], Exception] = ""
    ) -> T:
        return raise_if(result, bad, cause, error) if self.throw else result

    def _by_status(self, result: T, bad: Callable[[Numeric], ArrayLike], cause: str) -> T:
        if not self.throw:
            return result
        flag = bad(_on_host(self.linear.state.status))
        return self.raise_if(result, flag, cause, lambda: explanations.status_error(self.linear))

    def require_steady_state(self, result: T) -> T:
        none, rough = int(Status.NO_STEADY_STATE), int(Status.NOT_DIFFERENTIABLE)
        cause = "No differentiable steady state was found"
        cause += f". {explanations.BEYOND_FLOAT32}" * is_float32()
        return self._by_status(result, lambda status: (status == none) | (status == rough), cause)

    def require_stable(self, result: T) -> T:
        cause = "The homogeneous steady state is unstable, so the tissue is not a filter"
        return self._by_status(result, lambda status: status != int(Status.OK), cause)

    def channel(
        self,
        readouts: Sequence[str] = (),
        inputs: Sources = NO_SOURCES,
        *,
        needs_stability: bool = True,
    ) -> Linearization:
        """Return `LinearTissue.channel` for names that a user gave, after checking them."""
        names = self._readouts(readouts)
        self.linear.warn_of_inputs_to_the_start(inputs.names)
        channel = self.linear.channel(names, inputs, needs_stability=needs_stability)
        ok = (self.require_stable if needs_stability else self.require_steady_state)(channel.ok)
        if (weight := inputs.apart()[1]) is not None:
            ok = self._require_valid_propensities(ok, weight)
        if inputs.names and self.throw:
            cause = f"{join_names(names)} has no finite slope by {join_names(inputs.names)}"
            remedy = (
                f"At the steady state, {cause}, as happens with sqrt(0). "
                "Move the parameter or state a little off zero."
            )
            ok = self.raise_if(ok, ~_on_host(ok), cause, lambda: SteadyStateError(remedy))
        return channel._replace(ok=ok)

    def _require_valid_propensities(self, ok: Array, weight: Array) -> Array:
        """Check that molecular noise is defined here, and warn if there are few molecules."""
        linear = self.linear
        molecules, cell = molecular_noise_of(linear.definition.cell), linear.definition.cell
        for hopper in molecules.hoppers if linear.tissue_model.geometry else ():
            linear.solver.require_hopping(hopper.signal)
        values, strength = concrete_value(linear.state.values), concrete_value(weight)
        if values is None or strength is None or (flag := concrete_value(ok)) is None:
            return ok
        x = np.where(np.isinf(values), 0, values)[: len(cell.states)]
        if self.throw and not flag:
            p = [float(np.asarray(concrete_value(value))) for value in linear.definition.values]
            with jax.core.eval_context():
                v = cell.uniform_signals(x, p, linear.totals.row_sums)
                if cause := molecules.why_impossible(x, np.array(v), p):
                    raise JaxfilterError(cause)
        molecules.warn_if_few(x, float(strength) ** -2)
        return ok

    def _readouts(self, readouts: Sequence[str]) -> list[str]:
        if np.ndim(self.linear.state.status):
            raise JaxfilterError("This is a batch of filters. Call its methods inside jax.vmap.")
        return [checked_readout(self.linear.totals, name) for name in readouts]

    def require_conservation(
        self, result: T, channel: Linearization, fed: Array | None = None
    ) -> T:
        """Raise if an input changes a conserved total, which then has no steady state."""
        if not (self.throw and self.linear.totals.replaced):
            return result
        fed = feeds_a_total(channel, self.linear.spectrum) if fed is None else fed
        error = functools.partial(explanations.conservation_error, self.linear, channel)
        return self.raise_if(result, fed, CHANGES_TOTAL, error)

    def require_no_feedthrough(self, result: T, channel: Linearization, readout: str) -> T:
        """Raise if white noise reaches a readout through D, which gives it infinite variance."""
        cell = self.linear.definition.cell
        if not self.throw or cell.readouts == cell.states:
            return result
        cause = f"An input reaches {readout} directly, so white noise gives it infinite variance"
        remedy = "Give the noise a correlation_time, or read a state."
        return self.raise_if(result, channel.system.has_feedthrough, cause, remedy)

    def require_valid_pattern(
        self, pattern: PatternResult, channel: Linearization, inputs: InputFields
    ) -> Array:
        """Return a pattern's values, unless they are not finite, not converged or not conserved."""

        def not_finite() -> Exception:
            for name, field in zip(inputs.names, inputs.fields, strict=True):
                require_finite(field, f"The field for {name}")
            return JaxfilterError("The pattern overflows. Use smaller input values.")

        cause = "A field is not finite"
        values = self.raise_if(pattern.values, pattern.not_finite, cause, not_finite)
        sharp = "The filter is too sharp for a polynomial to reach the tolerance"
        remedy = "Allow a larger one, or pass modes=True to `graph`."
        values = self.raise_if(values, pattern.not_converged, sharp, remedy)
        return self.require_conservation(values, channel, pattern.changes_total)
