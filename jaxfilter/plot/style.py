"""What the pictures share."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import CenteredNorm, Normalize

Limits = tuple[float, float] | None


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def plain(text: object) -> str:
    """A user's name for something, kept from being read as mathematics."""
    return str(text).replace("$", r"\$")


def colours(
    values: np.ndarray, limits: Limits = None, center: float | None = None
) -> dict[str, Any]:
    """A diverging map about `center`, or about zero if the values have both signs."""
    finite = values[np.isfinite(values)]
    low, high = limits or ((finite.min(), finite.max()) if finite.size else (0.0, 1.0))
    if 0 < high - low < 1e-12 * abs(high):  # only rounding, which is no pattern
        low, high = sorted((0.99 * low, 1.01 * high))
    if center is None and not low < 0 < high:
        return {"cmap": "viridis", "norm": Normalize(low, high)}
    middle = float(center or 0.0)
    return {"cmap": "RdBu_r", "norm": CenteredNorm(middle, max(high - middle, middle - low) or 1.0)}


def colour_bar(ax: Axes, drawn: ScalarMappable, label: str | None) -> Colorbar | None:
    """Beside the axes, and as tall as they are. None leaves it out."""
    if label is None:
        return None
    values: np.ndarray = np.ma.masked_invalid(np.ma.asarray(drawn.get_array()))
    low, high = drawn.get_clim()
    slack = 1e-6 * (high - low)
    beyond = ((values < low - slack) | (values > high + slack)).any()
    place = ax.inset_axes((1.04, 0, 0.045, 1))
    return ax.figure.colorbar(
        drawn, cax=place, label=plain(label), extend="both" if beyond else "neither"
    )
