"""Conservation laws: weighted sums of states, or totals, that the equations leave constant.

A conservation law is a vector w with w . f(x, p) = 0 for all x; for reactions, a left null vector
of the stoichiometric matrix. Each makes the Jacobian singular, so one state is eliminated for each.

The laws are found as linear dependences among rates sampled at random states and parameters. They
therefore belong to the model's structure: a sum that is constant only because some parameter is
zero does not count.
"""

import dataclasses
import functools
from collections import Counter
from collections.abc import Sequence
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.cell.cell import Cell, Params, stacked, substituted
from jaxfilter.cell.dependence import Dependence, dependence
from jaxfilter.cell.monomials import Monomials, fit_monomials, round_to_fractions
from jaxfilter.cell.text_cell import TextCell
from jaxfilter.runtime.caching.entries import cached_result
from jaxfilter.runtime.tracing import Numeric, real_dtype
from jaxfilter.runtime.xla import blas_threads

A = TypeVar("A", jax.Array, np.ndarray)
Indices = tuple[int, ...]  # of states or parameters

# A unit row this close to the span of others depends on them. The margin above float64's rounding
# allows for cancellation in the sampled rates.
_RANK_TOLERANCE = 1e-10
_EXTREME = 1e4  # a literal above this, or below its reciprocal, may swamp other terms
_TESTED_SINGLY = 4  # a group of up to this many parameters is not halved further


