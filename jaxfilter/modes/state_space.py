"""`StateSpace`: the matrices A, B, C and D that all spatial modes share, up to eigenvalues."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from jaxfilter.numerics.determinants import Sparsity, count_products, dense_sparsity
from jaxfilter.numerics.linalg import rate_scale, reduce_axis, safe_sqrt
from jaxfilter.runtime.tracing import concrete_value

T = TypeVar("T")
Eigenvalues = Inexact[Array, "spectrum *mode"]

POLYNOMIAL_STATES = 8  # up to here, polynomials in the eigenvalue beat per-mode solves
SPARSE_STATES = 12  # and up to here, if the minors are few
_MAX_PRODUCTS = 1024  # the cost of expanding a dense determinant of 8 rows
# Each conserved total adds a power of the smallest eigenvalue, which may underflow.
_MAX_CONSERVED_IN_FLOAT32 = 2


class SignalCoupling(NamedTuple):
    """How a cell's signals are coupled to its neighbours, in terms of the operators' eigenvalues.

    In a mode, signal i is multiplied by `row_sums[i] + slopes[i] * eigenvalues[spectrum[i]]`.
    `spectrum[i]` is the index of its coupling operator, such as a Laplacian.
    """

    row_sums: tuple[float, ...]
    slopes: tuple[float, ...]
    spectrum: tuple[int, ...]

    @property
    def spectra(self) -> int:
        return max(self.spectrum, default=0) + 1

    @property
    def rank(self) -> int:
        return len(self.spectrum)


class CouplingSparsity(NamedTuple):
    """Where the parts of the matrices that eigenvalues multiply may be nonzero."""

    entries: tuple[tuple[int, int], ...]  # of A
    ends: bool  # anywhere in B, C or D


def has_cheap_polynomial(sparsity: Sparsity, dtype: np.dtype) -> bool:
    """Whether the characteristic polynomial of such a matrix is cheap, and stays in range."""
    if len(sparsity) <= POLYNOMIAL_STATES:
        return True
    is_double = jnp.finfo(dtype).bits == 64
    is_small = is_double and len(sparsity) <= SPARSE_STATES
    return is_small and count_products(sparsity) <= _MAX_PRODUCTS


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class StateSpace:
    """The state-space model dx/dt = A x + B u, y = C x + D u of every spatial mode.

    Each matrix is stored as a stack of parts: A = a[0] + sum_j eigenvalue_j a[1 + j], where j runs
    over the tissue's coupling operators. Each operator's eigenvalues are called a spectrum.

    Attributes:
        a, b, c, d: the parts of A, B, C and D.
        rank: a bound on the rank of the parts that eigenvalues multiply, and so on the degree of a
            determinant in the eigenvalue.
        conserved: the number of last states that are conserved totals. They cannot move in the
            uniform mode, whose eigenvalues are zero.
        receiving: if given, the rows of A and B that can depend on the eigenvalues, in order, those
            of totals included.
        nested: for each coupling of a coupling, such as the Laplacian of a Laplacian, the operators
            passed through, the last first. Each has a further part, which the product of their
            eigenvalues multiplies.
        hops: the operator for each of the last sources, which are the noise of diffusing molecules.
        coupled: if given, which terms of the coupling an expansion may skip.
        sparsity: if given, the same for A as a whole.
    """

    a: Inexact[Array, "part state state"]
    b: Inexact[Array, "part state source"]
    c: Inexact[Array, "part readout state"]
    d: Inexact[Array, "part readout source"]
    rank: int = dataclasses.field(metadata={"static": True})
    conserved: int = dataclasses.field(default=0, metadata={"static": True})
    receiving: tuple[int, ...] = dataclasses.field(default=(), metadata={"static": True})
    nested: tuple[tuple[int, ...], ...] = dataclasses.field(default=(), metadata={"static": True})
    hops: tuple[int, ...] = dataclasses.field(default=(), metadata={"static": True})
    coupled: CouplingSparsity | None = dataclasses.field(default=None, metadata={"static": True})
    sparsity: Sparsity | None = dataclasses.field(default=None, metadata={"static": True})

    @property
    def states(self) -> int:
        return self.a.shape[-1]

    @property
    def spectra(self) -> int:
        return len(self.a) - 1 - len(self.nested)

    @property
    def paths(self) -> tuple[tuple[int, ...], ...]:
        """For each part, the operators whose eigenvalues' product multiplies it."""
        return ((), *((i,) for i in range(self.spectra)), *self.nested)

    @property
    def is_rational(self) -> bool:
        """Whether results come from a rational function of one eigenvalue (see `rational.py`)."""
        most = self.states if jnp.finfo(self.a.dtype).bits == 64 else _MAX_CONSERVED_IN_FLOAT32
        sparsity = self.sparsity or dense_sparsity(self.states)
        is_simple = self.spectra == 1 and self.conserved <= most
        return is_simple and has_cheap_polynomial(sparsity, self.a.dtype)

    def has_real_polynomials(self, eigenvalues: Eigenvalues) -> bool:
        """Return whether these modes have a cheap characteristic polynomial that is real."""
        return self.is_rational and not jnp.iscomplexobj(eigenvalues)

    def has_closed_form(self, eigenvalues: Eigenvalues) -> bool:
        """Return whether that polynomial is a cubic at most, whose roots need no search."""
        return self.has_real_polynomials(eigenvalues) and self.states <= 3

    @property
    def is_finite(self) -> Bool[Array, ""]:
        """Whether every entry of A is finite."""
        return jnp.isfinite(self.a).all()

    @property
    def has_finite_channel(self) -> Bool[Array, ""]:
        """Whether every entry of B, C and D is finite."""
        return jnp.isfinite(self.b.sum() + self.c.sum() + self.d.sum())

    @property
    def has_feedthrough(self) -> Bool[Array, ""] | np.bool_:
        """Whether D is not zero. It is tested on the host if it can be, which compiles nothing."""
        return ((self.d if (d := concrete_value(self.d)) is None else d) != 0).any()

    @property
    def decay_scale(self) -> Float[Array, ""]:
        """The largest diagonal entry of the uncoupled A: a rate by which to judge rounding."""
        return jnp.abs(jnp.diagonal(self.a[0])).max()

    def fastest_rate(self, coupling_only: bool = False) -> Float[Array, ""]:
        """Return the `rate_scale` of A, or of its coupling alone, at eigenvalues of size 1."""
        return rate_scale(jnp.abs(self.a[int(coupling_only) :]).sum(axis=0))

    def entry_range(self) -> Float[Array, "part 2"]:
        """Return the least and the largest size of a nonzero entry in each part of A."""
        entries = jnp.abs(self.a).reshape(len(self.a), -1)
        largest = reduce_axis(jnp.maximum, entries, 1)
        least = reduce_axis(jnp.minimum, jnp.where(entries > 0, entries, largest[:, None]), 1)
        return jnp.stack([least, largest], 1)

    def crossover_wavenumber(self, powers: Float[Array, " spectrum"]) -> Float[Array, ""]:
        """Return the least wavenumber k at which one part of A overtakes another around a cycle.

        Each operator's eigenvalue grows as k to its entry of `powers`.
        """
        orders = jnp.stack([sum((powers[i] for i in path), 0 * powers[0]) for path in self.paths])
        logs = jnp.log(jnp.abs(self.a))
        cycles = ((logs[:, None] + logs.swapaxes(1, 2)[None]) / 2).reshape(len(logs) ** 2, -1)
        orders = ((orders[:, None] + orders[None]) / 2).ravel()
        least = jnp.where(jnp.isfinite(cycles), cycles, jnp.inf).min(axis=1)
        largest = jnp.where(jnp.isfinite(cycles), cycles, -jnp.inf).max(axis=1)
        gaps = orders[None] - orders[:, None]
        return jnp.exp(jnp.where(gaps >= 1, (least[:, None] - largest[None]) / gaps, jnp.inf).min())

    def time_scaled(self, factor: Array) -> Self:
        """Return the system whose roots are these times `factor`."""
        return dataclasses.replace(self, a=factor * self.a)

    def output_matrix(self, eigenvalues: Eigenvalues) -> Inexact[Array, "readout state *mode"]:
        """Return C for each mode."""
        return self.at_modes(self.c, eigenvalues)

    def uniform_mode(self) -> "StateSpace":
        """Return the model of the uniform mode alone, in which conserved totals cannot move."""
        a = self.matrices(jnp.zeros(self.spectra, self.a.dtype))[None]
        return StateSpace(a, self.b[:1], self.c[:1], self.d[:1], 0, sparsity=self.sparsity)

    def shifted(self, rate: Array | float) -> Self:
        """Return the model with A - rate I.

        Conserved totals in the uniform mode are not shifted.
        """
        identity = np.eye(self.states, dtype=self.a.dtype)
        return dataclasses.replace(self, a=self.a.at[0].add(-rate * identity))

    def less_damped(self, share: Array | float = 0.0) -> Self:
        """Weaken each diagonal entry of A by a `share` of itself, and by a few roundings.

        A stability test of the result never counts a neutral mode as stable.
        """
        diagonal = np.zeros(self.a.shape, bool)
        diagonal[0] = np.eye(self.states)
        own = jnp.where(diagonal, share + 8 * float(jnp.finfo(self.a.dtype).eps), 0)
        return dataclasses.replace(self, a=self.a + own * jnp.abs(self.a))

    def between(self, readout: Array, source: Array) -> Self:
        """Return the single-input, single-output model from one source to one readout."""
        b, c, d = self.b[..., source], self.c[:, readout], self.d[:, readout, source]
        return dataclasses.replace(self, b=b[..., None], c=c[:, None], d=d[:, None, None])

    def at_modes(self, parts: Array, eigenvalues: Eigenvalues) -> Array:
        """Evaluate a stack of parts, such as `b`, at each mode. The modes' axes come last."""
        parts = parts.reshape(parts.shape + (1,) * (eigenvalues.ndim - 1))
        terms = (
            math.prod((eigenvalues[i] for i in path), start=part)
            for part, path in zip(parts, self.paths, strict=True)
        )
        return functools.reduce(operator.add, terms)

    def sizes(self, eigenvalues: Inexact[Array, " spectrum"]) -> Array:
        """Return the sizes of the entries of A in one mode, if no part cancelled another."""
        return self.at_modes(jnp.abs(self.a), jnp.abs(eigenvalues))

    def strengths(self, eigenvalues: Eigenvalues) -> list[Array | None]:
        """Return each source's factor by mode: sqrt(-eigenvalue) for diffusion noise, else None."""
        still: list[Array | None] = [None] * (self.b.shape[-1] - len(self.hops))
        return still + [safe_sqrt(-eigenvalues[spectrum].real) for spectrum in self.hops]

    def scaled(self, by_source: Array, eigenvalues: Eigenvalues) -> Array:
        """Multiply an array whose last axes are the sources and the modes by their `strengths`."""
        if not self.hops:
            return by_source
        one = jnp.ones(eigenvalues.shape[1:], by_source.real.dtype)
        return by_source * jnp.stack([one if s is None else s for s in self.strengths(eigenvalues)])

    def noise(self, eigenvalues: Eigenvalues) -> Inexact[Array, "state source *mode"]:
        """Return B for each mode, with the strengths of the noise sources."""
        return self.scaled(self.at_modes(self.b, eigenvalues), eigenvalues)

    def matrices(self, eigenvalues: Eigenvalues) -> Inexact[Array, "state state *mode"]:
        """Return A for each mode. The zero eigenvalues of conserved totals are moved far left."""
        a = self.at_modes(self.a, eigenvalues)
        if self.conserved:
            far = 2 * self.states * rate_scale(jax.lax.stop_gradient(jnp.abs(self.a[0])))
            totals = jnp.diag(jnp.arange(self.states) >= self.states - self.conserved)
            totals = totals.reshape(totals.shape + (1,) * (a.ndim - 2))
            a = jnp.where(totals & is_uniform(eigenvalues), -jnp.where(far > 0, far, 1), a)
        return a


