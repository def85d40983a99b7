"""Tissues of coupled cells as spatial filters.

Start with `load_model` for a cell, `grid` or `load_tissue` for a tissue, and `analyze` for the
`Filter` that gives each spatial mode's gain, variance and growth rate. `sweep`, `onset` and `fit`
vary the parameters; `solve` and `simulate` run the full nonlinear tissue.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxfilter.version import __version__ as __version__

if TYPE_CHECKING:
    from jaxfilter import plot as plot
    from jaxfilter.bifurcation.onset import onset as onset
    from jaxfilter.bifurcation.pattern_selection import Coefficients as Coefficients
    from jaxfilter.bifurcation.result import Onset as Onset
    from jaxfilter.cell.model import Model as Model
    from jaxfilter.cell.molecular_noise import Molecular as Molecular
    from jaxfilter.errors import (
        JaxfilterError as JaxfilterError,
        SteadyStateError as SteadyStateError,
        UnstableError as UnstableError,
    )
    from jaxfilter.filtering.analysis import analyze as analyze
    from jaxfilter.filtering.filter import Filter as Filter
    from jaxfilter.filtering.status import Status as Status
    from jaxfilter.filtering.steady_states import steady_states as steady_states
    from jaxfilter.filtering.summaries import Band as Band, LeadingMode as LeadingMode
    from jaxfilter.fitting.fit import fit as fit
    from jaxfilter.fitting.inverse import Inversion as Inversion, invert as invert
    from jaxfilter.fitting.pattern_target import Pattern as Pattern
    from jaxfilter.fitting.result import Fit as Fit, Optimum as Optimum, Outcome as Outcome
    from jaxfilter.fitting.sensitivity import sensitivity as sensitivity
    from jaxfilter.fitting.targets import (
        GainCurve as GainCurve,
        MaxVariance as MaxVariance,
        Passband as Passband,
        Target as Target,
        Wavelength as Wavelength,
    )
    from jaxfilter.io.fields import load_field as load_field
    from jaxfilter.io.images.calibration import pixel_size as pixel_size
    from jaxfilter.io.models import load_model as load_model, save_model as save_model
    from jaxfilter.io.results import save_field as save_field, save_modes as save_modes
    from jaxfilter.io.sbml.load import load_sbml as load_sbml
    from jaxfilter.io.tissues.load import load_tissue as load_tissue
    from jaxfilter.nonlinear.linearization_error import (
        Check as Check,
        linearization_error as linearization_error,
    )
    from jaxfilter.nonlinear.simulate import Trajectory as Trajectory, simulate as simulate
    from jaxfilter.nonlinear.solve import Solution as Solution, solve as solve
    from jaxfilter.runtime.caching.folder import configure as configure
    from jaxfilter.screening.family import Family as Family, networks as networks
    from jaxfilter.screening.screen import screen as screen
    from jaxfilter.sweeping.points import samples as samples
    from jaxfilter.sweeping.sweep import sweep as sweep
    from jaxfilter.tissue.continuum import continuum as continuum
    from jaxfilter.tissue.graphs import (
        delaunay as delaunay,
        graph as graph,
        interconnection as interconnection,
    )
    from jaxfilter.tissue.grids import grid as grid, line as line, ring as ring
    from jaxfilter.tissue.lattices import hexagonal as hexagonal, lattice as lattice
    from jaxfilter.tissue.patches import region as region
    from jaxfilter.tissue.per_signal import per_signal as per_signal
    from jaxfilter.tissue.tissue import Tissue as Tissue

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

__all__ = sorted(["plot", *(name for names in _EXPORTS.values() for name in names)])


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
