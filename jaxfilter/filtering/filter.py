"""`Filter`: what a linearized tissue does to each spatial mode."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact

from jaxfilter.cell.inputs import Input, one_source, sources
from jaxfilter.checks import positive
from jaxfilter.errors import JaxfilterError, listing, resolve
from jaxfilter.filtering import noise, patterns, responses
from jaxfilter.filtering.guards import CHANGES_TOTAL, Guarded
from jaxfilter.filtering.passband import Band, LeadingMode
from jaxfilter.filtering.status import Status, as_status
from jaxfilter.tissue.base import Tissue, as_field, require_finite
from jaxfilter.tissue.dense import DenseBasis
from jaxfilter.tissue.per_signal import layout
from jaxfilter.tracing import as_real, is_traced, real_dtype

Inputs = Input | Sequence[Input]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Filter(Guarded):
    """A tissue linearized about its homogeneous steady state. `analyze` makes one.

    The mode with eigenvalue lambda obeys dx/dt = A x + B u, y = C x + D u, where each matrix is
    a constant plus lambda times another. Per-mode results have the tissue's shape.

    An input is a parameter's name; a state's name, for a term added to its equation; or a mapping
    of such names to weights, for one source that they share.
    """

    @property
    def tissue(self) -> Tissue:
        return self._tissue

    @property
    def wavelengths(self) -> Float[np.ndarray, "*mode"]:
        """Of this filter's modes. They are the tissue's, but for contact on an irregular graph."""
        return self._binding.modal.wavelengths

    @property
    def steady_state(self) -> dict[str, Float[Array, ""]]:
        """The value of every state and readout."""
        return dict(zip(self.model.readouts, jnp.unstack(self._values, axis=-1), strict=True))

    @property
    def stable(self) -> Bool[Array, ""]:
        """Whether every mode decays."""
        return jnp.asarray(self._status == int(Status.OK))

    @property
    def status(self) -> Any:
        """A `Status`; while traced, or for a batch, its integer."""
        return as_status(self._status)

    @property
    def conserved(self) -> list[str]:
        """The totals that are held at their starting values, such as "A + 2*B"."""
        return self._totals.describe(self.model._values) if self._totals.replaced else []

    @property
    def set_aside(self) -> list[str]:
        """The states that no rate reads, such as waste. They have no gain, and spoil no other's.

        In `steady_state` each has its final value, which is infinite if it never stops.
        """
        return [self.model.states[i] for i in self._totals.aside]

    def growth_rate(self) -> Float[Array, "*mode"]:
        """The dispersion relation: the largest real part of an eigenvalue of A."""
        self._binding.require_modes()
        return self._each_mode(responses.growth_rate, *self._linearized(needs_stability=False))

    def leading_mode(self) -> LeadingMode:
        """The growth rate, frequency and wavelength of the mode that grows fastest."""
        return self._leading_mode()

    def gain(
        self, readout: str, input: Input, *, frequency: ArrayLike | None = None
    ) -> Inexact[Array, "*batch_and_mode"]:
        """The signed steady gain D - C A^-1 B; complex if the tissue's eigenvalues are.

        With an angular `frequency` w it is D + C (iw - A)^-1 B. The frequency's axes come first.
        """
        linear, ok = self._per_mode([readout], one_source(self.model._cell, input))
        w = None if frequency is None else _numbers(frequency, "frequency")
        return self._with_steady_gain(self._each_mode(responses.gain, linear, ok, w), linear)

    def step_response(
        self, readout: str, input: Input, time: ArrayLike
    ) -> Inexact[Array, "*batch_and_mode"]:
        """The readout's deviation at `time` after the input steps up by 1. It tends to the gain.

        It is defined for an unstable filter too. The time's axes come first.
        """
        linear, ok = self._per_mode([readout], one_source(self.model._cell, input), False)
        result = self._each_mode(responses.step_response, linear, ok, _numbers(time, "time"))
        return self._with_steady_gain(result, linear)

    def passband(self, readout: str, input: Input) -> Band:
        """The filter's kind, its peak gain and wavelength, and its half-power edges."""
        spectrum, binding = self._spectrum, self._binding
        if spectrum.curve is None:
            binding.require_modes()
        linear, ok = self._linearized([readout], one_source(self.model._cell, input))
        k2 = binding.squared_wavenumbers if spectrum.curve is None else None
        band = responses.passband(linear, ok, spectrum, k2, as_real(self._tissue.spacing))
        return self._with_steady_gain(band, linear)

    def variance(
        self, readout: str, inputs: Inputs, *, correlation_time: ArrayLike | None = None
    ) -> Float[Array, "*mode"]:
        """The squared H2 norm C Q C*, where A Q + Q A* + B B* = 0.

        It is the stationary variance when each of `inputs` is independent unit white noise. With
        a `correlation_time` tau each is Ornstein-Uhlenbeck noise, tau du/dt = -u + white noise.
        """
        linear, ok = self._per_mode([readout], sources(self.model._cell, inputs))
        time = None if correlation_time is None else _numbers(correlation_time, "correlation time")
        if time is not None and (time.ndim or not (is_traced(time) or time > 0)):
            raise JaxfilterError("The correlation time must be one positive number.")
        result = self._each_mode(responses.variance, linear, ok, time)
        return self._finite_noise(result, linear, readout, white=time is None)

    def power_spectrum(
        self, readout: str, inputs: Inputs, frequency: ArrayLike
    ) -> Float[Array, "*batch_and_mode"]:
        """The two-sided spectrum under white noise: its integral over w / 2 pi is the variance."""
        linear, ok = self._per_mode([readout], sources(self.model._cell, inputs))
        result = self._each_mode(
            responses.power_spectrum, linear, ok, _numbers(frequency, "frequency")
        )
        return self._with_steady_gain(result, linear)

    def covariance(
        self, readouts: Sequence[str], inputs: Inputs
    ) -> Inexact[Array, "*mode readout readout"]:
        """Each mode's covariance of `readouts`, such as `model.states`, under white noise."""
        names = [readouts] if isinstance(readouts, str) else readouts
        linear, ok = self._per_mode(names, sources(self.model._cell, inputs))
        result = responses.covariance(linear, ok, self._spectrum)
        return self._finite_noise(result, linear, listing(names), white=True)

    def cell_variance(self, readout: str, inputs: Inputs) -> Float[Array, "*cell"]:
        """The variance in each cell, when every cell has its own white noise on each input."""
        variances, between_cells = self._cell_noise(readout, inputs)
        if between_cells is None:
            return noise.cell_variance(variances, self._binding.basis)
        return jnp.diagonal(between_cells)

    def correlation(
        self, readout: str, inputs: Inputs, *, cell: int | Sequence[int] | None = None
    ) -> Float[Array, "*cell"]:
        """The correlation coefficient of each cell with `cell` (the first), under that noise."""
        index = self._tissue._index([0] * len(self._tissue.shape) if cell is None else cell, "cell")
        variances, between_cells = self._cell_noise(readout, inputs)
        if between_cells is None:
            basis, impulse = self._binding.basis, jnp.zeros(self._tissue.shape).at[index].set(1)
            own = noise.cell_variance(variances, basis)
            shared = noise.covariance_with(variances, basis, impulse)
        else:
            own, shared = jnp.diagonal(between_cells), between_cells[index]
        message = f"The noise does not reach {readout}, so it has no correlation"
        shared = self._refuse(
            shared, own[index] <= 0, message, lambda: JaxfilterError(message + ".")
        )
        return shared / jnp.sqrt(own * own[index])

    def apply(
        self, readout: str, inputs: Mapping[str, ArrayLike], *, tolerance: float | None = None
    ) -> Float[Array, "*batch_and_cell"]:
        """The steady pattern: input values for each cell in, the readout's values out.

        Both are actual values, not deviations. The linearization is about the model's own
        parameter values, so set each to its field's mean first. Leading axes are a batch.

        Args:
            readout: the name of a state or readout.
            inputs: a field for each input, by name.
            tolerance: on a large graph, the error allowed in any mode's gain, as a share of the
                peak gain: 1e-10 by default, 1e-5 in float32. Other tissues are exact.
        """
        names, fields = checked_fields(self.model, self._tissue, inputs, scan=False)
        allowed = 1e-10 if real_dtype() == np.float64 else 1e-5
        allowed = allowed if tolerance is None else positive(tolerance, "The tolerance")
        binding, spectrum, params = self._binding, self._spectrum, self.model.params
        linear, ok = self._linearized([readout], sources(self.model._cell, names))
        uniform = tuple(as_real(params.get(name, 0.0)) for name in names)
        index = self.model.readouts.index(resolve(readout, self.model.readouts, "readout"))
        job = patterns.Job(linear, ok, fields, uniform, self._values[index])
        if binding.has_modes:
            pattern = patterns.by_modes(job, spectrum, binding.basis)
        elif spectrum.parts is None and spectrum.levels is not None:
            pattern = patterns.by_polynomial(job, spectrum, binding.chebyshev, as_real(allowed))
        else:
            pattern = patterns.by_sparse_solve(job, binding, binding.operators)

        def not_finite() -> Exception:
            for name, field in zip(names, fields, strict=True):
                require_finite(field, f"The field for {name}")
            return JaxfilterError("The pattern overflows. Use smaller input values.")

        sharp = "The filter is too sharp for a polynomial to reach the tolerance"
        remedy = f"{sharp}. Allow a larger one, or pass modes=True to `graph`."
        result = self._refuse(
            pattern.values, pattern.not_finite, "A field is not finite", not_finite
        )
        if not binding.has_modes:
            result = self._refuse(
                result, pattern.not_converged, sharp, lambda: JaxfilterError(remedy)
            )
        if self._totals.replaced:
            fed = pattern.changes_total
            result = self._refuse(result, fed, CHANGES_TOTAL, lambda: self._total_error(linear))
        return result

    def _per_mode(self, readouts: Sequence[str], inputs: Any, needs_stability: bool = True) -> Any:
        self._binding.require_modes()
        return self._linearized(readouts, inputs, needs_stability=needs_stability)

    def _finite_noise(self, result: Array, linear: Any, readout: str, *, white: bool) -> Array:
        if white and self.model.readouts != self.model.states and self._throw:
            direct = (
                f"An input reaches {readout} directly, so white noise gives it infinite variance"
            )
            remedy = f"{direct}. Give the noise a correlation_time, or read a state."
            bad = (linear.system.d != 0).any()
            result = self._refuse(result, bad, direct, lambda: JaxfilterError(remedy))
        return self._with_steady_gain(result, linear)

    def _cell_noise(self, readout: str, inputs: Inputs) -> tuple[Array, Array | None]:
        """Each mode's variance, and the cells' covariance if the modes are not orthogonal."""
        variances, basis = self.variance(readout, inputs), self._binding.basis
        if not isinstance(basis, DenseBasis) or basis.inverse is None:
            return variances, None
        linear, _ = self._linearized([readout], sources(self.model._cell, inputs))
        between_cells = noise.cell_covariance(
            linear.system, self._spectrum, basis.modes, basis.inverse
        )
        return variances, jnp.where(jnp.isfinite(variances).all(), between_cells, jnp.nan)

    def __repr__(self) -> str:
        head = f"Filter({self.model.name!r} on {self._tissue}"
        if is_traced(self._values) or np.ndim(self._status):
            return head + ")"
        state = listing(f"{name}={value:.6g}" for name, value in self.steady_state.items())
        state += f"; set aside: {listing(self.set_aside)}" if self.set_aside else ""
        return f"{head}; {'stable' if self.stable else self.status!s}; steady state: {state})"


def checked_fields(
    model: Any, tissue: Tissue, inputs: Mapping[str, ArrayLike], *, scan: bool = True
) -> tuple[tuple[str, ...], tuple[Array, ...]]:
    """The inputs' names, and their fields as floats on a tissue that has cells."""
    if not isinstance(inputs, Mapping):
        raise JaxfilterError('Give the fields by the name of their input, as in {"u": field}.')
    if not layout(tissue)._has_cells:
        raise JaxfilterError(tissue._why_no_cells())
    names = sources(model._cell, list(inputs)).names
    fields = tuple(
        as_field(tissue, field, f"The field for {name}", scan=scan)
        for name, field in zip(names, inputs.values(), strict=True)
    )
    try:
        np.broadcast_shapes(*(field.shape for field in fields))
    except ValueError:
        shapes = listing(field.shape for field in fields)
        raise JaxfilterError(f"The fields' batch axes do not match: {shapes}.") from None
    return names, fields


def _numbers(values: ArrayLike, what: str) -> Any:
    result = as_real(values)
    require_finite(result, f"The {what}")
    return result
