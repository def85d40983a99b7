"""Plots of fields, filters, sweeps, thresholds and networks, drawn with matplotlib.

Each function draws on the axes `ax`, or on a new figure, and returns the axes.

Examples:
    >>> import jaxfilter as jf
    >>> filt = jf.analyze(jf.load_model("sox9-bmp-wnt"), jf.ring(32))
    >>> ax = jf.plot.dispersion(filt)
    >>> ax.get_xlabel()
    'wavelength (cells)'
    >>> ax.figure.savefig("dispersion.png")
"""

from jaxfilter.plot.cells import kymograph, overlay, pattern
from jaxfilter.plot.diagrams import networks
from jaxfilter.plot.modes import dispersion, gain, mode_map, variance
from jaxfilter.plot.sweeps import phase_diagram, threshold

__all__ = [
    "dispersion",
    "gain",
    "kymograph",
    "mode_map",
    "networks",
    "overlay",
    "pattern",
    "phase_diagram",
    "threshold",
    "variance",
]