@dataclasses.dataclass(frozen=True)
class ConservationLaws:
    """A cell's conservation laws, and the partition of its states that they induce.

    Each law eliminates one state, whose rate follows from those of the others. States and
    parameters are given by index.

    Attributes:
        cell: the cell whose laws these are.
        row_sums: the row sum of each signal's spatial operator.
        free: the independent states.
        over_tissue: the states eliminated by laws that hold only for the sum over the tissue,
            because their species move between cells.
        in_cell: the states eliminated by laws that hold in every cell.
        shaped_by: the parameters that the weights depend on, such as volumes.
        aside: the sink states, such as waste, which do not feed back on the others. They are set
            aside, and need not reach a steady state.
        pinned: the states that are clamped in some cells, and so belong to no law.
        monomials: the weights in closed form, or None if they must be fitted for each parameter
            set.
    """

    cell: Cell
    row_sums: tuple[float, ...]
    free: Indices
    over_tissue: Indices
    in_cell: Indices
    shaped_by: Indices = ()
    aside: Indices = ()
    pinned: Indices = ()
    monomials: Monomials | None = None

    @property
    def replaced(self) -> Indices:
        """The eliminated states, one for each law."""
        return (*self.over_tissue, *self.in_cell)

    @property
    def kept(self) -> Indices:
        """The states that are not set aside as sinks."""
        return tuple(i for i in range(len(self.cell.states)) if i not in self.aside)

    @property
    def dependence(self) -> Dependence:
        return dependence(self.cell, self.row_sums)

    @property
    def moving_parameters(self) -> frozenset[int]:
        """The parameters that can change the homogeneous steady state; no diffusion rate can."""
        rates = self.dependence.uniform_rates
        return frozenset(self.shaped_by).union(*(rate.parameters for rate in rates))

    def aside_behind(self, readout: str) -> list[int]:
        """Return the sink states that this readout depends on."""
        if not self.aside:
            return []
        reads = self.dependence.readouts[self.cell.readouts.index(readout)]
        return [state for state in self.aside if state in reads.states]

    def weights(self, p: Params) -> Float[Array, "total state"]:
        """Return the weights at the parameters `p`: a row for each law, ordered as `replaced`."""
        if not self.replaced:
            return jnp.zeros((0, len(self.cell.states)), real_dtype())
        if self.monomials is not None:
            return jnp.asarray(self.monomials.at(p, jnp), real_dtype())
        x, extra, drawn = _random_points(self.cell, spread=0.3)
        p = self.cell.prepared(p)
        others = stacked(drawn[:, 0]) if isinstance(p, jax.Array) else drawn[:, 0].tolist()
        generic = substituted(others, p, self.shaped_by)

        def rates(x: Numeric, extra: Numeric) -> Array:
            v = self.cell.uniform_signals(x, generic, self.row_sums, extra)
            return self.cell.rates(x, v, generic)

        sample = jax.vmap(rates, in_axes=1, out_axes=1)
        return self._fit(sample(x, 0 * extra), sample(x, extra), jnp)

    def fixed_at(self, p: Params) -> "ConservationLaws":
        """Return the laws with their weights fitted once at `p`, for a batch that shares them."""
        if not self.shaped_by or self.monomials is not None:
            return self
        values = _random_points(self.cell, spread=0.3)[2]
        values[list(self.shaped_by), 0] = [p[i] for i in self.shaped_by]
        weights = np.where(self.sampled_weights() != 0, _weights_at(self, values, 0.3), 0)
        return dataclasses.replace(self, shaped_by=(), monomials=Monomials.constant(weights))

    def sampled_weights(self) -> np.ndarray:
        """Return the weights at fixed random parameters, which shows their sparsity pattern."""
        if self.monomials is not None:
            return np.asarray(self.monomials.at(_random_points(self.cell, spread=1.0)[2][:, 0], np))
        return _sampled_weights(self, ())

    def _fit(self, uniform: A, coupled: A, xp: ModuleType) -> A:
        """Find the weights by regressing each eliminated state's rate on the others' rates.

        `uniform` has samples of the well-mixed cell, and `coupled` has samples with random signals
        added.
        """
        identity = np.eye(len(self.cell.states))
        blocks = []
        for rates, replaced, kept in (
            (uniform, self.over_tissue, self.free),
            (coupled, self.in_cell, (*self.free, *self.over_tissue)),
        ):
            rows = np.array(replaced, int)
            others = np.array([i for i in kept if i not in self.pinned], int)
            block = identity[rows]
            if rows.size and others.size:
                rates, norms = _equilibrate(rates, xp)
                fitted = xp.linalg.lstsq(rates[others].T, rates[rows].T, rcond=None)[0].T
                block = block - (fitted * norms[rows] / norms[others].T) @ identity[others]
            blocks.append(block)
        return xp.concatenate(blocks)

    def describe(self, p: Params) -> list[str]:
        """Return each conserved total as text, such as "A + 2*B"."""
        texts = []
        for row, pattern in zip(np.asarray(self.weights(p)), self.sampled_weights(), strict=True):
            members = [(self.cell.states[i], w) for i, w in enumerate(row) if w and pattern[i]]
            terms = (name if np.isclose(w, 1) else f"{w:.6g}*{name}" for name, w in members)
            texts.append(" + ".join(terms).replace("+ -", "- "))
        return texts


@functools.lru_cache(maxsize=64)
def _sampled_weights(totals: ConservationLaws, perturbed: Indices) -> np.ndarray:
    """Return the weights at random parameters, with those in `perturbed` increased.

    Each is increased by a different factor, since a weight may be the ratio of two.
    """
    p = _random_points(totals.cell, spread=1.0)[2]
    p[list(perturbed)] *= np.random.default_rng(0).uniform(1.1, 1.7, (len(perturbed), 1))
    return round_to_fractions(_weights_at(totals, p, 1.0))


def _weights_at(totals: ConservationLaws, p: np.ndarray, spread: float) -> np.ndarray:
    """Fit the weights in float64 on the host, for one parameter set given as a column."""
    x, extra, _ = _random_points(totals.cell, spread)
    p = np.repeat(p, x.shape[1], axis=1)
    uniform, coupled = (totals.cell.sample(x, e, p, totals.row_sums) for e in (0 * extra, extra))
    with blas_threads(len(x)):
        return totals._fit(uniform, coupled, np)  # noqa: SLF001


