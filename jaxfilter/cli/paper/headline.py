"""The demo: a stable tissue turns slight differences between its cells into a pattern."""

from typing import TYPE_CHECKING

import numpy as np

import jaxfilter as jf
from jaxfilter.cli.output import panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

READOUT, INPUT = "u", "a"
_VARIATION = 0.03  # of the input from cell to cell, as a share of its mean


def fields() -> "tuple[jf.Filter, np.ndarray, np.ndarray]":
    """Return the filter, the prepattern and the pattern."""
    # Stripes would grow unaided above b = 4.
    filt = jf.analyze(jf.load_model("brusselator").with_params(b=3.85, D=4), jf.grid((64, 64)))
    noise = np.random.default_rng(1).uniform(-1, 1, filt.tissue.shape)
    field = filt.model.params[INPUT] * (1 + _VARIATION * (noise - noise.mean()))
    return filt, field, np.asarray(filt.apply(READOUT, {INPUT: field}))


def draw() -> "tuple[jf.Filter, Figure]":
    """Return the filter, and a figure of the prepattern, the gain and the pattern."""
    filt, field, response = fields()
    title = "A pattern from a stable tissue: the Brusselator amplifies one band of a random input"
    figure, (row,) = panels(1, 3, title=title)
    for ax, name, values, label, middle in (
        (row[0], "prepattern", field, f"supply rate {INPUT}", field.mean()),
        (
            row[2],
            "pattern",
            response,
            f"concentration {READOUT}",
            float(filt.steady_state[READOUT]),
        ),
    ):
        jf.plot.pattern(filt.tissue, values, ax=ax, label=label, center=middle)
        ax.set_title(f"{name}: ±{np.abs(values / middle - 1).max():.0%}")
    jf.plot.gain(filt, READOUT, INPUT, ax=row[1]).set_title("filter")
    return filt, figure
