"""Tick labels that are written in full, without an offset or a factor, and never overlap."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import Formatter, LogLocator, MaxNLocator, NullFormatter

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def format_number(value: float, digits: int = 6, as_power: bool | None = None) -> str:
    """Format a number as plain text, which unlike mathtext stays editable in a PDF or an SVG."""
    if as_power is None:
        as_power = not 1e-4 <= abs(value) < 1e6
    if as_power and value:
        factor, power = f"{value:.{digits}e}".split("e")
        text = f"{factor.rstrip('0').rstrip('.')}×10{str(int(power)).translate(_SUPERSCRIPTS)}"
        text = text.removeprefix("1×")
    else:
        text = np.format_float_positional(value + 0.0, digits, fractional=False, trim="-")
    return text.replace("-", "\u2212")


class _TickFormatter(Formatter):
    """A formatter that gives all ticks one notation, and leaves out labels that would overlap."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return format_number(x)

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        axis: Any = self.axis
        ticks, (low, high) = np.array(values, float), sorted(axis.get_view_interval())
        if len(ticks) < 2 or not (step := np.abs(np.diff(ticks)).min()):
            return [format_number(tick) for tick in ticks]
        if axis.get_scale() == "log":
            as_power = not 1e-4 <= low <= high < 1e6
            labels = [format_number(tick, 10, as_power) for tick in ticks]
        else:
            largest = max(abs(low), abs(high))
            ticks[np.abs(ticks) < 1e-6 * step] = 0
            digits = int(np.clip(np.log10(largest / step) + 4, 3, 15))
            labels = [format_number(tick, digits, not 1e-3 <= largest < 1e6) for tick in ticks]
        stride = _stride(axis, ticks, labels)
        first = int(np.argmax(ticks == 0 if 0 in ticks else (ticks >= low) & (ticks <= high)))
        return ["" if (i - first) % stride else label for i, label in enumerate(labels)]


def _stride(axis: Any, ticks: np.ndarray, labels: list[str]) -> int:  # noqa: ANN401
    """Return the least n for which labels on every nth tick do not overlap."""
    is_across, box = axis.axis_name == "x", axis.axes.bbox
    positions = axis.get_transform().transform(np.r_[axis.get_view_interval(), ticks])
    points = (box.width if is_across else box.height) * 72 / axis.axes.figure.dpi
    gap = np.abs(np.diff(positions[2:])).min() / abs(positions[1] - positions[0]) * points
    size = axis.majorTicks[0].label1.get_fontsize()
    needed = size * (0.6 * max(map(len, labels)) + 0.4 if is_across else 1.15)
    return int(np.ceil(needed / gap)) if gap > 0 else 1


class _LogTickLocator(LogLocator):
    """A log locator that uses 1, 2 and 5 over few decades, and even steps within one."""

    def tick_values(self, vmin: float, vmax: float) -> Any:  # noqa: ANN401
        low, high = sorted((vmin, vmax))
        if low > 0 and high < 6 * low:
            return [t for t in MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high) if t > 0]
        if low > 0 and high < 300 * low:
            powers = np.arange(np.floor(np.log10(low)), np.log10(high) + 1e-9)
            ticks = np.outer(10.0**powers, [1, 2, 5]).ravel()
            return ticks[(ticks >= low * (1 - 1e-9)) & (ticks <= high * (1 + 1e-9))]
        return super().tick_values(vmin, vmax)


def number_ticks(*sides: Axis) -> None:
    """Install these tick labels on each axis. Call it after setting the axis's scale."""
    for axis in sides:
        if axis.get_scale() == "log":
            axis.set_major_locator(_LogTickLocator())
            axis.set_minor_formatter(NullFormatter())
        axis.set_major_formatter(_TickFormatter())
