"""`Filter`: the transfer function, noise and dispersion relation of a linearized tissue.

This is the public face. It checks arguments, and leaves the arithmetic to `responses.py`.
"""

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
from jaxfilter.validation import arguments

Inputs = Noise | Sequence[Noise]
T = TypeVar("T")
P = ParamSpec("P")
_FEW_READOUTS = 32  # more are split on the host, where that compiles nothing
_SMALLER = "Use fewer cells, or a smaller batch at a time."


def _in_needed_precision(
    method: "Callable[Concatenate[Filter, P], T]",
) -> "Callable[Concatenate[Filter, P], T]":
    """Run a method in float64 if this filter needs it, and return the default precision."""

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
    r"""A tissue linearized about its homogeneous steady state. `analyze` makes one.

    The spatial mode with Laplacian eigenvalue $λ$ follows the state-space model

    $$
    dx/dt = A x + B u, \quad y = C x + D u
    $$

    where each matrix is a polynomial in the mode's eigenvalues: with diffusion alone, a constant
    plus $λ$ times another. Results by mode have the tissue's shape, in the order of `wavelengths`.
    Times and rates are in the model's own unit of time.

    A readout is the name of a state, or of an expression under the model's `[readouts]`. An input
    is a parameter's name; a state's name, for a term added to its equation; or a mapping of such
    names to weights, for one source that they share. A list of noise inputs may also hold a
    `Molecular`.

    A filter is a JAX pytree, and its methods work under `jax.jit`, `jax.vmap` and `jax.grad`. If it
    was made with `throw=False`, they give NaN where they would raise `UnstableError` or
    `SteadyStateError`.

    Examples:
        >>> import jaxfilter as jf
        >>> model = jf.load_model("source-diffusion-decay").with_params(D=1, decay=1)
        >>> filt = jf.analyze(model, jf.ring(32))
        >>> print(filt.stable, filt.gain("c", "source").shape)
        True (32,)
    """

    _linear: LinearTissue
    _throw: bool = dataclasses.field(metadata={"static": True})

    @property
    def model(self) -> Model:
        """The `Model` that was linearized, with its parameters and start."""
        return self._linear.definition.model()

    @property
    def tissue(self) -> Tissue:
        """The `Tissue` whose cells it describes."""
        assert self._linear.tissue_model.geometry is not None
        return Tissue(self._linear.tissue_model.geometry)

    @property
    def wavelengths(self) -> Float[np.ndarray, "*mode"]:
        """Each mode's wavelength, in the tissue's unit of length; inf for the uniform mode.

        They are the tissue's own, unless the model signals by contact on an irregular graph, which
        has other modes.
        """
        return self._linear.solver.modal.wavelengths

    @property
    def steady_state(self) -> dict[str, Float[Array, ""]]:
        """The value of every state and readout at the homogeneous steady state, by name."""
        values = self._linear.state.values
        is_few = isinstance(values, jax.Array) and values.shape[-1] <= _FEW_READOUTS
        is_short = is_traced(values) or is_few
        each = jnp.unstack(values, axis=-1) if is_short else self._steady_values
        return dict(zip(self._cell.readouts, each, strict=True))

    @functools.cached_property
    def _steady_values(self) -> list[Array]:
        """Split on the host, since hundreds of slices would take seconds to compile."""
        values = to_default_precision(np.asarray(self._linear.state.values))
        return on_device(list(np.moveaxis(values, -1, 0)))

    @property
    def stable(self) -> Bool[Array, ""]:
        """Whether every spatial mode decays, as a boolean array of shape ().

        It is also False where that could not be decided; `status` tells the two apart.
        """
        return jnp.asarray(self._linear.stable)

    @property
    def status(self) -> Status | Array:
        """The `Status` of the analysis. While it is traced, or for a batch, it is the integer."""
        return as_status(self._linear.state.status)

    @property
    def conserved(self) -> list[str]:
        """The conservation laws: totals such as "A + 2*B", which keep their starting values."""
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
        r"""Compute the dispersion relation: the growth rate of each spatial mode.

        $$
        g(λ) = \max \mathrm{Re} \; \mathrm{eig} \, A(λ)
        $$

        It is defined for an unstable filter too. In the uniform mode, the zero eigenvalues of
        conservation laws are left out.

        Returns:
            Rates in 1/time, in the tissue's shape. A mode grows if its rate is positive.

        Raises:
            JaxfilterError: if the tissue's modes are not known, as on a large graph.

        Examples:
            >>> import jaxfilter as jf
            >>> model = jf.load_model("source-diffusion-decay").with_params(D=1, decay=1)
            >>> filt = jf.analyze(model, jf.ring(32))
            >>> rates = filt.growth_rate()  # -decay + D * eigenvalue
            >>> print(f"{rates.max():.2f} {rates.min():.2f}")
            -1.00 -5.00
        """
        return self._each_mode(responses.growth_rate, self._guard.channel(needs_stability=False))

    @_in_needed_precision
    def leading_mode(self) -> LeadingMode:
        """Find the mode that grows fastest, or decays slowest: the peak of the dispersion relation.

        Returns:
            A `LeadingMode`, with its growth rate, angular frequency and wavelength.

        Raises:
            JaxfilterError: if the model conserves a total over a tissue whose modes are not known.

        Examples:
            >>> import jaxfilter as jf
            >>> model = jf.load_model("sox9-bmp-wnt")
            >>> filt = jf.analyze(model, jf.ring(32))
            >>> mode = filt.leading_mode()
            >>> print(f"{mode.growth_rate:.4f} {mode.wavelength:.2f}")
            -0.0125 10.67
        """
        channel = self._guard.channel(needs_stability=False)
        return responses.leading_mode(channel, self._linear.spectrum)

    @_in_needed_precision
    def gain(
        self, readout: str, input: Input, *, frequency: ArrayLike | None = None
    ) -> Inexact[Array, "*batch_and_mode"]:
        """Compute the transfer function from an input to a readout, for each spatial mode.

        $$
        G(λ, ω) = D + C (iωI - A)^{-1} B
        $$

        By default this is the steady (DC) gain, at $ω = 0$, with its sign. With a frequency it is
        the frequency response.

        Args:
            readout: the name of a state or readout.
            input: the name of a parameter or state, or a mapping of such names to weights.
            frequency: the angular frequency $ω$, in radians per unit of time: a number or an array.

        Returns:
            The change of the readout per unit change of the input. Its shape is the frequency's,
            followed by the tissue's. It is complex with a frequency, or if the tissue's eigenvalues
            are.

        Raises:
            UnstableError: if some mode does not decay.
            JaxfilterError: if a name is unknown, the input changes a conserved total, or the
                tissue's modes are not known.

        Examples:
            >>> import jaxfilter as jf
            >>> model = jf.load_model("source-diffusion-decay").with_params(D=1, decay=1)
            >>> filt = jf.analyze(model, jf.ring(32))
            >>> gain = filt.gain("c", "source")  # 1 / (decay - D * eigenvalue)
            >>> print(f"{gain[0]:.2f} {gain[16]:.2f}")
            1.00 0.20
        """
        channel = self._guard.channel([readout], one_source(self._cell, input))
        w = None if frequency is None else _numbers(frequency, "frequency")
        gains = self._each_mode(responses.gain, channel, w)
        return self._guard.require_conservation(gains, channel)

    @_in_needed_precision
    def step_response(
        self, readout: str, input: Input, time: ArrayLike
    ) -> Inexact[Array, "*batch_and_mode"]:
        r"""Compute each mode's response in time after the input steps up by 1.

        $$
        y(t) = D + C \int_0^t e^{Aτ} B \, dτ
        $$

        It tends to the gain in a stable filter, and is defined for an unstable one too.

        Args:
            readout: the name of a state or readout.
            input: the name of a parameter or state, or a mapping of such names to weights.
            time: the time since the step: a number or an array. Before the step the response is 0.

        Returns:
            The readout's deviation from its steady state. Its shape is the time's, followed by the
            tissue's.

        Raises:
            JaxfilterError: if a name is unknown, the input changes a conserved total, or the
                tissue's modes are not known.

        Examples:
            >>> import jaxfilter as jf
            >>> model = jf.load_model("source-diffusion-decay").with_params(D=1, decay=1)
            >>> filt = jf.analyze(model, jf.ring(32))
            >>> print(f"{filt.step_response('c', 'source', 1.0)[0]:.3f}")  # 1 - 1/e
            0.632
        """
        source = one_source(self._cell, input)
        channel = self._guard.channel([readout], source, needs_stability=False)
        response = self._each_mode(responses.step_response, channel, _numbers(time, "time"))
        return self._guard.require_conservation(response, channel)

    @_in_needed_precision
    def passband(self, readout: str, input: Input) -> Band:
        r"""Find the passband: the wavelengths whose steady gain is at least half power.

        A mode passes if $|G| ≥ \max |G| / \sqrt{2}$.

        Args:
            readout: the name of a state or readout.
            input: the name of a parameter or state, or a mapping of such names to weights.

        Returns:
            A `Band`, with the filter's kind, its peak gain and wavelength, and the band's edges.

        Raises:
            UnstableError: if some mode does not decay.
            JaxfilterError: if a name is unknown, the input changes a conserved total, or the
                tissue's eigenvalues are not known.

        Examples:
            >>> import jaxfilter as jf
            >>> model = jf.load_model("sox9-bmp-wnt")
            >>> filt = jf.analyze(model, jf.ring(32))
            >>> print(filt.passband("sox9", "u"))
            bandpass: peak gain 4.456 at wavelength 10.67, half-power edges 9.55... to 14.3...
        """
        channel = self._guard.channel([readout], one_source(self._cell, input))
        band = Band(*responses.passband(channel, self._linear.spectrum))
        return self._guard.require_conservation(band, channel)

    @_in_needed_precision
    def variance(
        self, readout: str, inputs: Inputs, *, correlation_time: ArrayLike | None = None
    ) -> Float[Array, "*mode"]:
        r"""Compute each mode's stationary variance under noise: its squared H2 norm.

        $$
        \mathrm{var} = C Q C^*, \quad A Q + Q A^* + B B^* = 0
        $$

        Each input is independent white noise of unit intensity in every cell.

        Args:
            readout: the name of a state or readout.
            inputs: a list of noise inputs, or one. Each is a name, a mapping of names to weights,
                or a `Molecular`.
            correlation_time: if given, a time $τ$ that makes each input Ornstein-Uhlenbeck noise,
                $τ \, du/dt = -u + ξ$ with $ξ$ white.

        Returns:
            Variances in the readout's unit squared, in the tissue's shape.

        Raises:
            UnstableError: if some mode does not decay.
            JaxfilterError: if a name is unknown, white noise reaches the readout directly, an input
                changes a conserved total, or a `Molecular` is given a correlation time.

        Examples:
            >>> import jaxfilter as jf
            >>> model = jf.load_model("source-diffusion-decay").with_params(D=1, decay=1)
            >>> filt = jf.analyze(model, jf.ring(32))
            >>> variance = filt.variance("c", ["source"])  # 1 / (2 * the mode's decay rate)
            >>> print(f"{variance[0]:.2f} {variance[16]:.2f}")
            0.50 0.10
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
        r"""Compute each mode's power spectral density in time, under unit white noise.

        $$
        S(λ, ω) = \sum_j |G_j(λ, ω)|^2
        $$

        where $G_j$ is the transfer function from input $j$. It is two-sided: its integral over $ω /
        2π$ is the variance.

        Args:
            readout: the name of a state or readout.
            inputs: a list of noise inputs, or one. Each is a name, a mapping of names to weights,
                or a `Molecular`.
            frequency: the angular frequency $ω$, in radians per unit of time: a number or an array.

        Returns:
            The density, in the readout's unit squared times time. Its shape is the frequency's,
            followed by the tissue's.

        Raises:
            UnstableError: if some mode does not decay.
            JaxfilterError: if a name is unknown, or an input changes a conserved total.

        Examples:
            >>> import jaxfilter as jf
            >>> model = jf.load_model("source-diffusion-decay").with_params(D=1, decay=1)
            >>> filt = jf.analyze(model, jf.ring(32))
            >>> print(f"{filt.power_spectrum('c', ['source'], 2.0)[0]:.2f}")  # 1 / (1 + 2^2)
            0.20
        """
        channel = self._guard.channel([readout], sources(self._cell, inputs))
        power = self._each_mode(responses.power_spectrum, channel, _numbers(frequency, "frequency"))
        return self._guard.require_conservation(power, channel)

    @_in_needed_precision
    def covariance(
        self, readouts: Sequence[str], inputs: Inputs
    ) -> Inexact[Array, "*mode readout readout"]:
        """Compute each mode's covariance matrix of several readouts, under unit white noise.

        It is $C Q C^*$, where $Q$ solves the Lyapunov equation $A Q + Q A^* + B B^* = 0$.

        Args:
            readouts: names of states or readouts, such as `model.states`.
            inputs: a list of noise inputs, or one. Each is a name, a mapping of names to weights,
                or a `Molecular`.

        Returns:
            An array of the tissue's shape, followed by two axes of readouts. It is complex if the
            tissue's eigenvalues are.

        Raises:
            UnstableError: if some mode does not decay.
            JaxfilterError: if a name is unknown, the noise reaches a readout directly, or an input
                changes a conserved total.

        Examples:
            >>> import jaxfilter as jf
            >>> model = jf.load_model("source-diffusion-decay").with_params(D=1, decay=1)
            >>> filt = jf.analyze(model, jf.ring(32))
            >>> covariance = filt.covariance(["c"], ["source"])
            >>> print(covariance.shape, f"{covariance[0, 0, 0]:.2f}")
            (32, 1, 1) 0.50
        """
        if not (names := arguments.as_names(readouts, "The readouts")):
            raise JaxfilterError("No readout was given. Name at least one.")
        channel = self._guard.channel(names, sources(self._cell, inputs))
        self._linear.solver.require_room(1 + 2 * len(names) ** 2, "The covariance")
        covariance = responses.covariance(channel, self._linear.solver.modes)
        covariance = self._guard.require_no_feedthrough(covariance, channel, join_names(names))
        return self._guard.require_conservation(covariance, channel)

    @_in_needed_precision
    def cell_variance(self, readout: str, inputs: Inputs) -> Float[Array, "*cell"]:
        r"""Compute the variance in each cell, when every cell has its own white noise.

        With orthonormal modes $φ_m$, cell $i$ has the variance $\sum_m |φ_m(i)|^2 \,
        \mathrm{var}_m$.

        Args:
            readout: the name of a state or readout.
            inputs: a list of noise inputs, or one. Each is a name, a mapping of names to weights,
                or a `Molecular`.

        Returns:
            Variances in the readout's unit squared, in the tissue's shape.

        Raises:
            UnstableError: if some mode does not decay.
            JaxfilterError: as for `variance`, or if the tissue has no cells or no known modes.

        Examples:
            >>> import jaxfilter as jf
            >>> model = jf.load_model("source-diffusion-decay").with_params(D=1, decay=1)
            >>> filt = jf.analyze(model, jf.ring(32))
            >>> print(f"{filt.cell_variance('c', ['source'])[0]:.4f}")  # 1 / (2 sqrt(5))
            0.2236
        """
        return self._cell_noise(readout, inputs, None)[0]

    @_in_needed_precision
    def correlation(
        self, readout: str, inputs: Inputs, *, cell: int | Sequence[int] | None = None
    ) -> Float[Array, "*cell"]:
        """Compute the correlation coefficient of the readout in each cell with that in one cell.

        Every cell has its own white noise on each input, as for `cell_variance`.

        Args:
            readout: the name of a state or readout.
            inputs: a list of noise inputs, or one. Each is a name, a mapping of names to weights,
                or a `Molecular`.
            cell: the reference cell, with an index for each axis of the tissue; the first by
                default.

        Returns:
            Numbers from -1 to 1, in the tissue's shape.

        Raises:
            UnstableError: if some mode does not decay.
            JaxfilterError: as for `cell_variance`, or if the noise does not reach the readout.

        Examples:
            >>> import jaxfilter as jf
            >>> model = jf.load_model("source-diffusion-decay").with_params(D=1, decay=1)
            >>> filt = jf.analyze(model, jf.ring(32))
            >>> correlation = filt.correlation("c", ["source"], cell=0)
            >>> print(f"{correlation[0]:.3f} {correlation[1]:.3f}")
            1.000 0.382
        """
        shape = self.tissue.shape
        index = arguments.as_index(shape, [0] * len(shape) if cell is None else cell, "cell")
        own, shared = self._cell_noise(readout, inputs, index)
        cause = f"The noise does not reach {readout}, so it has no correlation"
        return self._guard.raise_if(shared, own[index] <= 0, cause) / jnp.sqrt(own * own[index])

    @_in_needed_precision
    def apply(
        self, readout: str, inputs: Mapping[str, ArrayLike], *, tolerance: float | None = None
    ) -> Float[Array, "*batch_and_cell"]:
        r"""Compute the steady pattern that the filter makes of input fields.

        Each mode of an input's deviation is multiplied by its gain:

        $$
        y = y_0 + \sum_m G(λ_m) \, \hat{u}_m \, φ_m
        $$

        Fields and result are actual values, not deviations. The linearization is about the model's
        own parameter values, so set each to its field's mean first.

        Args:
            readout: the name of a state or readout.
            inputs: a field for each input, by name. Its last axes are the tissue's, and any before
                them are a batch.
            tolerance: on a large graph, the error allowed in any mode's gain, as a share of the
                peak gain: 1e-10 by default, 1e-5 in float32. Other tissues are exact.

        Returns:
            The readout in each cell, with the fields' batch axes first.

        Raises:
            UnstableError: if some mode does not decay.
            JaxfilterError: if a name is unknown, a field has the wrong shape or is not finite, or
                an input changes a conserved total.

        Examples:
            >>> import jaxfilter as jf
            >>> import numpy as np
            >>> model = jf.load_model("source-diffusion-decay").with_params(D=1, decay=1)
            >>> filt = jf.analyze(model, jf.ring(32))
            >>> pattern = filt.apply("c", {"source": np.eye(32)[0]})  # one cell secretes
            >>> print(" ".join(f"{value:.3f}" for value in pattern[:3]))
            0.447 0.171 0.065
        """
        linear, cell = self._linear, self._cell
        given = input_fields(linear.definition, geometry_of(self.tissue), inputs, scan=False)
        allowed = arguments.as_tolerance(tolerance, 1e-10, 1e-5)
        channel = self._guard.channel([readout], sources(cell, given.names))
        base = cell.readouts.index(match_name(readout, cell.readouts, "readout"))
        solver, largest = linear.solver, max(field.size for field in given.fields)
        numbers = (3 + 2 * len(given.fields)) * largest / solver.modal.size
        solver.require_room(numbers, "The pattern", _SMALLER)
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
        self, function: Callable[..., Array], channel: Linearization, *more: Array | None
    ) -> Array:
        """Run a function of `responses.py` on every mode, if its result fits in memory."""
        solver = self._linear.solver
        batch = more[0].size if more and more[0] is not None else 1
        is_complex = function is responses.gain and more[0] is not None
        solver.require_room(1 + 1.3 * batch * (1 + is_complex), "The result by mode", _SMALLER)
        # Up to these sizes, sharing equal eigenvalues saves less than it costs.
        is_costly = channel.system.states > (2 if function is responses.growth_rate else 4)
        return solver.each_mode(is_costly, functools.partial(function, channel, *more))

    def _cell_noise(self, readout: str, inputs: Inputs, cell: tuple[int, ...] | None) -> tuple:
        """Return each cell's variance and its covariance with `cell`, for all kinds of noise."""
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
    """Return the `ResultGuard` of a filter that a user gave, which holds its `LinearTissue`."""
    if not isinstance(filt, Filter):
        raise JaxfilterError(
            f"Expected a filter, not {type(filt).__name__}. Get one from jf.analyze(model, tissue)."
        )
    return filt._guard  # noqa: SLF001


def _numbers(values: ArrayLike, what: str) -> Array:
    result = as_real(arguments.as_numbers(values, f"The {what}"))
    arguments.require_finite(result, f"The {what}")
    return result


def _correlation_time(given: ArrayLike | None) -> Array | None:
    time = None if given is None else _numbers(given, "correlation time")
    if time is not None and (time.ndim or not (is_traced(time) or time > 0)):
        raise JaxfilterError("The correlation time must be one positive number.")
    return time
