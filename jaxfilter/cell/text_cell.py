"""`TextCell`: a cell whose equations, reactions and readouts are expressions given as text."""

import functools
import graphlib
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfilter.cell.cell import Cell, Params, Values, coefficient_key, stacked
from jaxfilter.cell.evaluate import evaluate, signal_name
from jaxfilter.cell.fluxes import with_fluxes
from jaxfilter.cell.parser import NAME, SIGNALS, Node, parse, with_names_for_numbers
from jaxfilter.cell.reactions import NO_CHEMISTRY, Chemistry, equation_term, parse_reaction
from jaxfilter.cell.vectorized import Vectorized
from jaxfilter.errors import JaxfilterError, match_name
from jaxfilter.runtime.tracing import Scalar
from jaxfilter.validation import limits

_RATIONAL = ("number", "name", "sum", "product", "neg", "over")
# Up to either size, scalar operations compile quickly enough, and run faster than arrays.
_SCALAR_STATES, _SCALAR_NODES = 12, 500
_MAX_SCALAR_NODES = 1200  # however few the states: some 80 reactions


class TextCell(Cell):
    """A cell defined by expressions. Any expression may use a readout by its name.

    The rate of a state is the sum over reactions of stoichiometric coefficient times reaction rate,
    plus its own equation and its diffusion. A large cell is evaluated by `Vectorized`.

    Attributes:
        equations: the whole right-hand side of each state, as text.
        rate_trees: the same as expression trees.
        other_terms: the text under [equations].
        formulas: the text under [readouts].
        change_trees: each reaction's nonzero stoichiometric coefficients, by species.
    """

    def __init__(
        self,
        states: Sequence[str],
        equations: Mapping[str, str],
        readouts: Mapping[str, str],
        parameters: Sequence[str],
        chemistry: Chemistry = NO_CHEMISTRY,
    ) -> None:
        self.other_terms, self.formulas, self.chemistry = dict(equations), dict(readouts), chemistry
        names = dict.fromkeys([*states, *parameters, *readouts])
        for name in names:
            if not NAME.fullmatch(name):
                raise JaxfilterError(
                    f"{name!r} cannot be a name in equations. Use letters, digits and "
                    "underscores, and do not start with a digit."
                )
        constants = set(parameters)
        self.reactions = [parse_reaction(*item, constants) for item in chemistry.reactions.items()]
        self.reaction_trees = {
            r.name: checked_tree(r.rate, f"the rate of {r.name}", names) for r in self.reactions
        }
        self.change_trees = [
            {
                k: checked_tree(n, f"the reaction {r.name}", names)
                for k, n in r.changes.items()
                if n != "0"
            }
            for r in self.reactions
        ]
        self.diffusion_trees = {
            k: checked_tree(text, f"the diffusion rate of {k}", names)
            for k, text in chemistry.diffusion.items()
        }
        self._other_trees = {
            k: checked_tree(self._non_reaction_terms(k), f"the equation for {k}", names)
            for k in states
        }
        self._reactions_of: dict[str, list[int]] = {name: [] for name in states}
        for i, changes in enumerate(self.change_trees):
            for name in changes:
                self._reactions_of[name].append(i)
        self.equations = {name: self._equation(name) for name in states}
        self.rate_trees = self._rate_trees([*self.reaction_trees.values()])
        # No name in a model begins with a space.
        self._named_rates = {f" {name}": tree for name, tree in self.reaction_trees.items()}
        self._sums = self._rate_trees([Node("name", text=name) for name in self._named_rates])
        self.readout_trees = {
            k: checked_tree(text, f"the readout {k}", names) for k, text in readouts.items()
        }
        self._order = dependency_order(self.readout_trees, "Readouts", "states and parameters")
        self._signals = self._signals_in_order()
        signals = list(self._signals)
        inner = [
            tuple(sorted({signals.index(name) for name in self._reads(node)}))
            for node in self._signals.values()
        ]
        kinds = {name: node.op for name, node in self._signals.items()}
        key = tuple(tuple(table.items()) for table in (equations, readouts, *chemistry))
        # The steady-state search uses the rates in many places; `jit` traces them only once.
        f, g, h = jax.jit(self._f), self._g, self.values
        super().__init__(f, g, h, states, parameters, kinds, [*readouts], key, inner)
        if len(self.rounds) > limits.COUPLING_NESTING:
            raise JaxfilterError(
                f"{signals[self.rounds[-1][0]]} has {len(self.rounds)} couplings inside each "
                f"other; the limit is {limits.COUPLING_NESTING}. Give an inner one a state that "
                "follows it quickly."
            )
        for name, tree in self.diffusion_trees.items():
            if any(n.op in SIGNALS or n.text in states for n in self.reach(Node("sum", (tree,)))):
                raise JaxfilterError(
                    f"The diffusion rate of {name} depends on a state. Under [diffusion] it must "
                    f"be constant; write div(D*grad({name})) under [equations] instead."
                )
        sent = {n.text for node in self._signals.values() for n in self.reach(node)}
        self._sent_readouts = [name for name in self._order if name in sent]
        evaluated = (*self._sums.values(), *self._definitions().values())
        size = sum(1 for tree in evaluated for _ in tree.walk())
        most = _SCALAR_NODES if len(states) > _SCALAR_STATES else _MAX_SCALAR_NODES
        self.is_vectorized = size > most
        self._functions: dict[tuple[Node, ...], Callable] = {}

    def cache_key(self) -> Hashable:
        return self._key

    def _nodes(self) -> Iterator[Node]:
        """Yield every node of the equations and the readouts."""
        for tree in (*self.rate_trees.values(), *self.readout_trees.values()):
            yield from tree.walk()

    def numbers(self) -> list[float]:
        return self._numbers

    @functools.cached_property
    def _numbers(self) -> list[float]:
        return sorted({float(node.text) for node in self._nodes() if node.op == "number"})

    def largest_exponent(self, p: Values) -> float:
        sizes = (float(n.text) if n.op == "number" else p.get(n.text, 1) for n in self._exponents)
        return max((abs(float(size)) for size in sizes), default=1.0)

    @functools.cached_property
    def _exponents(self) -> set[Node]:
        powers = (node for node in self._nodes() if node.op == "pow")
        return {node for power in powers for node in power.args[1].walk() if not node.args}

    def with_numbers_as_parameters(self, numbers: Sequence[float]) -> "TextCell":
        """Return a cell with an extra parameter in place of each of these literals."""
        stem = "_" * max(map(len, (*self.readouts, *self.parameters)))
        names = {number: f"{stem}{i}" for i, number in enumerate(numbers)}
        equations, readouts, *chemistry = (
            {key: with_names_for_numbers(text, names) for key, text in table.items()}
            for table in (self.other_terms, self.formulas, *self.chemistry)
        )
        parameters = [*self.parameters, *names.values()]
        return TextCell(self.states, equations, readouts, parameters, Chemistry(*chemistry))

    def _non_reaction_terms(self, state: str) -> str:
        """Return the text of a state's own equation plus its diffusion."""
        if not (rate := self.chemistry.diffusion.get(state)):
            return self.other_terms.get(state, "0")
        own = f"({self.other_terms[state]}) + " if state in self.other_terms else ""
        return f"{own}({rate})*laplacian({state})"

    def _equation(self, state: str) -> str:
        """Return the text of a state's whole right-hand side."""
        reactions = (self.reactions[i] for i in self._reactions_of[state])
        terms = [equation_term(r.changes[state], r.rate) for r in reactions]
        if (rest := self._non_reaction_terms(state)) != "0" and terms:
            terms.append(f"+ {rest}")
        return " ".join(terms).removeprefix("+ ") or rest

    def _rate_trees(self, rates: Sequence[Node]) -> dict[str, Node]:
        """Return each state's right-hand side, with `rates` as the rates of the reactions."""
        trees = {}
        for state, rest in self._other_trees.items():
            reactions = self._reactions_of[state]
            terms = [Node("product", (self.change_trees[i][state], rates[i])) for i in reactions]
            trees[state] = Node("sum", (*terms, rest)) if terms else rest
        return trees

    def _definitions(self) -> dict[str, Node]:
        """Return the readouts and the reaction rates, in dependency order."""
        return {name: self.readout_trees[name] for name in self._order} | self._named_rates

    def reach(self, tree: Node, into_signals: bool = True) -> Iterator[Node]:
        """Yield the descendants of `tree`, expanding each readout that they name once."""
        waiting, seen = list(tree.args), set()
        while waiting:
            yield (node := waiting.pop())
            if node.op == "name" and node.text in self.readout_trees and node.text not in seen:
                seen.add(node.text)
                waiting.append(self.readout_trees[node.text])
            elif into_signals or node.op not in SIGNALS:
                waiting += node.args

    def _reads(self, signal: Node) -> list[str]:
        """Return the names of the signals that are nested directly inside `signal`."""
        return [signal_name(node) for node in self.reach(signal, False) if node.op in SIGNALS]

    def _signals_in_order(self) -> dict[str, Node]:
        """Return the signals by name, each after those nested inside it."""
        found = {signal_name(node): node for node in self._nodes() if node.op in SIGNALS}
        sorter = graphlib.TopologicalSorter({k: self._reads(node) for k, node in found.items()})
        return {name: found[name] for name in sorter.static_order()}

    def _with_readouts(self, names: Sequence[str], values: Values, xp: ModuleType) -> Values:
        values = dict(values)
        for name in names:
            values[name] = evaluate(self.readout_trees[name], values, xp)
        return values

    def values(self, x: Values, v: Values, p: Values, xp: ModuleType = jnp) -> Values:
        """Return the value of every state, signal, parameter and readout, by name."""
        return self._with_readouts(self._order, {**x, **v, **p}, xp)

    def _f(self, x: Values, v: Values, p: Values) -> Values:
        values = dict(self.values(x, v, p))
        # Once for each reaction, however many species it changes.
        for (name, tree), changes in zip(self._named_rates.items(), self.change_trees, strict=True):
            values[name] = evaluate(tree, values, jnp) if changes else 0.0
        return {name: evaluate(tree, values, jnp) for name, tree in self._sums.items()}

    def _g(self, x: Values, v: Values, p: Values, xp: ModuleType = jnp) -> Values:
        values, sent = self._with_readouts(self._sent_readouts, {**x, **v, **p}, xp), {}
        for name, node in self._signals.items():
            for key, tree in zip((name, coefficient_key(name)), node.args, strict=False):
                sent[key] = evaluate(tree, values, xp)
        return sent

    def prepared(self, p: Params) -> Params:
        if not self.is_vectorized:
            return super().prepared(p)
        if not isinstance(p, Sequence):
            return stacked(p)
        if not any(isinstance(value, jax.Array) for value in p):
            return stacked(np.array(np.broadcast_arrays(*p)))
        return stacked(jnp.broadcast_arrays(*p) if any(map(np.ndim, p)) else p)

    def rates(self, x: Params, v: Params, p: Params) -> Array:
        if not self.is_vectorized:
            return super().rates(x, v, p)
        return self._vectorized_rates(x, v, p)

    def sent(self, x: Params, v: Params, p: Params) -> list[tuple[Scalar, Scalar | None]]:
        if not (self.is_vectorized and self._signals):
            return super().sent(x, v, p)
        trees = tuple(tree for node in self._signals.values() for tree in node.args)
        values = iter(jnp.unstack(self._vectorized(trees)(x, v, p)))
        return [
            (next(values), next(values) if n.args[1:] else None) for n in self._signals.values()
        ]

    def read(self, names: Sequence[str], x: Params, v: Params, p: Params) -> list[Array]:
        if not (self.is_vectorized and names):
            return super().read(names, x, v, p)
        trees = tuple(Node("name", text=name) for name in names)
        return list(jnp.unstack(self._vectorized(trees)(x, v, p)))

    @functools.cached_property
    def _vectorized_rates(self) -> Callable:
        return self._jitted([*self._sums.values()], self._definitions())

    def _vectorized(self, trees: tuple[Node, ...]) -> Callable:
        """Return a cached function of (x, v, p) that evaluates `trees` as one array."""
        if trees not in self._functions:
            used = {node.text for node in self.reach(Node("sum", trees), into_signals=False)}
            definitions = {k: tree for k, tree in self._definitions().items() if k in used}
            self._functions[trees] = self._jitted(trees, definitions)
        return self._functions[trees]

    def _jitted(self, trees: Sequence[Node], definitions: Mapping[str, Node]) -> Callable:
        function = Vectorized(trees, definitions, self.states, [*self._signals], self.parameters)
        return jax.jit(lambda *given: function(*map(stacked, given)))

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
            values |= zip(self._named_rates, self._random_rates(values, x.shape[1]), strict=True)
            rates = [evaluate(tree, values, np) for tree in self._sums.values()]
        return np.stack([np.broadcast_to(rate, x.shape[1:]) for rate in rates])

    def _random_rates(self, values: Values, count: int) -> list[np.ndarray]:
        """Draw `count` random values in place of each reaction's rate.

        Conservation laws then follow from the stoichiometry alone, however slow a reaction is.
        Rates that are constant multiples of each other stay so, and a rate that is identically zero
        stays zero.
        """
        rng = np.random.default_rng(1)  # seed 0 would repeat the draws of the added signals
        drawn: list[np.ndarray] = []
        # Multiples have the same ratio of two samples, so only those alike in that are compared.
        buckets: dict[int, list[tuple[int, np.ndarray]]] = defaultdict(list)
        for index, tree in enumerate(self.reaction_trees.values()):
            rate = np.broadcast_to(evaluate(tree, values, np), count)
            draw = rng.uniform(0.5, 2, count)
            if not rate.any() and all(n.op in _RATIONAL for n in self.reach(Node("sum", (tree,)))):
                draw = rate
            if np.isfinite(logarithms := np.log(np.abs(rate))).all():
                bucket = round(1e9 * (logarithms[-1] - logarithms[-2]))
                for earlier, other in reversed(buckets[bucket]):
                    ratios = rate / other
                    # The ratio must be constant up to rounding, and too moderate to hide a rate.
                    if np.ptp(ratios) < 1e-12 * abs(ratios[0]) and 1e-6 < abs(ratios[0]) < 1e6:
                        draw = drawn[earlier] * ratios[0]
                        break
                for near in (bucket - 1, bucket, bucket + 1):
                    buckets[near].append((index, rate))
            drawn.append(draw)
        return drawn


