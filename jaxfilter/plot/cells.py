"""Plot fields on a tissue: as a profile, pixels, hexagons, dots, painted cells or a surface."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import is_color_like, to_rgb
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from jaxfilter.errors import JaxfilterError, match_name
from jaxfilter.plot import rasters, style
from jaxfilter.plot.lengths import ScaleBar, length_unit, with_unit
from jaxfilter.plot.style import Limits
from jaxfilter.plot.ticks import number_ticks
from jaxfilter.tissue.geometry import Geometry
from jaxfilter.tissue.tissue import Tissue, geometry_of
from jaxfilter.validation.arguments import finite

_CHANNELS = ("red", "blue", "lime")
_MOST_POLYGONS = 70_000  # more hexagons are too small to see, and are drawn as a mesh
_MOST_EDGES = 20_000  # a graph with more is drawn without its edges
_MOST_VECTORS = 5000  # shapes in a PDF or SVG; more are drawn as an image


def _one_field(tissue: Tissue, values: ArrayLike) -> np.ndarray:
    """Return the values as an array, after checking that they have exactly the tissue's shape."""
    array = style.as_values(geometry_of(tissue).shape, values, "The field")
    if array.shape != tissue.shape:
        raise JaxfilterError(f"Draw one field at a time; this has shape {array.shape}.")
    return array


def pattern(
    tissue: Tissue,
    values: ArrayLike,
    *,
    ax: Axes | None = None,
    label: str | None = "value",
    center: float | None = None,
    limits: Limits = None,
    scale_bar: bool = True,
    view: rasters.View = None,
) -> Axes:
    """Plot a field: as a profile if the tissue is a row of cells, and otherwise as a picture.

    A 3D lattice or stack shows its middle plane. Masked and NaN values are left blank.

    Args:
        tissue: The tissue that the field lies on.
        values: One value for each cell, with the tissue's shape.
        ax: The matplotlib axes to draw on. By default a new figure is made.
        label: The label of the colour bar, or of a profile's y axis. None leaves it out.
        center: The middle of a diverging colour map, such as the steady state. By default, values
            of both signs get a diverging map about zero.
        limits: The range (low, high) of the colour map. By default, that of the values.
        scale_bar: Whether a picture has a scale bar.
        view: For a surface or a cloud of cells in 3D, the side to look from: "x", "-x" and so on,
            or a vector. By default its broadest side is shown, with its back or its inside.

    Returns:
        The axes.

    Raises:
        JaxfilterError: If the values do not have the tissue's shape, or `view` is given for a
            tissue that is not a surface or a cloud in 3D.

    Examples:
        >>> import jaxfilter as jf
        >>> ax = jf.plot.pattern(jf.grid((2, 3)), [[0, 1, 2], [3, 4, 5]], label="u")
        >>> [float(end) for end in ax.images[0].get_clim()]
        [0.0, 5.0]
    """
    array, cells = _one_field(tissue, values), geometry_of(tissue).layout
    scale = style.colour_scale(array, limits, center)
    _check_view(cells, view)
    ax = style.get_axes(ax)
    if len(cells.shape) == 1 and not _is_graph(cells):
        x = np.arange(cells.size) * cells.spacing
        ax.plot(x, array, "o-" if cells.size < 60 else "-", markersize=3)
        ax.set(xlabel=with_unit("position", tissue), ylabel=style.wrapped(label or ""))
        number_ticks(ax.xaxis, ax.yaxis)
    else:
        style.colour_bar(ax, _draw_field(ax, tissue, array, scale, scale_bar, view), label)
    return ax


