"""Tissues of coupled cells as spatial filters."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxfilter.cell.model import Model
from jaxfilter.errors import JaxfilterError, SteadyStateError, UnstableError
from jaxfilter.filtering.analysis import analyze
from jaxfilter.filtering.filter import Filter
from jaxfilter.filtering.status import Status
from jaxfilter.io.models import load_model, save_model
from jaxfilter.tissue.base import Tissue
from jaxfilter.tissue.continuum import continuum
from jaxfilter.tissue.grids import grid, line, ring
from jaxfilter.tissue.lattices import hexagonal, lattice
from jaxfilter.tissue.per_signal import per_signal

if TYPE_CHECKING:
    from jaxfilter import plot
    from jaxfilter.filtering.states import steady_states
    from jaxfilter.fitting.fit import fit
    from jaxfilter.fitting.inverse import invert
    from jaxfilter.fitting.pattern import Pattern
    from jaxfilter.fitting.sensitivity import sensitivity
    from jaxfilter.fitting.targets import GainCurve, MaxVariance, Passband, Target, Wavelength
    from jaxfilter.io.fields import load_field
    from jaxfilter.io.images.pixels import pixel_size
    from jaxfilter.io.results import save_field, save_modes
    from jaxfilter.io.sbml.load import load_sbml
    from jaxfilter.io.tissues.load import load_tissue
    from jaxfilter.nonlinear.check import linearization_error
    from jaxfilter.nonlinear.simulate import simulate
    from jaxfilter.nonlinear.solve import solve
    from jaxfilter.sweeping.points import samples
    from jaxfilter.sweeping.sweep import sweep
    from jaxfilter.tissue.graphs import delaunay, graph, interconnection

__version__ = "0.1.0"

# These load on first use, as they bring in other libraries.
_LAZY = {
    "tissue.graphs": ("delaunay", "graph", "interconnection"),
    "filtering.states": ("steady_states",),
    "sweeping.sweep": ("sweep",),
    "sweeping.points": ("samples",),
    "fitting.fit": ("fit",),
    "fitting.targets": ("GainCurve", "MaxVariance", "Passband", "Target", "Wavelength"),
    "fitting.pattern": ("Pattern",),
    "fitting.sensitivity": ("sensitivity",),
    "fitting.inverse": ("invert",),
    "nonlinear.solve": ("solve",),
    "nonlinear.simulate": ("simulate",),
    "nonlinear.check": ("linearization_error",),
    "io.fields": ("load_field",),
    "io.images.pixels": ("pixel_size",),
    "io.tissues.load": ("load_tissue",),
    "io.sbml.load": ("load_sbml",),
    "io.results": ("save_field", "save_modes"),
}

__all__ = [
    "Filter",
    "GainCurve",
    "JaxfilterError",
    "MaxVariance",
    "Model",
    "Passband",
    "Pattern",
    "Status",
    "SteadyStateError",
    "Target",
    "Tissue",
    "UnstableError",
    "Wavelength",
    "analyze",
    "continuum",
    "delaunay",
    "fit",
    "graph",
    "grid",
    "hexagonal",
    "interconnection",
    "invert",
    "lattice",
    "line",
    "linearization_error",
    "load_field",
    "load_model",
    "load_sbml",
    "load_tissue",
    "per_signal",
    "pixel_size",
    "plot",
    "ring",
    "samples",
    "save_field",
    "save_model",
    "save_modes",
    "sensitivity",
    "simulate",
    "solve",
    "steady_states",
    "sweep",
]


def __getattr__(name: str) -> Any:
    if name == "plot":
        return importlib.import_module("jaxfilter.plot")
    for module, names in _LAZY.items():
        if name in names:
            return getattr(importlib.import_module(f"jaxfilter.{module}"), name)
    raise AttributeError(f"module 'jaxfilter' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
