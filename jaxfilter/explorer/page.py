"""The explorer's page: its layout, and the callbacks of its controls."""

import contextlib
import functools
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np
from bokeh.document import Document
from bokeh.layouts import column, row
from bokeh.models import Button, Column, MultiChoice, Pane, Row, Select, TextInput

from jaxfilter.errors import JaxfilterError
from jaxfilter.explorer import downloads
from jaxfilter.explorer.analysis import ExplorerAnalysis, ExplorerResults, ExplorerSettings
from jaxfilter.explorer.batch import UpdateBatch
from jaxfilter.explorer.charts import ModeChart, field_chart
from jaxfilter.explorer.sliders import ParameterSlider, parse_number
from jaxfilter.explorer.text import BAD, GOOD, text
from jaxfilter.explorer.thresholds import Interval, unstable_intervals
from jaxfilter.io.models import parameter_meanings
from jaxfilter.plot.growth import E_FOLDINGS
from jaxfilter.plot.lengths import length_unit
from jaxfilter.runtime.tracing import real_dtype
from jaxfilter.validation.arguments import positive

if TYPE_CHECKING:
    from jaxfilter.fitting.result import Fit

T = TypeVar("T")

_TEMPLATE = """
{% block postamble %}
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<style>body { box-sizing: border-box; padding: 10px 14px; }</style>
{% endblock %}
"""
_SCROLLING = """
:host { max-height: min(72vh, 640px); overflow: hidden auto; }
@media (max-width: 920px) { :host { max-height: 30vh; } }
"""
_WIDE: dict[str, Any] = {"sizing_mode": "stretch_width"}
_WRAPPING = {"flex-wrap": "wrap", "align-items": "flex-start"}
_MARKED_TOGETHER = 4  # sliders whose thresholds are sent in one update
_IDLE_SECONDS = 0.25  # seconds without a move, after which the search for thresholds starts


def _button(label: str, pressed: Callable[[], None], **options: Any) -> Button:  # noqa: ANN401
    button = Button(label=label, name=label, align="end", **options)
    button.on_click(lambda _: pressed())
    return button


