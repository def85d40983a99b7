"""The control for one parameter: a slider, a number box, a description and stability marks."""

import math
from collections.abc import Callable

from bokeh.layouts import column, row
from bokeh.models import Pane, Slider, TextInput

from jaxfilter.errors import JaxfilterError
from jaxfilter.explorer.batch import UpdateBatch
from jaxfilter.explorer.text import BAD, text
from jaxfilter.explorer.thresholds import Interval, describe_intervals

_STEPS = 400
_STABLE, _UNSTABLE = "#e6e6e6", "#f0a27c"
_TRACK = f"""
:host .noUi-target {{ background: var(--track, {_STABLE}); }}
.noUi-connects {{ display: none; }}
"""


def parse_number(typed: str, what: str) -> float:
    """Parse a finite number that the user typed. `what` names it in the error."""
    try:
        if math.isfinite(value := float(typed.replace("\u2212", "-"))):
            return value
    except ValueError:
        pass
    raise JaxfilterError(f"{what} must be a number, such as 0.5 or 2e-3, not {typed[:40]!r}.")


class ParameterSlider:
    """A slider with a number box, on a log scale if the value is positive.

    It calls `changed` when the user sets a value, and `refused` with a message if that is invalid.
    """

    ends: tuple[float, float]

    def __init__(
        self,
        name: str,
        value: float,
        meaning: str,
        changed: Callable[[], None],
        refused: Callable[[str], None],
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
        self._slider.update(sizing_mode="stretch_width", margin=(0, 14, 0, 8), stylesheets=[_TRACK])
        self._box = TextInput(width=104, margin=(4, 4, 0, 0), name=f"box {name}")
        small = {"font_size": "12px", "margin_left": "8px"}
        self._threshold = text("", f"threshold {name}", color=BAD, min_height="1.4em", **small)
        description = text(meaning, f"meaning {name}", color="#555555", min_height="0", **small)
        self.layout = column(
            row(self._slider, self._box, sizing_mode="stretch_width"),
            Pane(elements=[description, self._threshold]),
            margin=(0, 0, 5, 0),
            sizing_mode="stretch_width",
        )
        self._is_updating = False
        self.set(value, centred=True)
        self._slider.on_change("value", self._on_slide)
        self._box.on_change("value", self._on_type)

    def set(self, value: float, centred: bool = False) -> None:
        """Set the value without calling back, and recentre the range if asked or if necessary."""
        self.value, self._is_updating = value, True
        if centred or not self.ends[0] <= value <= self.ends[1]:
            self.ends = (value / 10, value * 10) if value > 0 else (2 * value, -value or 1.0)
            start, end = map(self._coordinate, self.ends)
            self._slider.update(start=start, end=end, step=(end - start) / _STEPS)
        self._slider.value, self._box.value = self._coordinate(value), f"{value:.6g}"
        self._is_updating = False

    def mark(self, batch: UpdateBatch, intervals: list[Interval]) -> None:
        """Colour the track where the tissue is not stable, with a line at each threshold."""
        start, end = map(self._coordinate, self.ends)
        stops = [f"{_STABLE} 0%"]
        for interval in intervals:
            sides = zip(interval, (_STABLE, _UNSTABLE), (_UNSTABLE, _STABLE), strict=True)
            for edge, before, after in sides:
                at = f"{100 * (self._coordinate(edge) - start) / (end - start):.2f}%"
                left, right = (
                    (at, at) if edge in self.ends else (f"calc({at} {s} 1px)" for s in "-+")
                )
                stops += [f"{before} {left}", f"{BAD} {left}", f"{BAD} {right}", f"{after} {right}"]
        track = f"linear-gradient(to right, {', '.join(stops)}, {_STABLE} 100%)"
        batch.set(self._slider, styles={"--track": track})
        batch.set(self._threshold, text=describe_intervals(intervals, self.ends))

    def _coordinate(self, value: float) -> float:
        """Return the slider's coordinate for a value."""
        return math.log10(value) if self.ends[0] > 0 else value

    def _on_slide(self, attr: str, old: float, new: float) -> None:
        if not self._is_updating:
            # The slider itself is left alone: it may have moved on in the browser.
            self.value = float(f"{10**new if self.ends[0] > 0 else new:.4g}")
            self._is_updating = True
            self._box.value = f"{self.value:.6g}"
            self._is_updating = False
            self._changed()

    def _on_type(self, attr: str, old: str, new: str) -> None:
        if self._is_updating:
            return
        try:
            value = parse_number(new, self.name)
            if value and not 1e-300 < abs(value) < 1e300:
                raise JaxfilterError(f"{self.name} = {value:g} is too extreme to compute with.")
        except JaxfilterError as error:
            self.set(self.value)
            self._refused(str(error))
        else:
            self.set(value)
            self._changed()
