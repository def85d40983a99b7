"""A cell written as text: equations, reactions and readouts, checked and turned into f, g and h."""

import graphlib
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from jaxfilter import limits
from jaxfilter.cell.cell import Cell, Values, coefficient
from jaxfilter.cell.evaluate import evaluate, signal_name
from jaxfilter.cell.fluxes import with_fluxes
from jaxfilter.cell.parser import NAME, SIGNALS, Node, parse
from jaxfilter.cell.reactions import NO_CHEMISTRY, Chemistry, parse_reaction, term
from jaxfilter.errors import JaxfilterError, resolve

_SMOOTH = ("number", "name", "sum", "product", "neg", "over")


class TextCell(Cell):
    """A cell from expressions. A readout may be used by name in any other expression."""

    def __init__(
        self,
        states: Sequence[str],
        equations: Mapping[str, str],
        readouts: Mapping[str, str],
        parameters: Sequence[str],
        chemistry: Chemistry = NO_CHEMISTRY,
    ) -> None:
        self.other_terms, self.formulas, self.chemistry = dict(equations), dict(readouts), chemistry
        names = [*states, *parameters, *readouts]
        for name in names:
            if not NAME.fullmatch(name):
                raise JaxfilterError(
                    f"{name!r} cannot be a name in equations. Use letters, digits and "
                    "underscores, and do not start with a digit."
                )
        self.reactions = [
            parse_reaction(*entry, parameters) for entry in chemistry.reactions.items()
        ]
        self.reaction_trees = {
            r.name: _tree(r.rate, f"the rate of {r.name}", names) for r in self.reactions
        }
        self.change_trees = [
            {k: _tree(n, f"the reaction {r.name}", names) for k, n in r.changes.items() if n != "0"}
            for r in self.reactions
        ]
        self.diffusion_trees = {
            k: _tree(text, f"the diffusion rate of {k}", names)
            for k, text in chemistry.diffusion.items()
        }
        self._other_trees = {
            k: _tree(self._transport(k), f"the equation for {k}", names) for k in states
        }
        self.equations = {name: self._equation(name) for name in states}
        self.rate_trees = {name: self._rate_tree(name) for name in states}
        self.readout_trees = {
            k: _tree(text, f"the readout {k}", names) for k, text in readouts.items()
        }
        self._order = _in_order_of_use(self.readout_trees)
        self._signals = self._signals_in_order()
        names = list(self._signals)
        inner = [
            tuple(sorted({names.index(name) for name in self._reads(node)}))
            for node in self._signals.values()
        ]
        kinds = {name: node.op for name, node in self._signals.items()}
        key = tuple(tuple(table.items()) for table in (equations, readouts, *chemistry))
        # The search for a steady state uses the rates in many places. Now it traces them once.
        f = jax.jit(self._f)
        super().__init__(
            f, self._g, self.values, states, parameters, kinds, [*readouts], key, inner
        )
        if len(self.rounds) > limits.COUPLING_NESTING:
            raise JaxfilterError(
                f"{names[self.rounds[-1][0]]} has {len(self.rounds)} couplings inside each other; "
                f"the limit is {limits.COUPLING_NESTING}. Give an inner one a state that follows "
                "it quickly."
            )
        for name, tree in self.diffusion_trees.items():
            if any(n.op in SIGNALS or n.text in states for n in self.reach(Node("sum", (tree,)))):
                raise JaxfilterError(
                    f"The diffusion rate of {name} depends on a state. Under [diffusion] it must "
                    f"be constant; write div(D*grad({name})) under [equations] instead."
                )
        sent = {n.text for node in self._signals.values() for n in self.reach(node)}
        self._sent_readouts = [name for name in self._order if name in sent]

    def cache_key(self) -> Hashable:
        return self._key

    def _transport(self, state: str) -> str:
        """The state's equation, apart from its reactions."""
        terms = [self.other_terms[state]] if state in self.other_terms else []
        if rate := self.chemistry.diffusion.get(state):
            terms.append(f"({rate})*laplacian({state})")
        return " + ".join([f"({terms[0]})", terms[1]] if terms[1:] else terms) if terms else "0"

    def _equation(self, state: str) -> str:
        terms = [
            term(r.changes[state], r.rate)
            for r in self.reactions
            if r.changes.get(state, "0") != "0"
        ]
        if (rest := self._transport(state)) != "0" and terms:
            terms.append(f"+ {rest}")
        return " ".join(terms).removeprefix("+ ") or rest

    def _rate_tree(self, state: str, rates: Sequence[Node] = ()) -> Node:
        pairs = zip(self.change_trees, rates or self.reaction_trees.values(), strict=True)
        terms = [
            Node("product", (change[state], rate)) for change, rate in pairs if state in change
        ]
        return (
            Node("sum", (*terms, self._other_trees[state])) if terms else self._other_trees[state]
        )

    def reach(self, tree: Node, into_signals: bool = True) -> Iterator[Node]:
        """The nodes below `tree`, and those of each readout that they name, once."""
        waiting, seen = list(tree.args), set()
        while waiting:
            yield (node := waiting.pop())
            if node.op == "name" and node.text in self.readout_trees and node.text not in seen:
                seen.add(node.text)
                waiting.append(self.readout_trees[node.text])
            elif into_signals or node.op not in SIGNALS:
                waiting += node.args

    def _reads(self, signal: Node) -> list[str]:
        return [signal_name(node) for node in self.reach(signal, False) if node.op in SIGNALS]

    def _signals_in_order(self) -> dict[str, Node]:
        """As they are written, but each after those inside it."""
        trees = (*self.rate_trees.values(), *self.readout_trees.values())
        found = {signal_name(n): n for tree in trees for n in tree.walk() if n.op in SIGNALS}
        sorter = graphlib.TopologicalSorter({k: self._reads(node) for k, node in found.items()})
        return {name: found[name] for name in sorter.static_order()}

    def _with_readouts(self, names: Sequence[str], values: Values, xp: ModuleType) -> Values:
        values = dict(values)
        for name in names:
            values[name] = evaluate(self.readout_trees[name], values, xp)
        return values

    def values(self, x: Values, v: Values, p: Values, xp: ModuleType = jnp) -> Values:
        """Of every name and signal."""
        return self._with_readouts(self._order, {**x, **v, **p}, xp)

    def _f(self, x: Values, v: Values, p: Values) -> Values:
        values = self.values(x, v, p)
        return {name: evaluate(tree, values, jnp) for name, tree in self.rate_trees.items()}

    def _g(self, x: Values, v: Values, p: Values, xp: ModuleType = jnp) -> Values:
        values, sent = self._with_readouts(self._sent_readouts, {**x, **v, **p}, xp), {}
        for name, node in self._signals.items():
            for key, tree in zip((name, coefficient(name)), node.args, strict=False):
                sent[key] = evaluate(tree, values, xp)
        return sent

    def sample(
        self, x: np.ndarray, extra: np.ndarray, p: np.ndarray, row_sums: Sequence[float]
    ) -> np.ndarray:
        # NumPy needs no compilation, which would otherwise delay every first analysis.
        states, added, params = self.named(x, extra, p)
        with np.errstate(all="ignore"):
            v = added
            for _ in self.rounds:
                sent = self._g(states, v, params, np)
                v = {k: total * sent[k] + added[k] for k, total in zip(v, row_sums, strict=True)}
            values = dict(self.values(states, v, params, np))
            stand_ins = [Node("name", text=f" {name}") for name in self.reaction_trees]
            values |= zip(
                (node.text for node in stand_ins),
                self._unrelated_rates(values, x.shape[1]),
                strict=True,
            )
            rates = [evaluate(self._rate_tree(name, stand_ins), values, np) for name in self.states]
        return np.stack([np.broadcast_to(rate, x.shape[1:]) for rate in rates])

    def _unrelated_rates(self, values: Values, count: int) -> list[np.ndarray]:
        """Random rates for the reactions, so that totals follow from the stoichiometry, however
        slow or rare a reaction is. Only rates that are multiples of each other stay so.
        """
        rng = np.random.default_rng(0)
        true: list[np.ndarray] = []
        drawn: list[np.ndarray] = []
        for tree in self.reaction_trees.values():
            rate = np.broadcast_to(evaluate(tree, values, np), count)
            draw = rng.uniform(0.5, 2, count)
            if not rate.any() and all(n.op in _SMOOTH for n in self.reach(Node("sum", (tree,)))):
                draw = rate
            for other, its_draw in zip(true, drawn, strict=True):
                ratios = rate / other
                if np.ptp(ratios) < 1e-12 * abs(ratios[0]) and 1e-6 < abs(ratios[0]) < 1e6:
                    draw = its_draw * ratios[0]
            true.append(rate)
            drawn.append(draw)
        return drawn


def _tree(text: str, where: str, names: Sequence[str]) -> Node:
    """The parsed text, with every name checked."""
    declared = set(names)

    def checked(node: Node) -> Node:
        if node.op != "name":
            return node._replace(args=tuple(map(checked, node.args)))
        if node.text in declared:
            return node
        if node.text in ("pi", "π"):
            return Node("number", text=repr(math.pi))
        if node.text in ("t", "time"):
            raise JaxfilterError(
                f"Unknown name {node.text!r} in {where}. A model cannot use explicit time, as it "
                "would have no steady state. If this is a constant, add it to [parameters]. "
                "`simulate` takes an input that is a function of time."
            )
        return node._replace(text=resolve(node.text, names, "name", f" in {where}"))

    return with_fluxes(checked(parse(text, where)), where)


def _in_order_of_use(trees: Mapping[str, Node]) -> list[str]:
    uses = {
        name: [node.text for node in tree.walk() if node.op == "name" and node.text in trees]
        for name, tree in trees.items()
    }
    try:
        return list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        raise JaxfilterError(
            f"Readouts are defined by each other: {' -> '.join(error.args[1])}. "
            "Write one of them in terms of states and parameters."
        ) from None
