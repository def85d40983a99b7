"""What a sweep can record at each point. Each measure is a JAX function of the `Filter`."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfilter.cell.inputs import Input, one_source, sources
from jaxfilter.cell.model import Model
from jaxfilter.errors import JaxfilterError, resolve
from jaxfilter.filtering import passband, responses
from jaxfilter.filtering.filter import Filter
from jaxfilter.filtering.states import is_multistable
from jaxfilter.filtering.status import Status
from jaxfilter.kernels import modal

Function = Callable[[Filter], Any]
Frozen = tuple[tuple[str, float], ...]  # one input, as names and weights

INSTABILITIES = ("none", "uniform", "stationary", "oscillatory", "finest", "undefined")
NO_STATUS = -1  # marks points of a store that are still to be computed


@dataclasses.dataclass(frozen=True)
class Request:
    """The measures of a sweep, and the readout and inputs that they refer to."""

    named: tuple[str, ...]
    custom: tuple[tuple[str, Function], ...]
    readout: str | None
    input: Frozen | None
    noise: tuple[Frozen, ...] | None

    @property
    def needs_wavelengths(self) -> bool:
        return bool(self.custom) or any(MEASURES[name].wavelengths for name in self.named)

    @property
    def path(self) -> tuple[str, Input]:
        assert self.readout is not None and self.input is not None
        return self.readout, dict(self.input)

    def evaluate(self, filt: Filter) -> dict[str, Array]:
        results = {name: MEASURES[name].function(filt, self) for name in self.named}
        for name, function in self.custom:
            result = function(filt)
            if not hasattr(result, "shape") and not np.isscalar(result):
                raise JaxfilterError(
                    f"The measure {name} must return one array, not {type(result).__name__}."
                )
            results[name] = jnp.asarray(result)
        return results | {"status": filt._status.astype(jnp.int8)}


def _cell_is_stable(filt: Filter) -> Array:
    """Whether the uniform mode decays."""
    system = filt._linearized(needs_stability=False)[0].system
    return modal.stable(system, jnp.zeros((len(system.a) - 1, 1)), filt._spectrum.reach)[0]


def _turing(filt: Filter, _: Request) -> Array:
    return (filt._status == int(Status.UNSTABLE)) & _cell_is_stable(filt)


def _instability(filt: Filter, _: Request) -> Array:
    mode, levels = filt.leading_mode(), filt._spectrum.levels
    k2 = (
        filt._binding.squared_wavenumbers.max()
        if levels is None
        else levels.outer_k2[0] + levels.inner_k2[0]
    )
    finest = passband.wavelength(jnp.sqrt(k2), filt.tissue.spacing)
    cases = {
        "none": filt.stable,
        "undefined": filt._status != int(Status.UNSTABLE),
        "uniform": (filt._spectrum.has_uniform & ~_cell_is_stable(filt))
        | jnp.isinf(mode.wavelength),
        "finest": mode.wavelength <= finest * (1 + 1e-6),
        "oscillatory": mode.frequency > 1e-6 * jnp.abs(mode.growth_rate),
    }
    codes = [INSTABILITIES.index(name) for name in cases]
    return jnp.select(list(cases.values()), codes, INSTABILITIES.index("stationary")).astype(
        jnp.int8
    )


def _peak(filt: Filter, request: Request) -> tuple[Array, Array]:
    readout, input = request.path
    linear, ok = filt._linearized([readout], one_source(filt.model._cell, input))
    spectrum = filt._spectrum
    k2 = filt._binding.squared_wavenumbers if spectrum.levels is None else None
    gain, wavenumber = passband.peak(linear.system, spectrum, k2)
    peak = gain, passband.wavelength(wavenumber, filt.tissue.spacing)
    return responses.masked(ok & responses.has_gain(linear, spectrum), peak)


def _variance(filt: Filter, request: Request) -> Array:
    assert request.readout is not None and request.noise is not None
    return filt.variance(request.readout, [dict(source) for source in request.noise])


class Measure(NamedTuple):
    function: Callable[[Filter, Request], Array]
    needs: str = ""  # "input" or "noise", each with a readout
    dims: str = ""  # "state", "edge" or "mode"
    wavelengths: bool = False
    meanings: tuple[str, ...] = ()


MEASURES = {
    "stable": Measure(lambda filt, _: filt.stable),
    "turing": Measure(_turing),
    "instability": Measure(_instability, wavelengths=True, meanings=INSTABILITIES),
    "multistable": Measure(lambda filt, _: is_multistable(filt)),
    "growth_rate": Measure(lambda filt, _: filt.leading_mode().growth_rate),
    "steady_state": Measure(lambda filt, _: filt._values, dims="state"),
    "peak_gain": Measure(lambda filt, r: _peak(filt, r)[0], "input"),
    "peak_wavelength": Measure(lambda filt, r: _peak(filt, r)[1], "input", wavelengths=True),
    "passband_kind": Measure(
        lambda filt, r: filt.passband(*r.path)._code.astype(jnp.int8),
        "input",
        meanings=passband.KINDS,
    ),
    "passband_edges": Measure(
        lambda filt, r: jnp.stack(filt.passband(*r.path).edges), "input", "edge"
    ),
    "total_variance": Measure(lambda filt, r: _variance(filt, r).sum(), "noise"),
    "gain": Measure(lambda filt, r: filt.gain(*r.path), "input", "mode"),
    "variance": Measure(_variance, "noise", "mode"),
}


def as_request(
    model: Model,
    measures: Any,
    readout: str | None,
    input: Input | None,
    noise: Sequence[Input] | None,
) -> Request:
    named: list[str] = []
    custom: dict[str, Function] = {}
    for item in measures if isinstance(measures, list | tuple) else [measures]:
        if isinstance(item, Mapping) and all(map(callable, item.values())):
            entries = dict(item)
        elif callable(item):
            entries = {getattr(item, "__name__", "measure").strip("<>"): item}
        else:
            named.append(resolve(item, MEASURES, "measure"))
            continue
        for name in entries:
            if name in (*custom, *MEASURES, "status") or not str(name).isidentifier():
                raise JaxfilterError(
                    f"A measure cannot be named {name!r}. Name it yourself: "
                    f"{{'my_name': function}}."
                )
        custom |= entries
    needs = {MEASURES[name].needs for name in named} - {""}
    noise = noise if noise is not None or input is None else [input]
    if needs and (readout is None or (input is None and "input" in needs) or noise is None):
        wanting = next(name for name in named if MEASURES[name].needs)
        raise JaxfilterError(f"The measure {wanting} needs readout= and input=.")
    readout = readout and resolve(readout, model.readouts, "readout")
    frozen = None if input is None else _frozen(one_source(model._cell, input))[0]
    return Request(
        tuple(dict.fromkeys(named)),
        tuple(custom.items()),
        readout if needs else None,
        frozen if "input" in needs else None,
        _frozen(sources(model._cell, noise)) if "noise" in needs and noise is not None else None,
    )


def _frozen(given: Any) -> tuple[Frozen, ...]:
    columns = zip(*given.weights, strict=True)
    return tuple(tuple(zip(given.names, map(float, column), strict=True)) for column in columns)
