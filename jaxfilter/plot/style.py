"""Helpers that all plots share: figures, labels, colour maps, colour bars and legends."""

import textwrap
from collections.abc import Mapping
from typing import Any

import matplotlib
import numpy as np
from jaxtyping import ArrayLike
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import CenteredNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox, ScaledTranslation

from jaxfilter.errors import JaxfilterError
from jaxfilter.plot.ticks import number_ticks
from jaxfilter.validation.arguments import as_field, finite, unmasked

Limits = tuple[float, float] | None

_EDITABLE_TEXT = {"pdf.fonttype": 42, "ps.fonttype": 42, "svg.fonttype": "none"}
_PRINT_PIXELS = 2400  # over 300 dpi across the two columns of a journal's page
_LABEL_LETTERS = 36


class PrintFigure(Figure):
    """A figure that is saved with editable text at print resolution, unless rcParams differ."""

    def savefig(self, fname: Any, **options: Any) -> None:  # noqa: ANN401
        wanted: dict[Any, Any] = _EDITABLE_TEXT | {
            "savefig.dpi": int(np.clip(_PRINT_PIXELS / self.get_figwidth(), 150, 300))
        }
        now, default = matplotlib.rcParams, matplotlib.rcParamsDefault
        with matplotlib.rc_context({k: v for k, v in wanted.items() if now[k] == default[k]}):
            super().savefig(fname, **options)

    def headline(self, title: str) -> None:
        """Set the figure's title, wrapped to its width."""
        lines = (wrapped(line, int(10.5 * self.get_figwidth())) for line in title.split("\n"))
        self.suptitle("\n".join(lines))


def get_axes(ax: Axes | None) -> Axes:
    """Return `ax` after checking its type, or the axes of a new figure if it is None."""
    if isinstance(ax, Axes):
        return ax
    if ax is not None:
        raise JaxfilterError(
            f"ax must be one matplotlib Axes, not {type(ax).__name__}. Pass one of those from "
            "plt.subplots(), or leave it out."
        )
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained", FigureClass=PrintFigure)[1]


def has_layout_engine(ax: Axes) -> bool:
    """Return whether the figure has a layout engine, which makes room outside the axes."""
    figure = ax.get_figure(root=True)
    return figure is not None and figure.get_layout_engine() is not None


def escape_mathtext(text: object) -> str:
    """Escape dollar signs, so that matplotlib does not read a user's text as mathtext."""
    return str(text).replace("$", r"\$")


def wrapped(text: object, letters: int = _LABEL_LETTERS) -> str:
    """Escape a label, and wrap it to lines of `letters` characters."""
    return escape_mathtext(textwrap.fill(str(text), letters, break_on_hyphens=False))


def as_values(shape: tuple[int, ...], values: ArrayLike, what: str) -> np.ndarray:
    """Check a field's shape, and return it in float64 whatever JAX's precision. Masked is NaN."""
    with np.errstate(over="ignore"):
        as_field(shape, values, what, scan=False)
    return np.asarray(unmasked(values), float)


def as_limits(limits: object, what: str = "limits") -> tuple[float, float]:
    """Return `limits` after checking that they are two finite numbers in order."""
    try:
        low, high = (finite(value, what) for value in limits)  # type: ignore[attr-defined]
    except (TypeError, ValueError):
        low, high = 1, 0
    if low > high:
        raise JaxfilterError(f"{what} must be two finite numbers, (low, high), not {limits!r}.")
    return low, high


def colour_scale(
    values: np.ndarray, limits: Limits = None, center: float | None = None
) -> dict[str, Any]:
    """Return the `cmap` and `norm` for these values.

    The map diverges about `center`, or about zero if the values have both signs.
    """
    known = values[np.isfinite(values)]
    if limits is not None:
        low, high = as_limits(limits)
    else:
        low, high = (float(known.min()), float(known.max())) if known.size else (0.0, 1.0)
    if high - low < 1e-12 * abs(high):  # only rounding, which is no pattern
        low, high = sorted((0.99 * low, 1.01 * high))
    if center is None and not low < 0 < high:
        return {"cmap": "viridis", "norm": Normalize(low, high)}
    middle = 0.0 if center is None else finite(center, "center")
    return {"cmap": "RdBu_r", "norm": CenteredNorm(middle, max(high - middle, middle - low) or 1.0)}


class _ColourBarLocator:
    """An axes locator for a colour bar as tall as the axes, but never too short for its ticks."""

    def __init__(self, ax: Axes) -> None:
        self._ax = ax

    def __call__(self, bar: Artist, renderer: RendererBase) -> Bbox:
        box, point = self._ax.bbox, self._ax.figure.dpi / 72
        height = max(box.height, 75 * point)
        bottom = box.y0 + (box.height - height) / 2
        place = Bbox.from_bounds(box.x1 + 7 * point, bottom, 9 * point, height)
        return place.transformed(self._ax.figure.transSubfigure.inverted())


def colour_bar(ax: Axes, drawn: ScalarMappable, label: str | None) -> Colorbar | None:
    """Add a colour bar beside the axes, unless `label` is None."""
    if label is None:
        return None
    values: np.ndarray = np.ma.masked_invalid(np.ma.asarray(drawn.get_array()))
    low, high = drawn.get_clim()
    slack = 1e-6 * (high - low)
    beyond = ((values < low - slack) | (values > high + slack)).any()
    place = ax.inset_axes((1.04, 0, 0.045, 1))
    place.set_axes_locator(_ColourBarLocator(ax))
    extend = "both" if beyond else "neither"
    bar = ax.figure.colorbar(drawn, cax=place, label=wrapped(label), extend=extend)
    number_ticks(place.yaxis)
    return bar


def legend(ax: Axes, keys: Mapping[str, Artist] | None = None) -> None:
    """Draw or extend the legend, with the labelled artists, its earlier entries and `keys`.

    It goes under the axes, where it hides nothing, if the figure has a layout engine.
    """
    handles, labels = ax.get_legend_handles_labels()
    entries: dict[str, Any] = dict(zip(labels, handles, strict=True))
    if (old := ax.get_legend()) is not None:
        for text, handle in zip(old.get_texts(), old.legend_handles, strict=True):
            entries.setdefault(text.get_text(), handle)
    entries |= keys or {}
    if not entries:
        return
    if not has_layout_engine(ax):
        ax.legend(entries.values(), entries, loc="best", fontsize="small")
        return
    size = matplotlib.rcParams["font.size"]
    room = 1.15 * ax.bbox.width * 72 / ax.figure.dpi / size
    widths = [3.2 + 0.45 * max(map(len, label.split("\n"))) for label in entries]
    columns = max(
        count
        for count in range(1, min(len(widths), 4) + 1)
        if count == 1 or sum(map(max, np.array_split(widths, count))) < room
    )
    drop = size * (3.4 + 1.2 * ax.get_xlabel().count("\n")) / 72
    ax.legend(
        entries.values(),
        entries,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=ax.transAxes + ScaledTranslation(0, -drop, ax.figure.dpi_scale_trans),
        ncols=columns,
        fontsize="small",
        frameon=False,
        borderaxespad=0,
        columnspacing=1.2,
        handletextpad=0.5,
    )
