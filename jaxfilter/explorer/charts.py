"""The explorer's Bokeh plots. Each is built once, and its `show` then replaces its data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from bokeh.models import (
    BoxAnnotation,
    ColorBar,
    ColumnDataSource,
    LinearColorMapper,
    PrintfTickFormatter,
    Range1d,
    Span,
)
from bokeh.palettes import RdBu11, interp_palette
from bokeh.plotting import figure
from scipy.spatial import KDTree

import jaxfilter as jf
from jaxfilter.explorer.batch import UpdateBatch
from jaxfilter.plot.curves import Envelope, padded
from jaxfilter.plot.rasters import Raster, raster_of

_HEIGHT = 275
_PIXELS = 360  # across a picture of cells that lie on no grid
_MOST_PIXELS = 512  # across a picture of a grid or a segmentation; larger ones are thinned
_COLOUR = "#0072b2"


def _empty_plot(title: str, **options: Any) -> figure:  # noqa: ANN401
    """Return an empty plot in the explorer's style."""
    plot = figure(title=title, height=_HEIGHT, sizing_mode="stretch_width", tools="", **options)
    plot.toolbar_location, plot.min_border_left = None, 70  # so that new ticks move nothing
    plot.axis.axis_label_text_font_style = "normal"
    plot.axis.minor_tick_line_color = None
    plot.yaxis.ticker.desired_num_ticks = 4
    plot.center = []  # no grid, which would be painted at every move
    return plot


def _padded(low: float, high: float) -> dict[str, float]:
    return dict(zip(("start", "end"), padded(low, high), strict=True))


class ModeChart:
    """A plot of a result for each spatial mode against wavelength, with the uniform mode marked."""

    def __init__(self, name: str, title: str, wavelengths: np.ndarray | None, unit: str) -> None:
        is_row = wavelengths is None or wavelengths.ndim == 1
        self._modes = modes = Envelope(np.array([] if wavelengths is None else wavelengths))
        self._is_growth = name == "growth"
        longest, finest = modes.wavelengths[modes.waves[[0, -1]]] if len(modes.waves) else (10, 1)
        self._ends, self._scale = (finest / 1.1, longest * 1.35), Range1d(0, 1)
        self.plot = _empty_plot(title, x_axis_type="log", x_range=self._ends, y_range=self._scale)
        self.plot.yaxis.formatter = PrintfTickFormatter(format="%.4g")
        self.plot.xaxis.axis_label = f"wavelength{unit}"
        if longest < 300 * finest:
            ticks = np.outer(10.0 ** np.arange(-12, 13), [1, 2, 5]).ravel()
            ticks = ticks[(ticks >= self._ends[0]) & (ticks <= self._ends[1])].tolist()
            self.plot.xaxis.ticker = ticks or [finest]
            self.plot.xaxis.major_label_overrides = {t: f"{t:g}" for t in ticks or [finest]}
        self._waves, self._uniform = (ColumnDataSource({"x": [], "y": []}) for _ in range(2))
        self._waves.name = name
        self._spread = ColumnDataSource({"x": [], "y": []})
        xy: dict[str, Any] = {"x": "x", "y": "y", "color": _COLOUR}
        self.plot.patch(source=self._spread, alpha=0.3, line_color=None, **xy)
        if is_row or not modes.is_sparse:
            self.plot.line(source=self._waves, line_width=2, **xy)
        if modes.is_sparse:
            self.plot.scatter(source=self._waves, size=4, line_color=None, **xy)
        self.plot.scatter(source=self._uniform, size=9, marker="triangle", angle=-np.pi / 2, **xy)
        shading: dict[str, Any] = {"fill_color": _COLOUR, "fill_alpha": 0.12, "line_alpha": 0}
        self._bands = [BoxAnnotation(left=finest, right=finest, **shading) for _ in range(2)]
        for mark in (*self._bands, Span(location=0, dimension="width", line_color="#666666")):
            self.plot.add_layout(mark)

    def show(
        self,
        batch: UpdateBatch,
        values: np.ndarray | None,
        bands: Sequence[tuple[float, float]] = (),
    ) -> None:
        """Queue new values, or None to clear the plot, and up to two bands to shade."""
        if values is None:
            for source in (self._waves, self._spread, self._uniform):
                batch.set(source, data={"x": [], "y": []})
        else:
            flat = np.where(np.isfinite(values), values, np.nan).ravel().astype(float)
            modes, uniform = self._modes, self._modes.uniform[:1]
            low, high = min(np.nanmin(flat), 0), max(np.nanmax(flat), 0)
            low, high = modes.dispersion_range(flat) if self._is_growth else (low, high)
            upper, lower = (modes.waves,) * 2 if modes.is_sparse else modes.bounds(flat, high - low)
            around = upper[:0] if np.array_equal(upper, lower) else np.r_[upper, lower[::-1]]
            for source, shown in ((self._waves, upper), (self._spread, around)):
                batch.set(source, data={"x": modes.wavelengths[shown], "y": flat[shown]})
            place = [self._ends[1] / 1.08] * len(uniform)
            batch.set(self._uniform, data={"x": place, "y": flat[uniform]})
            batch.set(self._scale, **_padded(float(low), float(high)))
        for box, edges in zip(self._bands, [*bands, (0, 0), (0, 0)], strict=False):
            left, right = np.clip(edges, *self._ends).tolist()
            batch.set(box, left=left, right=right)


