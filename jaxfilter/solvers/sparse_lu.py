"""Solving the whole tissue at once, where it has no usable modes. SciPy does the work."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Bool, Complex, Float
from scipy.sparse.linalg import splu

from jaxfilter.errors import JaxfilterError
from jaxfilter.kernels.bands import BandNumbers
from jaxfilter.kernels.system import System
from jaxfilter.solvers.base import Filtered, Solver, refuse_held_total
from jaxfilter.solvers.spectra import Modes, Scales, Spectrum
from jaxfilter.tissue.geometry import Operator
from jaxfilter.tissue.nonsymmetric import rightmost_eigenvalue
from jaxfilter.tracing import with_own_rules
from jaxfilter.xla import Work, on_host


class SparseLU(Solver):
    @functools.cached_property
    def filtering(self) -> "WholeTissue":
        scales = Scales._make((1.0, True, self.modal.spacing, np.nan))
        return WholeTissue(self.arrays(scales), self.operators, self)

    @functools.cached_property
    def spectrum(self) -> Spectrum:
        # A one-way chain has no modes, yet real eigenvalues that can be trusted.
        if len(self.carriers) == 1 and self.modal.curve() is not None:
            return super().spectrum
        return self.filtering

    def assembled(self, parts: np.ndarray) -> scipy.sparse.csc_array:
        """The cell's matrix, with Laplacians in place of eigenvalues."""
        matrices = [scipy.sparse.eye_array(self.modal.size), *(c.matrix() for c in self.carriers)]
        pairs = zip(parts.astype(float), matrices, strict=True)
        first, *rest = (scipy.sparse.kron(a, matrix, "csc") for a, matrix in pairs)
        return sum(rest, first)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class WholeTissue:
    """Both the `Spectrum` and the `Filtering`."""

    scales: Scales
    operators: tuple[Operator, ...]
    solver: SparseLU = dataclasses.field(metadata={"static": True})
    is_cheap = False

    def work(self) -> Work:
        return Work.LIGHT  # the work is on the host

    def uniform_part(self, field: Array) -> Array:
        refuse_held_total()

    def stability(self, system: System) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
        rate = self.fastest(system)[0].real
        return rate < 0, ~jnp.isnan(rate)

    def fastest(self, system: System) -> tuple[Complex[Array, ""], Float[Array, ""]]:
        """NaN if it cannot be trusted. It is no wave, and has no wavelength."""
        if system.held:
            refuse_held_total()

        def find(parts: np.ndarray) -> np.ndarray:
            finite = np.isfinite(parts).all()
            root = rightmost_eigenvalue(self.solver.assembled(parts)) if finite else complex(np.nan)
            return np.array([root.real, root.imag])

        real, imaginary = on_host(find, (2,), jax.lax.stop_gradient(system.a))
        return jax.lax.complex(real, imaginary), real * np.nan

    def peak(self, system: System) -> tuple[Float[Array, ""], Float[Array, ""]]:
        raise JaxfilterError(self.solver.modal.why_no_modes())

    def passband(self, system: System) -> BandNumbers:
        raise JaxfilterError(self.solver.modal.why_no_modes())

    def total(self, system: System, function: Callable[[Modes], Array]) -> Float[Array, ""]:
        raise JaxfilterError(self.solver.modal.why_no_modes())

    def filtered(self, system: System, deviations: list[Array], tolerance: Array) -> Filtered:
        inputs = jnp.stack(jnp.broadcast_arrays(*deviations))
        states = self._solved(system.a, -self._times(system.b, inputs))
        total = (self._times(system.c, states) + self._times(system.d, inputs))[0]
        return Filtered(total, jnp.isfinite(total).all(), jnp.array(True))

    def _times(self, parts: Array, fields: Array) -> Array:
        spread = [fields, *(operator(fields) for operator in self.operators)]
        return functools.reduce(
            jnp.add, map(functools.partial(jnp.tensordot, axes=1), parts, spread)
        )

    def _solved(self, a: Array, right: Array) -> Float[Array, "state ... cell"]:
        def factored(how: str, parts: np.ndarray, fields: np.ndarray) -> np.ndarray:
            cells = self.solver.modal.size
            stacked = fields.astype(float).reshape(len(fields), -1, cells).swapaxes(1, 2)
            try:
                factors = splu(self.solver.assembled(parts))
            except RuntimeError:  # singular, which the status reports
                return np.full_like(fields, np.nan)
            solved = factors.solve(stacked.reshape(-1, stacked.shape[2]), how)
            return solved.reshape(stacked.shape).swapaxes(1, 2).reshape(fields.shape)

        def solve(how: str, _: functools.partial, fields: Array) -> Array:
            host = functools.partial(factored, how)
            return on_host(host, fields.shape, jax.lax.stop_gradient(a), fields)

        product = with_own_rules(functools.partial(self._times, a))
        forward, transposed = (functools.partial(solve, how) for how in "NT")
        return jax.lax.custom_linear_solve(product, right, forward, transposed)
