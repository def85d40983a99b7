"""What the explorer shows of a model, as numbers and words. Nothing here knows of the page."""

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

import jaxfilter as jf
from jaxfilter.errors import JaxfilterError, join_names
from jaxfilter.plot.growth import growing_pattern
from jaxfilter.runtime.tracing import as_real, compiled
from jaxfilter.runtime.xla import Work

if TYPE_CHECKING:
    from jaxfilter.filtering.summaries import Band, LeadingMode
    from jaxfilter.fitting.result import Fit

_WEAK = 0.01  # a prepattern's or a disturbance's size, as a share of the value that it moves
_FIT_RANGE = 100.0  # the factor by which a fit may move a parameter
_GROWTH_TIMES = 40.0  # how long to simulate, in e-foldings of the fastest mode
_NO_GAIN = "This input has no steady gain: it changes a conserved total, or has no finite slope."
_WORDS = {
    jf.Status.NO_STEADY_STATE: "No steady state was found: from its start, the cell never settles.",
    jf.Status.NOT_DIFFERENTIABLE: "The equations have no finite slope at the steady state.",
    jf.Status.UNDECIDED: "Stability cannot be decided on this tissue.",
    jf.Status.DEGENERATE: "The steady state is degenerate: nothing pulls the cell back to it.",
}


class Choice(NamedTuple):
    params: Mapping[str, float]
    readout: str
    input: str


class View(NamedTuple):
    """An array is None where it does not hold."""

    is_stable: bool
    verdict: str
    state: str
    band: str
    growth: np.ndarray | None
    gain: np.ndarray | None
    edges: list[tuple[float, float]]  # of the wavelengths that pass
    variance: np.ndarray | None
    pattern: np.ndarray | None
    level: float  # of the readout, at the steady state
    duration: float  # that a simulation needs
    growing: np.ndarray | None  # the shape of the modes that grow, scaled to 1
    oscillates: bool  # whether the leading mode does


