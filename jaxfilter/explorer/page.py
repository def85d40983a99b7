"""One visitor's page: its controls, and what happens when they are used."""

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
from jaxfilter.explorer.batch import Batch
from jaxfilter.explorer.charts import Curve, field_chart
from jaxfilter.explorer.dials import Dial, number
from jaxfilter.explorer.subject import Choice, Subject, View
from jaxfilter.explorer.text import BAD, GOOD, text
from jaxfilter.explorer.thresholds import Stretch, unstable_stretches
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
_MARKED_TOGETHER = 4  # sliders
_REST = 0.25  # seconds without a move, after which the thresholds are looked for


def _button(label: str, pressed: Callable[[], None], **options: Any) -> Button:  # noqa: ANN401
    button = Button(label=label, name=label, align="end", **options)
    button.on_click(lambda _: pressed())
    return button


class Page:
    def __init__(self, subject: Subject, document: Document) -> None:
        self._subject, self._document, model = subject, document, subject.model
        self._is_due = self._is_busy = False
        self._moves, meanings = 0, parameter_meanings(model)
        self._dials = [
            Dial(name, value, meanings.get(name, ""), self._changed, self._say)
            for name, value in model.params.items()
        ]
        self._readout, self._input = (
            Select(title=title, name=title, value=value, options=list(options), **_WIDE)
            for title, value, options in (
                ("Readout", subject.first.readout, model.readouts),
                ("Input", subject.first.input, (*model.params, *model.states)),
            )
        )
        for select in (self._readout, self._input):
            select.on_change("value", lambda attr, old, new: self._path_changed())
        self._verdict = text(name="verdict", font_weight="bold")
        self._band, self._state = text(name="band"), text(name="state", color="#555555")
        self._message = text(name="message", color=BAD, font_style="italic")
        self._courier = downloads.Courier(model.name)
        heading = text(model.name, "title", font_size="22px", font_weight="bold")
        about = ". ".join(filter(None, (model.description.rstrip("."), f"On a {subject.tissue}.")))
        body = row(self._controls(), self._results(), styles=_WRAPPING, **_WIDE)
        document.title, document.template = f"{model.name} - jaxfilter", _TEMPLATE
        document.add_root(
            column(heading, text(about, "about"), body, self._courier.layout, **_WIDE)
        )
        self._batch = Batch()
        document.add_root(self._batch.carrier)
        # A batch that is sent before the browser has the page would be lost.
        document.on_event("document_ready", lambda _: self._mark_thresholds(self._choice))
        self._refresh()

    def _controls(self) -> Column:
        dials = column([dial.layout for dial in self._dials], stylesheets=[_SCROLLING], **_WIDE)
        for dial in self._dials:
            dial.layout.styles = {"flex": "none"}
        return column(
            row(self._input, self._readout, **_WIDE),
            dials,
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
        subject, tissue = self._subject, self._subject.tissue
        unit = f" ({length_unit(tissue)})"
        self._gain, self._growth, self._noise = (
            Curve(name, title, subject.wavelengths, unit)
            for name, title in (
                ("gain", ""),
                ("growth", "Growth rate: waves above 0 grow"),
                ("noise", ""),
            )
        )
        self._cells = field_chart(tissue, unit)
        charts = [self._gain, self._cells, self._growth, self._noise]
        plots = [c.plot for c in charts if subject.has_cells or c is not self._cells]
        if subject.wavelengths is None:
            plots, self._cells.plot.height = [self._cells.plot], 520
        grid = {
            "display": "grid",
            "grid-template-columns": "repeat(auto-fit, minmax(max(min(320px, 100%), 34%), 1fr))",
        }
        self._wanted = TextInput(title="Wanted wavelength", name="wanted", width=130)
        self._free = MultiChoice(
            title="Parameters that may change",
            value=subject.transport,
            options=list(subject.model.params),
        )
        self._free.update(name="free", styles={"flex": "1 1 220px"}, **_WIDE)
        self._time = TextInput(title="Simulate to time", name="time", width=130)
        self._offer = row(
            self._time, _button("Simulate", self._simulate, button_type="primary"), name="offer"
        )
        fitting = row(self._wanted, self._free, _button("Fit", self._fit, button_type="primary"))
        fitting.update(styles=_WRAPPING, **_WIDE)
        return column(
            # In a row or column, each new line of text would lay out the whole page again.
            Pane(elements=[self._message, self._verdict, self._band, self._state]),
            self._offer,
            Row(children=plots, styles=grid, **_WIDE),
            fitting,
            styles={"flex": "3 1 560px", "min-width": "0"},
        )

    @property
    def _choice(self) -> Choice:
        params = {dial.name: dial.value for dial in self._dials}
        return Choice(params, str(self._readout.value), str(self._input.value))

    def _say(self, words: str, is_good: bool = False) -> None:
        self._message.text = words
        if words:
            self._message.styles = {**self._message.styles, "color": GOOD if is_good else BAD}

    def _changed(self) -> None:
        """Moves that arrive together are drawn once."""
        self._moves += 1
        if not self._is_due:
            self._is_due = True
            self._document.add_next_tick_callback(self._refresh)

    def _path_changed(self) -> None:
        self._say("Preparing this readout and input...", True)
        self._document.add_timeout_callback(self._changed, 30)

    def _refresh(self) -> None:
        self._is_due, choice, subject, batch = False, self._choice, self._subject, self._batch
        self._view = view = subject.view(choice)
        if not self._is_busy:
            self._say("")
        for line, words in (
            (self._verdict, view.verdict),
            (self._band, view.band),
            (self._state, view.state),
        ):
            batch.set(line, text=words)
        self._verdict.styles = {**self._verdict.styles, "color": GOOD if view.is_stable else BAD}
        self._growth.show(batch, view.growth)
        self._offer.visible = subject.has_cells and not view.is_stable
        self._noise.plot.visible = view.is_stable
        (self._show_filter if view.is_stable else self._show_growth)(choice, view)
        if self._moves:
            self._mark_thresholds(choice)

    def _show_filter(self, choice: Choice, view: View) -> None:
        subject, batch, (readout, input) = self._subject, self._batch, choice[1:]
        source = f"white noise on {input}" if subject.volume is None else "molecular noise"
        batch.set(self._gain.plot.title, text=f"Gain from {input} to {readout}; passband shaded")
        batch.set(self._noise.plot.title, text=f"Variance of {readout} under {source}")
        self._gain.show(batch, view.gain, view.edges)
        self._noise.show(batch, view.variance)
        given = "your prepattern" if subject.uses_prepattern(choice) else "a weak random prepattern"
        self._show_field(view.pattern, f"{readout}, from {given}", view.level)

    def _show_growth(self, choice: Choice, view: View) -> None:
        """There is no steady gain or pattern now, so their panels show what grows instead."""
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

    def _mark_thresholds(self, choice: Choice) -> None:
        """In the background, once the sliders rest. The next move ends the search."""
        self._moves += 1
        move, double = self._moves, real_dtype() == np.float64

        def is_stable(name: str, value: float) -> bool:
            if move != self._moves:
                raise InterruptedError
            return self._subject.is_stable(choice._replace(params={**choice.params, name: value}))

        def show(found: dict[Dial, list[Stretch]]) -> None:
            if move == self._moves:
                for dial, stretches in found.items():
                    dial.mark(self._batch, stretches)
                self._batch.send()

        def search() -> None:
            with contextlib.suppress(InterruptedError), jax.enable_x64(double):
                for first in range(0, len(self._dials), _MARKED_TOGETHER):
                    found = {
                        dial: unstable_stretches(
                            functools.partial(is_stable, dial.name),
                            dial.ends,
                            choice.params[dial.name],
                        )
                        for dial in self._dials[first : first + _MARKED_TOGETHER]
                    }
                    if self._document.session_context is not None:  # or the page was closed
                        self._document.add_next_tick_callback(functools.partial(show, found))

        timer = threading.Timer(_REST, search)
        timer.daemon = True
        timer.start()

    def _show_field(self, values: np.ndarray | None, title: str, level: float) -> None:
        self._field, self._field_title = values, title
        self._batch.set(self._cells.plot.title, text=title)
        self._cells.show(self._batch, values, level)
        self._batch.send()

    def _reset(self) -> None:
        for dial in self._dials:
            dial.set(self._subject.first.params[dial.name], centred=True)
        self._readout.value, self._input.value = self._subject.first[1:]
        self._changed()

    def _in_background(self, words: str, work: Callable[[], T], done: Callable[[T], None]) -> None:
        """The sliders go on working meanwhile."""
        if self._is_busy:
            return
        self._is_busy, double = True, real_dtype() == np.float64
        self._say(words, True)

        def finish(then: Callable[[], None]) -> None:
            self._is_busy = False
            self._say("")
            then()

        def run() -> None:
            try:
                with jax.enable_x64(double):
                    then: Callable[[], None] = functools.partial(done, work())
            except Exception as error:  # whatever went wrong, the page must not stay busy
                then = functools.partial(self._say, str(error) or type(error).__name__)
            self._document.add_next_tick_callback(functools.partial(finish, then))

        threading.Thread(target=run, daemon=True).start()

    def _fit(self) -> None:
        choice, typed, free = self._choice, self._wanted.value, list(self._free.value)

        def work() -> "Fit":
            if not free:
                raise JaxfilterError("Choose at least one parameter that the fit may change.")
            return self._subject.fitted(choice, number(typed, "The wanted wavelength"), free)

        def done(result: "Fit") -> None:
            for dial in self._dials if result.success else ():
                dial.set(result.model.params[dial.name])
            self._refresh()
            self._say(result.message, result.success)

        self._in_background("Fitting; the first time takes a few seconds...", work, done)

    def _simulate(self) -> None:
        choice, typed = self._choice, self._time.value

        def work() -> np.ndarray:
            return self._subject.simulated(choice, positive(number(typed, "The time"), "The time"))

        def done(values: np.ndarray) -> None:
            if choice == self._choice:
                title = f"{choice.readout}, simulated to time {float(typed):g}"
                self._show_field(values, title, self._view.level)

        self._in_background("Simulating the nonlinear tissue...", work, done)

    def _download_model(self) -> None:
        self._courier.send(".toml", downloads.model_file(self._subject, self._choice))

    def _download_picture(self) -> None:
        work = functools.partial(
            downloads.picture,
            self._subject,
            self._choice,
            self._view,
            self._field,
            self._field_title,
        )
        self._in_background("Drawing...", work, functools.partial(self._courier.send, ".png"))
