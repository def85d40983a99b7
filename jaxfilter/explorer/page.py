"""One visitor's page: its controls, and what happens when they are used."""

import functools
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np
from bokeh.document import Document
from bokeh.layouts import column, row
from bokeh.models import Button, Column, Div, MultiChoice, Pane, Row, Select, TextInput

from jaxfilter.checks import positive
from jaxfilter.errors import JaxfilterError
from jaxfilter.explorer import downloads
from jaxfilter.explorer.batch import Batch
from jaxfilter.explorer.charts import Curve, field_chart
from jaxfilter.explorer.dials import Dial, number
from jaxfilter.explorer.subject import Choice, Subject
from jaxfilter.plot.modes import length_unit
from jaxfilter.tracing import real_dtype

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
_GOOD, _BAD = "#00694d", "#b3380f"


def _text(words: str = "", name: str | None = None, **styles: str) -> Div:
    """Never read as markup, since it may hold a model's own words."""
    look = {key.replace("_", "-"): value for key, value in styles.items()}
    look = {
        "font-size": "14px",
        "overflow-wrap": "anywhere",
        "min-height": "1.3em",
        "display": "block",
    } | look
    return Div(
        text=words,
        name=name,
        render_as_text=True,
        disable_math=True,
        margin=(1, 5),
        styles=look,
        **_WIDE,
    )


def _button(label: str, pressed: Callable[[], None], **options: Any) -> Button:  # noqa: ANN401
    button = Button(label=label, name=label, align="end", **options)
    button.on_click(lambda _: pressed())
    return button


class Page:
    def __init__(self, subject: Subject, document: Document) -> None:
        self._subject, self._document, model = subject, document, subject.model
        self._is_due = self._is_busy = False
        self._dials = [Dial(*pair, self._changed, self._say) for pair in model.params.items()]
        self._readout, self._input = (
            Select(title=title, name=title, value=value, options=list(options), **_WIDE)
            for title, value, options in (
                ("Readout", subject.first.readout, model.readouts),
                ("Input", subject.first.input, (*model.params, *model.states)),
            )
        )
        for select in (self._readout, self._input):
            select.on_change("value", lambda attr, old, new: self._path_changed())
        self._verdict = _text(name="verdict", font_weight="bold")
        self._band, self._state = _text(name="band"), _text(name="state", color="#555555")
        self._message = _text(name="message", color=_BAD, font_style="italic")
        self._courier = downloads.Courier(model.name)
        heading = _text(model.name, "title", font_size="22px", font_weight="bold")
        about = ". ".join(filter(None, (model.description.rstrip("."), f"On a {subject.tissue}.")))
        body = row(self._controls(), self._results(), styles=_WRAPPING, **_WIDE)
        document.title, document.template = f"{model.name} - jaxfilter", _TEMPLATE
        document.add_root(
            column(heading, _text(about, "about"), body, self._courier.layout, **_WIDE)
        )
        self._batch = Batch()
        document.add_root(self._batch.carrier)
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
        unit = length_unit(tissue)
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
            plots = [self._cells.plot]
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
            self._message.styles = {**self._message.styles, "color": _GOOD if is_good else _BAD}

    def _changed(self) -> None:
        """Moves that arrive together are drawn once."""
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
        self._verdict.styles = {**self._verdict.styles, "color": _GOOD if view.is_stable else _BAD}
        readout, input = choice[1:]
        source = f"white noise on {input}" if subject.volume is None else "molecular noise"
        batch.set(self._gain.plot.title, text=f"Gain from {input} to {readout}; passband shaded")
        batch.set(self._noise.plot.title, text=f"Variance of {readout} under {source}")
        self._gain.show(batch, view.gain, view.edges)
        self._growth.show(batch, view.growth)
        self._noise.show(batch, view.variance)
        self._offer.visible = subject.has_cells and not view.is_stable
        if not view.is_stable:
            self._time.value = f"{view.duration:g}"
        given = "your prepattern" if subject.has_prepattern else "a weak random prepattern"
        title = (
            f"{readout}, from {given}" if view.is_stable else "No filtered pattern: try Simulate"
        )
        self._show_field(view.pattern, title)

    def _show_field(self, values: np.ndarray | None, title: str) -> None:
        self._field = values
        self._batch.set(self._cells.plot.title, text=title)
        self._cells.show(self._batch, values, self._view.level)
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
        choice, text, free = self._choice, self._wanted.value, list(self._free.value)

        def work() -> "Fit":
            if not free:
                raise JaxfilterError("Choose at least one parameter that the fit may change.")
            return self._subject.fitted(choice, number(text, "The wanted wavelength"), free)

        def done(result: "Fit") -> None:
            for dial in self._dials if result.success else ():
                dial.set(result.model.params[dial.name])
            self._refresh()
            self._say(result.message, result.success)

        self._in_background("Fitting; the first time takes a few seconds...", work, done)

    def _simulate(self) -> None:
        choice, text = self._choice, self._time.value

        def work() -> np.ndarray:
            return self._subject.simulated(choice, positive(number(text, "The time"), "The time"))

        def done(values: np.ndarray) -> None:
            if choice == self._choice:
                self._show_field(values, f"{choice.readout}, simulated to time {float(text):g}")

        self._in_background("Simulating the nonlinear tissue...", work, done)

    def _download_model(self) -> None:
        self._courier.send(".toml", downloads.model_file(self._subject, self._choice))

    def _download_picture(self) -> None:
        work = functools.partial(
            downloads.picture, self._subject, self._choice, self._view, self._field
        )
        self._in_background("Drawing...", work, functools.partial(self._courier.send, ".png"))
