"""The noise of single molecules: each reaction fires, and each molecule hops, at random."""

import dataclasses
import functools
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.cell.cell import Cell, Params, stacked
from jaxfilter.cell.directions import Directions, directions
from jaxfilter.cell.evaluate import evaluate
from jaxfilter.cell.text import TextCell
from jaxfilter.errors import JaxfilterError, join_names, warn
from jaxfilter.numerics.linalg import safe_root
from jaxfilter.runtime.tracing import Scalar, is_traced
from jaxfilter.validation.arguments import positive

FEW = 10  # molecules in a cell, below which the noise is far from Gaussian
_CANCELLED = 1e-6  # of a rate, beside its positive part


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class Molecular:
    """The noise of the model's own reactions and diffusion, as an entry in a list of noise inputs.

    Each reaction is an independent source of intensity rate / volume. Each species under
    [diffusion] hops between cells. This is the linear noise approximation.

    Args:
        volume: the molecules in a cell, per unit of concentration. On a physical tissue that is
            their density times the size of a cell; of a mean one, if they differ. On a continuum
            it is the molecules per unit of length, area or volume.
    """

    volume: Scalar

    def __post_init__(self) -> None:
        if not is_traced(self.volume):
            positive(self.volume, "The volume")

    def tree_flatten(self) -> tuple[tuple[Scalar], None]:
        return (self.volume,), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[Scalar]) -> "Molecular":
        object.__setattr__(self := object.__new__(cls), "volume", leaves[0])
        return self


class Hopper(NamedTuple):
    state: int
    signal: int


class Molecules:
    def __init__(self, cell: TextCell) -> None:
        self._cell, self.reactions = cell, len(cell.reactions)
        self._directions: list[Directions] = [directions(cell, r) for r in cell.reactions]
        signals = [name for name, _ in cell.signals]
        self.hoppers = [
            Hopper(cell.states.index(name), signals.index(f"laplacian({name})"))
            for name in cell.chemistry.diffusion
        ]
        self.species = [
            i
            for i, name in enumerate(cell.states)
            if name in cell.chemistry.diffusion or any(name in r.changes for r in cell.reactions)
        ]

    def _values(self, x: Params, v: Params, p: Params, xp: ModuleType) -> dict:
        return dict(self._cell.values(*self._cell.named(x, v, p), xp))

    def one_way_rates(self, x: Params, v: Params, p: Params, xp: ModuleType = jnp) -> list[list]:
        """Of each reaction, in each direction that it has."""
        values = self._values(x, v, p, xp)
        return [[evaluate(tree, values, xp) for tree in d.rates] for d in self._directions]

    def _balanced(self, x: Params, v: Params, p: Params, xp: ModuleType) -> dict[str, Scalar]:
        """For each rate that may be a net one: whether its two parts cancel, so that it must be."""
        values, flags = self._values(x, v, p, xp), {}
        for reaction, (rates, part) in zip(self._cell.reactions, self._directions, strict=True):
            if part is not None:
                net, gross = (abs(evaluate(tree, values, xp)) for tree in (rates[0], part))
                flags[reaction.name] = net < _CANCELLED * gross
        return flags

    def changes(self, x: Params, v: Params, p: Params) -> list[dict[int, Scalar]]:
        """For each reaction, by the state's index."""
        values, index = self._values(x, v, p, jnp), self._cell.states.index
        return [
            {index(name): evaluate(tree, values, jnp) for name, tree in trees.items()}
            for trees in self._cell.change_trees
        ]

    def hopping_rates(self, x: Params, v: Params, p: Params) -> list[Scalar]:
        """For each hopper, its diffusion rate times its concentration."""
        values, trees = self._values(x, v, p, jnp), self._cell.diffusion_trees.values()
        pairs = zip(self.hoppers, trees, strict=True)
        return [evaluate(tree, values, jnp) * x[hopper.state] for hopper, tree in pairs]

    def columns(self, x: Array, v: Params, p: Params) -> Float[Array, "state source"]:
        """Of B, in a unit volume: the reactions, then the hoppers at the eigenvalue -1.

        A negative rate gives NaN.
        """
        states = range(len(x))
        rows = [[change.get(i, 0.0) for i in states] for change in self.changes(x, v, p)]
        rows += [[float(i == hopper.state) for i in states] for hopper in self.hoppers]
        rates = self.one_way_rates(x, v, p) + [[2 * rate] for rate in self.hopping_rates(x, v, p)]
        totals, least = stacked(list(map(sum, rates))), stacked([_least(each) for each in rates])
        is_possible = least >= -(jnp.finfo(x.dtype).eps ** 0.75) * jnp.abs(totals).max()
        for is_balanced in self._balanced(x, v, p, jnp).values():
            is_possible &= jnp.logical_not(is_balanced)
        return jnp.stack(list(map(stacked, rows)), 1) * jnp.where(
            is_possible, safe_root(totals), jnp.nan
        )

    def why_impossible(self, x: np.ndarray, v: Params, p: Params) -> str:
        """On the host. Empty unless some rate is negative, or is plainly a net one."""
        with np.errstate(all="ignore"):
            if net := [name for name, flag in self._balanced(x, v, p, np).items() if flag]:
                return (
                    f"There is no molecular noise for {join_names(net)}: at the steady state the "
                    "two parts of its rate cancel, so it is the net of two directions. Write it "
                    "with <->, or each direction as a reaction of its own."
                )
            rates = zip(self._cell.reactions, self.one_way_rates(x, v, p, np), strict=True)
            names = [f"the rate of {r.name}" for r, each in rates if not min(each) >= 0]
        names += [self._cell.states[i] for i, _ in self.hoppers if x[i] < 0]
        return bool(names) * (
            f"There is no molecular noise, as {join_names(names)} is negative at the steady state. "
            "Write each direction of a reaction as one of its own, in true concentrations."
        )

    def warn_if_few(self, least: Sequence[float] | np.ndarray, volume: float) -> None:
        """`least` is each state's lowest mean."""
        counts = {self._cell.states[i]: least[i] * volume for i in self.species}
        if few := [f"{name} ({count:.2g})" for name, count in counts.items() if 0 < count < FEW]:
            warn(
                f"A cell holds only a few molecules of {join_names(few)}. Below about {FEW}, the "
                "Gaussian approximation of molecular noise may fail; check it with an exact "
                "stochastic simulation."
            )

    def warn_of_silent_terms(self) -> None:
        for reaction, (_, part) in zip(self._cell.reactions, self._directions, strict=True):
            if part is not None and any(reaction.changes[k] != "0" for k in reaction.reactants):
                warn(
                    f"The rate of {reaction.name} is read as births that crowding slows. If it is "
                    "births less deaths, the noise is larger: write it with <->. Otherwise, write "
                    'it as in "X <-> 2 X; rate; 0".'
                )
        terms = self._cell.other_terms
        shown = [f"{k}: {text[:60]}" for k, text in terms.items() if text.strip() != "0"]
        if shown:
            warn(
                "These terms are no reactions, so they add no molecular noise: "
                f"{join_names(shown, 6)}. To count them, write them under [reactions] or "
                "[diffusion]."
            )


def _least(values: Sequence[Scalar]) -> Array:
    return functools.reduce(jnp.minimum, map(jnp.asarray, values))


@functools.lru_cache(maxsize=64)
def molecules_of(cell: Cell) -> Molecules:
    if not (isinstance(cell, TextCell) and any(cell.chemistry)):
        raise JaxfilterError(
            "Molecular noise comes from reactions, and this model has only equations. Write them "
            "under [reactions] and [diffusion] in its file, or name a noise input of your own."
        )
    return Molecules(cell)