class ProfileChart:
    """A line plot of a field on a row of cells, or on cells without positions."""

    def __init__(self, positions: np.ndarray, label: str) -> None:
        self._order, self._scale = positions.argsort(), Range1d(0, 1)
        self._positions = positions[self._order]
        self._source = ColumnDataSource({"x": [], "values": []}, name="pattern")
        self.plot = _empty_plot("Pattern", x_axis_label=label, y_range=self._scale)
        self.plot.line(source=self._source, x="x", y="values", color=_COLOUR, line_width=2)

    def show(self, batch: UpdateBatch, values: np.ndarray | None, level: float) -> None:
        """Queue a new field, or None to clear the plot. `level` is used only by `ImageChart`."""
        if values is None:
            batch.set(self._source, data={"x": [], "values": []})
            return
        batch.set(self._source, data={"x": self._positions, "values": values.ravel()[self._order]})
        batch.set(self._scale, **_padded(float(values.min()), float(values.max())))


class ImageChart:
    """An image of a field, with the cells' own shapes, or else the cell nearest to each pixel."""

    def __init__(self, positions: np.ndarray, unit: str, shapes: Raster | None = None) -> None:
        if shapes is None:
            self._cells, low, size = _nearest_cell_image(positions)
        else:
            left, right, bottom, top = shapes.extent
            self._cells, low = shapes.cells, np.array([left, top])
            size = np.array([right - left, bottom - top])
        self._source = ColumnDataSource({"values": []}, name="pattern")
        palette = interp_palette(RdBu11, 255)
        self._colours = LinearColorMapper(palette, low=0, high=1, nan_color="#ffffff00")
        self.plot = _empty_plot(
            "Pattern", x_axis_label=f"x{unit}", y_axis_label=f"y{unit}", match_aspect=True
        )
        self.plot.y_range.flipped, self.plot.xaxis.ticker.desired_num_ticks = True, 4
        self.plot.x_range.range_padding = self.plot.y_range.range_padding = 0
        corners = low + np.outer([0, 1], size)
        self.plot.scatter(*corners.T, alpha=0)  # keeps the frame while there is no image
        box = {"x": low[0], "y": low[1], "dw": size[0], "dh": size[1]}
        self.plot.image("values", source=self._source, color_mapper=self._colours, **box)
        if shapes is not None:
            self._decorate(shapes, box)
        self._bar = ColorBar(color_mapper=self._colours, width=12)
        self.plot.add_layout(self._bar, "right")
        self.plot.min_border_right = 100

    def _decorate(self, shapes: Raster, box: dict[str, float]) -> None:
        """Draw the raster's shading, outlines and captions."""
        if shapes.shade is not None:
            black = np.zeros((*shapes.shade.shape, 4), np.uint8)
            black[..., 3] = 255 * shapes.shade
            self.plot.image_rgba([black.view(np.uint32)[..., 0]], **box)
        x, y = shapes.outlines().T.astype(np.float32)
        lines = ColumnDataSource({"x": x, "y": y}, name="outlines")
        self.plot.line(source=lines, x="x", y="y", color="#333333", line_width=0.6)
        if shapes.captions:
            x, y, words = map(list, zip(*shapes.captions, strict=True))
            self.plot.text(x, y, words, text_align="center", text_font_size="11px")
            self.plot.scatter([0], [-0.1 * max(shapes.extent)], alpha=0)  # room for the first

    def show(self, batch: UpdateBatch, values: np.ndarray | None, level: float) -> None:
        """Queue a new field, or None to clear it. Colours diverge about `level` if in range."""
        batch.set(self._bar, visible=values is not None)
        if values is None:
            batch.set(self._source, data={"values": []})
            return
        middle = level if values.min() <= level <= values.max() else float(values.mean())
        reach = float(np.abs(values - middle).max()) or abs(middle) or 1.0
        batch.set(self._colours, low=middle - reach, high=middle + reach)
        image = np.append(values, np.nan).astype(float)[self._cells]
        batch.set(self._source, data={"values": [image]})


