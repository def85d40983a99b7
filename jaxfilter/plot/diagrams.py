"""Draw gene regulatory networks as diagrams."""

import json
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle, Polygon

from jaxfilter.errors import JaxfilterError
from jaxfilter.plot.style import get_axes
from jaxfilter.screening.kinetics import Kinetics
from jaxfilter.validation.arguments import whole_number

if TYPE_CHECKING:
    import xarray

_COLUMNS = 4
# A node's radius and a diagram's size, where the nodes lie on a circle of radius 1.
_NODE_RADIUS, _DIAGRAM_SIZE = 0.27, np.array([3.9, 4.1])
_FILLS = {"diffusing": "#cfe6f5", "contact": "#fbe3b4", "still": "white"}
_EDGE_COLOURS = {1: "#007a59", -1: "#c4451c"}


def networks(atlas: "xarray.Dataset", count: int = 8, *, ax: Axes | None = None) -> Axes:
    """Draw the networks of a screen that succeed for the largest share of their parameter sets.

    An arrow is activation, and a bar is inhibition. Each caption gives the network's number, its
    share, and the confidence interval of that share.

    Args:
        atlas: The result of `screen`.
        count: The most networks to draw. Those with a share of zero are left out.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        JaxfilterError: If `atlas` is not the result of a screen, or no network succeeded.

    Examples:
        >>> import jaxfilter as jf
        >>> atlas = jf.screen(jf.networks(2), jf.ring(32), "lowpass", 16, progress=False)
        >>> ax = jf.plot.networks(atlas, count=1)
        >>> [text.get_text() for text in ax.texts]
        ['A', 'B', 'network ...']
    """
    if "kinetics" not in getattr(atlas, "attrs", {}) or "signs" not in atlas:
        raise JaxfilterError("Give the result of jf.screen.")
    kinetics = Kinetics._make(json.loads(atlas.attrs["kinetics"])[key] for key in Kinetics._fields)
    shares, ax = atlas["share"].to_numpy(), get_axes(ax)
    ranked = np.argsort(-shares, stable=True)[: whole_number(count, "The number of networks")]
    if not len(ranked := ranked[shares[ranked] > 0]):
        raise JaxfilterError("No network did what was wanted, so there is none to draw.")
    columns = min(len(ranked), _COLUMNS)
    for place, index in enumerate(ranked):
        one = atlas.isel(network=index)
        centre = _DIAGRAM_SIZE * [place % columns, -(place // columns)]
        _draw_network(ax, complex(*centre), one["signs"].to_numpy(), kinetics)
        low, high = 100 * one["interval"].to_numpy()
        share = f"{100 * shares[index]:.3g}% ({low:.2g} to {high:.2g})"
        caption = f"network {int(one['network'])}\n{share}"
        ax.text(centre[0], centre[1] - 1.35, caption, ha="center", va="top", fontsize="small")
    roles = dict.fromkeys(kinetics.roles)
    keys = [Circle((0, 0), facecolor=_FILLS[role], edgecolor="0.2") for role in roles]
    ax.legend(keys, roles, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3, frameon=False)
    rows = -(-len(ranked) // columns)
    ax.set(
        xlim=_DIAGRAM_SIZE[0] * np.array([-0.5, columns - 0.5]),
        ylim=_DIAGRAM_SIZE[1] * np.array([0.48 - rows, 0.45]),
    )
    ax.set_aspect("equal")
    ax.set_axis_off()
    return ax


def _draw_network(ax: Axes, centre: complex, signs: np.ndarray, kinetics: Kinetics) -> None:
    """Draw one network about `centre`. Points in the plane are complex numbers."""
    count = kinetics.nodes
    first = np.pi / 2 + (count % 2 == 0) * np.pi / count
    outward = np.exp(1j * (first - 2 * np.pi * np.arange(count) / count))
    positions = centre + outward * (1 if count < 5 else 0.9)
    for place, name, role in zip(positions, kinetics.names, kinetics.roles, strict=True):
        xy = place.real, place.imag
        ax.add_patch(Circle(xy, _NODE_RADIUS, facecolor=_FILLS[role], edgecolor="0.2"))
        ax.text(*xy, name, ha="center", va="center_baseline")
    shares = np.linspace(0, 1, 120)
    for target, source in np.argwhere(signs):
        start, end = positions[source], positions[target]
        if target == source:
            path = start + 0.3 * outward[source] * (1.25 - np.exp(2j * np.pi * shares))
        else:
            path = start + (end - start) * (shares + 0.5j * shares * (1 - shares))
        path = path[(abs(path - start) > _NODE_RADIUS) & (abs(path - end) > 1.3 * _NODE_RADIUS)]
        tip, heading = path[-1], (path[-1] - path[-5]) / abs(path[-1] - path[-5])
        is_arrow = signs[target, source] > 0
        corners = [0.04, -0.16 + 0.09j, -0.16 - 0.09j] if is_arrow else [0.12j, -0.12j]
        head, colour = tip + heading * np.array(corners), _EDGE_COLOURS[signs[target, source]]
        ax.plot(path.real, path.imag, color=colour, linewidth=1.3)
        width = 0 if is_arrow else 2.2
        ax.add_patch(Polygon(np.c_[head.real, head.imag], color=colour, linewidth=width))
