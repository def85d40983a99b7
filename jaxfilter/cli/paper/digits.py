"""Figures of the Sox9-Bmp-Wnt network of digit patterning, on 40 x 40 cells with no-flux edges."""

from typing import TYPE_CHECKING

import numpy as np

import jaxfilter as jf
from jaxfilter.cli.output import panels
from jaxfilter.cli.paper.basics import strip_axes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STATES = ("sox9", "bmp", "wnt")
_COLOURS = {"sox9": "red", "bmp": "lime", "wnt": "blue"}
_DISTANCES = {"l = 1": 1.0, "l = 1.7": 1.7, "l = 3.4: l = 1.7, averaged over 4 neighbours": 3.4}


def _filter(distance: float = 1.7) -> "jf.Filter":
    return jf.analyze(jf.load_model("sox9-bmp-wnt").with_params(l=distance), jf.grid((40, 40)))


def prepattern(shape: tuple[int, ...]) -> np.ndarray:
    """Return reproducible weak white noise with a mean of zero."""
    field = np.random.default_rng(1).normal(0, 0.01, shape)
    return field - field.mean()


def filters() -> "Figure":
    """Draw the gain to each state, for three distances between cells."""
    figure, grid = panels(
        3, 3, (3.7, 3.1), "A band-pass filter, with Sox9 of opposite sign to Bmp and Wnt"
    )
    for row, (title, distance) in zip(grid, _DISTANCES.items(), strict=True):
        filt = _filter(distance)
        for ax, state in zip(row, STATES, strict=True):
            jf.plot.mode_map(filt.tissue, filt.gain(state, "u"), ax=ax, label=f"gain to {state}")
        row[1].set_title(title)
    return figure


def noise() -> "Figure":
    """Draw each state's variance by mode, for shared and for independent noise."""
    filt = _filter()
    figure, grid = panels(
        2, 3, (3.7, 3.1), "White noise comes through most in the filter's own band"
    )
    for row, (title, inputs) in zip(
        grid, {"one shared source": ("u",), "one source each": STATES}.items(), strict=True
    ):
        for ax, state in zip(row, STATES, strict=True):
            jf.plot.mode_map(
                filt.tissue, filt.variance(state, inputs), ax=ax, label=f"variance of {state}"
            )
        row[1].set_title(title)
    return figure


def plates() -> "Figure":
    """Draw the patterns that a random prepattern gives, as colour overlays."""
    shown = [("sox9",), ("bmp",), ("wnt",), ("sox9", "bmp"), ("sox9", "wnt")]
    figure, grid = panels(
        2,
        5,
        (2.3, 2.5),
        "Patterns from a random prepattern: Sox9 (red) alternates with Bmp (green) and Wnt (blue)",
    )
    for row, (title, distance) in zip(
        grid, {"as printed": 1.7, "Laplacian divided by 4": 3.4}.items(), strict=True
    ):
        filt = _filter(distance)
        responses = {state: filt.apply(state, {"u": prepattern((40, 40))}) for state in STATES}
        for ax, names in zip(row, shown, strict=True):
            jf.plot.overlay(
                filt.tissue,
                {k: responses[k] for k in names},
                ax=ax,
                colors=[_COLOURS[k] for k in names],
                legend=False,
                scale_bar=names == shown[-1],
            )
            strip_axes(ax, " and ".join(names))
        row[0].set_ylabel(title)
    return figure
