"""A linearized tissue as four linear operators on fields: its state-space form (A, B, C, D).

This form holds about any steady state. `uniform_operators` builds it about a homogeneous one, and
`nonlinear.residual.SteadyResidual.linearize` about a pattern. Spatial modes are the fast case, in
which a transform makes all four operators block diagonal.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.modes.dynamics import ModeDynamics
from jaxfilter.runtime.xla import on_host
from jaxfilter.tissue.geometry import Geometry, Operator

LinearMap = Callable[[Array], Array]


class TissueOperators(NamedTuple):
    """dx/dt = A x + B u and y = C x + D u, for deviations from a steady state.

    The first axis of x, u and y runs over the states, inputs and readouts, and the last axes over
    the cells. No matrix is stored.
    """

    a: LinearMap
    b: LinearMap
    c: LinearMap
    d: LinearMap

    def steady_response(self, inputs: Array, solve: LinearMap) -> Float[Array, "readout ..."]:
        """Return (D - C A^-1 B) u, where `solve` applies the inverse of A."""
        return self.c(solve(-self.b(inputs))) + self.d(inputs)


def uniform_operators(system: ModeDynamics, couplings: Sequence[Operator]) -> TissueOperators:
    """Return a mode's matrices with each eigenvalue replaced by its operator in `couplings`."""

    def apply(parts: Array, fields: Array) -> Array:
        couple = functools.partial(functools.reduce, lambda x, i: couplings[i](x))
        coupled = [couple(path[::-1], fields) for path in system.paths]
        products = map(functools.partial(jnp.tensordot, axes=1), parts, coupled)
        return functools.reduce(jnp.add, products)

    matrices = system.a, system.b, system.c, system.d
    return TissueOperators(*(functools.partial(apply, parts) for parts in matrices))


def call_with_sparse_a(
    function: Callable[..., np.ndarray],
    shape: tuple[int, ...],
    system: ModeDynamics,
    carriers: Sequence[Geometry],
    *fields: Array,
) -> Array:
    """Call `function(A, *fields)` on the host, with the whole tissue's A as a SciPy sparse matrix.

    The result has this `shape`, and no derivative. It is NaN if A is not finite.
    """
    import scipy.sparse

    paths = system.paths

    def call(parts: np.ndarray, *fields: np.ndarray) -> np.ndarray:
        if not np.isfinite(parts).all():
            return np.full(shape, np.nan)
        matrices = [carrier.matrix() for carrier in carriers]
        identity = scipy.sparse.eye_array(matrices[0].shape[0])
        chains = ([matrices[i] for i in path] for path in paths)
        couplings = (functools.reduce(operator.matmul, chain, identity) for chain in chains)
        terms = map(scipy.sparse.kron, parts.astype(float), couplings, ["csc"] * len(paths))
        return function(functools.reduce(operator.add, terms), *fields)

    return on_host(call, shape, jax.lax.stop_gradient(system.a), *fields)
