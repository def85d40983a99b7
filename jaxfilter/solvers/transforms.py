"""The solver for a lattice, whose modes are those of a fast transform: FFT, DCT or DST."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfilter.modes.dynamics import ModeDynamics
from jaxfilter.modes.state_space import is_uniform
from jaxfilter.numerics.linalg import inverse
from jaxfilter.runtime.tracing import compiled
from jaxfilter.solvers.base import Fields, Solver, SteadyResponse
from jaxfilter.solvers.spectra import Modes
from jaxfilter.tissue.geometry import Basis
from jaxfilter.validation import limits


class Diagonalization(NamedTuple):
    """Solves the tissue mode by mode: transform, multiply by each mode's matrix, transform back.

    It is a `PatternSolver`, and a `Preconditioner` that is exact about the homogeneous state.
    """

    modes: Modes
    basis: Basis

    def uniform_part(self, field: Array) -> Array:
        return self.basis.scale(is_uniform(self.modes.eigenvalues()).astype(field.dtype), field)

    def filtered(
        self, system: ModeDynamics, deviations: list[Array], tolerance: Array
    ) -> SteadyResponse:
        values = self.modes.eigenvalues()
        gains = system.transfer_function(values, self.modes.radius)
        total = functools.reduce(jnp.add, map(self.basis.scale, gains, deviations))
        # A transform spreads one NaN over the whole field, so one cell tells.
        finite = jnp.isfinite(total[(..., *[0] * (values.ndim - 1))]).all()
        return SteadyResponse(total, finite, jnp.array(True))

    def inverse(self, system: ModeDynamics) -> Callable[[Fields], Fields]:
        a = -system.characteristic_matrix(self.modes.eigenvalues())
        prepared = self.basis.prepare(inverse(a))
        return lambda fields: self.basis.mix(prepared, fields)


class TransformSolver(Solver):
    """The solver for a tissue with a known orthogonal basis of modes.

    A continuum has this solver too, with modes but no cells to transform.
    """

    @functools.cached_property
    def modes(self) -> Modes:
        spectra = self.modal.spectra(self.carriers)
        if any(np.iscomplexobj(terms[0]) for terms in spectra):
            spectra = [[term.astype(complex) for term in terms] for terms in spectra]
        radius = max(sum(np.abs(term).max() for term in terms) for terms in spectra)
        return self.arrays(Modes._make((tuple(map(tuple, spectra)), radius)))

    @property
    def wavelengths(self) -> Float[np.ndarray, "*mode"]:
        return self.modal.wavelengths

    @functools.cached_property
    def filtering(self) -> Diagonalization:
        return Diagonalization(self.modes, self.arrays(self.modal.checked_basis()))

    @functools.cached_property
    def preconditioner(self) -> Diagonalization:
        return self.filtering

    @functools.cached_property
    def distinct(self) -> tuple[Modes, Int[Array, "*mode"]] | None:
        """The distinct eigenvalues, and each mode's index among them.

        It is None where finding them would cost more than it saves: under 256 modes, which are
        cheap anyway; over 2²², which are slow to sort; or if under 30% of them are repeats.
        """
        if len(self.carriers) > 1 or not 256 <= self.modal.size <= 2**22:
            return None
        if not limits.fits_in_memory(64 * self.modal.size):
            return None
        values, index = np.unique(self.modal.eigenvalues, return_inverse=True)
        if len(values) > 0.7 * self.modal.size:
            return None
        found: tuple = (Modes._make((((values,),), np.abs(values).max())), index.astype(np.int32))
        return self.arrays(found)

    def each_mode(self, is_costly: bool, function: Callable[[Modes], Array]) -> Array:
        if not is_costly or self.distinct is None:
            return function(self.modes)
        return _gather_by_mode(function(self.distinct[0]), self.distinct[1])

    def scaled(self, gains: Array, field: Array) -> Array:
        return _scaled(self.filtering.basis, gains, field)

    def cell_noise(
        self, system: ModeDynamics, variances: Array, cell: tuple[int, ...] | None
    ) -> tuple[Array, Array | None]:
        own = _variance_by_cell(self.filtering.basis, variances)
        if cell is None:
            return own, None
        return own, self.scaled(variances, jnp.zeros(self.modal.shape).at[cell].set(1))


@compiled()
def _gather_by_mode(results: Array, index: Array) -> Array:
    return results[..., index]


@compiled()
def _scaled(basis: Basis, gains: Array, field: Array) -> Array:
    return basis.scale(gains, field)


@compiled()
def _variance_by_cell(basis: Basis, variances: Array) -> Array:
    return basis.squares(variances)
