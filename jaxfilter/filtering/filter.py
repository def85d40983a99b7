"""`Filter`: what a linearized tissue does to each spatial mode."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Concatenate, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact

from jaxfilter.cell.cell import Cell
from jaxfilter.cell.inputs import MOLECULES, Input, Noise, one_source, sources
from jaxfilter.cell.linearize import Linearization
from jaxfilter.cell.model import Model
from jaxfilter.cell.molecular_noise import Molecular
from jaxfilter.errors import JaxfilterError, join_names, match_name
from jaxfilter.filtering import responses
from jaxfilter.filtering.guards import ResultGuard
from jaxfilter.filtering.linear_tissue import LinearTissue
from jaxfilter.filtering.status import Status, as_status
from jaxfilter.filtering.steady_pattern import input_fields, steady_pattern
from jaxfilter.filtering.summaries import Band, LeadingMode
from jaxfilter.runtime.precision import float64_scope, to_default_precision
from jaxfilter.runtime.tracing import as_real, is_traced, on_device
from jaxfilter.runtime.xla import is_eager
from jaxfilter.tissue.tissue import Tissue, geometry_of
from jaxfilter.validation.arguments import (
    as_index,
    as_names,
    as_numbers,
    as_tolerance,
    require_finite,
)

Inputs = Noise | Sequence[Noise]
T = TypeVar("T")
P = ParamSpec("P")
_FEW_READOUTS = 32
_SMALLER = "Use fewer cells, or a smaller batch at a time."


def _in_needed_precision(
    method: "Callable[Concatenate[Filter, P], T]",
) -> "Callable[Concatenate[Filter, P], T]":
    @functools.wraps(method)
    def call(self: "Filter", /, *args: P.args, **kwargs: P.kwargs) -> T:
        if self._linear.needs_float64 is not True:
            return method(self, *args, **kwargs)
        with self._linear.precision():
            result = method(self, *args, **kwargs)
        return to_default_precision(result)

    return call


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Filter:
    """A tissue linearized about its homogeneous steady state. `analyze` makes one.

    The mode with eigenvalue lambda obeys dx/dt = A x + B u, y = C x + D u, where each matrix is
    a constant plus lambda times another. Per-mode results have the tissue's shape.

    An input is a parameter's name; a state's name, for a term added to its equation; or a mapping
    of such names to weights, for one source that they share. A list of noise inputs may also hold
    a `Molecular`.
    """

    _linear: LinearTissue
    _throw: bool = dataclasses.field(metadata={"static": True})

    @property
    def model(self) -> Model:
        return self._linear.definition.model()

    @property
    def tissue(self) -> Tissue:
        assert self._linear.tissue_model.geometry is not None
        return Tissue(self._linear.tissue_model.geometry)

    @property
    def wavelengths(self) -> Float[np.ndarray, "*mode"]:
        """Of this filter's modes. They are the tissue's, but for contact on an irregular graph."""
        return self._linear.solver.modal.wavelengths

    @property
    def steady_state(self) -> dict[str, Float[Array, ""]]:
        """The value of every state and readout."""
        values = self._linear.state.values
        is_short = is_traced(values) or (
            isinstance(values, jax.Array) and values.shape[-1] <= _FEW_READOUTS
        )
        each = jnp.unstack(values, axis=-1) if is_short else self._steady_values
        return dict(zip(self._cell.readouts, each, strict=True))

    @functools.cached_property
    def _steady_values(self) -> list[Array]:
        """Split on the host, since hundreds of slices would take seconds to compile."""
        values = to_default_precision(np.asarray(self._linear.state.values))
        return on_device(list(np.moveaxis(values, -1, 0)))

    @property
    def stable(self) -> Bool[Array, ""]:
        """Whether every mode decays."""
        return jnp.asarray(self._linear.stable)

    @property
    def status(self) -> Status | Array:
        """A `Status`; while traced, or for a batch, its integer."""
        return as_status(self._linear.state.status)

    @property
    def conserved(self) -> list[str]:
        """The totals that are held at their starting values, such as "A + 2*B"."""
        totals = self._linear.totals
        with float64_scope(is_eager()):
            return totals.describe(self._linear.definition.values) if totals.replaced else []

    @property
    def set_aside(self) -> list[str]:
        """The states that no rate reads, such as waste. They have no gain, and spoil no other's.

        In `steady_state` each has its final value, which is infinite if it never stops.
        """
        return [self._cell.states[i] for i in self._linear.totals.aside]

    @_in_needed_precision
    def growth_rate(self) -> Float[Array, "*mode"]:
        """The dispersion relation: the largest real part of an eigenvalue of A."""
        return self._each_mode(responses.growth_rate, self._guard.channel(needs_stability=False))

    @_in_needed_precision
    def leading_mode(self) -> LeadingMode:
        """The growth rate, frequency and wavelength of the mode that grows fastest."""
        return responses.leading_mode(
            self._guard.channel(needs_stability=False), self._linear.spectrum
        )

    @_in_needed_precision
    def gain(
        self, readout: str, input: Input, *, frequency: ArrayLike | None = None
    ) -> Inexact[Array, "*batch_and_mode"]:
        """The signed steady gain D - C A^-1 B; complex if the tissue's eigenvalues are.

        With an angular `frequency` w it is D + C (iw - A)^-1 B. The frequency's axes come first.
        """
        channel = self._guard.channel([readout], one_source(self._cell, input))
        w = None if frequency is None else _numbers(frequency, "frequency")
        return self._guard.require_conservation(
            self._each_mode(responses.gain, channel, w), channel
        )

    @_in_needed_precision
    def step_response(
        self, readout: str, input: Input, time: ArrayLike
    ) -> Inexact[Array, "*batch_and_mode"]:
        """The readout's deviation at `time` after the input steps up by 1. It tends to the gain.

        It is 0 at a negative time, and defined for an unstable filter too. The time's axes come
        first.
        """
        channel = self._guard.channel(
            [readout], one_source(self._cell, input), needs_stability=False
        )
        response = self._each_mode(responses.step_response, channel, _numbers(time, "time"))
        return self._guard.require_conservation(response, channel)

    @_in_needed_precision
    def passband(self, readout: str, input: Input) -> Band:
        """The filter's kind, its peak gain and wavelength, and its half-power edges."""
        channel = self._guard.channel([readout], one_source(self._cell, input))
        band = Band(*responses.passband(channel, self._linear.spectrum))
        return self._guard.require_conservation(band, channel)

    @_in_needed_precision
    def variance(
        self, readout: str, inputs: Inputs, *, correlation_time: ArrayLike | None = None
    ) -> Float[Array, "*mode"]:
        """The squared H2 norm C Q C*, where A Q + Q A* + B B* = 0.

        It is the stationary variance when each of `inputs` is independent unit white noise. With
        a `correlation_time` tau each is Ornstein-Uhlenbeck noise, tau du/dt = -u + white noise.
        """
        given, time = sources(self._cell, inputs), _correlation_time(correlation_time)
        if time is not None and MOLECULES in given.names:
            raise JaxfilterError(
                "Molecular noise is white, and takes no correlation_time. Ask for it apart from "
                "the other inputs, and add the variances."
            )
        channel = self._guard.channel([readout], given)
        variance = self._each_mode(responses.variance, channel, time)
        if time is None:
            variance = self._guard.require_no_feedthrough(variance, channel, readout)
        return self._guard.require_conservation(variance, channel)

    @_in_needed_precision
    def power_spectrum(
        self, readout: str, inputs: Inputs, frequency: ArrayLike
    ) -> Float[Array, "*batch_and_mode"]:
        """The two-sided spectrum under white noise: its integral over w / 2 pi is the variance."""
        channel = self._guard.channel([readout], sources(self._cell, inputs))
        power = self._each_mode(responses.power_spectrum, channel, _numbers(frequency, "frequency"))
        return self._guard.require_conservation(power, channel)

    @_in_needed_precision
    def covariance(
        self, readouts: Sequence[str], inputs: Inputs
    ) -> Inexact[Array, "*mode readout readout"]:
        """Each mode's covariance of `readouts`, such as `model.states`, under white noise."""
        if not (names := as_names(readouts, "The readouts")):
            raise JaxfilterError("No readout was given. Name at least one.")
        channel = self._guard.channel(names, sources(self._cell, inputs))
        self._linear.solver.require_room(1 + 2 * len(names) ** 2, "The covariance")
        covariance = responses.covariance(channel, self._linear.solver.modes)
        covariance = self._guard.require_no_feedthrough(covariance, channel, join_names(names))
        return self._guard.require_conservation(covariance, channel)

    @_in_needed_precision
    def cell_variance(self, readout: str, inputs: Inputs) -> Float[Array, "*cell"]:
        """The variance in each cell, when every cell has its own white noise on each input."""
        return self._cell_noise(readout, inputs, None)[0]

    @_in_needed_precision
    def correlation(
        self, readout: str, inputs: Inputs, *, cell: int | Sequence[int] | None = None
    ) -> Float[Array, "*cell"]:
        """The correlation coefficient of each cell with `cell` (the first), under that noise."""
        shape = self.tissue.shape
        index = as_index(shape, [0] * len(shape) if cell is None else cell, "cell")
        own, shared = self._cell_noise(readout, inputs, index)
        cause = f"The noise does not reach {readout}, so it has no correlation"
        return self._guard.raise_if(shared, own[index] <= 0, cause) / jnp.sqrt(own * own[index])

    @_in_needed_precision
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
        linear, cell = self._linear, self._cell
        given = input_fields(linear.definition, geometry_of(self.tissue), inputs, scan=False)
        allowed = as_tolerance(tolerance, 1e-10, 1e-5)
        channel = self._guard.channel([readout], sources(cell, given.names))
        base = cell.readouts.index(match_name(readout, cell.readouts, "readout"))
        solver, largest = linear.solver, max(field.size for field in given.fields)
        solver.require_room(
            (3 + 2 * len(given.fields)) * largest / solver.modal.size, "The pattern", _SMALLER
        )
        method = solver.filtering
        made = steady_pattern(channel, given[1:], (linear.state.values, base), method, allowed)
        return self._guard.require_valid_pattern(made, channel, given)

    @property
    def _cell(self) -> Cell:
        return self._linear.definition.cell

    @property
    def _guard(self) -> ResultGuard:
        return ResultGuard(self._linear, self._throw)

    def _each_mode(
        self, core: Callable[..., Array], channel: Linearization, *more: Array | None
    ) -> Array:
        solver = self._linear.solver
        batch = more[0].size if more and more[0] is not None else 1
        is_complex = core is responses.gain and more[0] is not None
        solver.require_room(1 + 1.3 * batch * (1 + is_complex), "The result by mode", _SMALLER)
        # Up to these sizes, sharing equal eigenvalues saves less than it costs.
        is_costly = channel.system.states > (2 if core is responses.growth_rate else 4)
        return solver.each_mode(is_costly, functools.partial(core, channel, *more))

    def _cell_noise(self, readout: str, inputs: Inputs, cell: tuple[int, ...] | None) -> tuple:
        solver, parts = self._linear.solver, []
        solver.require_room(4 if cell is None else 8, "The noise in each cell")
        given: list = list(inputs) if isinstance(inputs, list | tuple) else [inputs]
        for is_molecular, method in (
            (False, solver.cell_noise),
            (True, solver.molecular_cell_noise),
        ):
            if (
                some := [one for one in given if isinstance(one, Molecular) == is_molecular]
            ) or not given:
                system = self._guard.channel([readout], sources(self._cell, some)).system
                parts.append(method(system, self.variance(readout, some), cell))
        return jax.tree.map(lambda *each: sum(each[1:], each[0]), *parts)

    def __repr__(self) -> str:
        tissue = self.tissue
        per_cell = tissue.spacing != 1 and not tissue.physical
        head = f"Filter({self.model.name!r} on {tissue}" + ", rates per cell" * per_cell
        if is_traced(self._linear.state.values) or np.ndim(self._linear.state.status):
            return head + ")"
        state = join_names(f"{name}={value:.6g}" for name, value in self.steady_state.items())
        state += f"; set aside: {join_names(self.set_aside)}" if self.set_aside else ""
        return f"{head}; {'stable' if self.stable else self.status!s}; steady state: {state})"


def guard_of(filt: Filter) -> ResultGuard:
    """What the filter is made of, with its way of refusing."""
    if not isinstance(filt, Filter):
        raise JaxfilterError(
            f"Expected a filter, not {type(filt).__name__}. Get one from jf.analyze(model, tissue)."
        )
    return filt._guard  # noqa: SLF001


def _numbers(values: ArrayLike, what: str) -> Array:
    result = as_real(as_numbers(values, f"The {what}"))
    require_finite(result, f"The {what}")
    return result


def _correlation_time(given: ArrayLike | None) -> Array | None:
    time = None if given is None else _numbers(given, "correlation time")
    if time is not None and (time.ndim or not (is_traced(time) or time > 0)):
        raise JaxfilterError("The correlation time must be one positive number.")
    return time
