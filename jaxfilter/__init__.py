"""Tissues of coupled cells as spatial filters."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxfilter.version import __version__ as __version__

if TYPE_CHECKING:
    from jaxfilter import plot
    from jaxfilter.bifurcation.onset import onset
    from jaxfilter.bifurcation.pattern_selection import Coefficients
    from jaxfilter.bifurcation.result import Onset
    from jaxfilter.cell.model import Model
    from jaxfilter.cell.molecular_noise import Molecular
    from jaxfilter.errors import JaxfilterError, SteadyStateError, UnstableError
    from jaxfilter.filtering.analysis import analyze
    from jaxfilter.filtering.filter import Filter
    from jaxfilter.filtering.status import Status
    from jaxfilter.filtering.steady_states import steady_states
    from jaxfilter.filtering.summaries import Band, LeadingMode
    from jaxfilter.fitting.fit import fit
    from jaxfilter.fitting.inverse import Inversion, invert
    from jaxfilter.fitting.pattern_target import Pattern
    from jaxfilter.fitting.result import Fit, Optimum, Outcome
    from jaxfilter.fitting.sensitivity import sensitivity
    from jaxfilter.fitting.targets import GainCurve, MaxVariance, Passband, Target, Wavelength
    from jaxfilter.io.fields import load_field
    from jaxfilter.io.images.calibration import pixel_size
    from jaxfilter.io.models import load_model, save_model
    from jaxfilter.io.results import save_field, save_modes
    from jaxfilter.io.sbml.load import load_sbml
    from jaxfilter.io.tissues.load import load_tissue
    from jaxfilter.nonlinear.linearization_error import Check, linearization_error
    from jaxfilter.nonlinear.simulate import Trajectory, simulate
    from jaxfilter.nonlinear.solve import Solution, solve
    from jaxfilter.runtime.caching.folder import configure
    from jaxfilter.screening.family import Family, networks
    from jaxfilter.screening.screen import screen
    from jaxfilter.sweeping.points import samples
    from jaxfilter.sweeping.sweep import sweep
    from jaxfilter.tissue.continuum import continuum
    from jaxfilter.tissue.graphs import delaunay, graph, interconnection
    from jaxfilter.tissue.grids import grid, line, ring
    from jaxfilter.tissue.lattices import hexagonal, lattice
    from jaxfilter.tissue.patches import region
    from jaxfilter.tissue.per_signal import per_signal
    from jaxfilter.tissue.tissue import Tissue

# Each name loads on first use, so that nothing waits for a library that it does not need.
_EXPORTS = {
    "bifurcation.pattern_selection": ("Coefficients",),
    "bifurcation.onset": ("onset",),
    "bifurcation.result": ("Onset",),
    "cell.model": ("Model",),
    "cell.molecular_noise": ("Molecular",),
    "errors": ("JaxfilterError", "SteadyStateError", "UnstableError"),
    "filtering.analysis": ("analyze",),
    "filtering.filter": ("Filter",),
    "filtering.steady_states": ("steady_states",),
    "filtering.status": ("Status",),
    "filtering.summaries": ("Band", "LeadingMode"),
    "fitting.fit": ("fit",),
    "fitting.inverse": ("Inversion", "invert"),
    "fitting.pattern_target": ("Pattern",),
    "fitting.result": ("Fit", "Optimum", "Outcome"),
    "fitting.sensitivity": ("sensitivity",),
    "fitting.targets": ("GainCurve", "MaxVariance", "Passband", "Target", "Wavelength"),
    "io.fields": ("load_field",),
    "io.images.calibration": ("pixel_size",),
    "io.models": ("load_model", "save_model"),
    "io.results": ("save_field", "save_modes"),
    "io.sbml.load": ("load_sbml",),
    "io.tissues.load": ("load_tissue",),
    "nonlinear.linearization_error": ("Check", "linearization_error"),
    "nonlinear.simulate": ("Trajectory", "simulate"),
    "nonlinear.solve": ("Solution", "solve"),
    "runtime.caching.folder": ("configure",),
    "screening.family": ("Family", "networks"),
    "screening.screen": ("screen",),
    "sweeping.points": ("samples",),
    "sweeping.sweep": ("sweep",),
    "tissue.continuum": ("continuum",),
    "tissue.graphs": ("delaunay", "graph", "interconnection"),
    "tissue.grids": ("grid", "line", "ring"),
    "tissue.lattices": ("hexagonal", "lattice"),
    "tissue.patches": ("region",),
    "tissue.per_signal": ("per_signal",),
    "tissue.tissue": ("Tissue",),
}

__all__ = [
    "Band",
    "Check",
    "Coefficients",
    "Family",
    "Filter",
    "Fit",
    "GainCurve",
    "Inversion",
    "JaxfilterError",
    "LeadingMode",
    "MaxVariance",
    "Model",
    "Molecular",
    "Onset",
    "Optimum",
    "Outcome",
    "Passband",
    "Pattern",
    "Solution",
    "Status",
    "SteadyStateError",
    "Target",
    "Tissue",
    "Trajectory",
    "UnstableError",
    "Wavelength",
    "analyze",
    "configure",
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
    "networks",
    "onset",
    "per_signal",
    "pixel_size",
    "plot",
    "region",
    "ring",
    "samples",
    "save_field",
    "save_model",
    "save_modes",
    "screen",
    "sensitivity",
    "simulate",
    "solve",
    "steady_states",
    "sweep",
]


def __getattr__(name: str) -> Any:  # noqa: ANN401
    if name == "plot":
        return importlib.import_module("jaxfilter.plot")
    for module, names in _EXPORTS.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"jaxfilter.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module 'jaxfilter' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
