"""The paper's introductory figures: tissues as image filters, and galleries of spatial modes."""

from typing import TYPE_CHECKING

import numpy as np

import jaxfilter as jf
from jaxfilter.cli.output import panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NEIGHBOURS = {
    "rows": [(0, 1), (0, -1)],
    "columns": [(1, 0), (-1, 0)],
    "rows and columns": [(0, 1), (0, -1), (1, 0), (-1, 0)],
    "one diagonal": [(1, 1), (-1, -1)],
}


def strip_axes(ax: "Axes", title: str = "") -> None:
    """Remove a panel's ticks and axis labels, and set its title."""
    ax.set(xticks=[], yticks=[], xlabel="", ylabel="")
    ax.set_title(title, fontsize="medium")


def _test_card(size: int = 250) -> np.ndarray:
    """Return a test image: a disc, a frame, a triangle, and bars that get finer."""
    y, x = np.indices((size, size)) / size
    disc = np.hypot(x - 0.27, y - 0.27) < 0.17
    frame = np.abs(np.maximum(np.abs(x - 0.73), np.abs(y - 0.27)) - 0.14) < 0.025
    triangle = (y < 0.92) & (y - 0.58 > 2 * np.abs(x - 0.27))
    along = np.where(y < 0.75, x - 0.55, 2 * (y - 0.75))
    is_inside = (np.abs(x - 0.74) < 0.19) & (np.abs(y - 0.75) < 0.18)
    bars = is_inside & (np.sin(50 * along + 90 * along**2) > 0)
    return (disc | frame | triangle | bars).astype(float)


def image_filters() -> "Figure":
    """Draw a test image as filtered by activation and by inhibition, for four neighbourhoods."""
    image, model = _test_card(), jf.load_model("autoregulation")
    figure, grid = panels(
        2, 5, (2.4, 2.5), "One prepattern through eight tissues (each picture on its own scale)"
    )
    for row, (effect, strength) in zip(
        grid, (("activation", 0.98), ("inhibition", -0.9)), strict=True
    ):
        for ax, (name, offsets) in zip(row[1:], _NEIGHBOURS.items(), strict=True):
            tissue = jf.lattice(image.shape, {tuple(offset): 1.0 for offset in offsets})
            response = jf.analyze(model.with_params(F_v=strength), tissue).apply("p", {"u": image})
            jf.plot.overlay(
                tissue, {"p": response}, ax=ax, colors=["white"], legend=False, scale_bar=False
            )
            strip_axes(ax, f"{effect}\n{name}")
    jf.plot.overlay(tissue, {"u": image}, ax=grid[0, 0], colors=["white"], legend=False)
    strip_axes(grid[0, 0], "prepattern")
    grid[1, 0].set_axis_off()
    return figure


def modes_1d() -> "Figure":
    """Draw the spatial modes of a ring and of a line."""
    figure, grid = panels(
        2,
        6,
        (2.1, 1.8),
        "Modes of 10 cells: a ring (cos + sin), and a line with no-flux ends (DCT-II)",
    )
    for row, tissue, indices in zip(
        grid, (jf.ring(10), jf.line(10)), (range(6), (0, 1, 2, 3, 6, 9)), strict=True
    ):
        for ax, index in zip(row, indices, strict=True):
            jf.plot.pattern(tissue, tissue.mode(index, real=True), ax=ax, label=None)
            ax.set(title=f"k = {index}", ylim=(-0.55, 0.55))
        row[0].set_ylabel(repr(tissue))
    return figure


def modes_2d() -> "Figure":
    """Draw the spatial modes of a no-flux grid, a periodic grid and a hexagonal lattice."""
    tissues = {
        "no-flux (DCT-II)": jf.grid((4, 4)),
        "periodic (cos + sin)": jf.grid((4, 4), "periodic"),
        "hexagonal (real part of the DFT)": jf.hexagonal((4, 4)),
    }
    figure, grid = panels(
        4,
        14,
        (0.95, 1.05),
        "Modes (m, n) of 4 x 4 cells, red above zero and blue below: " + "; ".join(tissues),
    )
    for block, (name, tissue) in enumerate(tissues.items()):
        for m, n in np.ndindex(4, 4):
            mode = np.real(tissue.mode((m, n), real="hexagonal" not in name))
            ax = grid[m, 5 * block + n]
            jf.plot.pattern(tissue, mode, ax=ax, label=None, limits=(-0.5, 0.5), scale_bar=False)
            strip_axes(ax, f"({m}, {n})")
    for ax in grid[:, [4, 9]].flat:
        ax.set_axis_off()
    return figure
