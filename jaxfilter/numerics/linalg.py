"""Dense linear algebra on small matrices, with the batch axes last.

Small matrices are handled by elementwise array operations, which XLA turns into vector instructions
across the batch. That is faster than a LAPACK call for each matrix, and it runs on any device.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact

from jaxfilter.runtime.tracing import with_standard_numerics

T = TypeVar("T")
Matrices = Inexact[Array, "row column *batch"]

_SCALAR_ROWS = 4  # fully unrolled up to here: fastest, but compile time grows as the cube
_LOOPED_ROWS = 8  # beyond that, LAPACK is quicker on a batch
_LOOPED_ALONE = 12  # one matrix may be in a SIMD kernel, which cannot call LAPACK
_UNROLLED_TERMS = 8  # longer axes are reduced by XLA's own loop, which compiles sooner


def identity_like(a: Matrices) -> Matrices:
    """Return the identity matrix, shaped to broadcast against `a`."""
    return jnp.asarray(np.eye(len(a)).reshape(a.shape[:2] + (1,) * (a.ndim - 2)), a.dtype)


def reduce_axis(operation: Callable[[Array, Array], Array], array: Array, axis: int = 0) -> Array:
    """Reduce a short axis term by term, which XLA can fuse with what is around it."""
    if array.shape[axis] > _UNROLLED_TERMS:
        return operation.reduce(array, axis)  # type: ignore[attr-defined]
    return functools.reduce(
        operation, [jax.lax.index_in_dim(array, i, axis, False) for i in range(array.shape[axis])]
    )


def tree_where(flags: Bool[Array, "*batch"], these: T, others: T) -> T:
    """`jnp.where` on every leaf of two pytrees, whose batch axes come last."""
    return jax.tree.map(functools.partial(jnp.where, flags), these, others)


def safe_sqrt(value: Array) -> Array:
    """Return the square root of what is positive and otherwise 0, with a finite derivative."""
    return jnp.where(value > 0, jnp.sqrt(jnp.where(value > 0, value, 1)), 0)


def rate_scale(sizes: Float[Array, "state state"]) -> Float[Array, ""]:
    """Return the fastest rate of a matrix, from the absolute values of its entries.

    It is the largest sqrt(a_ij a_ji). Unlike a norm, it does not depend on the states' units.
    """
    roots = jnp.sqrt(sizes)
    return reduce_axis(jnp.maximum, reduce_axis(jnp.maximum, roots * roots.T))


def balancing_scales(sizes: Float[Array, "state state"]) -> Float[Array, " state"]:
    """Return units for the states in which no entry is much larger than the fastest rate.

    This is max-plus balancing: the scales are the longest paths through the entries' logarithms.
    """
    rate = rate_scale(sizes)
    logs = jnp.log(sizes) - jnp.log(jnp.where(rate > 0, rate, 1))

    def lengthen(paths: Array, _: None) -> tuple[Array, Array]:
        longer = (logs + paths[None]).max(axis=1)
        return longer, longer

    # Karp's algorithm gives the largest mean around any cycle, by which all are first reduced.
    n, none = len(sizes), jnp.zeros_like(logs[0])
    walks = jnp.concatenate([none[None], jax.lax.scan(lengthen, none, length=n)[1]])
    steps = jnp.arange(n + 1, dtype=logs.dtype)[:, None]
    means = (walks[-1] - walks[:-1]) / (n - steps[:-1])
    means = jnp.where(jnp.isfinite(walks[:-1]), means, jnp.inf)
    paths = (walks - jnp.maximum(means.min(axis=0).max(), 0) * steps).max(axis=0)
    return jnp.where(jnp.isfinite(paths), jnp.exp(paths - paths.max() / 2), 1)


def matmul(a: Matrices, b: Matrices) -> Matrices:
    return reduce_axis(jnp.add, a[:, :, None] * b[None], 1)


def eigenvalues(a: Matrices) -> Complex[Array, "*batch row"]:
    """Return all eigenvalues, by LAPACK. Entries that are not finite count as 0."""
    xp = np if isinstance(a, np.ndarray) else jnp
    return xp.linalg.eigvals(xp.moveaxis(xp.where(xp.isfinite(a), a, 0), (0, 1), (-2, -1)))


def rightmost(roots: Complex[Array, "batch root"]) -> Complex[Array, " batch"]:
    """Return the root with the largest real part in each row."""
    return jnp.take_along_axis(roots, roots.real.argmax(axis=1)[:, None], axis=1)[:, 0]


def inverse(a: Matrices) -> Matrices:
    return solve(a, jnp.broadcast_to(identity_like(a), a.shape))


def nearly_singular_inverse(a: Matrices) -> Matrices:
    """Return an inverse that is right in direction even where its size is lost to rounding.

    Unrolled, XLA may compute the tiny last pivot anew for each entry, and round it differently each
    time. A loop stores it once.
    """
    if len(a) > _SCALAR_ROWS:
        return inverse(a)
    return _gauss_jordan(jnp.concatenate([a, jnp.broadcast_to(identity_like(a), a.shape)], axis=1))


@jax.custom_jvp
def solve(a: Matrices, b: Matrices) -> Matrices:
    """Return a^-1 b, by elimination with partial pivoting; inf or NaN if `a` is singular."""
    if len(a) <= _SCALAR_ROWS:
        return _unrolled_elimination(a, b)
    if len(a) <= (_LOOPED_ALONE if a.size == len(a) ** 2 else _LOOPED_ROWS):
        return _gauss_jordan(jnp.concatenate([a, b], axis=1))
    a, b = (jnp.moveaxis(m, (0, 1), (-2, -1)) for m in (a, b))
    return jnp.moveaxis(jnp.linalg.solve(a, b), (-2, -1), (0, 1))


class UnpivotedLU(NamedTuple):
    """LU factors without row exchanges, which keeps a sparse matrix sparse.

    They can be inaccurate, so the caller must check what they give.
    """

    factors: Matrices  # off the diagonal, each column is divided by its pivot
    reciprocals: Inexact[Array, "row *batch"]  # of the pivots

    @property
    def has_positive_determinant(self) -> Bool[Array, "*batch"]:
        return reduce_axis(jnp.multiply, jnp.sign(self.reciprocals)) > 0

    @jax.jit
    def solve(self, b: Inexact[Array, "row *batch"]) -> Inexact[Array, "row *batch"]:
        place = np.arange(len(b)).reshape((-1,) + (1,) * (b.ndim - 1))
        for k in range(len(b) - 1):
            b = jnp.where(place > k, b - self.factors[:, k] * b[k], b)
        for k in range(len(b) - 1, 0, -1):
            b = jnp.where(place < k, b - self.factors[:, k] * b[k], b)
        return b * self.reciprocals


@jax.jit
def unpivoted_lu(a: Matrices) -> UnpivotedLU:
    """Factor `a` by Gaussian elimination without pivoting."""
    place = np.arange(len(a)).reshape((-1,) + (1,) * (a.ndim - 1))
    columns, reciprocals = [], []
    for k in range(len(a)):
        reciprocals.append(1 / a[k, 0])
        columns.append(a[:, 0] * reciprocals[-1])
        a = jnp.where(place > k, a[:, 1:] - columns[-1][:, None] * a[k, 1:], a[:, 1:])
    return UnpivotedLU(jnp.stack(columns, axis=1), jnp.stack(reciprocals))


def _unrolled_elimination(a: Matrices, b: Matrices) -> Matrices:
    """Solve by Gaussian elimination with partial pivoting, written out scalar by scalar."""
    rows = [[*a[i], *b[i]] for i in range(len(a))]
    upper = []
    while rows:
        pivot, *rows = rows
        for i, row in enumerate(rows):
            swap = jnp.abs(row[0]) > jnp.abs(pivot[0])
            rows[i] = [jnp.where(swap, x, y) for x, y in zip(pivot, row, strict=True)]
            pivot = [jnp.where(swap, y, x) for x, y in zip(pivot, row, strict=True)]
        scale = 1 / pivot[0]
        upper.append([entry * scale for entry in pivot[1:]])
        rows = [[x - row[0] * y for x, y in zip(row[1:], upper[-1], strict=True)] for row in rows]
    solution: list[list[Array]] = []
    for row in reversed(upper):
        values = row[len(solution) :]
        for factor, known in zip(row, solution, strict=False):
            values = [x - factor * y for x, y in zip(values, known, strict=True)]
        solution.insert(0, values)
    return jnp.stack([jnp.stack(row) for row in solution])


def _gauss_jordan(rows: Matrices) -> Matrices:
    """Solve the augmented system [a | b] by Gauss-Jordan elimination, in a loop over rows."""
    n = len(rows)
    place = jnp.arange(n).reshape((-1,) + (1,) * (rows.ndim - 1))

    def eliminate(k: Array, rows: Matrices) -> Matrices:
        best = jnp.where(place[:, 0] >= k, jnp.abs(rows[:, k]), -1).argmax(axis=0)
        pivot = reduce_axis(jnp.add, jnp.where(place == best, rows, 0))
        rows, pivot = jnp.where(place == best, rows[k], rows), pivot / pivot[k]
        return jnp.where(place == k, pivot, rows - rows[:, k, None] * pivot)

    return jax.lax.fori_loop(0, n, eliminate, rows)[:, n:]


@solve.defjvp
@with_standard_numerics
def _solve_jvp(primals: tuple, tangents: tuple) -> tuple[Matrices, Matrices]:
    (a, b), (da, db) = primals, tangents
    inverted = inverse(a)
    x = matmul(inverted, b)
    return x, matmul(inverted, db - matmul(da, x))
