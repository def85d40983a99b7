"""The files that can be downloaded from the page: the model and a figure."""

import base64
import io
import re

import numpy as np
from bokeh.models import CustomJS, TextInput
from matplotlib.axes import Axes

import jaxfilter as jf
from jaxfilter.explorer.analysis import ExplorerAnalysis, ExplorerResults, ExplorerSettings
from jaxfilter.io.models import model_text, with_readout_and_input
from jaxfilter.plot.style import PrintFigure, wrapped

_SAVE = """
const [, name, content] = cb_obj.value.split(" ")
const bytes = Uint8Array.from(atob(content), (letter) => letter.charCodeAt(0))
const link = document.createElement("a")
link.href = URL.createObjectURL(new Blob([bytes]))
link.download = name
link.click()
"""


class Downloader:
    """A hidden input whose script makes the browser save the file that is put in it."""

    def __init__(self, title: str) -> None:
        self.layout, self._sent = TextInput(visible=False), 0
        self.layout.js_on_change("value", CustomJS(code=_SAVE))
        self._stem = re.sub(r"[^\w-]+", "-", title).strip("-")[:60] or "model"

    def send(self, suffix: str, content: bytes) -> None:
        """Make the browser download `content`, named by the title and `suffix`."""
        self._sent += 1  # or the same file could not be sent twice
        encoded = base64.b64encode(content).decode()
        self.layout.value = f"{self._sent} {self._stem}{suffix} {encoded}"


def model_file(analysis: ExplorerAnalysis, settings: ExplorerSettings) -> bytes:
    """Return the model file for the current settings."""
    model = with_readout_and_input(analysis.model_at(settings), settings.readout, settings.input)
    return model_text(model).encode()


def picture(
    analysis: ExplorerAnalysis,
    settings: ExplorerSettings,
    view: ExplorerResults,
    field: np.ndarray | None,
    title: str,
) -> bytes:
    """Return the page's current plots as a PNG file."""
    model = analysis.model_at(settings)
    filt = jf.analyze(model, analysis.tissue, throw=False, steady=analysis.steady)
    path, noise = (filt, settings.readout), analysis.noise(settings.input)
    label = "relative size" if field is view.growing else settings.readout

    def draw_field(ax: Axes) -> None:
        jf.plot.pattern(analysis.tissue, np.asarray(field), ax=ax, label=label)
        ax.set_title(wrapped(title), size="medium")

    panels = [
        (view.gain, lambda ax: jf.plot.gain(*path, settings.input, ax=ax)),
        (view.growth, lambda ax: jf.plot.dispersion(filt, ax=ax)),
        (view.variance, lambda ax: jf.plot.variance(*path, noise, ax=ax, passband=False)),
        (field, draw_field),
    ]
    shown = [draw for values, draw in panels if values is not None]
    figure = PrintFigure((4.3 * max(len(shown), 2), 4.4), layout="constrained")
    figure.headline(f"{analysis.model.name} on a {analysis.tissue}\n{view.band or view.verdict}")
    for index, draw in enumerate(shown, 1):
        draw(figure.add_subplot(1, len(shown), index))
    figure.savefig(file := io.BytesIO(), format="png", bbox_inches="tight")
    return file.getvalue()