def _nearest_cell_image(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the index of the cell at each pixel, and the image's corner and size.

    Pixels outside the tissue get the index one past the last cell.
    """
    if positions.ndim == 4:  # the middle plane
        cells, low, size = _nearest_cell_image(positions[len(positions) // 2, ..., :2])
        return cells + len(positions) // 2 * positions[0, ..., 0].size, low, size
    flat = positions.reshape(-1, positions.shape[-1])
    low, high = flat.min(axis=0)[:2], flat.max(axis=0)[:2]
    x, y = positions[..., 0], positions[..., 1]
    if positions.ndim == 3 and not (np.ptp(x, 0).any() or np.ptp(y, 1).any()):  # a square grid
        step = (high - low) / (np.array(positions.shape[1::-1]) - 1)
        stride = -(-max(positions.shape) // _MOST_PIXELS)
        cells = np.arange(len(flat)).reshape(positions.shape[:2])[::stride, ::stride]
        return cells, low - step / 2, high - low + step
    tree = KDTree(flat)
    reach = float(np.quantile(tree.query(flat, 2)[0][:, 1], 0.9))
    low, size = low - reach, high - low + 2 * reach
    counts = np.ceil(size / size.max() * _PIXELS).astype(int)
    axes = [
        start + (np.arange(n) + 0.5) * span / n
        for start, span, n in zip(low, size, counts, strict=True)
    ]
    pixels = np.stack(np.meshgrid(*axes, *np.median(flat[:, 2:], axis=0)), axis=-1)
    cells = tree.query(pixels, distance_upper_bound=0.9 * reach)[1]
    return cells.reshape(counts[::-1]), low, size


def field_chart(tissue: jf.Tissue, unit: str) -> ProfileChart | ImageChart:
    """Return the plot that suits fields on this tissue."""
    positions = tissue.positions
    if positions is None:
        return ProfileChart(np.arange(tissue.size), "cell")
    if (shapes := raster_of(tissue, _MOST_PIXELS)) is not None:
        return ImageChart(positions, unit, shapes)
    flat = positions.reshape(tissue.size, -1)
    if np.count_nonzero(np.ptp(flat[:, :2], axis=0)) < 2:
        return ProfileChart(flat[:, np.ptp(flat, axis=0).argmax()], f"position{unit}")
    return ImageChart(positions, unit)
