"""A slider with a number box, for one parameter."""

import math
from collections.abc import Callable

from bokeh.layouts import row
from bokeh.models import Slider, TextInput

from jaxfilter.errors import JaxfilterError

_STEPS = 400


def number(text: str, what: str) -> float:
    try:
        if math.isfinite(value := float(text.replace("\u2212", "-"))):
            return value
    except ValueError:
        pass
    raise JaxfilterError(f"{what} must be a number, such as 0.5 or 2e-3, not {text[:40]!r}.")


class Dial:
    """A positive value slides in its logarithm. The range follows a value that lies outside it."""

    _ends: tuple[float, float]

    def __init__(
        self, name: str, value: float, changed: Callable[[], None], refused: Callable[[str], None]
    ) -> None:
        self.name, self._changed, self._refused = name, changed, refused
        self._slider = Slider(
            title=name,
            start=0,
            end=1,
            value=0,
            show_value=False,
            tooltips=False,
            name=f"slider {name}",
        )
        self._slider.update(sizing_mode="stretch_width", margin=(0, 14, 0, 8))
        self._box = TextInput(width=104, margin=(4, 4, 0, 0), name=f"box {name}")
        self.layout = row(self._slider, self._box, sizing_mode="stretch_width", margin=(0, 0, 3, 0))
        self._is_quiet = False
        self.set(value, centred=True)
        self._slider.on_change("value", self._slid)
        self._box.on_change("value", self._typed)

    def set(self, value: float, centred: bool = False) -> None:
        self.value, self._is_quiet = value, True
        if centred or not self._ends[0] <= value <= self._ends[1]:
            self._ends = (value / 10, value * 10) if value > 0 else (2 * value, -value or 1.0)
            start, end = map(self._place, self._ends)
            self._slider.update(start=start, end=end, step=(end - start) / _STEPS)
        self._slider.value, self._box.value = self._place(value), f"{value:.6g}"
        self._is_quiet = False

    def _place(self, value: float) -> float:
        return math.log10(value) if self._ends[0] > 0 else value

    def _slid(self, attr: str, old: float, new: float) -> None:
        if not self._is_quiet:
            # The slider itself is left alone: it may have moved on in the browser.
            self.value, self._is_quiet = float(f"{10**new if self._ends[0] > 0 else new:.4g}"), True
            self._box.value, self._is_quiet = f"{self.value:.6g}", False
            self._changed()

    def _typed(self, attr: str, old: str, new: str) -> None:
        if self._is_quiet:
            return
        try:
            value = number(new, self.name)
            if value and not 1e-300 < abs(value) < 1e300:
                raise JaxfilterError(f"{self.name} = {value:g} is too extreme to compute with.")
        except JaxfilterError as error:
            self.set(self.value)
            self._refused(str(error))
        else:
            self.set(value)
            self._changed()
