"""Filtering on a large undirected graph, by a Chebyshev series in its sparse Laplacian.

The gain is expanded as a polynomial in the eigenvalue, so no eigenvector is needed.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.modes.dynamics import ModeDynamics
from jaxfilter.runtime.tracing import with_standard_numerics
from jaxfilter.solvers.base import Solver, SteadyResponse, raise_needs_modes
from jaxfilter.solvers.spectrum_samples import SpectrumSamples
from jaxfilter.tissue.sparse import SparseOperator, sparse_operator

MAX_TERMS = 8192  # a sharper filter is refused, since each term costs a sparse product


class ChebyshevSolver(Solver):
    """The solver for a symmetric coupling whose modes are not computed."""

    @functools.cached_property
    def sampled_spectrum(self) -> SpectrumSamples | None:
        """Only the range of the eigenvalues is known.

        Their density is taken to be a flat sheet's.
        """
        if (sampled_spectrum := super().sampled_spectrum) is None:
            return None
        density = sampled_spectrum.density
        counts = self.arrays(np.asarray(density.counts) * np.asarray(density.wavenumbers))
        return sampled_spectrum._replace(density=density._replace(counts=counts))

    @functools.cached_property
    def filtering(self) -> "ChebyshevFilter":
        form = self.modal.symmetric_form()
        assert form is not None
        lowest = form.lowest or -1.0
        mapped = scipy.sparse.eye_array(self.modal.size) - form.matrix * (2 / lowest)
        operator = sparse_operator(mapped.tocsr(), self.modal.shape)
        balance = form.balance.reshape(self.modal.shape)
        return self.arrays(ChebyshevFilter._make((operator, balance, lowest)))


class ChebyshevFilter(NamedTuple):
    """Applies a gain to a field as a Chebyshev series.

    `operator` is the Laplacian, made symmetric by the diagonal scaling `balance`, with its spectrum
    mapped from [`lowest`, 0] to [-1, 1].
    """

    operator: SparseOperator
    balance: Float[Array, " cell"]
    lowest: Float[Array, ""]

    def uniform_part(self, field: Array) -> Array:
        raise_needs_modes()

    def filtered(
        self, system: ModeDynamics, deviations: list[Array], tolerance: Array
    ) -> SteadyResponse:
        """Sample each source's gain at the Chebyshev nodes, and apply its series to the field."""
        count = 2 * MAX_TERMS
        half_angles = np.pi * (jnp.arange(count, dtype=self.lowest.dtype) + 0.5) / count / 2
        nodes = self.lowest * jnp.sin(half_angles) ** 2
        gains = system.transfer_function(nodes[None], -self.lowest)
        pairs = zip(gains, deviations, strict=True)
        parts, converged = zip(*(self._scaled(*pair, tolerance) for pair in pairs), strict=True)
        total = functools.reduce(jnp.add, parts)
        return SteadyResponse(total, jnp.isfinite(total).all(), jnp.stack(converged).all())

    def _scaled(
        self, values: Array, field: Array, tolerance: Array
    ) -> tuple[Array, Bool[Array, ""]]:
        """The filtered field, and whether the series is within `tolerance` of the peak gain."""
        series = (jax.scipy.fft.dct(values) / len(values)).at[0].multiply(0.5)
        peak, sizes = jnp.abs(values).max(), jnp.abs(series)
        # Coefficients at the level of rounding never decay, and must not count towards the tail.
        signal = jnp.where(sizes > 2 * jnp.finfo(field.dtype).eps * peak, sizes, 0)
        terms = (jax.lax.cumsum(signal, reverse=True) > tolerance * peak).sum(dtype=jnp.int32)
        converged = terms <= MAX_TERMS
        terms = jnp.where(converged, jnp.maximum(terms, 2), 2)
        result = _series(self.operator, terms, series[: MAX_TERMS + 3], field * self.balance)
        return result / self.balance, converged


def _clenshaw(
    operator: SparseOperator, terms: Int[Array, ""], series: Array, field: Array
) -> Array:
    """Sum the Chebyshev series by Clenshaw's recurrence."""

    def step(k: Array, last: Array, before: Array) -> Array:
        return series[k] * field + 2 * operator(last) - before

    # Two steps at a time write each result over the one that it replaces, with no copy.
    def pair(i: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
        k = 2 * (terms // 2 - i)
        even = step(k, *both)
        return step(k - 1, even, both[0]), even

    last, before = jax.lax.fori_loop(0, terms // 2, pair, (jnp.zeros_like(field),) * 2)
    return series[0] * field + operator(last) - before


@jax.custom_vjp
def _series(operator: SparseOperator, terms: Int[Array, ""], series: Array, field: Array) -> Array:
    """Return the sum of series[k] T_k(operator) field.

    The number of terms is data, so JAX cannot reverse the loop, and `_backward` gives the gradient.
    """
    return _clenshaw(operator, terms, series, field)


@with_standard_numerics
def _backward(saved: tuple, cotangent: Array) -> tuple:
    """Return the gradient of `_series`: by the coefficients, from the Chebyshev moments."""
    operator, terms, series, field = saved

    def moment(k: Array, loop: tuple) -> tuple:
        moments, this, following = loop
        moments = moments.at[k].set((this * cotangent).sum(), mode="drop")
        return moments, following, 2 * operator(following) - this

    # A gain's derivative has poles of twice the order, so its series runs a little longer.
    start = (jnp.zeros_like(series), field, operator(field))
    moments = jax.lax.fori_loop(0, terms + terms // 4 + 2, moment, start)[0]
    return None, None, moments, _clenshaw(operator, terms, series, cotangent)


_series.defvjp(with_standard_numerics(lambda *args: (_clenshaw(*args), args)), _backward)
