"""The measures that a sweep can record at each parameter set, and the checks of a user's choice."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxfilter.cell.cell import Cell
from jaxfilter.cell.inputs import (
    MOLECULES,
    FrozenInput,
    Input,
    Noise,
    freeze_inputs,
    one_source,
    sources,
)
from jaxfilter.cell.linearize import Linearization
from jaxfilter.cell.molecular_noise import Molecular
from jaxfilter.errors import JaxfilterError, match_name, short_repr
from jaxfilter.filtering import responses
from jaxfilter.filtering.filter import Filter
from jaxfilter.filtering.guards import ResultGuard
from jaxfilter.filtering.linear_tissue import LinearTissue
from jaxfilter.filtering.status import Status
from jaxfilter.filtering.steady_states import is_multistable
from jaxfilter.filtering.summaries import LeadingMode
from jaxfilter.modes import passband
from jaxfilter.solvers.spectra import ListedSpectrum, RealSpectrum, Spectrum

Function = Callable[[Filter], ArrayLike]
Measures = Sequence[str | Function | Mapping[str, Function]] | Mapping[str, Function]

INSTABILITIES = ("none", "uniform", "stationary", "oscillatory", "finest", "undefined")
NO_STATUS = -1  # marks points of a store that are still to be computed


@dataclasses.dataclass(frozen=True)
class MeasureRequest:
    """The measures of a sweep, and the readout and inputs that they refer to."""

    named: tuple[str, ...]
    custom: tuple[tuple[str, Function], ...]
    readout: str | None
    input: FrozenInput | None
    noise: tuple[FrozenInput, ...] | None

    @property
    def needs_wavelengths(self) -> bool:
        return bool(self.custom) or any(MEASURES[name].wavelengths for name in self.named)

    @property
    def needs_tissue(self) -> bool:
        return bool(self.custom) or any(MEASURES[name].visits_modes for name in self.named)

    @property
    def needs_fastest(self) -> bool:
        return "growth_rate" in self.named or "instability" in self.named

    @property
    def is_quick(self) -> bool:
        """Whether a point costs only a few searches of the spectrum."""
        return not self.needs_tissue and self.noise is None and "multistable" not in self.named

    def fits_in_lanes(self, spectrum: Spectrum) -> bool:
        """Return whether a SIMD kernel can do it: no array over all modes, or over many starts."""
        if (
            self.needs_tissue
            or "multistable" in self.named
            or not isinstance(spectrum, RealSpectrum)
        ):
            return False
        has_band = any(name.startswith("passband") for name in self.named)
        return not (has_band and isinstance(spectrum.order, ListedSpectrum))

    @property
    def volume(self) -> float | None:
        """The volume of the molecular noise, if there is any."""
        weight = sum(dict(source).get(MOLECULES, 0) for source in self.noise or ())
        return weight**-2 if weight else None

    def evaluate(self, linear: LinearTissue) -> dict[str, Array]:
        """Compute every measure, and the status, of one parameter set."""
        results = {name: MEASURES[name].function(linear, self) for name in self.named}
        for name, function in self.custom:
            result = function(Filter(linear, False))
            if not hasattr(result, "shape") and not np.isscalar(result):
                raise JaxfilterError(
                    f"The measure {name} must return one array, not {type(result).__name__}."
                )
            results[name] = jnp.asarray(result)
        return results | {"status": linear.state.status.astype(jnp.int8)}


def _is_unstable(linear: LinearTissue) -> Array:
    return linear.state.status == int(Status.UNSTABLE)


def cell_is_stable(linear: LinearTissue) -> Array:
    """Whether the uniform mode decays."""
    system = linear.channel(needs_stability=False).system
    return system.is_stable(jnp.zeros((system.spectra, 1)), linear.spectrum.scales.radius)[0]


def _leading_mode(linear: LinearTissue) -> LeadingMode:
    return responses.leading_mode(linear.channel(needs_stability=False), linear.spectrum)


def _instability(linear: LinearTissue, _: MeasureRequest) -> Array:
    """Classify the instability, as an index of `INSTABILITIES`.

    The first case that applies wins.
    """
    mode, scales = _leading_mode(linear), linear.spectrum.scales
    # The tolerances of 1e-6 are for rounding, in float32 too.
    cases = {
        "none": linear.stable,
        "undefined": ~_is_unstable(linear),
        "uniform": (scales.has_uniform & ~cell_is_stable(linear)) | jnp.isinf(mode.wavelength),
        "finest": mode.wavelength
        <= passband.wavelength(scales.finest, scales.spacing) * (1 + 1e-6),
        "oscillatory": mode.frequency > 1e-6 * jnp.abs(mode.growth_rate),
    }
    codes = [INSTABILITIES.index(name) for name in cases]
    code = jnp.select(list(cases.values()), codes, INSTABILITIES.index("stationary"))
    return code.astype(jnp.int8)


def _channel(
    linear: LinearTissue, request: MeasureRequest, inputs: Sequence[FrozenInput | None]
) -> Linearization:
    given = sources(linear.definition.cell, [dict(source or ()) for source in inputs])
    return ResultGuard(linear, throw=False).channel([request.readout or ""], given)


def _peak(linear: LinearTissue, request: MeasureRequest) -> tuple[Array, Array]:
    return responses.peak(_channel(linear, request, [request.input]), linear.spectrum)


def _band(linear: LinearTissue, request: MeasureRequest) -> passband.BandNumbers:
    return responses.passband(_channel(linear, request, [request.input]), linear.spectrum)


def _gain(linear: LinearTissue, request: MeasureRequest) -> Array:
    return Filter(linear, False).gain(request.readout or "", dict(request.input or ()))


def _variance(linear: LinearTissue, request: MeasureRequest) -> Array:
    noise = [dict(source) for source in request.noise or ()]
    return Filter(linear, False).variance(request.readout or "", noise)


def _total_variance(linear: LinearTissue, request: MeasureRequest) -> Array:
    channel = _channel(linear, request, request.noise or ())
    variances = functools.partial(responses.variance, channel, None)
    return linear.spectrum.total(channel.system, variances)


def _noise_peak(linear: LinearTissue, request: MeasureRequest) -> tuple[Array, Array, Array]:
    return responses.noise_peak(_channel(linear, request, request.noise or ()), linear.spectrum)


class Measure(NamedTuple):
    """A built-in measure: its function, what it needs, and the layout of its result."""

    function: Callable[[LinearTissue, MeasureRequest], Array]
    needs: str = ""  # "input" or "noise", each with a readout
    dims: str = ""  # "state", "edge" or "mode"
    wavelengths: bool = False  # or the number of modes at each eigenvalue
    visits_modes: bool = False
    meanings: tuple[str, ...] = ()


MEASURES = {
    "stable": Measure(lambda linear, _: linear.stable),
    "turing": Measure(lambda linear, _: _is_unstable(linear) & cell_is_stable(linear)),
    "instability": Measure(_instability, wavelengths=True, meanings=INSTABILITIES),
    "multistable": Measure(lambda linear, _: is_multistable(linear)),
    "growth_rate": Measure(lambda linear, _: _leading_mode(linear).growth_rate),
    "steady_state": Measure(lambda linear, _: linear.state.values, dims="state"),
    "peak_gain": Measure(lambda *at: _peak(*at)[0], "input"),
    "peak_wavelength": Measure(lambda *at: _peak(*at)[1], "input", wavelengths=True),
    "passband_kind": Measure(
        lambda *at: _band(*at).kind.astype(jnp.int8), "input", meanings=passband.KINDS
    ),
    "passband_edges": Measure(lambda *at: jnp.stack(_band(*at).edges), "input", "edge"),
    "total_variance": Measure(_total_variance, "noise", wavelengths=True),
    "noise_peak": Measure(lambda *at: _noise_peak(*at)[0], "noise", wavelengths=True),
    "noise_wavelength": Measure(lambda *at: _noise_peak(*at)[1], "noise", wavelengths=True),
    "noise_peak_ratio": Measure(lambda *at: _noise_peak(*at)[2], "noise", wavelengths=True),
    "gain": Measure(_gain, "input", "mode", visits_modes=True),
    "variance": Measure(_variance, "noise", "mode", visits_modes=True),
}


def as_request(
    cell: Cell,
    measures: Measures,
    readout: str | None,
    input: Input | None,
    noise: Sequence[Noise] | None,
) -> MeasureRequest:
    """Check the arguments of `sweep` that say what to measure."""
    named: list[str] = []
    custom: dict[str, Function] = {}
    for item in measures if isinstance(measures, list | tuple) else [measures]:
        if isinstance(item, Mapping) and all(map(callable, item.values())):
            entries = dict(item)
        elif callable(item):
            entries = {getattr(item, "__name__", "measure").strip("<>"): item}
        else:
            named.append(match_name(item, MEASURES, "measure"))
            continue
        for name in entries:
            if name in (*custom, *MEASURES, "status") or not (
                isinstance(name, str) and name.isidentifier()
            ):
                raise JaxfilterError(
                    f"A measure cannot be named {name!r}. Name it yourself: "
                    f"{{'my_name': function}}."
                )
        custom |= entries
    needs = {MEASURES[name].needs for name in named} - {""}
    noise = noise if noise is not None or input is None else [input]
    if needs and (readout is None or (input is None and "input" in needs) or noise is None):
        wanting = next(name for name in named if MEASURES[name].needs)
        other = "noise=" if MEASURES[wanting].needs == "noise" else "input="
        raise JaxfilterError(f"The measure {wanting} needs readout= and {other}.")
    readout = None if readout is None else match_name(readout, cell.readouts, "readout")
    source = None if input is None else freeze_inputs(one_source(cell, input))[0]
    if "noise" not in needs and not isinstance(noise, Sequence | Mapping | Molecular | None):
        raise JaxfilterError(f"The noise must be a list of inputs, not {short_repr(noise)}.")
    return MeasureRequest(
        tuple(dict.fromkeys(named)),
        tuple(custom.items()),
        readout if needs else None,
        source if "input" in needs else None,
        freeze_inputs(sources(cell, noise)) if "noise" in needs and noise is not None else None,
    )
