"""The solver for a graph whose modes come from a dense eigendecomposition."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter.modes.dynamics import ModeDynamics
from jaxfilter.modes.state_space import Eigenvalues
from jaxfilter.numerics.lyapunov import adjoint
from jaxfilter.runtime.tracing import Numeric, compiled
from jaxfilter.solvers.transforms import TransformSolver
from jaxfilter.tissue.decomposition import DenseBasis


class EigenbasisSolver(TransformSolver):
    """As `TransformSolver`, but the modes need not be orthogonal, which matters for noise."""

    def cell_noise(
        self, system: ModeDynamics, variances: Array, cell: tuple[int, ...] | None
    ) -> tuple[Array, Array | None]:
        basis = self.filtering.basis
        assert isinstance(basis, DenseBasis)
        if basis.inverse is None:
            return super().cell_noise(system, variances, cell)
        self.require_room(12 * self.modal.size, "The covariance of each pair of modes")
        covariance = _cell_covariance(system, self.modes.eigenvalues(), basis.modes, basis.inverse)
        covariance = jnp.where(jnp.isfinite(variances).all(), covariance, jnp.nan)
        return jnp.diagonal(covariance), None if cell is None else covariance[cell]

    def molecular_cell_noise(
        self, system: ModeDynamics, variances: Array, cell: tuple[int, ...] | None
    ) -> tuple[Array, Array | None]:
        basis, sizes = self.filtering.basis, self.modal.sizes
        if sizes is None:
            return self.cell_noise(system, variances, cell)
        assert isinstance(basis, DenseBasis)
        index = cell[0] if cell else 0
        own, covariance = _weighted_noise(basis.modes, self.arrays(sizes), variances, index)
        return own, None if cell is None else covariance


@compiled()
def _weighted_noise(
    modes: Array, sizes: Numeric, variances: Array, cell: int
) -> tuple[Array, Array]:
    """Return molecular noise by cell. Weighted by the cells' sizes, the modes are orthogonal."""
    shares = variances / (sizes @ modes**2)
    return modes**2 @ shares, modes @ (shares * modes[cell])


@compiled()
def _cell_covariance(
    system: ModeDynamics, values: Eigenvalues, modes: Array, inverse: Array
) -> Float[Array, "cell cell"]:
    """Return the cells' covariance where modes are not orthogonal, and so share their noise."""
    between_modes = system.cross_covariance(values) * (inverse @ adjoint(inverse))
    return (modes @ between_modes @ adjoint(modes)).real