def overlay(
    tissue: Tissue,
    fields: Mapping[str, ArrayLike],
    *,
    ax: Axes | None = None,
    colors: Sequence[str] = _CHANNELS,
    thresholds: Mapping[str, float] | None = None,
    limits: Mapping[str, tuple[float, float]] | None = None,
    legend: bool = True,
    scale_bar: bool = True,
    view: rasters.View = None,
) -> Axes:
    """Plot several fields in one picture as added colours, like a multi-channel micrograph.

    Each field is scaled from black at its least value to its full colour at its greatest.

    Args:
        tissue: The tissue that the fields lie on.
        fields: The fields by name, each with the tissue's shape.
        ax: The matplotlib axes to draw on. By default a new figure is made.
        colors: A matplotlib colour for each field, in order.
        thresholds: For some fields by name, the value above which the colour is saturated.
        limits: For some fields by name, a fixed range (low, high), to make pictures comparable.
        legend: Whether to add a legend of the colours.
        scale_bar: Whether to add a scale bar.
        view: For a surface or a cloud of cells in 3D, the side to look from, as for `pattern`.

    Returns:
        The axes.

    Raises:
        JaxfilterError: If a field has the wrong shape, there are more fields than colours, or
            `thresholds` or `limits` names an unknown field.

    Examples:
        >>> import jaxfilter as jf
        >>> fields = {"u": [[1, 0], [1, 0]], "v": [[0, 1], [1, 0]]}
        >>> ax = jf.plot.overlay(jf.grid((2, 2)), fields, colors=["red", "blue"])
        >>> ax.images[0].get_array()[1, 0].tolist()  # both are high here, which gives magenta
        [1.0, 0.0, 1.0]
    """
    cells = geometry_of(tissue).layout
    for what, given in (("fields", fields), ("thresholds", thresholds), ("limits", limits)):
        if not isinstance(given, Mapping) and (given is not None or what == "fields"):
            raise JaxfilterError(
                f"{what} must be a dict by the fields' names, not {type(given).__name__}."
            )
    if not isinstance(colors, Sequence | np.ndarray) or not all(map(is_color_like, colors)):
        raise JaxfilterError(f'colors must be a list, such as ["red", "lime"], not {colors!r}.')
    if not 0 < len(fields) <= len(colors):
        raise JaxfilterError(f"Give one to {len(colors)} fields, or more colors.")
    for name in (*(thresholds or {}), *(limits or {})):
        match_name(name, map(str, fields), "field")
    _check_view(cells, view)
    mixed, known = np.zeros((*tissue.shape, 3)), np.ones(tissue.shape, bool)
    for (name, values), colour in zip(fields.items(), colors, strict=False):
        array = _one_field(tissue, values)
        known &= (own := np.isfinite(array))
        low, high = (array[own].min(), array[own].max()) if own.any() else (0.0, 1.0)
        low, high = style.as_limits((limits or {}).get(name, (low, high)), f"The limits of {name}")
        high = finite((thresholds or {}).get(name, high), f"The threshold of {name}")
        intensity = np.clip((array - low) / (high - low), 0, 1) if high > low else array > high
        mixed += intensity[..., None] * np.array(to_rgb(colour))
    ax = style.get_axes(ax)
    image = np.where(known[..., None], mixed.clip(0, 1), 1.0)
    _draw_field(ax, tissue, image, None, scale_bar, view)
    if legend:
        keys = [
            Patch(facecolor=colour, edgecolor="0.3", linewidth=0.5, label=style.wrapped(name, 20))
            for name, colour in zip(fields, colors, strict=False)
        ]
        beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
        ax.legend(handles=keys, fontsize="small", **(beside if style.has_layout_engine(ax) else {}))
    return ax