def is_uniform(eigenvalues: Eigenvalues) -> Bool[Array, "*mode"]:
    """Return whether each mode is uniform: every operator's eigenvalue is zero."""
    return (eigenvalues == 0).all(axis=0)


def map_in_chunks(function: Callable[[Array], T], eigenvalues: Eigenvalues, size: int) -> T:
    """`function` of at most `size` modes at a time, so that memory stays bounded.

    It takes eigenvalues with one axis of modes, and returns arrays with that axis last.
    """
    shape = eigenvalues.shape[1:]
    flat = eigenvalues.reshape(len(eigenvalues), -1)
    count = flat.shape[1]
    chunks = -(-count // max(size, 1))
    if chunks <= 1:
        return jax.tree.map(lambda r: r.reshape(r.shape[:-1] + shape), function(flat))
    size = -(-count // chunks)
    padded = jnp.pad(flat, ((0, 0), (0, chunks * size - count)), mode="edge")
    results = jax.lax.map(function, padded.reshape(-1, chunks, size).swapaxes(0, 1))

    def joined(result: Array) -> Array:
        lead = result.shape[1:-1]
        return jnp.moveaxis(result, 0, -2).reshape(*lead, -1)[..., :count].reshape(lead + shape)

    return jax.tree.map(joined, results)
