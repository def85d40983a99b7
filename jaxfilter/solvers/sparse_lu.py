"""The solver for a tissue without usable modes: SciPy's sparse LU of the whole tissue's matrix."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Bool
from scipy.sparse.linalg import splu

from jaxfilter.errors import JaxfilterError
from jaxfilter.modes.dynamics import ModeDynamics
from jaxfilter.runtime.tracing import with_standard_numerics
from jaxfilter.runtime.xla import Work
from jaxfilter.solvers import base
from jaxfilter.solvers.base import FEWER_CELLS, Preconditioner, Solver, SteadyResponse
from jaxfilter.solvers.fill_in import factor_entries
from jaxfilter.solvers.operators import call_with_sparse_a, uniform_operators
from jaxfilter.solvers.spectra import Modes, RightmostRoot, Spectrum, SpectrumScales
from jaxfilter.solvers.transforms import Diagonalization
from jaxfilter.tissue.derivatives import FirstDerivative
from jaxfilter.tissue.geometry import Operator
from jaxfilter.tissue.nonsymmetric import rightmost_eigenvalue, stability
from jaxfilter.validation import limits

_ENTRY_BYTES = 14  # of the factors
_UNKNOWN_BYTES = 800  # for the matrix, its copies, and Arnoldi's vectors


def _lu_solve(transposed: str, a: scipy.sparse.csc_array, fields: np.ndarray) -> np.ndarray:
    """Solve A x = fields, or with "T" its transpose. Batch axes lie between states and cells."""
    stacked = fields.astype(float).reshape(len(fields), -1, a.shape[0] // len(fields))
    stacked = stacked.swapaxes(1, 2)
    try:
        factors = splu(a)
    except RuntimeError:  # singular, which the status reports
        return np.full_like(fields, np.nan)
    solved = factors.solve(stacked.reshape(-1, stacked.shape[2]), transposed)
    return solved.reshape(stacked.shape).swapaxes(1, 2).reshape(fields.shape)


class SparseLUSolver(Solver):
    """The solver of last resort, as for a large directed graph or operators that do not commute."""

    @functools.cached_property
    def filtering(self) -> "SparseSystem":
        scales = SpectrumScales._make((1.0, True, self.modal.spacing, np.nan))
        return SparseSystem(self.arrays(scales), self.operators, self)

    @functools.cached_property
    def spectrum(self) -> Spectrum:
        # A one-way chain has no modes, yet real eigenvalues that can be trusted.
        if len(self.carriers) == 1 and self.modal.curve() is not None:
            return super().spectrum
        return self.filtering

    @functools.cached_property
    def preconditioner(self) -> Preconditioner:
        """A flow across a lattice is left out, so that the lattice's transforms serve."""
        first, *slopes = self.carriers
        if not (first.boundaries and all(isinstance(c, FirstDerivative) for c in slopes)):
            return super().preconditioner
        terms = [tuple(first.eigenvalue_parts()), *[(np.zeros(first.shape),)] * len(slopes)]
        return self.arrays(Diagonalization(Modes._make((tuple(terms), 1.0)), first.checked_basis()))

    def require_factors(self, system: ModeDynamics) -> None:
        """Refuse a tissue whose LU would not fit in memory. A callback could not raise this."""
        cells, block = self.modal.size, _ENTRY_BYTES * system.states**2
        rest = _UNKNOWN_BYTES * system.states * cells
        if limits.fits_in_memory(rest + block * cells**2):
            return
        most = (limits.free_memory() - rest) / block
        entries = factor_entries([carrier.matrix() for carrier in self.carriers], most)
        what = f"The sparse LU of {cells:,} cells"
        limits.require_memory(rest + block * entries, what, FEWER_CELLS)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseSystem:
    """The whole tissue as one sparse system. It is both a `Spectrum` and a `PatternSolver`."""

    scales: SpectrumScales
    operators: tuple[Operator, ...]
    solver: SparseLUSolver = dataclasses.field(metadata={"static": True})
    is_cheap = False

    def work(self) -> Work:
        return Work.LIGHT  # the work is on the host

    def uniform_part(self, field: Array) -> Array:
        base.raise_needs_modes()

    def stability(self, system: ModeDynamics) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
        rate = self._on_host(stability, system)[0]
        return rate < 0, ~jnp.isnan(rate)

    def _on_host(self, function: Callable[..., complex], system: ModeDynamics) -> Array:
        """Return the real and imaginary part of `function` of the whole tissue's sparse A."""
        if system.conserved:
            base.raise_needs_modes()
        self.solver.require_factors(system)

        def parts(a: scipy.sparse.csc_array) -> np.ndarray:
            number = function(a)
            return np.array([number.real, number.imag])

        return call_with_sparse_a(parts, (2,), system, self.solver.carriers)

    def fastest(self, system: ModeDynamics) -> RightmostRoot:
        """Return the rightmost eigenvalue, or NaN if it cannot be trusted. It has no wavelength."""
        real, imaginary = self._on_host(rightmost_eigenvalue, system)
        return RightmostRoot(jax.lax.complex(real, imaginary), real * np.nan, real[None] * np.nan)

    def _no_modes(self, *_: object, **__: object) -> NoReturn:
        raise JaxfilterError(self.solver.modal.why_no_modes())

    peak = passband = total = largest = _no_modes

    def filtered(
        self, system: ModeDynamics, inputs: list[Array], tolerance: Array
    ) -> SteadyResponse:
        self.solver.require_factors(system)
        tissue = uniform_operators(system, self.operators)

        def by_lu(transposed: str, _: object, fields: Array) -> Array:
            solve = functools.partial(_lu_solve, transposed)
            return call_with_sparse_a(solve, fields.shape, system, self.solver.carriers, fields)

        def solve(right: Array) -> Array:
            solvers = (functools.partial(by_lu, transposed) for transposed in "NT")
            return jax.lax.custom_linear_solve(with_standard_numerics(tissue.a), right, *solvers)

        total = tissue.steady_response(jnp.stack(jnp.broadcast_arrays(*inputs)), solve)[0]
        return SteadyResponse(total, jnp.isfinite(total).all(), jnp.array(True))