def kymograph(
    tissue: Tissue,
    times: ArrayLike,
    frames: ArrayLike,
    *,
    ax: Axes | None = None,
    label: str | None = "value",
) -> Axes:
    """Plot a time course as a space-time diagram, with position across and time down.

    A tissue with several axes is shown along its middle row, and a graph by cell number.

    Args:
        tissue: The tissue that the frames lie on.
        times: The time of each frame, such as `Trajectory.times`.
        frames: The field at each time, with shape (len(times), *tissue.shape).
        ax: The matplotlib axes to draw on. By default a new figure is made.
        label: The label of the colour bar. None leaves the bar out.

    Returns:
        The axes.

    Raises:
        JaxfilterError: If the times are not finite, or there is not one frame for each.

    Examples:
        >>> import jaxfilter as jf
        >>> ax = jf.plot.kymograph(jf.line(3), [0, 10], [[0, 1, 0], [0.3, 0.4, 0.3]])
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('position (cells)', 'time')
    """
    array = style.as_values(geometry_of(tissue).shape, frames, "The frames")
    moments = style.as_values((), times, "The times")
    if moments.ndim != 1 or not np.isfinite(moments).all():
        raise JaxfilterError("The times must be a list of numbers, one for each frame.")
    if array.shape != (moments.size, *tissue.shape):
        raise JaxfilterError(
            f"Give one frame for each of the {moments.size} times, not an array of shape "
            f"{array.shape}."
        )
    middle: list[Any] = [slice(None), *(size // 2 for size in tissue.shape[:-1])]
    ax, row = style.get_axes(ax), array[tuple(middle)]
    is_graph = _is_graph(cells := geometry_of(tissue).layout)
    step = 1 if is_graph else tissue.spacing * (cells.aspect or (1,))[-1]
    x = step * np.arange(row.shape[1])
    drawn = ax.pcolormesh(x, moments, row, rasterized=True, **style.colour_scale(row))
    across = "position" if len(tissue.shape) == 1 else "x along the middle row"
    ax.set(xlabel="cell number" if is_graph else with_unit(across, tissue), ylabel="time")
    number_ticks(ax.xaxis, ax.yaxis)
    if np.ptp(moments):
        ax.set_ylim(moments.min(), moments.max())
    ax.yaxis.set_inverted(True)
    style.colour_bar(ax, drawn, label)
    return ax


def _is_graph(cells: Geometry) -> bool:
    """Return whether the cells form a graph, as opposed to a lattice or a continuum."""
    return cells.has_cells and not cells.boundaries and len(cells.shape) == 1


def _check_view(cells: Geometry, view: rasters.View) -> None:
    if view is not None and not rasters.is_3d(cells):
        raise JaxfilterError(
            f"view is for a surface or a cloud of cells in 3D, and this is a {cells}. Leave it out."
        )


def _draw_field(
    ax: Axes,
    tissue: Tissue,
    array: np.ndarray,
    scale: dict[str, Any] | None,
    scale_bar: bool,
    view: rasters.View,
) -> ScalarMappable:
    """Draw a field in the way that suits the tissue, and return the artist for a colour bar.

    `scale` holds the colour map and its norm. If it is None, `array` holds colours, with a last
    axis of red, green and blue.
    """
    cells = geometry_of(tissue).layout
    ax.set(xlabel=with_unit("x", tissue), ylabel=with_unit("y", tissue))
    number_ticks(ax.xaxis, ax.yaxis)
    if rasters.is_3d(cells):
        drawn = _draw_raster(ax, rasters.projected(cells, view), array, scale)
        ax.set_axis_off()
    elif not _is_graph(cells):
        drawn = _draw_lattice(ax, cells, array, scale)
    elif cells.anatomy.image is None:
        drawn = _draw_graph(ax, cells, array, scale)
    else:
        drawn = _draw_raster(ax, rasters.segmented(cells), array, scale)
    if len(cells.shape) == 3 or getattr(cells.anatomy.image, "ndim", 0) == 3:
        ax.set_ylabel(with_unit("y", tissue) + ", in the middle plane")
    for old in [artist for artist in ax.artists if isinstance(artist, ScaleBar)]:
        old.remove()
    if scale_bar and not (_is_graph(cells) and cells.anatomy.positions is None):
        ax.add_artist(ScaleBar(ax, length_unit(tissue)))
    return drawn


def _draw_lattice(
    ax: Axes, cells: Geometry, array: np.ndarray, scale: dict[str, Any] | None
) -> ScalarMappable:
    """Draw a lattice as an image or as hexagons. Of a 3D lattice, draw the middle plane."""
    if len(cells.shape) != 2:
        array = array[None] if len(cells.shape) == 1 else array[len(array) // 2]
    elif cells.oblique_vectors is not None:
        return _draw_hexagons(ax, cells, array, scale)
    down, across = cells.spacing * np.array((1, 1, *cells.aspect)[-2:])
    extent = rasters.Raster(np.empty(array.shape[:2], bool), (across, down)).extent
    for axis in (ax.xaxis, ax.yaxis) if cells.spacing == 1 else ():
        axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    return ax.imshow(array, extent=extent, **(scale or {}))


def _draw_raster(
    ax: Axes, raster: rasters.Raster, array: np.ndarray, scale: dict[str, Any] | None
) -> ScalarMappable:
    """Paint each cell's pixels in a raster, and add the raster's shading, outlines and captions."""
    outside = (raster.cells < 0).reshape(raster.cells.shape + (1,) * (array.ndim - 1))
    pixels = np.where(outside, np.nan if scale else 1.0, array[raster.cells])
    drawn = ax.imshow(pixels, extent=raster.extent, interpolation="nearest", **(scale or {}))
    if raster.shade is not None:
        black = np.zeros((*raster.shade.shape, 4), np.uint8)
        black[..., 3] = 255 * raster.shade
        ax.imshow(black, extent=raster.extent, interpolation="nearest")
    if len(lines := raster.outlines()):
        ax.plot(*lines.T, color="0.2", linewidth=0.35, scalex=False, scaley=False, snap=False)
    for x, y, words in raster.captions:
        place: dict[str, Any] = {"xytext": (0, 3), "textcoords": "offset points", "ha": "center"}
        ax.annotate(words, (x, y), va="bottom", fontsize="small", **place)
    if raster.captions:  # room for them, under any title
        ax.set_ylim(top=-0.09 * max(raster.extent))
    return drawn


def _draw_hexagons(
    ax: Axes, cells: Geometry, array: np.ndarray, scale: dict[str, Any] | None
) -> ScalarMappable:
    """Draw each cell of an oblique lattice as its Voronoi region, which is a hexagon."""
    from scipy.spatial import Voronoi

    positions = np.asarray(cells.positions)
    if cells.size > _MOST_POLYGONS:  # too small for their shape to show
        x, y = positions[..., 0], positions[..., 1]
        drawn: Any = ax.pcolormesh(x, y, array, shading="gouraud", rasterized=True, **(scale or {}))
    else:
        assert cells.oblique_vectors is not None
        patch = np.indices((9, 9)).reshape(2, -1).T - 4  # its middle site is the origin
        nearby = Voronoi(patch @ cells.oblique_vectors * cells.spacing)
        corners = nearby.vertices[nearby.regions[nearby.point_region[len(patch) // 2]]]
        drawn = PolyCollection(
            list(positions.reshape(-1, 1, 2) + corners),
            edgecolors="face",
            linewidths=0.3,
            rasterized=cells.size > _MOST_VECTORS,
            **(scale or {}),
        )
        drawn.set(**({"array": array.ravel()} if scale else {"facecolor": array.reshape(-1, 3)}))
        ax.add_collection(drawn)
    ax.margins(0.01)
    ax.set_aspect("equal")
    ax.autoscale_view()
    ax.yaxis.set_inverted(True)
    return drawn


def _draw_graph(
    ax: Axes, cells: Geometry, array: np.ndarray, scale: dict[str, Any] | None
) -> ScalarMappable:
    """Draw a graph as dots joined by its edges, around a circle if it has no positions."""
    positions = cells.positions
    if positions is None:
        angle = 2 * np.pi * np.arange(cells.size) / cells.size
        positions = np.stack([np.cos(angle), np.sin(angle)], axis=1)
        ax.set(xlabel="cells in order around a circle", ylabel="", xticks=[], yticks=[])
    positions = np.pad(positions, ((0, 0), (0, 1)))[:, :2]
    links = cells.matrix().tocoo()
    if links.nnz < _MOST_EDGES:
        ends = np.stack([positions[links.row], positions[links.col]], axis=1)
        ax.add_collection(LineCollection(list(ends), colors="0.75", linewidths=0.4, zorder=0))
    ax.set_aspect("equal")
    size = float(np.clip(20_000 / cells.size, 0.2, 90))
    return ax.scatter(
        positions[:, 0],
        positions[:, 1],
        c=array,
        s=size,
        edgecolors="0.3",
        linewidths=0.3 * (size > 8),
        rasterized=cells.size > _MOST_VECTORS,
        **(scale or {}),
    )
