"""The unit of a tissue's lengths for labels, and the scale bar."""

import re

import numpy as np
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.offsetbox import AnchoredOffsetbox, AuxTransformBox, TextArea, VPacker
from matplotlib.transforms import Bbox

from jaxfilter.plot.style import escape_mathtext, has_layout_engine
from jaxfilter.plot.ticks import format_number
from jaxfilter.tissue.tissue import Tissue, geometry_of

_UNNAMED = "length units"


def length_unit(tissue: Tissue) -> str:
    """Return the tissue's unit of length, or else "cells", "pixels" or "length units"."""
    cells = geometry_of(tissue).layout
    if unit := tissue.unit or cells.unit:
        return unit
    if cells.spacing != 1 or not cells.has_cells or any(step != 1 for step in cells.aspect):
        return _UNNAMED
    if cells.anatomy.image is not None:
        return "pixels"
    is_counted = cells.sites is not None or cells.anatomy.positions is None
    return "cells" if is_counted and not cells.physical else _UNNAMED


def described_unit(tissue: str) -> str:
    """Return `length_unit` for a tissue without a unit, from the repr that a sweep stores."""
    if re.search("spacing|physical|graph|interconnection|continuum", tissue) or not tissue:
        return _UNNAMED
    return "pixels" if "pixels" in tissue else "cells"


def with_unit(name: str, tissue: Tissue) -> str:
    """Return an axis label with the tissue's unit of length in brackets."""
    return escape_mathtext(f"{name} ({length_unit(tissue)})")


def round_length(width: float) -> float:
    """Return the largest of 1, 2 or 5 times a power of ten that is at most 0.3 of `width`."""
    power = 10.0 ** np.floor(np.log10(0.3 * width))
    return float(power * max(step for step in (1, 2, 5) if step * power <= 0.3001 * width))


class ScaleBar(AnchoredOffsetbox):
    """A scale bar under the axes' right corner, or inside it if the figure has no layout engine."""

    def __init__(self, ax: Axes, unit: str) -> None:
        self.length = round_length(abs(np.diff(ax.get_xlim())[0]))
        if unit in ("cells", "pixels") and self.length <= 1:
            self.length, unit = 1.0, unit[:-1]
        unit = unit[:-1] if unit == _UNNAMED and self.length == 1 else unit
        bar = AuxTransformBox(ax.transData)
        bar.add_artist(Line2D([0, self.length], [0, 0], color="k", lw=3, solid_capstyle="butt"))
        label = escape_mathtext(f"{format_number(self.length)} {unit}")
        self._words = TextArea(label, textprops={"size": "small"})
        both = VPacker(children=[bar, self._words], align="right", pad=0, sep=4)
        self._is_inside = not has_layout_engine(ax)
        if self._is_inside:
            super().__init__("lower right", pad=0.45, borderpad=0.3, child=both)
            self.patch.set(linewidth=0, alpha=0.9)
        else:
            super().__init__("upper right", pad=0, borderpad=0, child=both, frameon=False)
        self.set_clip_on(False)
        self._ax = ax

    def get_bbox_to_anchor(self) -> Bbox:
        """Return the anchor, lowered to clear the tick labels and, if necessary, the axis label."""
        ax, point = self._ax, self._ax.figure.dpi / 72
        if self._is_inside:
            return ax.bbox
        size = FontProperties().get_size_in_points() * point
        drop = 0.7 * size + 1.7 * size * bool(ax.axison and len(ax.get_xticks()))
        if ax.axison and (label := ax.get_xlabel()):
            bar = self.length / abs(np.diff(ax.get_xlim())[0]) * ax.bbox.width
            own = max(bar, 0.5 * size * len(self._words.get_text()))
            is_crowded = own + 0.28 * size * len(label) + size / 2 > ax.bbox.width / 2
            drop += 1.4 * size * is_crowded
        return Bbox.from_bounds(ax.bbox.x0, ax.bbox.y0 - drop, ax.bbox.width, 0)