class Subject:
    """Each part is compiled whole, with every fallback, so that no later value has to wait."""

    def __init__(
        self,
        model: jf.Model,
        tissue: jf.Tissue,
        readout: str,
        input: str,
        prepattern: np.ndarray | Mapping[str, np.ndarray] | None = None,
        volume: float | None = None,
        steady: str = "flow",
    ) -> None:
        self.model, self.tissue, self.volume, self.steady = model, tissue, volume, steady
        self.first, self.has_prepattern = (
            Choice(model.params, readout, input),
            prepattern is not None,
        )
        self._noise = np.random.default_rng(0).normal(size=tissue.shape)
        given = prepattern if isinstance(prepattern, Mapping) else {input: prepattern}
        self._deviations = {k: v - v.mean() for k, v in given.items() if v is not None}
        self._analyzed = compiled(work=Work.MODERATE)(self._analyze)
        parts: tuple = (_growth, _band, _gain, self._variance, _pattern, _growing)
        self._parts = {
            part.__name__: compiled("readout", "input", work=Work.MODERATE)(part) for part in parts
        }
        self._refused: dict[tuple[str, str, str], str] = {}
        filt = self._filter(self.first)[0]
        has_modes = self._part("_growth", filt, "", "") is not None
        self.wavelengths = np.asarray(filt.wavelengths) if has_modes else None
        self.view(self.first)
        self._part("_growing", filt, "", "", as_real(self._noise))
        self.has_cells = tissue.positions is not None or _has_cells(tissue)

    def _analyze(self, values: Array) -> tuple[jf.Filter, Any, Any, Any]:
        model = self.model.with_params(dict(zip(self.model.params, values, strict=True)))
        filt = jf.analyze(model, self.tissue, throw=False, steady=self.steady)
        return filt, filt.status, filt.steady_state, filt.leading_mode()

    def _filter(self, choice: Choice) -> tuple[jf.Filter, Any, Any, Any]:
        return self._analyzed(as_real([choice.params[name] for name in self.model.params]))

    def _variance(self, filt: jf.Filter, readout: str, input: str) -> Array:
        return filt.variance(readout, self.noise(input))

    def noise(self, input: str) -> list:
        return [input if self.volume is None else jf.Molecular(self.volume)]

    def _part(self, name: str, filt: jf.Filter, readout: str, input: str, *more: Any) -> Any:  # noqa: ANN401
        """None if this tissue or path has no such result, whatever the parameters."""
        if (name, readout, input) not in self._refused:
            try:
                return jax.device_get(self._parts[name](filt, readout, input, *more))
            except JaxfilterError as error:
                self._refused[name, readout, input] = str(error)
        return None

    def uses_prepattern(self, choice: Choice) -> bool:
        return choice.input in self._deviations or (
            self.has_prepattern and choice.input == self.first.input
        )

    def fields(self, choice: Choice) -> dict[str, np.ndarray]:
        """Each input in each cell. Its mean is its slider's value."""
        deviations = self._deviations
        if not self.uses_prepattern(choice):
            shape = next(iter(deviations.values()), self._noise - self._noise.mean())
            size = _WEAK * (abs(choice.params.get(choice.input, 0.0)) or 1)
            deviations = {choice.input: shape * (size / (shape.std() or 1))}
        return {name: choice.params.get(name, 0.0) + part for name, part in deviations.items()}

    def is_stable(self, choice: Choice) -> bool:
        return int(self._filter(choice)[1]) == jf.Status.OK

    def view(self, choice: Choice) -> View:
        filt, *numbers = self._filter(choice)
        code, state, mode = jax.device_get(numbers)
        status, path = jf.Status(int(code)), (filt, choice.readout, choice.input)
        band, is_stable = self._part("_band", *path), status == jf.Status.OK
        fields = {name: as_real(field) for name, field in self.fields(choice).items()}
        grows = status == jf.Status.UNSTABLE
        growth, gain, variance, pattern, growing = (
            values if values is not None and np.isfinite(values).any() else None
            for values in (
                self._part("_growth", filt, "", ""),
                self._part("_gain", *path),
                self._part("_variance", *path),
                self._part("_pattern", *path, fields),
                self._part("_growing", filt, "", "", as_real(self._noise)) if grows else None,
            )
        )
        has_band = band is not None and band.kind != "undefined"
        words = repr(band) if has_band else self._refused.get(("_band", *path[1:]), _NO_GAIN)
        values = join_names(f"{name} = {state[name]:.5g}" for name in self.model.states)
        rate = float(abs(mode.growth_rate))
        return View(
            is_stable,
            _WORDS.get(status) or _stability(is_stable, mode),
            "" if status == jf.Status.NO_STEADY_STATE else f"Steady state: {values}",
            words if is_stable else "",
            growth,
            gain,
            _passing(band) if has_band else [],
            variance if is_stable else None,
            pattern,
            float(state[choice.readout]),
            float(f"{_GROWTH_TIMES / rate:.2g}") if 1e-9 < rate < np.inf else 100.0,
            growing,
            bool(mode.frequency > 0),
        )

    def at(self, choice: Choice) -> jf.Model:
        return self.model.with_params(choice.params)

    @functools.cached_property
    def transport(self) -> list[str]:
        """The parameters that shape the waves but leave the cell alone; failing that, all."""

        def look(changes: dict[str, float]) -> tuple[dict, np.ndarray | None]:
            filt, _, state, _ = self._filter(
                self.first._replace(params=self.model.params | changes)
            )
            return jax.device_get(state), self._part("_growth", filt, "", "")

        (state, growth), found = look({}), []
        movable = [name for name, value in self.model.params.items() if value]
        for name in movable if growth is not None and self.wavelengths is not None else ():
            there, rates = look({name: 1.1 * self.model.params[name]})
            moved = ~np.isclose(rates, growth, 1e-5, 0)  # type: ignore[arg-type]
            if there == state and moved.any() and not moved[np.isinf(self.wavelengths)].any():  # type: ignore[arg-type]
                found.append(name)
        return found or movable

    def fitted(self, choice: Choice, wavelength: float, free: list[str]) -> "Fit":
        bounds = {}
        for name in free:
            value = choice.params[name]
            low, high = sorted((value / _FIT_RANGE, value * _FIT_RANGE)) if value else (0, 1)
            bounds[name] = low, high
        options: dict = {"readout": choice.readout, "input": choice.input, "steady": self.steady}
        target = jf.Wavelength(wavelength)
        return jf.fit(self.at(choice), self.tissue, target, free=bounds, progress=False, **options)

    def simulated(self, choice: Choice, time: float) -> np.ndarray:
        state = np.abs(list(jax.device_get(self._filter(choice)[2]).values()))
        course = jf.simulate(
            self.at(choice),
            self.tissue,
            self.fields(choice) if self.has_prepattern else None,
            times=[time],
            perturbation=_WEAK * np.min(state[state > 1e-9], initial=1.0),
            readouts=[choice.readout],
            progress=False,
            steady=self.steady,
        )
        return course.state[choice.readout][0]


def _has_cells(tissue: jf.Tissue) -> bool:
    try:
        return tissue.census.cells > 0
    except JaxfilterError:
        return False


def _growth(filt: jf.Filter, readout: str, input: str) -> Array:
    return filt.growth_rate()


def _band(filt: jf.Filter, readout: str, input: str) -> "Band":
    return filt.passband(readout, input)


def _gain(filt: jf.Filter, readout: str, input: str) -> Array:
    return abs(filt.gain(readout, input))


def _pattern(filt: jf.Filter, readout: str, input: str, fields: dict[str, Array]) -> Array:
    return filt.apply(readout, fields)


def _growing(filt: jf.Filter, readout: str, input: str, disturbance: Array) -> Array:
    return growing_pattern(filt, disturbance)


def _passing(band: "Band") -> list[tuple[float, float]]:
    short, long = map(float, band.edges)
    return [(0, short), (long, np.inf)] if band.kind == "bandstop" else [(short, long)]


def _stability(is_stable: bool, mode: "LeadingMode") -> str:
    if is_stable:
        return f"Stable: every disturbance dies out, the slowest at rate {-mode.growth_rate:.3g}."
    return f"Unstable, so the tissue is not a filter. Its leading mode has {mode!r}."
