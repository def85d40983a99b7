"""Values in cells: pixels on a grid, hexagons on a lattice, dots or painted cells on a graph."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch

from jaxfilter.checks import as_field
from jaxfilter.errors import JaxfilterError, resolve
from jaxfilter.plot.style import Limits, axes, colour_bar, colours, plain
from jaxfilter.tissue.geometry import Geometry
from jaxfilter.tissue.tissue import Tissue, geometry_of

_CHANNELS = ("red", "blue", "lime")
_MOST_POLYGONS = 70_000
_MOST_EDGES = 20_000


def _one_field(tissue: Tissue, values: ArrayLike) -> np.ndarray:
    array = np.asarray(as_field(tissue.shape, values, "The field", scan=False))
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
) -> Axes:
    """A value for each cell: a profile on one axis, otherwise a picture (in 3D, of the middle).

    Args:
        label: names the colour bar; None leaves it out.
        center: the middle of a diverging colour map, such as the steady state. Values of both
            signs get one about zero.
        limits: of the colour map.
    """
    ax, array, cells = axes(ax), _one_field(tissue, values), geometry_of(tissue).layout
    if len(cells.shape) == 1 and not _is_graph(cells):
        ax.plot(
            np.arange(cells.size) * cells.spacing,
            array,
            "o-" if cells.size < 60 else "-",
            markersize=3,
        )
        ax.set(xlabel=_unit(cells, "position"), ylabel=plain(label or ""))
    else:
        colour_bar(ax, _paint(ax, cells, array, colours(array, limits, center)), label)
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
) -> Axes:
    """Several readouts as added colours, each scaled from its least to its greatest value.

    Args:
        colors: one for each field.
        thresholds: values at which a field saturates: anything above is drawn at full intensity.
        limits: fixed ranges for some fields, to compare pictures.
    """
    if not 0 < len(fields) <= len(colors):
        raise JaxfilterError(f"Give one to {len(colors)} fields, or more colors.")
    for name in (*(thresholds or {}), *(limits or {})):
        resolve(name, fields, "field")
    ax, mixed = axes(ax), np.zeros((*tissue.shape, 3))
    for (name, values), colour in zip(fields.items(), colors, strict=False):
        array = _one_field(tissue, values)
        low, high = (limits or {}).get(name, (np.nanmin(array), np.nanmax(array)))
        high = (thresholds or {}).get(name, high)
        intensity = np.clip((array - low) / (high - low), 0, 1) if high > low else array > high
        mixed += intensity[..., None] * np.array(to_rgb(colour))
    _paint(ax, geometry_of(tissue).layout, mixed.clip(0, 1), None)
    if legend:
        keys = [
            Patch(color=colour, label=plain(name))
            for name, colour in zip(fields, colors, strict=False)
        ]
        ax.legend(handles=keys, fontsize="small", loc="upper right")
    return ax


def kymograph(
    tissue: Tissue,
    times: ArrayLike,
    frames: ArrayLike,
    *,
    ax: Axes | None = None,
    label: str | None = "value",
) -> Axes:
    """Position across and time down. A tissue with more axes is shown along its middle row."""
    array, moments = (
        np.asarray(as_field(tissue.shape, frames, "The frames", scan=False)),
        np.asarray(times),
    )
    if array.shape != (moments.size, *tissue.shape):
        raise JaxfilterError(
            f"Give one frame for each of the {moments.size} times, not an array of shape "
            f"{array.shape}."
        )
    middle: list[Any] = [slice(None), *(size // 2 for size in tissue.shape[:-1])]
    ax, row = axes(ax), array[tuple(middle)]
    is_graph = _is_graph(cells := geometry_of(tissue).layout)
    drawn = ax.pcolormesh(
        np.arange(row.shape[1]) * (1 if is_graph else tissue.spacing * (cells.aspect or (1,))[-1]),
        moments,
        row,
        **colours(row),
    )
    ax.set(xlabel="cell" if is_graph else _unit(cells, "position"), ylabel="time")
    ax.yaxis.set_inverted(True)
    colour_bar(ax, drawn, label)
    return ax


def _is_graph(cells: Geometry) -> bool:
    return cells.has_cells and not cells.boundaries and len(cells.shape) == 1


def _unit(cells: Geometry, name: str) -> str:
    return name + (
        " (cells)"
        if cells.spacing == 1 and not (_is_graph(cells) or cells.physical or cells.aspect)
        else ""
    )


def _paint(
    ax: Axes, cells: Geometry, array: np.ndarray, scale: dict[str, Any] | None
) -> ScalarMappable:
    """Draw values by `scale`, or colours (a last axis of red, green, blue) if it is None."""
    ax.set(xlabel=_unit(cells, "x"), ylabel=_unit(cells, "y"))
    step = cells.spacing
    if _is_graph(cells):
        if (image := cells.anatomy.image) is None:
            return _dots(ax, cells, array, scale)
        image = image[len(image) // 2] if image.ndim == 3 else image
        outside = (image < 0).reshape(image.shape + (1,) * (array.ndim - 1))
        array = np.where(outside, np.nan if scale else 1.0, array[image])
        if cells.sites is None:
            _outline(ax, image, step)
    elif len(cells.shape) != 2:
        array = array[None] if len(cells.shape) == 1 else array[len(array) // 2]
    elif cells.oblique_vectors is not None:
        return _tiles(ax, cells, array, scale)
    (rows, columns), (down, across) = (
        array.shape[:2],
        step * np.array((cells.aspect or (1, 1))[-2:]),
    )
    return ax.imshow(
        array,
        extent=(-across / 2, (columns - 0.5) * across, (rows - 0.5) * down, -down / 2),
        **(scale or {}),
    )


def _outline(ax: Axes, image: np.ndarray, step: float) -> None:
    sides = []
    for axis, half in ((0, np.array([0.5, 0])), (1, np.array([0, 0.5]))):
        middles = np.argwhere(np.diff(image, axis=axis))[:, ::-1] + half[::-1]
        sides.append(np.stack([middles - half, middles + half], axis=1) * step)
    if sum(map(len, sides)) < 20 * _MOST_EDGES:
        ax.add_collection(
            LineCollection(list(np.concatenate(sides)), colors="0.25", linewidths=0.4)
        )


def _tiles(
    ax: Axes, cells: Geometry, array: np.ndarray, scale: dict[str, Any] | None
) -> ScalarMappable:
    """Each cell as the region nearest to it: a hexagon, on an oblique lattice."""
    from scipy.spatial import Voronoi

    places = np.asarray(cells.positions)
    if cells.size > _MOST_POLYGONS:  # too small for their shape to show
        drawn: Any = ax.pcolormesh(
            places[..., 0], places[..., 1], array, shading="gouraud", **(scale or {})
        )
    else:
        assert cells.oblique_vectors is not None
        nearby = Voronoi(
            (np.indices((9, 9)).reshape(2, -1).T - 4) @ cells.oblique_vectors * cells.spacing
        )
        corners = nearby.vertices[nearby.regions[nearby.point_region[40]]]
        drawn = PolyCollection(
            list(places.reshape(-1, 1, 2) + corners),
            edgecolors="face",
            linewidths=0.3,
            **(scale or {}),
        )
        drawn.set(**({"array": array.ravel()} if scale else {"facecolor": array.reshape(-1, 3)}))
        ax.add_collection(drawn)
    ax.margins(0.01)
    ax.set_aspect("equal")
    ax.autoscale_view()
    ax.yaxis.set_inverted(True)
    return drawn


def _dots(
    ax: Axes, cells: Geometry, array: np.ndarray, scale: dict[str, Any] | None
) -> ScalarMappable:
    places = cells.positions
    if places is None:
        turn = 2 * np.pi * np.arange(cells.size) / cells.size
        places = np.stack([np.cos(turn), np.sin(turn)], axis=1)
        ax.set(xlabel="cells in order around a circle", ylabel="", xticks=[], yticks=[])
    places = np.pad(places, ((0, 0), (0, 1)))[:, :2]
    links = cells.matrix().tocoo()
    if links.nnz < _MOST_EDGES:
        ends = np.stack([places[links.row], places[links.col]], axis=1)
        ax.add_collection(LineCollection(list(ends), colors="0.75", linewidths=0.4, zorder=0))
    ax.set_aspect("equal")
    size = float(np.clip(12_000 / cells.size, 0.2, 90))
    return ax.scatter(
        places[:, 0],
        places[:, 1],
        c=array,
        s=size,
        edgecolors="0.3",
        linewidths=0.3 * (size > 8),
        **(scale or {}),
    )
