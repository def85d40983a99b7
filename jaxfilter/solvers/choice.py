"""`bind`: route a model's signals through a tissue, and choose the way to solve it."""

import functools

import numpy as np

from jaxfilter.modes.sorted_eigenvalues import EigenvalueTable
from jaxfilter.modes.state_space import SignalCoupling
from jaxfilter.runtime.tracing import real_dtype
from jaxfilter.solvers.base import Solver
from jaxfilter.solvers.eigenbasis import EigenbasisSolver
from jaxfilter.solvers.spectra import RealSpectrum, Spectrum
from jaxfilter.solvers.transforms import TransformSolver
from jaxfilter.tissue.decomposition import DenseBasis
from jaxfilter.tissue.derivatives import FirstDerivative
from jaxfilter.tissue.eigenvalue_tables import as_levels, tabulate, without_padding
from jaxfilter.tissue.geometry import Geometry
from jaxfilter.validation import limits

Signals = tuple[tuple[str, str], ...]  # each one's name and kind


def bind(geometry: Geometry, signals: Signals) -> Solver:
    """Return the solver for these signals on this tissue, in the present precision."""
    return _bind(geometry, signals, real_dtype())


@functools.lru_cache(maxsize=32)
def _bind(geometry: Geometry, signals: Signals, dtype: np.dtype) -> Solver:
    routes = geometry.routes(signals)
    used = [FirstDerivative(r.carrier, r.derivative) if r.derivative else r.carrier for r in routes]
    # A slope comes after its tissue, whose Laplacian tells which mode is uniform.
    carriers = tuple(dict.fromkeys([*(route.carrier for route in routes), *used]))
    carriers = carriers or (geometry.layout,)
    coupling = SignalCoupling(
        tuple(route.row_sum for route in routes),
        tuple(route.slope for route in routes),
        tuple(map(carriers.index, used)),
    )
    modal = _modal_geometry(carriers, geometry.layout)
    return _solver_class(modal, carriers)(coupling, carriers, modal, dtype)


def _modal_geometry(carriers: tuple[Geometry, ...], cells: Geometry) -> Geometry:
    """Return the geometry whose modes diagonalize all the coupling operators, if any does."""
    if len(carriers) == 1 or not cells.has_cells:
        return carriers[0]
    if all(c.boundaries for c in carriers) and len({c.boundaries for c in carriers}) == 1:
        return cells if cells in carriers else carriers[0]
    from jaxfilter.tissue.joint_modes import JointModes

    return JointModes(carriers, cells)


def _solver_class(modal: Geometry, carriers: tuple[Geometry, ...]) -> type[Solver]:
    """Choose the fastest solver that this tissue's modes allow."""
    if isinstance(basis := modal.basis(), DenseBasis):
        return EigenbasisSolver
    if basis is not None or not modal.has_cells:
        return TransformSolver
    # These two bring in SciPy, which a lattice never needs.
    from jaxfilter.solvers.chebyshev import ChebyshevSolver
    from jaxfilter.solvers.sparse_lu import SparseLUSolver

    is_symmetric = len(carriers) == 1 and modal.symmetric_form() is not None
    return ChebyshevSolver if is_symmetric else SparseLUSolver


@functools.lru_cache(maxsize=2)
def spectrum_for_batches(solver: Solver, with_wavelengths: bool) -> Spectrum:
    """Return the spectrum with a large grid's eigenvalues merged into one sorted table.

    That costs time and memory once, and makes each of a sweep's searches quicker. Without
    wavelengths, the table does not count modes either.
    """
    spectrum = solver.spectrum
    if not isinstance(spectrum, RealSpectrum) or not spectrum.levels.is_sum:
        return spectrum
    outer, inner = map(without_padding, spectrum.levels.tables)
    square = all(map(np.array_equal, outer, inner))

    count = len(outer[0]) * len(inner[0]) // (1 + square)
    if not limits.fits_in_memory(8 * count * (12 if with_wavelengths else 4)):
        return spectrum

    def pairs(column: int, join: np.ufunc = np.add) -> list[np.ndarray]:
        return [join(row, inner[column][i * square :]) for i, row in enumerate(outer[column])]

    values = np.concatenate(pairs(0))
    if with_wavelengths:
        counts = pairs(2, np.multiply)
        for row in counts if square else ():
            row[1:] *= 2  # for the mirrored modes, which are left out
        table = tabulate(values, np.concatenate(pairs(1)), np.concatenate(counts))
    else:
        values.sort()
        table = EigenvalueTable._make((values, values[:1], values[:1], np.int32(len(values))))
    return spectrum._replace(levels=solver.arrays(as_levels(table)))