def checked_tree(text: str, where: str, names: Collection[str]) -> Node:
    """Parse an expression, check that it uses only `names` and pi, and rewrite its fluxes."""

    def checked(node: Node) -> Node:
        if node.op != "name":
            return node._replace(args=tuple(map(checked, node.args)))
        if node.text in names:
            return node
        if node.text in ("pi", "π"):
            return Node("number", text=repr(math.pi))
        if node.text in ("t", "time"):
            raise JaxfilterError(
                f"Unknown name {node.text!r} in {where}. A model cannot use explicit time, as it "
                "would have no steady state. If this is a constant, add it to [parameters]. "
                "`simulate` takes an input that is a function of time."
            )
        return node._replace(text=match_name(node.text, names, "name", f" in {where}"))

    return with_fluxes(checked(parse(text, where)), where)


def dependency_order(trees: Mapping[str, Node], what: str, basis: str) -> list[str]:
    """Sort definitions topologically. `what` and `basis` word the error for a cycle."""
    uses = {
        name: [node.text for node in tree.walk() if node.op == "name" and node.text in trees]
        for name, tree in trees.items()
    }
    try:
        return list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        raise JaxfilterError(
            f"{what} are defined by each other: {' -> '.join(error.args[1])}. "
            f"Write one of them in terms of {basis}."
        ) from None
