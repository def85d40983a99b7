"""`ModeDynamics`: the interface through which the package asks about a spatial mode.

It gives the characteristic matrix, the transfer function (frequency response), the rightmost root
and the variance. Code outside `modes/` uses these, and never the matrices A, B, C and D, so
dynamics of another kind need only a subclass. Each method uses the polynomial form (`rational.py`)
where that applies, and otherwise a dense solve for each mode (`dense.py`).
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Complex, Float, Inexact

from jaxfilter.modes import dense, dispersion, rational
from jaxfilter.modes.schur_complement import schur_complement
from jaxfilter.modes.state_space import Eigenvalues, StateSpace
from jaxfilter.numerics import linalg
from jaxfilter.numerics.polynomials import routh


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ModeDynamics(StateSpace):
    """The linear dynamics of every spatial mode of a tissue.

    The methods take the modes' `eigenvalues`, with a row for each coupling operator. `radius` is
    the size of the largest, by which polynomials are scaled to stay in range.
    """

    def characteristic_matrix(
        self, eigenvalues: Eigenvalues, s: Array | None = None
    ) -> Inexact[Array, "state state *mode"]:
        """Return sI - A, which is singular where s is a root. By default s is 0."""
        a = self.matrices(eigenvalues)
        return -a if s is None else s * linalg.identity_like(a) - a

    def transfer_function(
        self, eigenvalues: Eigenvalues, radius: Array, frequency: Array | None = None
    ) -> Inexact[Array, "source *mode"]:
        """Return D + C (iw I - A)^-1 B for the first readout. No frequency w gives the DC gain."""
        if frequency is not None:
            dtype = jnp.result_type(self.a.dtype, 1j)
            shifted = jax.tree.map(lambda parts: parts.astype(dtype), self).shifted(1j * frequency)
            return shifted.transfer_function(eigenvalues, radius)
        if self.is_rational:
            return rational.gain(self, rational.scaling(self, radius), eigenvalues[0])
        return dense.gain(schur_complement(self), eigenvalues)[0]

    def gain_curve(self, radius: Array) -> Partial:
        """Return the first source's DC gain as a function of one real eigenvalue, for many calls.

        The function is a pytree, so `stop_gradient` applies to it.
        """
        if self.is_rational:
            return rational.gain_curve(self, rational.scaling(self, radius))
        return Partial(lambda s, values: dense.gain(s, values[None])[0, 0], schur_complement(self))

    def power_spectrum(self, eigenvalues: Eigenvalues, radius: Array, frequency: Array) -> Array:
        """Return the first readout's power spectral density under unit white noise."""
        gains = self.scaled(self.transfer_function(eigenvalues, radius, frequency), eigenvalues)
        return (gains.real**2 + gains.imag**2).sum(axis=0)

    def step_response(self, eigenvalues: Eigenvalues, time: Array) -> Inexact[Array, "*mode"]:
        """Return the first readout at `time` after the first source steps from 0 to 1."""
        return dense.step_response(self, eigenvalues, time)

    def variance(self, eigenvalues: Eigenvalues, radius: Array) -> Float[Array, "*mode"]:
        """Return the first readout's variance under unit white noise: the squared H2 norm.

        It is inf in an unstable mode, and where D feeds the noise straight through.
        """
        if self.has_real_polynomials(eigenvalues):
            result = rational.variance(self, rational.scaling(self, radius), eigenvalues[0])
        else:
            result = dense.covariance(self, eigenvalues)[0, 0].real
        is_constant = self.coupled is not None and not self.coupled.ends
        for direct in self.d[0, 0] if is_constant else self.at_modes(self.d[:, 0], eigenvalues):
            result = jnp.where(direct != 0, jnp.inf, result)
        return result

    def covariance(self, eigenvalues: Eigenvalues) -> Inexact[Array, "readout readout *mode"]:
        """Return the covariance of the readouts under unit white noise; inf as for `variance`."""
        direct = self.at_modes(self.d, eigenvalues)
        is_direct = (direct[:, None] * direct[None].conj()).sum(axis=2) != 0
        return jnp.where(is_direct, jnp.inf, dense.covariance(self, eigenvalues))

    def cross_covariance(self, eigenvalues: Eigenvalues) -> Inexact[Array, "mode mode"]:
        """Return the first readout's covariance between each two modes driven by one noise."""
        return dense.cross_covariance(self, eigenvalues)

    def roots(self, eigenvalues: Eigenvalues) -> Complex[Array, "*mode state"]:
        """Return all characteristic roots (poles), with no derivative. NumPy in gives NumPy out."""
        return linalg.eigenvalues(self.matrices(eigenvalues))

    def rightmost_root(self, eigenvalues: Eigenvalues) -> Complex[Array, "*mode"]:
        """Return the root with the largest real part. It has first derivatives."""
        return dispersion.rightmost_roots(self, eigenvalues)

    def growth_rates(self, eigenvalues: Eigenvalues, refine: bool = True) -> Float[Array, "*mode"]:
        """Return the dispersion relation: the real part of the rightmost root.

        Without `refine`, which needs `has_closed_form`, an ill-conditioned root gives NaN.
        """
        rates = dispersion.growth_rates if refine else dispersion.unrefined_rates
        return rates(self, eigenvalues)

    def max_growth_rate(self, samples: Float[Array, " sample"]) -> Float[Array, ""]:
        """Return the largest growth rate anywhere between these ordered, real eigenvalues."""
        return dispersion.max_growth_rate(self, samples)

    def is_stable(self, eigenvalues: Eigenvalues, radius: Array) -> Bool[Array, "*mode"]:
        """Return whether each mode decays. This is the package's stability test.

        It is the Routh-Hurwitz criterion, or the matrix sign function where there is no real
        polynomial to test. Neither computes a root.
        """
        fixed = jax.lax.stop_gradient(self)
        if not self.has_real_polynomials(eigenvalues):
            return dense.is_stable(fixed, eigenvalues)
        unit = rational.scaling(fixed, radius)
        return rational.is_hurwitz(rational.characteristic(fixed, unit), unit, eigenvalues[0])

    def stability_margins(self, eigenvalues: Eigenvalues) -> Float[Array, "state mode"]:
        """Return rates that vary smoothly with the parameters, all positive in a stable mode.

        They are the ratios in the first column of Routh's table, or else minus the real part of
        each root.
        """
        if not self.has_real_polynomials(eigenvalues):
            return jnp.sort(-self.roots(eigenvalues).real).T
        unit = rational.scaling(self, jnp.abs(eigenvalues).max())
        expansion = rational.characteristic(self, unit)
        column = jnp.stack(routh(rational.polynomial_in_s(expansion, unit, eigenvalues[0]))[0])
        return column[1:] / column[:-1] * unit.rate

    def with_coloured_sources(self, time: Float[Array, ""]) -> "ModeDynamics":
        """Make each source u an Ornstein-Uhlenbeck process, time * du/dt = -u + white noise."""
        count, zeros = self.b.shape[-1], jnp.zeros_like(self.b)
        own = jnp.zeros((len(self.a), count, count), self.a.dtype).at[0].set(jnp.eye(count) / time)
        # The new states come first, since conserved totals must stay last.
        return dataclasses.replace(
            self,
            a=jnp.block([[-own, zeros.swapaxes(1, 2)], [self.b, self.a]]),
            b=jnp.concatenate([own, zeros], axis=1),
            c=jnp.concatenate([self.d, self.c], axis=2),
            d=jnp.zeros_like(self.d),
            receiving=(),
            coupled=None,
            sparsity=None,
        )
