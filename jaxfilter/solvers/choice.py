"""`bind`: route a model's signals through a tissue, and choose the way to solve it."""

import functools

import numpy as np

from jaxfilter.kernels.levels import Levels
from jaxfilter.kernels.system import Wiring
from jaxfilter.solvers.base import Solver
from jaxfilter.solvers.dense import DenseModes
from jaxfilter.solvers.spectra import Searched, Spectrum
from jaxfilter.solvers.transforms import Transforms
from jaxfilter.tissue.decomposition import DenseBasis
from jaxfilter.tissue.geometry import Geometry, tabulate
from jaxfilter.tracing import on_device, real_dtype

Signals = tuple[tuple[str, str], ...]  # each one's name and kind


def bind(geometry: Geometry, signals: Signals) -> Solver:
    return _bind(geometry, signals, real_dtype())


@functools.lru_cache(maxsize=32)
def _bind(geometry: Geometry, signals: Signals, dtype: np.dtype) -> Solver:
    routes = geometry.routes(signals)
    carriers = tuple(dict.fromkeys(route.carrier for route in routes)) or (geometry.layout,)
    wiring = Wiring(
        tuple(route.row_sum for route in routes),
        tuple(route.slope for route in routes),
        tuple(carriers.index(route.carrier) for route in routes),
    )
    modal = _modal(carriers, geometry.layout)
    return _way(modal, carriers)(wiring, carriers, modal, dtype)


def _modal(carriers: tuple[Geometry, ...], cells: Geometry) -> Geometry:
    """The geometry whose modes all carriers share, if they share any."""
    if len(carriers) == 1:
        return carriers[0]
    if all(c.boundaries for c in carriers) and len({c.boundaries for c in carriers}) == 1:
        return cells if cells in carriers else carriers[0]
    from jaxfilter.tissue.joint_modes import JointModes

    return JointModes(carriers, cells)


def _way(modal: Geometry, carriers: tuple[Geometry, ...]) -> type[Solver]:
    if isinstance(basis := modal.basis(), DenseBasis):
        return DenseModes
    if basis is not None or not modal.has_cells:
        return Transforms
    # These two bring in SciPy, which a lattice never needs.
    from jaxfilter.solvers.chebyshev import Chebyshev
    from jaxfilter.solvers.sparse_lu import SparseLU

    return Chebyshev if len(carriers) == 1 and modal.symmetric_form() is not None else SparseLU


@functools.lru_cache(maxsize=2)
def spectrum_for_batches(solver: Solver, with_wavelengths: bool) -> Spectrum:
    """With a large grid's eigenvalues in one sorted table, which is the quickest to search."""
    spectrum = solver.spectrum
    if not isinstance(spectrum, Searched) or len(spectrum.levels.outer) == 1:
        return spectrum
    outer, inner, outer_k2, inner_k2 = map(np.asarray, spectrum.levels)
    square = np.array_equal(outer, inner) and np.array_equal(outer_k2, inner_k2)

    def sums(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.concatenate([value + columns[i * square :] for i, value in enumerate(rows)])

    values, zero = sums(outer, inner), np.zeros(1, inner.dtype)
    if with_wavelengths:
        _, values, _, k2 = map(np.asarray, tabulate(values, sums(outer_k2, inner_k2)))
        table, squares = on_device((values, k2))
    else:
        values.sort()
        table = squares = on_device(values)
    nothing = on_device(zero)
    return spectrum._replace(levels=Levels._make((nothing, table, nothing, squares)))
