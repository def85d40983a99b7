"""Conserved totals: weighted sums of states that the equations never change.

They are found by sampling the equations at random states and parameters, so they belong to the
model's structure: a total that exists only because some rate is set to zero is not one.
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
from jaxfilter.cell.text import TextCell
from jaxfilter.cell.weights import Monomials, as_monomials, simplified
from jaxfilter.runtime.caching.entries import cached_result
from jaxfilter.runtime.tracing import Numeric, real_dtype
from jaxfilter.runtime.xla import blas_threads

A = TypeVar("A", jax.Array, np.ndarray)

_RANK_TOLERANCE = 1e-10
_EXTREME = 1e4  # and its reciprocal; such a number in an equation may hide other terms
_TRIED_SINGLY = 4  # parameters


@dataclasses.dataclass(frozen=True)
class Totals:
    """Each total takes the place of one state, whose rate follows from those of the others.

    `free` states keep their place. `over_tissue` totals are held only over the whole tissue,
    because their species travel; `in_cell` totals are held in every cell. States that nothing
    reads, such as waste, are set `aside`: they need not come to rest for the others to.
    """

    cell: Cell
    row_sums: tuple[float, ...]
    free: tuple[int, ...]
    over_tissue: tuple[int, ...]
    in_cell: tuple[int, ...]
    shaped_by: tuple[int, ...] = ()  # parameters that the weights depend on, such as volumes
    aside: tuple[int, ...] = ()
    pinned: tuple[int, ...] = ()  # held from outside in some cells, and so part of no total
    monomials: Monomials | None = None  # the weights, unless they must be fitted each time

    @property
    def replaced(self) -> tuple[int, ...]:
        return (*self.over_tissue, *self.in_cell)

    @property
    def kept(self) -> tuple[int, ...]:
        """The states that are not set aside."""
        return tuple(i for i in range(len(self.cell.states)) if i not in self.aside)

    @property
    def dependence(self) -> Dependence:
        return dependence(self.cell, self.row_sums)

    @property
    def moving_parameters(self) -> frozenset[int]:
        """Those that can move the homogeneous steady state. A diffusion rate cannot."""
        rates = self.dependence.uniform_rates
        return frozenset(self.shaped_by).union(*(rate.parameters for rate in rates))

    def aside_behind(self, readout: str) -> list[int]:
        """The states that are set aside, and that this readout depends on."""
        if not self.aside:
            return []
        reads = self.dependence.readouts[self.cell.readouts.index(readout)]
        return [state for state in self.aside if state in reads.states]

    def weights(self, p: Params) -> Float[Array, "total state"]:
        """One row for each total, in the order of `replaced`."""
        if not self.replaced:
            return jnp.zeros((0, len(self.cell.states)), real_dtype())
        if self.monomials is not None:
            return jnp.asarray(self.monomials.at(p, jnp), real_dtype())
        x, extra, drawn = _draws(self.cell, spread=0.3)
        p = self.cell.prepared(p)
        others = stacked(drawn[:, 0]) if isinstance(p, jax.Array) else drawn[:, 0].tolist()
        generic = substituted(others, p, self.shaped_by)

        def rates(x: Numeric, extra: Numeric) -> Array:
            v = self.cell.uniform_signals(x, generic, self.row_sums, extra)
            return self.cell.rates(x, v, generic)

        sample = jax.vmap(rates, in_axes=1, out_axes=1)
        return self._fit(sample(x, 0 * extra), sample(x, extra), jnp)

    def fixed_at(self, p: Params) -> "Totals":
        """Fitted once, for a batch in which the parameters that shape the weights are these."""
        if not self.shaped_by or self.monomials is not None:
            return self
        values = _draws(self.cell, spread=0.3)[2]
        values[list(self.shaped_by), 0] = [p[i] for i in self.shaped_by]
        weights = np.where(self.sampled_weights() != 0, _weights_at(self, values, 0.3), 0)
        return dataclasses.replace(self, shaped_by=(), monomials=Monomials.constant(weights))

    def sampled_weights(self) -> np.ndarray:
        """The weights at random parameter values."""
        if self.monomials is not None:
            return np.asarray(self.monomials.at(_draws(self.cell, spread=1.0)[2][:, 0], np))
        return _sampled_weights(self, ())

    def _fit(self, uniform: A, coupled: A, xp: ModuleType) -> A:
        identity = np.eye(len(self.cell.states))
        blocks = []
        for rates, replaced, kept in (
            (uniform, self.over_tissue, self.free),
            (coupled, self.in_cell, (*self.free, *self.over_tissue)),
        ):
            rows, others = (
                np.array(replaced, int),
                np.array([i for i in kept if i not in self.pinned], int),
            )
            block = identity[rows]
            if rows.size and others.size:
                rates, norms = _balanced(rates, xp)
                fitted = xp.linalg.lstsq(rates[others].T, rates[rows].T, rcond=None)[0].T
                block = block - (fitted * norms[rows] / norms[others].T) @ identity[others]
            blocks.append(block)
        return xp.concatenate(blocks)

    def describe(self, p: Params) -> list[str]:
        """Each total as text, such as "A + 2*B"."""
        return [
            " + ".join(
                name if np.isclose(weight, 1) else f"{weight:.6g}*{name}"
                for name, weight, usual in zip(self.cell.states, row, members, strict=True)
                if weight and usual
            ).replace("+ -", "- ")
            for row, members in zip(
                np.asarray(self.weights(p)), self.sampled_weights(), strict=True
            )
        ]


@functools.lru_cache(maxsize=64)
def _sampled_weights(totals: Totals, raised: tuple[int, ...]) -> np.ndarray:
    """Each parameter is raised by another factor, since a weight may be the ratio of two."""
    p = _draws(totals.cell, spread=1.0)[2]
    p[list(raised)] *= np.random.default_rng(0).uniform(1.1, 1.7, (len(raised), 1))
    return simplified(_weights_at(totals, p, 1.0))


def _weights_at(totals: Totals, p: Float[np.ndarray, "parameter 1"], spread: float) -> np.ndarray:
    x, extra, _ = _draws(totals.cell, spread)
    p = np.repeat(p, x.shape[1], axis=1)
    uniform, coupled = (totals.cell.sample(x, e, p, totals.row_sums) for e in (0 * extra, extra))
    with blas_threads(len(x)):
        return totals._fit(uniform, coupled, np)  # noqa: SLF001


def _shaping(totals: Totals, parameters: tuple[int, ...]) -> tuple[int, ...]:
    """Those of `parameters` that the weights depend on. They are few, so bisection finds them."""

    def matter(raised: tuple[int, ...]) -> bool:
        weights = _sampled_weights(totals, raised)
        return not np.allclose(weights, totals.sampled_weights(), rtol=1e-7, atol=1e-9)

    if len(parameters) <= _TRIED_SINGLY:
        return tuple(i for i in parameters if matter((i,)))
    halves = parameters[: len(parameters) // 2], parameters[len(parameters) // 2 :]
    return tuple(i for half in halves if matter(half) for i in _shaping(totals, half))


@functools.lru_cache(maxsize=64)
def find_totals(cell: Cell, row_sums: tuple[float, ...], pinned: tuple[int, ...] = ()) -> Totals:
    """The totals of `cell`, when a uniform signal w arrives as `row_sums * w`."""
    with blas_threads(len(cell.states)):
        return cached_result(_find_totals, cell, row_sums, pinned)


def _find_totals(cell: Cell, row_sums: tuple[float, ...], pinned: tuple[int, ...]) -> Totals:
    """Extreme numbers are sampled like parameters, or one term would drown all the others."""
    totals = _by_sampling(cell, row_sums, pinned)
    numbers = [n for n in cell.numbers() or () if n and not 1 / _EXTREME <= n <= _EXTREME]
    if not (numbers and isinstance(cell, TextCell)):
        return totals
    generic = _by_sampling(cell.with_numbers_as_parameters(numbers), row_sums, pinned)
    # A total may rest on a ratio of two such numbers, which sampling them apart destroys.
    is_lost = len(totals.replaced) > len(generic.replaced) and _hold_at_all_scales(totals)
    if is_lost or (generic.replaced and generic.monomials is None):
        return totals
    count = len(cell.parameters)
    monomials = generic.monomials and generic.monomials.with_values(dict(enumerate(numbers, count)))
    shaped_by = tuple(i for i in generic.shaped_by if i < count)
    return dataclasses.replace(generic, cell=cell, shaped_by=shaped_by, monomials=monomials)


def _hold_at_all_scales(totals: Totals) -> bool:
    x, extra, drawn = _draws(totals.cell, spread=20.0)
    p = np.repeat(drawn, x.shape[1], axis=1)
    rates, weights = totals.cell.sample(x, 0 * extra, p, totals.row_sums), totals.sampled_weights()
    with np.errstate(all="ignore"):
        return not (np.abs(weights @ rates) > 1e-6 * (np.abs(weights) @ np.abs(rates))).any()


def _by_sampling(cell: Cell, row_sums: tuple[float, ...], pinned: tuple[int, ...]) -> Totals:
    everything = tuple(range(len(cell.states)))
    x, extra, drawn = _draws(cell, spread=3.0)
    p = np.repeat(drawn[:, :1], x.shape[1], axis=1)
    uniform, coupled = (np.array(cell.sample(x, e, p, row_sums)) for e in (0 * extra, extra))
    if np.isfinite(uniform).all(axis=0).sum() < 2 * len(everything):
        uniform = coupled = np.eye(len(everything))  # too few samples to show any total
    for i in pinned:
        uniform[i] = coupled[i] = np.random.default_rng(i).normal(size=uniform.shape[1])
    read, aside = _read_and_aside(dependence(cell, row_sums), uniform, coupled, pinned)
    free = _Span(uniform, read).independent
    rest = tuple(i for i in read if i not in free)
    moving = _Span(coupled, (*free, *rest)).independent
    if not moving:  # nothing would be left to linearize
        return Totals(cell, row_sums, everything, (), ())
    over_tissue = tuple(i for i in rest if i in moving)
    in_cell = tuple(i for i in rest if i not in moving)
    totals = Totals(cell, row_sums, free, over_tissue, in_cell, aside=aside, pinned=pinned)
    if not rest:
        return totals
    shaped_by = _shaping(totals, tuple(range(len(cell.parameters))))
    monomials: Monomials | None = Monomials.constant(totals.sampled_weights())
    if shaped_by:
        monomials = as_monomials(
            lambda p: _weights_at(totals, p[:, None], 1.0), drawn[:, 0], shaped_by
        )
    return dataclasses.replace(totals, shaped_by=shaped_by, monomials=monomials)


def _read_and_aside(
    uses: Dependence, uniform: np.ndarray, coupled: np.ndarray, pinned: tuple[int, ...]
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """A state that no rate reads is set aside, unless a total of the others fixes it anyway."""
    states = range(len(uniform))
    readers = Counter(i for j in states for i in uses.rates[j].states if i != j)

    def is_unread(i: int) -> bool:
        return not (readers[i] or i in pinned or i in uses.uniform_rates[i].states)

    unread = list(filter(is_unread, states))
    for j in unread:  # it grows by the states that only those in it read
        readers.subtract(others := uses.rates[j].states - {j})
        unread += filter(is_unread, others)
    unread, read = sorted(unread), sorted(set(states) - set(unread))

    @functools.cache
    def span(travels: bool) -> _Span:
        return _Span(uniform if travels else coupled, read)

    aside = tuple(i for i in unread if span(i in uses.rates[i].states).beyond(i) is not None)
    return (*read, *(i for i in unread if i not in aside)), aside


def _draws(cell: Cell, spread: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """States over up to `spread` decades either side of 1, added signals, and parameters."""
    rng = np.random.default_rng(0)
    count = 8 * len(cell.states) + 64
    x = 10 ** (rng.uniform(-1, 1, (len(cell.states), count)) * np.linspace(0.1, spread, count))
    extra = rng.uniform(0.1, 1, (len(cell.signals), count))
    return x, extra, rng.uniform(0.5, 2, (len(cell.parameters), 1))


def _balanced(rates: A, xp: ModuleType) -> tuple[A, A]:
    """Samples, then equations, scaled to one size; and what each equation was divided by."""
    rates = xp.where(xp.isfinite(rates).all(axis=0, keepdims=True), rates, 0)
    largest = xp.abs(rates).max(axis=0, keepdims=True)
    rates = rates / xp.where(largest > 0, largest, 1)
    norms = xp.sqrt((rates**2).sum(axis=1, keepdims=True) + 1e-36)
    return rates / norms, norms


class _Span:
    """Of some rows of `rates`. Those that are no combination of earlier ones are `independent`."""

    def __init__(self, rates: np.ndarray, order: Sequence[int]) -> None:
        self._rates, self._basis = _balanced(rates, np)[0], np.empty(rates.shape)
        self.independent: tuple[int, ...] = ()
        for i in order:
            if (direction := self.beyond(i)) is not None:
                self._basis[len(self.independent)] = direction
                self.independent += (i,)

    def beyond(self, i: int) -> np.ndarray | None:
        """The direction in which row `i` leaves the span, if it does."""
        row, basis = self._rates[i], self._basis[: len(self.independent)]
        for _ in range(2):  # the second pass removes what rounding left of the first
            row = row - basis.T @ (basis @ row)
        return row / norm if (norm := np.linalg.norm(row)) > _RANK_TOLERANCE else None
