"""Intrinsic molecular noise in the linear noise approximation (van Kampen).

Each reaction is a white noise source along its stoichiometric vector, with an intensity of its
one-way rates over the cell's volume. Diffusion adds the noise of molecules that hop between cells.
"""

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
from jaxfilter.cell.evaluate import evaluate
from jaxfilter.cell.one_way_rates import OneWayRates, one_way_rates_of
from jaxfilter.cell.text_cell import TextCell
from jaxfilter.errors import JaxfilterError, join_names, warn
from jaxfilter.numerics.linalg import safe_sqrt
from jaxfilter.runtime.tracing import Scalar, is_traced
from jaxfilter.validation.arguments import positive

_FEW_MOLECULES = 10  # molecules in a cell, below which the noise is far from Gaussian
_CANCELLED = 1e-6  # a rate this small, relative to its positive part, is a balanced net rate


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class Molecular:
    r"""The intrinsic noise of a model's reactions and diffusion, for use as a noise input.

    This is the linear noise approximation. A reaction with stoichiometric vector $s$ and rate $a$
    adds

    $$
    s \sqrt{a / Ω} \, ξ(t)
    $$

    to $dx/dt$, where $Ω$ is the volume and $ξ$ is unit white noise, independent for each cell and
    each direction of each reaction. Each species under `[diffusion]` also hops between cells at
    random. The model must be written with `[reactions]` or `[diffusion]`; terms under `[equations]`
    add no noise. The approximation may fail below about ten molecules in a cell.

    Attributes:
        volume: $Ω$, the number of molecules in a cell per unit of concentration. On a physical
            tissue that is their density times the size of a cell, or of the mean cell if sizes
            differ. On a continuum it is the number per unit of length, area or volume.

    Raises:
        JaxfilterError: if `volume` is not a positive number.

    Examples:
        Production, decay and diffusion give Poisson statistics, so the variance of the
        concentration is its mean (here 2) over the volume.

        >>> import jaxfilter as jf
        >>> model = jf.load_model("source-diffusion-decay").with_params(source=2, decay=1)
        >>> filt = jf.analyze(model, jf.ring(32))
        >>> print(f"{filt.variance('c', jf.Molecular(volume=100)).mean():.3f}")
        0.020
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


class DiffusingSpecies(NamedTuple):
    """The indices of a diffusing species' state and of its Laplacian signal."""

    state: int
    signal: int


class MolecularNoise:
    """The stoichiometry, one-way reaction rates and hopping rates that set a cell's noise.

    Methods take the states x, the received signals v and the parameters p.
    """

    def __init__(self, cell: TextCell) -> None:
        self._cell, self.reactions = cell, len(cell.reactions)
        self._directions: list[OneWayRates] = [one_way_rates_of(cell, r) for r in cell.reactions]
        signals = [name for name, _ in cell.signals]
        self.hoppers = [
            DiffusingSpecies(cell.states.index(name), signals.index(f"laplacian({name})"))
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
        """Return each reaction's rate in each direction that it has."""
        values = self._values(x, v, p, xp)
        return [[evaluate(tree, values, xp) for tree in d.rates] for d in self._directions]

    def _net_rate_flags(self, x: Params, v: Params, p: Params, xp: ModuleType) -> dict[str, Scalar]:
        """Flag each ambiguous rate whose two parts cancel, which shows it to be a net rate."""
        values, flags = self._values(x, v, p, xp), {}
        for reaction, (rates, part) in zip(self._cell.reactions, self._directions, strict=True):
            if part is not None:
                net, gross = (abs(evaluate(tree, values, xp)) for tree in (rates[0], part))
                flags[reaction.name] = net < _CANCELLED * gross
        return flags

    def changes(self, x: Params, v: Params, p: Params) -> list[dict[int, Scalar]]:
        """Return each reaction's stoichiometric coefficients, by the index of the state."""
        values, index = self._values(x, v, p, jnp), self._cell.states.index
        return [
            {index(name): evaluate(tree, values, jnp) for name, tree in trees.items()}
            for trees in self._cell.change_trees
        ]

    def hopping_rates(self, x: Params, v: Params, p: Params) -> list[Scalar]:
        """Return each diffusing species' diffusion rate times its concentration."""
        values, trees = self._values(x, v, p, jnp), self._cell.diffusion_trees.values()
        pairs = zip(self.hoppers, trees, strict=True)
        return [evaluate(tree, values, jnp) * x[hopper.state] for hopper, tree in pairs]

    def columns(self, x: Array, v: Params, p: Params) -> Float[Array, "state source"]:
        """Return the noise input matrix B of the state-space model, for a unit volume.

        There is a column for each reaction, then one for each diffusing species in a mode with
        Laplacian eigenvalue -1. A negative rate, or an undeclared net rate, gives NaN.
        """
        states = range(len(x))
        rows = [[change.get(i, 0.0) for i in states] for change in self.changes(x, v, p)]
        rows += [[float(i == hopper.state) for i in states] for hopper in self.hoppers]
        rates = self.one_way_rates(x, v, p) + [[2 * rate] for rate in self.hopping_rates(x, v, p)]
        totals, least = stacked(list(map(sum, rates))), stacked([_minimum(each) for each in rates])
        # A propensity that is zero at the steady state may be slightly negative by rounding.
        is_possible = least >= -(jnp.finfo(x.dtype).eps ** 0.75) * jnp.abs(totals).max()
        for is_balanced in self._net_rate_flags(x, v, p, jnp).values():
            is_possible &= jnp.logical_not(is_balanced)
        amplitudes = jnp.where(is_possible, safe_sqrt(totals), jnp.nan)
        return jnp.stack(list(map(stacked, rows)), 1) * amplitudes

    def why_impossible(self, x: np.ndarray, v: Params, p: Params) -> str:
        """Explain why `columns` gives NaN at this concrete state, or return an empty string."""
        with np.errstate(all="ignore"):
            if net := [name for name, flag in self._net_rate_flags(x, v, p, np).items() if flag]:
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
        """Warn of species with too few molecules. `least` is each state's lowest mean value."""
        counts = {self._cell.states[i]: least[i] * volume for i in self.species}
        if few := [f"{name} ({n:.2g})" for name, n in counts.items() if 0 < n < _FEW_MOLECULES]:
            warn(
                f"A cell holds only a few molecules of {join_names(few)}. Below about "
                f"{_FEW_MOLECULES}, the Gaussian approximation of molecular noise may fail; check "
                "it with an exact stochastic simulation."
            )

    def warn_of_silent_terms(self) -> None:
        """Warn of ambiguous rates, and of terms that add no noise because they are no reactions."""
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


def _minimum(values: Sequence[Scalar]) -> Array:
    return functools.reduce(jnp.minimum, map(jnp.asarray, values))


@functools.lru_cache(maxsize=64)
def molecular_noise_of(cell: Cell) -> MolecularNoise:
    """Return the cell's molecular noise, or raise if it has neither reactions nor diffusion."""
    if not (isinstance(cell, TextCell) and any(cell.chemistry)):
        raise JaxfilterError(
            "Molecular noise comes from reactions, and this model has only equations. Write them "
            "under [reactions] and [diffusion] in its file, or name a noise input of your own."
        )
    return MolecularNoise(cell)
