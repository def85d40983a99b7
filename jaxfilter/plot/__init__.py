"""Pictures on matplotlib. Each function draws on `ax`, or on a new figure, and returns the axes."""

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
