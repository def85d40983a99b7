"""The Hill kinetics that a family of networks shares, with each network's signs as numbers."""

import functools
import itertools
import operator
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int8

from jaxfilter.cell.cell import Cell, Values

NAMES = "ABCDEF"
Row = Sequence[Array]  # a value for each source


class Kinetics(NamedTuple):
    """The form of a family's equations.

    The first nodes diffuse, the next signal by contact, and the rest stay in their cell.
    """

    nodes: int
    diffusing: int
    contact: int
    hill: float
    competitive: bool

    @property
    def names(self) -> str:
        return NAMES[: self.nodes]

    @property
    def roles(self) -> list[str]:
        still = self.nodes - self.diffusing - self.contact
        return ["diffusing"] * self.diffusing + ["contact"] * self.contact + ["still"] * still

    @property
    def pairs(self) -> list[str]:
        """The name of each entry of a sign matrix, in order: "A_B" is for A's action on B."""
        return [f"{source}_{target}" for target, source in itertools.product(self.names, repeat=2)]

    @property
    def parameters(self) -> list[str]:
        own = [f"{kind}_{node}" for kind in ("basal", "rate", "decay") for node in self.names]
        spreading = [f"D_{node}" for node in self.names[: self.diffusing]]
        return [*own, *(f"K_{pair}" for pair in self.pairs), *spreading]

    def regulator(self, source: int) -> str:
        name = self.names[source]
        return f"neighbor_mean({name})" if self.roles[source] == "contact" else name

    def loads(self, ratios: Row) -> list[Array]:
        """Return each regulator's (x / K)^hill, from its x / K, which is 0 without an edge."""
        power = int(self.hill) if self.hill == int(self.hill) else self.hill
        # A term is saturated long before a product of them could overflow.
        most = float(jnp.finfo(ratios[0].dtype).max) ** (0.95 / self.nodes)
        return [jnp.where((load := ratio**power) > most, most, load) for ratio in ratios]

    def activity(self, signs: Row, loads: Row) -> Array:
        """Return one gene's promoter activity, from 0 to 1."""
        pairs = list(zip(signs, loads, strict=True))
        if self.competitive:
            raising = _sum(jnp.where(sign > 0, load, 0) for sign, load in pairs)
            is_raised = functools.reduce(operator.or_, (sign > 0 for sign in signs))
            return jnp.where(is_raised, raising, 1) / (1 + _sum(loads))
        above = _product(jnp.where(sign > 0, load, 1) for sign, load in pairs)
        return above / _product(1 + load for load in loads)

    def elasticities(self, signs: Row, loads: Row, at_most: bool = False) -> list[Array]:
        """d log(activity) / d log(x), for each source.

        `at_most` bounds their sizes instead, wherever each source favours the gene more than here.
        """
        pairs = list(zip(signs, loads, strict=True))
        if not self.competitive:
            return [self.hill * jnp.where(sign > 0, 1, -load) / (1 + load) for sign, load in pairs]
        if at_most:
            return [self.hill * sign * (1 - self.activity(signs, loads)) for sign in signs]
        raising = _sum(jnp.where(sign > 0, load, 0) for sign, load in pairs)
        bound = 1 + _sum(loads)
        return [self.hill * (jnp.where(s > 0, u / raising, 0) - u / bound) for s, u in pairs]

    def equations(self, signs: Int8[np.ndarray, "target source"]) -> dict[str, str]:
        """Return one network's equations, as a model file has them."""
        found = {}
        for node, role, row in zip(self.names, self.roles, signs, strict=True):
            edges = [
                (row[j], self.regulator(j), f"K_{self.names[j]}_{node}")
                for j in np.flatnonzero(row).tolist()
            ]
            made = "".join(f"*{term}" for term in self._terms(edges))
            spreading = f" + D_{node}*laplacian({node})" * (role == "diffusing")
            found[node] = f"basal_{node} + rate_{node}{made} - decay_{node}*{node}{spreading}"
        return found

    def _terms(self, edges: list[tuple[int, str, str]]) -> list[str]:
        n = f"{self.hill:.15g}"
        if not (self.competitive and edges):
            return [f"hill{'_repression' * int(sign < 0)}({x}, {k}, {n})" for sign, x, k in edges]
        loads = [(sign, f"({x}/{k})^{n}") for sign, x, k in edges]
        raising = " + ".join(load for sign, load in loads if sign > 0) or "1"
        return [f"({raising})/(1 + {' + '.join(load for _, load in loads)})"]


@functools.cache
def shared_cell(kinetics: Kinetics) -> Cell:
    """Return one cell for all networks. Its parameters end with a sign for each pair of nodes."""
    names, sent = kinetics.names, {}
    for node, role in zip(names, kinetics.roles, strict=True):
        if kind := {"diffusing": "laplacian", "contact": "neighbor_mean"}.get(role):
            sent[f"{kind}({node})"] = kind, node

    def rates(x: Values, v: Values, p: Values) -> Values:
        values, found = {**x, **v}, {}
        for node, role in zip(names, kinetics.roles, strict=True):
            signs = [jnp.asarray(p[f"sign_{source}_{node}"]) for source in names]
            thresholds = [p[f"K_{source}_{node}"] for source in names]
            ratios = [values[kinetics.regulator(j)] / k for j, k in enumerate(thresholds)]
            loads = kinetics.loads(list(map(jnp.asarray, ratios)))
            loads = [abs(sign) * load for sign, load in zip(signs, loads, strict=True)]
            made = p[f"rate_{node}"] * kinetics.activity(signs, loads)
            found[node] = p[f"basal_{node}"] + made - p[f"decay_{node}"] * x[node]
            if role == "diffusing":
                found[node] += p[f"D_{node}"] * v[f"laplacian({node})"]
        return found

    return Cell(
        rates,
        lambda x, v, p: {signal: x[node] for signal, (_, node) in sent.items()},
        lambda x, v, p: {},
        names,
        [*kinetics.parameters, *(f"sign_{pair}" for pair in kinetics.pairs)],
        {signal: kind for signal, (kind, _) in sent.items()},
        (),
        key=kinetics,
    )


def _sum(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def _product(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.mul, terms)