def _weight_parameters(totals: ConservationLaws, parameters: Indices) -> Indices:
    """Return those of `parameters` that the weights depend on.

    They are few, so they are found by group testing: a half that has no effect is dropped whole.
    """

    def has_effect(perturbed: Indices) -> bool:
        weights = _sampled_weights(totals, perturbed)
        # The tolerances leave room for the fit's rounding; a real effect is of order 0.1.
        return not np.allclose(weights, totals.sampled_weights(), rtol=1e-7, atol=1e-9)

    if len(parameters) <= _TESTED_SINGLY:
        return tuple(i for i in parameters if has_effect((i,)))
    halves = parameters[: len(parameters) // 2], parameters[len(parameters) // 2 :]
    return tuple(i for half in halves if has_effect(half) for i in _weight_parameters(totals, half))


@functools.lru_cache(maxsize=64)
def find_conservation_laws(
    cell: Cell, row_sums: tuple[float, ...], pinned: Indices = ()
) -> ConservationLaws:
    """Find the conservation laws of `cell`, where a uniform signal w arrives as `row_sums * w`."""
    with blas_threads(len(cell.states)):
        return cached_result(_find_laws, cell, row_sums, pinned)


def _find_laws(cell: Cell, row_sums: tuple[float, ...], pinned: Indices) -> ConservationLaws:
    """Find the laws, sampling extreme literals like parameters so that they swamp no other term."""
    totals = _laws_by_sampling(cell, row_sums, pinned)
    numbers = [n for n in cell.numbers() or () if n and not 1 / _EXTREME <= n <= _EXTREME]
    if not (numbers and isinstance(cell, TextCell)):
        return totals
    generic = _laws_by_sampling(cell.with_numbers_as_parameters(numbers), row_sums, pinned)
    # A total may rest on a ratio of two such numbers, which sampling them apart destroys.
    is_lost = len(totals.replaced) > len(generic.replaced) and _hold_at_all_scales(totals)
    if is_lost or (generic.replaced and generic.monomials is None):
        return totals
    count = len(cell.parameters)
    monomials = generic.monomials and generic.monomials.with_values(dict(enumerate(numbers, count)))
    shaped_by = tuple(i for i in generic.shaped_by if i < count)
    return dataclasses.replace(generic, cell=cell, shaped_by=shaped_by, monomials=monomials)


def _hold_at_all_scales(totals: ConservationLaws) -> bool:
    """Return whether the laws hold, to six digits, for states spread over 40 decades."""
    x, extra, drawn = _random_points(totals.cell, spread=20.0)
    p = np.repeat(drawn, x.shape[1], axis=1)
    rates, weights = totals.cell.sample(x, 0 * extra, p, totals.row_sums), totals.sampled_weights()
    with np.errstate(all="ignore"):
        return not (np.abs(weights @ rates) > 1e-6 * (np.abs(weights) @ np.abs(rates))).any()


def _laws_by_sampling(cell: Cell, row_sums: tuple[float, ...], pinned: Indices) -> ConservationLaws:
    """Partition the states by the rank of their sampled rates, and identify the weights."""
    everything = tuple(range(len(cell.states)))
    x, extra, drawn = _random_points(cell, spread=3.0)
    p = np.repeat(drawn[:, :1], x.shape[1], axis=1)
    uniform, coupled = (np.array(cell.sample(x, e, p, row_sums)) for e in (0 * extra, extra))
    if np.isfinite(uniform).all(axis=0).sum() < 2 * len(everything):
        uniform = coupled = np.eye(len(everything))  # too few samples to show any total
    for i in pinned:
        uniform[i] = coupled[i] = np.random.default_rng(i).normal(size=uniform.shape[1])
    read, aside = _split_off_sinks(dependence(cell, row_sums), uniform, coupled, pinned)
    free = _RowSpace(uniform, read).independent
    rest = tuple(i for i in read if i not in free)
    independent = _RowSpace(coupled, (*free, *rest)).independent  # once neighbours may differ
    if not independent:  # nothing would be left to linearize
        return ConservationLaws(cell, row_sums, everything, (), ())
    over_tissue = tuple(i for i in rest if i in independent)
    in_cell = tuple(i for i in rest if i not in independent)
    totals = ConservationLaws(
        cell, row_sums, free, over_tissue, in_cell, aside=aside, pinned=pinned
    )
    if not rest:
        return totals
    shaped_by = _weight_parameters(totals, tuple(range(len(cell.parameters))))
    monomials: Monomials | None = Monomials.constant(totals.sampled_weights())
    if shaped_by:
        monomials = fit_monomials(
            lambda p: _weights_at(totals, p[:, None], 1.0), drawn[:, 0], shaped_by
        )
    return dataclasses.replace(totals, shaped_by=shaped_by, monomials=monomials)


def _split_off_sinks(
    uses: Dependence, uniform: np.ndarray, coupled: np.ndarray, pinned: Indices
) -> tuple[Indices, Indices]:
    """Return the states that take part in the steady state, and the sink states.

    A sink is read by no rate but those of other sinks, and is not fixed by a conservation law.
    """
    states = range(len(uniform))
    readers = Counter(i for j in states for i in uses.rates[j].states if i != j)

    def is_unread(i: int) -> bool:
        return not (readers[i] or i in pinned or i in uses.uniform_rates[i].states)

    unread = list(filter(is_unread, states))
    for j in unread:  # the list grows as we go: a state that only sinks read is a sink too
        readers.subtract(others := uses.rates[j].states - {j})
        unread += filter(is_unread, others)
    unread, read = sorted(unread), sorted(set(states) - set(unread))

    @functools.cache
    def span(travels: bool) -> _RowSpace:
        return _RowSpace(uniform if travels else coupled, read)

    aside = tuple(i for i in unread if span(i in uses.rates[i].states).new_direction(i) is not None)
    return (*read, *(i for i in unread if i not in aside)), aside


def _random_points(cell: Cell, spread: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return fixed random states, added signals and parameters.

    The states spread over up to `spread` decades either side of 1.
    """
    rng = np.random.default_rng(0)
    count = 8 * len(cell.states) + 64
    x = 10 ** (rng.uniform(-1, 1, (len(cell.states), count)) * np.linspace(0.1, spread, count))
    extra = rng.uniform(0.1, 1, (len(cell.signals), count))
    return x, extra, rng.uniform(0.5, 2, (len(cell.parameters), 1))


def _equilibrate(rates: A, xp: ModuleType) -> tuple[A, A]:
    """Scale the samples (columns), then the rates (rows), to unit size; also return row norms."""
    rates = xp.where(xp.isfinite(rates).all(axis=0, keepdims=True), rates, 0)
    largest = xp.abs(rates).max(axis=0, keepdims=True)
    rates = rates / xp.where(largest > 0, largest, 1)
    # The tiny term keeps a zero row finite, and is still a normal number in float32.
    norms = xp.sqrt((rates**2).sum(axis=1, keepdims=True) + 1e-36)
    return rates / norms, norms


class _RowSpace:
    """An orthonormal basis of the given rows of `rates`, by Gram-Schmidt with reorthogonalization.

    `independent` lists the rows that are no combination of earlier ones in `order`. A pivoted QR
    factorization would choose rows by size instead, and the order decides which states are
    eliminated.
    """

    def __init__(self, rates: np.ndarray, order: Sequence[int]) -> None:
        self._rates, self._basis = _equilibrate(rates, np)[0], np.empty(rates.shape)
        self.independent: Indices = ()
        for i in order:
            if (direction := self.new_direction(i)) is not None:
                self._basis[len(self.independent)] = direction
                self.independent += (i,)

    def new_direction(self, i: int) -> np.ndarray | None:
        """Return the unit component of row `i` orthogonal to the basis, or None if it has none."""
        row, basis = self._rates[i], self._basis[: len(self.independent)]
        for _ in range(2):  # the second pass removes what rounding left of the first
            row = row - basis.T @ (basis @ row)
        return row / norm if (norm := np.linalg.norm(row)) > _RANK_TOLERANCE else None
