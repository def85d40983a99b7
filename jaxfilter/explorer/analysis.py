"""Compute the numbers and sentences that the explorer shows. This module does not use Bokeh."""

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
_NO_GAIN = "This input has no steady gain: it changes a conserved total, or is not differentiable."
_STATUS_MESSAGES = {
    jf.Status.NO_STEADY_STATE: "No steady state was found: from its start, the cell never settles.",
    jf.Status.NOT_DIFFERENTIABLE: "The equations are not differentiable at the steady state.",
    jf.Status.UNDECIDED: "Stability cannot be decided on this tissue.",
    jf.Status.DEGENERATE: "The steady state is degenerate: nothing pulls the cell back to it.",
}


class ExplorerSettings(NamedTuple):
    """The state of the page's controls: the parameter values, the readout and the input."""

    params: Mapping[str, float]
    readout: str
    input: str


class ExplorerResults(NamedTuple):
    """The results for one `ExplorerSettings`. An array is None where it is undefined."""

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


class ExplorerAnalysis:
    """A model on a tissue, with a compiled function for each result that the explorer shows.

    Each function is compiled with all of its fallbacks, so that no later parameter value has to
    wait for the compiler.
    """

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
        self.initial = ExplorerSettings(model.params, readout, input)
        self.has_prepattern = prepattern is not None
        self._noise = np.random.default_rng(0).normal(size=tissue.shape)
        given = prepattern if isinstance(prepattern, Mapping) else {input: prepattern}
        self._deviations = {k: v - v.mean() for k, v in given.items() if v is not None}
        self._analyzed = compiled(work=Work.MODERATE)(self._analyze)
        parts: tuple = (_growth, _band, _gain, self._variance, _pattern, _growing)
        self._compiled = {
            part.__name__: compiled("readout", "input", work=Work.MODERATE)(part) for part in parts
        }
        self._refused: dict[tuple[str, str, str], str] = {}
        filt = self._filter(self.initial)[0]
        has_modes = self._result("_growth", filt, "", "") is not None
        self.wavelengths = np.asarray(filt.wavelengths) if has_modes else None
        self.view(self.initial)
        self._result("_growing", filt, "", "", as_real(self._noise))
        self.has_cells = tissue.positions is not None or _has_cells(tissue)

    def _analyze(self, values: Array) -> tuple[jf.Filter, Any, Any, Any]:
        model = self.model.with_params(dict(zip(self.model.params, values, strict=True)))
        filt = jf.analyze(model, self.tissue, throw=False, steady=self.steady)
        return filt, filt.status, filt.steady_state, filt.leading_mode()

    def _filter(self, settings: ExplorerSettings) -> tuple[jf.Filter, Any, Any, Any]:
        """Return the filter, its status, its steady state and its leading mode."""
        return self._analyzed(as_real([settings.params[name] for name in self.model.params]))

    def _variance(self, filt: jf.Filter, readout: str, input: str) -> Array:
        return filt.variance(readout, self.noise(input))

    def noise(self, input: str) -> list:
        """Return the sources of noise: molecular if there is a volume, else white on `input`."""
        return [input if self.volume is None else jf.Molecular(self.volume)]

    def _result(self, name: str, filt: jf.Filter, readout: str, input: str, *more: Any) -> Any:  # noqa: ANN401
        """Call a compiled function by name. Return None if no parameter values define it."""
        if (name, readout, input) not in self._refused:
            try:
                return jax.device_get(self._compiled[name](filt, readout, input, *more))
            except JaxfilterError as error:
                self._refused[name, readout, input] = str(error)
        return None

    def uses_prepattern(self, settings: ExplorerSettings) -> bool:
        """Return whether the selected input is driven by the user's prepattern as given."""
        is_initial = settings.input == self.initial.input
        return settings.input in self._deviations or (self.has_prepattern and is_initial)

    def fields(self, settings: ExplorerSettings) -> dict[str, np.ndarray]:
        """Return the prepattern of each input, with its slider's value as its mean."""
        deviations = self._deviations
        if not self.uses_prepattern(settings):
            shape = next(iter(deviations.values()), self._noise - self._noise.mean())
            size = _WEAK * (abs(settings.params.get(settings.input, 0.0)) or 1)
            deviations = {settings.input: shape * (size / (shape.std() or 1))}
        return {name: settings.params.get(name, 0.0) + part for name, part in deviations.items()}

    def is_stable(self, settings: ExplorerSettings) -> bool:
        return int(self._filter(settings)[1]) == jf.Status.OK

    def view(self, settings: ExplorerSettings) -> ExplorerResults:
        """Compute everything that the page shows for these settings."""
        filt, *numbers = self._filter(settings)
        code, state, mode = jax.device_get(numbers)
        status, path = jf.Status(int(code)), (filt, settings.readout, settings.input)
        band, is_stable = self._result("_band", *path), status == jf.Status.OK
        fields = {name: as_real(field) for name, field in self.fields(settings).items()}
        grows = status == jf.Status.UNSTABLE
        growth, gain, variance, pattern, growing = (
            values if values is not None and np.isfinite(values).any() else None
            for values in (
                self._result("_growth", filt, "", ""),
                self._result("_gain", *path),
                self._result("_variance", *path),
                self._result("_pattern", *path, fields),
                self._result("_growing", filt, "", "", as_real(self._noise)) if grows else None,
            )
        )
        has_band = band is not None and band.kind != "undefined"
        words = repr(band) if has_band else self._refused.get(("_band", *path[1:]), _NO_GAIN)
        values = join_names(f"{name} = {state[name]:.5g}" for name in self.model.states)
        rate = float(abs(mode.growth_rate))
        return ExplorerResults(
            is_stable,
            _STATUS_MESSAGES.get(status) or _stability(is_stable, mode),
            "" if status == jf.Status.NO_STEADY_STATE else f"Steady state: {values}",
            words if is_stable else "",
            growth,
            gain,
            _passed_intervals(band) if has_band else [],
            variance if is_stable else None,
            pattern,
            float(state[settings.readout]),
            float(f"{_GROWTH_TIMES / rate:.2g}") if 1e-9 < rate < np.inf else 100.0,
            growing,
            bool(mode.frequency > 0),
        )

    def model_at(self, settings: ExplorerSettings) -> jf.Model:
        """Return the model with the parameter values of these settings."""
        return self.model.with_params(settings.params)

    @functools.cached_property
    def transport(self) -> list[str]:
        """The parameters that affect only the nonuniform modes, or all nonzero ones if none do."""

        def evaluate(changes: dict[str, float]) -> tuple[dict, np.ndarray | None]:
            settings = self.initial._replace(params=self.model.params | changes)
            filt, _, state, _ = self._filter(settings)
            return jax.device_get(state), self._result("_growth", filt, "", "")

        (state, growth), found = evaluate({}), []
        movable = [name for name, value in self.model.params.items() if value]
        for name in movable if growth is not None and self.wavelengths is not None else ():
            there, rates = evaluate({name: 1.1 * self.model.params[name]})
            moved = ~np.isclose(rates, growth, 1e-5, 0)  # type: ignore[arg-type]
            if there == state and moved.any() and not moved[np.isinf(self.wavelengths)].any():  # type: ignore[arg-type]
                found.append(name)
        return found or movable

    def fitted(self, settings: ExplorerSettings, wavelength: float, free: list[str]) -> "Fit":
        """Fit the `free` parameters so that the gain peaks at `wavelength`."""
        bounds = {}
        for name in free:
            value = settings.params[name]
            low, high = sorted((value / _FIT_RANGE, value * _FIT_RANGE)) if value else (0, 1)
            bounds[name] = low, high
        options: dict = {
            "readout": settings.readout,
            "input": settings.input,
            "steady": self.steady,
        }
        model, target = self.model_at(settings), jf.Wavelength(wavelength)
        return jf.fit(model, self.tissue, target, free=bounds, progress=False, **options)

    def simulated(self, settings: ExplorerSettings, time: float) -> np.ndarray:
        """Return the readout at `time` in a nonlinear simulation from a weak perturbation."""
        state = np.abs(list(jax.device_get(self._filter(settings)[2]).values()))
        trajectory = jf.simulate(
            self.model_at(settings),
            self.tissue,
            self.fields(settings) if self.has_prepattern else None,
            times=[time],
            perturbation=_WEAK * np.min(state[state > 1e-9], initial=1.0),
            readouts=[settings.readout],
            progress=False,
            steady=self.steady,
        )
        return trajectory.state[settings.readout][0]


def _has_cells(tissue: jf.Tissue) -> bool:
    try:
        return tissue.census.cells > 0
    except JaxfilterError:
        return False


# These share their first three arguments, so that `ExplorerAnalysis` can compile them alike.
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


def _passed_intervals(band: "Band") -> list[tuple[float, float]]:
    """Return the intervals of wavelength that a passband passes."""
    short, long = map(float, band.edges)
    return [(0, short), (long, np.inf)] if band.kind == "bandstop" else [(short, long)]


def _stability(is_stable: bool, mode: "LeadingMode") -> str:
    """Return a sentence on the stability and the leading mode."""
    if is_stable:
        return f"Stable: every disturbance dies out, the slowest at rate {-mode.growth_rate:.3g}."
    return f"Unstable, so the tissue is not a filter. Its leading mode has {mode!r}."
