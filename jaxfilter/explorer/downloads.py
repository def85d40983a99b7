"""The files that the page hands out."""

import base64
import io
import re

import numpy as np
from bokeh.models import CustomJS, TextInput

import jaxfilter as jf
from jaxfilter.explorer.subject import Choice, Subject, View
from jaxfilter.io.models import model_text, with_default_path
from jaxfilter.plot.style import PrintFigure, wrapped

_SAVE = """
const [, name, content] = cb_obj.value.split(" ")
const bytes = Uint8Array.from(atob(content), (letter) => letter.charCodeAt(0))
const link = document.createElement("a")
link.href = URL.createObjectURL(new Blob([bytes]))
link.download = name
link.click()
"""


class Courier:
    """A hidden field. The browser saves what is put in it."""

    def __init__(self, title: str) -> None:
        self.layout, self._sent = TextInput(visible=False), 0
        self.layout.js_on_change("value", CustomJS(code=_SAVE))
        self._stem = re.sub(r"[^\w-]+", "-", title).strip("-")[:60] or "model"

    def send(self, suffix: str, content: bytes) -> None:
        self._sent += 1  # or the same file could not be sent twice
        self.layout.value = (
            f"{self._sent} {self._stem}{suffix} {base64.b64encode(content).decode()}"
        )


def model_file(subject: Subject, choice: Choice) -> bytes:
    return model_text(with_default_path(subject.at(choice), choice.readout, choice.input)).encode()


def picture(
    subject: Subject, choice: Choice, view: View, field: np.ndarray | None, title: str
) -> bytes:
    """What the page shows, as a PNG."""
    filt = jf.analyze(subject.at(choice), subject.tissue, throw=False, steady=subject.steady)
    path, noise = (filt, choice.readout), subject.noise(choice.input)
    label = "relative size" if field is view.growing else choice.readout
    panels = [
        (view.gain, lambda ax: jf.plot.gain(*path, choice.input, ax=ax)),
        (view.growth, lambda ax: jf.plot.dispersion(filt, ax=ax)),
        (view.variance, lambda ax: jf.plot.variance(*path, noise, ax=ax, passband=False)),
        (
            field,
            lambda ax: jf.plot.pattern(
                subject.tissue, np.asarray(field), ax=ax, label=label
            ).set_title(wrapped(title), size="medium"),
        ),
    ]
    shown = [draw for values, draw in panels if values is not None]
    figure = PrintFigure((4.3 * max(len(shown), 2), 4.4), layout="constrained")
    figure.headline(f"{subject.model.name} on a {subject.tissue}\n{view.band or view.verdict}")
    for index, draw in enumerate(shown, 1):
        draw(figure.add_subplot(1, len(shown), index))
    figure.savefig(file := io.BytesIO(), format="png", bbox_inches="tight")
    return file.getvalue()