class Page:
    """The page of one browser session. All sessions share one `ExplorerAnalysis`."""

    def __init__(self, analysis: ExplorerAnalysis, document: Document) -> None:
        self._analysis, self._document, model = analysis, document, analysis.model
        self._is_due = self._is_busy = False
        self._moves, meanings = 0, parameter_meanings(model)
        self._sliders = [
            ParameterSlider(name, value, meanings.get(name, ""), self._changed, self._show_message)
            for name, value in model.params.items()
        ]
        self._readout, self._input = (
            Select(title=title, name=title, value=value, options=list(options), **_WIDE)
            for title, value, options in (
                ("Readout", analysis.initial.readout, model.readouts),
                ("Input", analysis.initial.input, (*model.params, *model.states)),
            )
        )
        for select in (self._readout, self._input):
            select.on_change("value", lambda attr, old, new: self._path_changed())
        self._verdict = text(name="verdict", font_weight="bold")
        self._band, self._state = text(name="band"), text(name="state", color="#555555")
        self._message = text(name="message", color=BAD, font_style="italic")
        self._downloader = downloads.Downloader(model.name)
        heading = text(model.name, "title", font_size="22px", font_weight="bold")
        about = ". ".join(filter(None, (model.description.rstrip("."), f"On a {analysis.tissue}.")))
        body = row(self._controls(), self._results(), styles=_WRAPPING, **_WIDE)
        document.title, document.template = f"{model.name} - jaxfilter", _TEMPLATE
        parts = heading, text(about, "about"), body, self._downloader.layout
        document.add_root(column(*parts, **_WIDE))
        self._batch = UpdateBatch()
        document.add_root(self._batch.carrier)
        # A batch that is sent before the browser has the page would be lost.
        document.on_event("document_ready", lambda _: self._mark_thresholds(self._settings))
        self._refresh()

    def _controls(self) -> Column:
        """Build the left column: the input, the readout, the sliders and the buttons."""
        layouts = [slider.layout for slider in self._sliders]
        for layout in layouts:
            layout.styles = {"flex": "none"}
        sliders = column(layouts, stylesheets=[_SCROLLING], **_WIDE)
        return column(
            row(self._input, self._readout, **_WIDE),
            sliders,
            row(
                _button("Reset", self._reset),
                _button("Download model", self._download_model),
                _button("Download picture", self._download_picture),
                styles=_WRAPPING,
                **_WIDE,
            ),
            styles={"flex": "1 1 320px", "min-width": "0"},
        )

    def _results(self) -> Column:
        """Build the right column: the messages, the plots, and the controls to fit and simulate."""
        analysis, tissue = self._analysis, self._analysis.tissue
        unit = f" ({length_unit(tissue)})"
        chart = functools.partial(ModeChart, wavelengths=analysis.wavelengths, unit=unit)
        self._gain = chart("gain", "")
        self._growth = chart("growth", "Growth rate: waves above 0 grow")
        self._noise = chart("noise", "")
        self._cells = field_chart(tissue, unit)
        charts = [self._gain, self._cells, self._growth, self._noise]
        plots = [c.plot for c in charts if analysis.has_cells or c is not self._cells]
        if analysis.wavelengths is None:
            plots, self._cells.plot.height = [self._cells.plot], 520
        grid = {
            "display": "grid",
            "grid-template-columns": "repeat(auto-fit, minmax(max(min(320px, 100%), 34%), 1fr))",
        }
        self._wanted = TextInput(title="Wanted wavelength", name="wanted", width=130)
        self._free = MultiChoice(
            title="Parameters that may change",
            value=analysis.transport,
            options=list(analysis.model.params),
        )
        self._free.update(name="free", styles={"flex": "1 1 220px"}, **_WIDE)
        self._time = TextInput(title="Simulate to time", name="time", width=130)
        self._simulate_row = row(
            self._time, _button("Simulate", self._simulate, button_type="primary"), name="offer"
        )
        fitting = row(self._wanted, self._free, _button("Fit", self._fit, button_type="primary"))
        fitting.update(styles=_WRAPPING, **_WIDE)
        return column(
            # In a row or column, each new line of text would lay out the whole page again.
            Pane(elements=[self._message, self._verdict, self._band, self._state]),
            self._simulate_row,
            Row(children=plots, styles=grid, **_WIDE),
            fitting,
            styles={"flex": "3 1 560px", "min-width": "0"},
        )

    @property
    def _settings(self) -> ExplorerSettings:
        params = {slider.name: slider.value for slider in self._sliders}
        return ExplorerSettings(params, str(self._readout.value), str(self._input.value))

    def _show_message(self, words: str, is_good: bool = False) -> None:
        """Show a status or error message."""
        self._message.text = words
        if words:
            self._message.styles = {**self._message.styles, "color": GOOD if is_good else BAD}

    def _changed(self) -> None:
        """Schedule a refresh. Changes that arrive together are drawn once."""
        self._moves += 1
        if not self._is_due:
            self._is_due = True
            self._document.add_next_tick_callback(self._refresh)

    def _path_changed(self) -> None:
        """Refresh for a new readout or input, after showing a notice, as that has to compile."""
        self._show_message("Preparing this readout and input...", True)
        self._document.add_timeout_callback(self._changed, 30)

    def _refresh(self) -> None:
        """Recompute the results for the current settings, and update the page."""
        self._is_due, settings, analysis, batch = False, self._settings, self._analysis, self._batch
        self._view = view = analysis.view(settings)
        if not self._is_busy:
            self._show_message("")
        batch.set(self._verdict, text=view.verdict)
        batch.set(self._band, text=view.band)
        batch.set(self._state, text=view.state)
        self._verdict.styles = {**self._verdict.styles, "color": GOOD if view.is_stable else BAD}
        self._growth.show(batch, view.growth)
        self._simulate_row.visible = analysis.has_cells and not view.is_stable
        self._noise.plot.visible = view.is_stable
        (self._show_filter if view.is_stable else self._show_growth)(settings, view)
        if self._moves:
            self._mark_thresholds(settings)

    def _show_filter(self, settings: ExplorerSettings, view: ExplorerResults) -> None:
        """Show the gain, the variance and the pattern of a stable tissue."""
        analysis, batch, (readout, input) = self._analysis, self._batch, settings[1:]
        source = f"white noise on {input}" if analysis.volume is None else "molecular noise"
        batch.set(self._gain.plot.title, text=f"Gain from {input} to {readout}; passband shaded")
        batch.set(self._noise.plot.title, text=f"Variance of {readout} under {source}")
        self._gain.show(batch, view.gain, view.edges)
        self._noise.show(batch, view.variance)
        is_given = analysis.uses_prepattern(settings)
        given = "your prepattern" if is_given else "a weak random prepattern"
        self._show_field(view.pattern, f"{readout}, from {given}", view.level)

    def _show_growth(self, settings: ExplorerSettings, view: ExplorerResults) -> None:
        """Show the growing modes of an unstable tissue, in place of the gain and the pattern."""
        self._time.value, factors, title = f"{view.duration:g}", None, "No gain"
        if view.growth is not None and (fastest := np.nanmax(view.growth)) > 0:
            factors = np.exp(E_FOLDINGS * view.growth / fastest)
            title = f"No gain. Factor by which waves grow in time {E_FOLDINGS / fastest:.3g}"
        self._batch.set(self._gain.plot.title, text=title)
        self._gain.show(self._batch, factors)
        self._noise.show(self._batch, None)
        kind = "oscillations, at one moment" if view.oscillates else "modes"
        title = f"Growing {kind} (shape only)"
        title = "No filtered pattern: try Simulate" if view.growing is None else title
        self._show_field(view.growing, title, 0.0)

    def _mark_thresholds(self, settings: ExplorerSettings) -> None:
        """Mark each slider's unstable intervals, in a thread that the next change cancels."""
        self._moves += 1
        move, double = self._moves, real_dtype() == np.float64

        def is_stable(name: str, value: float) -> bool:
            if move != self._moves:
                raise InterruptedError
            trial = settings._replace(params={**settings.params, name: value})
            return self._analysis.is_stable(trial)

        def show(found: dict[ParameterSlider, list[Interval]]) -> None:
            if move == self._moves:
                for slider, intervals in found.items():
                    slider.mark(self._batch, intervals)
                self._batch.send()

        def search() -> None:
            with contextlib.suppress(InterruptedError), jax.enable_x64(double):
                for start in range(0, len(self._sliders), _MARKED_TOGETHER):
                    found = {
                        slider: unstable_intervals(
                            functools.partial(is_stable, slider.name),
                            slider.ends,
                            settings.params[slider.name],
                        )
                        for slider in self._sliders[start : start + _MARKED_TOGETHER]
                    }
                    if self._document.session_context is not None:  # or the page was closed
                        self._document.add_next_tick_callback(functools.partial(show, found))

        timer = threading.Timer(_IDLE_SECONDS, search)
        timer.daemon = True
        timer.start()

    def _show_field(self, values: np.ndarray | None, title: str, level: float) -> None:
        """Show a field, and send all queued changes to the browser."""
        self._field, self._field_title = values, title
        self._batch.set(self._cells.plot.title, text=title)
        self._cells.show(self._batch, values, level)
        self._batch.send()

    def _reset(self) -> None:
        for slider in self._sliders:
            slider.set(self._analysis.initial.params[slider.name], centred=True)
        self._readout.value, self._input.value = self._analysis.initial[1:]
        self._changed()

    def _in_background(self, words: str, work: Callable[[], T], done: Callable[[T], None]) -> None:
        """Run `work` in a thread while showing `words`, then pass its result to `done`.

        The sliders keep working meanwhile. Only one such job runs at a time.
        """
        if self._is_busy:
            return
        self._is_busy, double = True, real_dtype() == np.float64
        self._show_message(words, True)

        def finish(then: Callable[[], None]) -> None:
            self._is_busy = False
            self._show_message("")
            then()

        def run() -> None:
            try:
                with jax.enable_x64(double):
                    then: Callable[[], None] = functools.partial(done, work())
            except Exception as error:  # whatever went wrong, the page must not stay busy
                then = functools.partial(self._show_message, str(error) or type(error).__name__)
            self._document.add_next_tick_callback(functools.partial(finish, then))

        threading.Thread(target=run, daemon=True).start()

    def _fit(self) -> None:
        """Fit the selected parameters to the typed wavelength, and move their sliders."""
        settings, typed, free = self._settings, self._wanted.value, list(self._free.value)

        def work() -> "Fit":
            if not free:
                raise JaxfilterError("Choose at least one parameter that the fit may change.")
            wavelength = parse_number(typed, "The wanted wavelength")
            return self._analysis.fitted(settings, wavelength, free)

        def done(result: "Fit") -> None:
            for slider in self._sliders if result.success else ():
                slider.set(result.model.params[slider.name])
            self._refresh()
            self._show_message(result.message, result.success)

        self._in_background("Fitting; the first time takes a few seconds...", work, done)

    def _simulate(self) -> None:
        """Simulate to the typed time, and show the result unless the settings have changed."""
        settings, typed = self._settings, self._time.value

        def work() -> np.ndarray:
            time = positive(parse_number(typed, "The time"), "The time")
            return self._analysis.simulated(settings, time)

        def done(values: np.ndarray) -> None:
            if settings == self._settings:
                title = f"{settings.readout}, simulated to time {float(typed):g}"
                self._show_field(values, title, self._view.level)

        self._in_background("Simulating the nonlinear tissue...", work, done)

    def _download_model(self) -> None:
        self._downloader.send(".toml", downloads.model_file(self._analysis, self._settings))

    def _download_picture(self) -> None:
        shown = self._settings, self._view, self._field, self._field_title
        work = functools.partial(downloads.picture, self._analysis, *shown)
        self._in_background("Drawing...", work, functools.partial(self._downloader.send, ".png"))
