"""Solving the whole tissue at once, where it has no usable modes. SciPy does the work."""

import dataclasses
import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Bool, Float
from scipy.sparse.linalg import splu

from jaxfilter.errors import JaxfilterError
from jaxfilter.modes.passband import BandNumbers
from jaxfilter.modes.state_space import StateSpace
from jaxfilter.runtime.tracing import with_standard_numerics
from jaxfilter.runtime.xla import Work, on_host
from jaxfilter.solvers.base import (
    FEWER_CELLS,
    Preconditioner,
    Solver,
    SteadyResponse,
    raise_needs_modes,
)
from jaxfilter.solvers.fill_in import factor_entries
from jaxfilter.solvers.spectra import Modes, RightmostRoot, Spectrum, SpectrumScales
from jaxfilter.solvers.transforms import Diagonalization
from jaxfilter.tissue.geometry import Operator
from jaxfilter.tissue.nonsymmetric import rightmost_eigenvalue, stability
from jaxfilter.tissue.slopes import Slope
from jaxfilter.validation import limits

Paths = tuple[tuple[int, ...], ...]
_ENTRY_BYTES = 14  # of the factors
_UNKNOWN_BYTES = 800  # for the matrix, its copies, and Arnoldi's vectors


class SparseLUSolver(Solver):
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
        if not (first.boundaries and all(isinstance(c, Slope) for c in slopes)):
            return super().preconditioner
        terms = [tuple(first.eigenvalue_parts()), *[(np.zeros(first.shape),)] * len(slopes)]
        return self.arrays(Diagonalization(Modes._make((tuple(terms), 1.0)), first.checked_basis()))

    def require_factors(self, system: StateSpace) -> None:
        """Refuse a tissue whose LU would not fit in memory. A callback could not raise this."""
        cells, block = self.modal.size, _ENTRY_BYTES * system.states**2
        rest = _UNKNOWN_BYTES * system.states * cells
        if limits.fits_in_memory(rest + block * cells**2):
            return
        most = (limits.free_memory() - rest) / block
        entries = factor_entries([carrier.matrix() for carrier in self.carriers], most)
        limits.require_memory(
            rest + block * entries, f"The sparse LU of {cells:,} cells", FEWER_CELLS
        )

    def assembled(self, parts: np.ndarray, paths: Paths) -> scipy.sparse.csc_array:
        """The cell's matrix, with Laplacians in place of eigenvalues."""
        identity = scipy.sparse.eye_array(self.modal.size)
        matrices = [carrier.matrix() for carrier in self.carriers]
        first, *rest = (
            scipy.sparse.kron(
                a, functools.reduce(operator.matmul, [matrices[i] for i in path], identity), "csc"
            )
            for a, path in zip(parts.astype(float), paths, strict=True)
        )
        return sum(rest, first)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseSystem:
    """Both the `Spectrum` and the `Filtering`."""

    scales: SpectrumScales
    operators: tuple[Operator, ...]
    solver: SparseLUSolver = dataclasses.field(metadata={"static": True})
    is_cheap = False

    def work(self) -> Work:
        return Work.LIGHT  # the work is on the host

    def uniform_part(self, field: Array) -> Array:
        raise_needs_modes()

    def stability(self, system: StateSpace) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
        rate = self._on_host(stability, system)[0]
        return rate < 0, ~jnp.isnan(rate)

    def _on_host(self, function: Callable[..., complex], system: StateSpace) -> Float[Array, " 2"]:
        """The real and imaginary part of a function of the whole tissue's matrix."""
        if system.conserved:
            raise_needs_modes()

        self.solver.require_factors(system)
        paths = system.paths

        def find(parts: np.ndarray) -> np.ndarray:
            if not np.isfinite(parts).all():
                return np.full(2, np.nan)
            number = function(self.solver.assembled(parts, paths))
            return np.array([number.real, number.imag])

        return on_host(find, (2,), jax.lax.stop_gradient(system.a))

    def fastest(self, system: StateSpace) -> RightmostRoot:
        """NaN if it cannot be trusted. It is no wave, and has no wavelength."""
        real, imaginary = self._on_host(rightmost_eigenvalue, system)
        return RightmostRoot(jax.lax.complex(real, imaginary), real * np.nan, real[None] * np.nan)

    def peak(self, system: StateSpace) -> tuple[Float[Array, ""], Float[Array, ""]]:
        raise JaxfilterError(self.solver.modal.why_no_modes())

    def passband(self, system: StateSpace) -> BandNumbers:
        raise JaxfilterError(self.solver.modal.why_no_modes())

    def total(self, system: StateSpace, function: Callable[[Modes], Array]) -> Float[Array, ""]:
        raise JaxfilterError(self.solver.modal.why_no_modes())

    def largest(
        self, system: StateSpace, function: Callable[[Modes], Array]
    ) -> tuple[Array, Array, Array]:
        raise JaxfilterError(self.solver.modal.why_no_modes())

    def filtered(
        self, system: StateSpace, deviations: list[Array], tolerance: Array
    ) -> SteadyResponse:
        self.solver.require_factors(system)
        inputs = jnp.stack(jnp.broadcast_arrays(*deviations))
        times = functools.partial(self._times, system.paths)
        states = self._solved(system.paths, system.a, -times(system.b, inputs))
        total = (times(system.c, states) + times(system.d, inputs))[0]
        return SteadyResponse(total, jnp.isfinite(total).all(), jnp.array(True))

    def _times(self, paths: Paths, parts: Array, fields: Array) -> Array:
        spread = [
            functools.reduce(lambda x, i: self.operators[i](x), path[::-1], fields)
            for path in paths
        ]
        return functools.reduce(
            jnp.add, map(functools.partial(jnp.tensordot, axes=1), parts, spread)
        )

    def _solved(self, paths: Paths, a: Array, right: Array) -> Float[Array, "state ... cell"]:
        def factored(how: str, parts: np.ndarray, fields: np.ndarray) -> np.ndarray:
            cells = self.solver.modal.size
            stacked = fields.astype(float).reshape(len(fields), -1, cells).swapaxes(1, 2)
            try:
                factors = splu(self.solver.assembled(parts, paths))
            except RuntimeError:  # singular, which the status reports
                return np.full_like(fields, np.nan)
            solved = factors.solve(stacked.reshape(-1, stacked.shape[2]), how)
            return solved.reshape(stacked.shape).swapaxes(1, 2).reshape(fields.shape)

        def solve(how: str, _: functools.partial, fields: Array) -> Array:
            host = functools.partial(factored, how)
            return on_host(host, fields.shape, jax.lax.stop_gradient(a), fields)

        product = with_standard_numerics(functools.partial(self._times, paths, a))
        forward, transposed = (functools.partial(solve, how) for how in "NT")
        return jax.lax.custom_linear_solve(product, right, forward, transposed)
